"""torchstatvar as a contender."""

import functools
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import numpy as np
import pyro
import torch

import torchstatvar as tsv
from torchstatvar.inference.density import make_density
from torchstatvar.inference.nuts import _engine
from torchstatvar.parts import SeriesModel, Spec, isolated

from .problem import LAGS, Problem, Sampled, Values


def timed_chain(public: Callable[..., Any], names: Sequence[str], **options: int) -> Sampled:
    """One chain by ``tsv.fit`` or ``tsv.sample``, in a process that has compiled the model before.

    The clock is read around the whole call, and inside it around the part that the peers time.
    """
    clock, gather = [], _engine._gather

    def timed_gather(*args: Any, **kwargs: Any) -> Any:
        clock.append(time.process_time())
        chains = gather(*args, **kwargs)
        clock.append(time.process_time())
        return chains

    with warnings.catch_warnings(action="ignore"):
        public(chains=1, draws=4, warmup=4, max_tree_depth=2)
        with mock.patch.object(_engine, "_gather", timed_gather):
            began = time.process_time()
            run = public(chains=1, **options)
    whole, stats = time.process_time() - began, run.sample_stats
    values = {name: run.posterior[name].values[0] for name in names}
    divergences, gradients = int(stats["diverging"].sum()), float(stats["n_steps"].mean())
    return Sampled(values, clock[1] - clock[0], divergences, gradients, whole)


class Ours:
    def __init__(
        self, problem: Problem, *, sampler: str = "pyro", prior: object = None, device: str = "cpu"
    ) -> None:
        self.y, self.sampler = torch.tensor(problem.y, device=device), sampler
        self.prior = prior or tsv.priors.Exchangeable()
        self.model = SeriesModel(self.y, self.y[:, :0], Spec(self.prior, LAGS, mean=False))

    def log_density(self, point: Values) -> float:
        with isolated(0, self.y.device):
            conditioned = pyro.condition(self.model, {k: torch.tensor(x) for k, x in point.items()})
            return float(pyro.poutine.trace(conditioned).get_trace().log_prob_sum())

    def gradient(
        self, point: Values | None = None, *, compiled: bool = True
    ) -> Callable[[], object]:
        """What ``fit`` gives its sampler, at a point near where it starts."""
        with isolated(0, self.y.device), tsv.use_compiled(compiled):
            potential = make_density(self.model)
        z = potential.start + 0.1 * np.random.default_rng(0).standard_normal(len(potential.start))

        def uncompiled() -> object:
            with tsv.use_compiled(False):
                return potential(z)

        return functools.partial(potential, z) if compiled else uncompiled

    def fit(self, **options: object) -> tsv.Fit:
        """The paper's set-up through the public function."""
        settings = {"mean": False, "standardize": False, "progress": False, "device": self.y.device}
        with warnings.catch_warnings(action="ignore"):
            return tsv.fit(
                self.y, LAGS, prior=self.prior, sampler=self.sampler, **settings, **options
            )

    def sample(self, warmup: int, draws: int, seed: int) -> Sampled:
        return timed_chain(self.fit, ("a", "sigma"), warmup=warmup, draws=draws, seed=seed)


def likelihood_gradient(
    a: np.ndarray, sigma: np.ndarray, y: np.ndarray, device: str
) -> Callable[[], object]:
    """Forward and backward through the public functions, as a user's model calls them."""
    inputs = [torch.tensor(x, device=device, requires_grad=True) for x in (a, sigma)]
    series = torch.tensor(y, device=device)

    def call() -> object:
        total = tsv.distributions.VAR(tsv.to_var(*inputs), series.shape[-2]).log_prob(series)
        grads = torch.autograd.grad(total.sum(), inputs)
        if series.is_cuda:
            torch.cuda.synchronize()
        return grads

    return call
