"""The paper's model as a user would write it, from plain Pyro distributions, as a contender."""

import functools
from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch

import torchstatvar as tsv
from torchstatvar.inference.density import UserModel, make_density
from torchstatvar.parts import isolated

from .ours import timed_chain
from .problem import LAGS, Problem, Sampled, Values


def model(y: torch.Tensor, f2: float, g: float, h: float) -> None:
    rows, m = y.shape
    mu = pyro.sample("mu", dist.Normal(0.0, f2**0.5).expand([LAGS, 2]).to_event(2))
    omega = pyro.sample("omega", dist.Gamma(g, h).expand([LAGS, 2]).to_event(2))
    kind = 1 - torch.eye(m, dtype=torch.long)
    a = pyro.sample("a", dist.Normal(mu[:, kind], omega.rsqrt()[:, kind]).to_event(3))
    sigma = pyro.sample("sigma", tsv.distributions.InverseWishart(m + 4, torch.eye(m)))
    pyro.sample("y", tsv.distributions.VAR(tsv.to_var(a, sigma), rows), obs=y)


class UsersModel:
    def __init__(self, problem: Problem, *, sampler: str = "pyro") -> None:
        self.args, self.sampler = (torch.tensor(problem.y), *problem[1:]), sampler

    def log_density(self, point: Values) -> float:
        with isolated(0, torch.device("cpu")):
            conditioned = pyro.condition(model, {k: torch.tensor(x) for k, x in point.items()})
            return float(pyro.poutine.trace(conditioned).get_trace(*self.args).log_prob_sum())

    def gradient(self, point: Values) -> Callable[[], object]:
        with isolated(0, torch.device("cpu")):
            density = make_density(UserModel(model, self.args))
            z = density.plain.point({name: torch.tensor(x) for name, x in point.items()})
        return functools.partial(density, z)

    def sample(self, warmup: int, draws: int, seed: int) -> Sampled:
        torch.set_default_dtype(torch.float64)
        sample = functools.partial(
            tsv.sample, model, *self.args, sampler=self.sampler, progress=False
        )
        return timed_chain(sample, ("a", "sigma"), warmup=warmup, draws=draws, seed=seed)
