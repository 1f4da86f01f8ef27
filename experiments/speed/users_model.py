"""The paper's model as a user would write it, from plain Pyro distributions, as a contender."""

import functools
import time
from collections.abc import Callable, Sequence
from unittest import mock

import pyro
import pyro.distributions as dist
import torch

import torchstatvar as tsv
from torchstatvar.inference import Run, isolated
from torchstatvar.inference.density import CapturedDensity, UserModel, make_density
from torchstatvar.inference.nuts import _engine

from .problem import LAGS, Problem, Sampled, Values


def model(y: torch.Tensor, f2: float, g: float, h: float) -> None:
    rows, m = y.shape
    mu = pyro.sample("mu", dist.Normal(0.0, f2**0.5).expand([LAGS, 2]).to_event(2))
    omega = pyro.sample("omega", dist.Gamma(g, h).expand([LAGS, 2]).to_event(2))
    kind = 1 - torch.eye(m, dtype=torch.long)
    a = pyro.sample("a", dist.Normal(mu[:, kind], omega.rsqrt()[:, kind]).to_event(3))
    sigma = pyro.sample("sigma", tsv.distributions.InverseWishart(m + 4, torch.eye(m)))
    pyro.sample("y", tsv.distributions.VAR(tsv.to_var(a, sigma), rows), obs=y)


def timed_chain(program: UserModel, names: Sequence[str], run: Run, sampler: str) -> Sampled:
    """One chain as ``tsv.sample`` draws it, timed once its graphs are compiled, as peers are."""
    density = make_density(program)
    assert isinstance(density, CapturedDensity)
    with mock.patch.object(_engine, "make_density", return_value=density):
        _engine.fit_nuts(program, run._replace(draws=2, warmup=2), sampler=sampler)
        began = time.process_time()
        result = _engine.fit_nuts(program, run, sampler=sampler)
    seconds, stats = time.process_time() - began, result.stats
    values = {name: result.values[name][0] for name in names}
    return Sampled(values, seconds, int(stats["diverging"].sum()), stats["n_steps"].mean())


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
        with isolated(seed, torch.device("cpu")):
            run = Run(1, draws, warmup, seed, False)
            return timed_chain(UserModel(model, self.args), ("a", "sigma"), run, self.sampler)
