"""The time of one log density and gradient, in microseconds."""

import contextlib
import os
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import torchstatvar as tsv
from torchstatvar.inference._engine import isolated

from .ours import Ours, likelihood_gradient
from .problem import LAGS, Problem

Rows = Iterator[dict[str, Any]]
_ROUNDS, _SECONDS = 15, 0.04


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """XLA has no setting for its number of threads, but sizes its pool by the cores it sees."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def take_turns(calls: dict[str, Callable[[], object]], device: str = "cpu") -> dict[str, float]:
    """The median over rounds in which every call runs for a moment, so all meet the same load."""
    clock = time.process_time if device == "cpu" else time.perf_counter
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(_ROUNDS):
        for name, call in calls.items():
            call()
            began, count = clock(), 0
            while clock() - began < _SECONDS:
                for _ in range(5):
                    call()
                count += 5
            times[name].append(1e6 * (clock() - began) / count)
    return {name: float(np.median(x)) for name, x in times.items()}


@one_core()
def _against_peers(args: Namespace, m: int) -> dict[str, float]:
    from .jax_peer import NumPyro
    from .stan_peer import Stan

    problem = Problem.load(args.data, m)
    ours, stan, numpyro = Ours(problem, device=args.device), Stan(problem), NumPyro(problem)
    points = [problem.random_point(seed) for seed in range(3)]
    densities = [[x.log_density(point) for x in (ours, stan, numpyro)] for point in points]
    if (gap := np.ptp(densities, axis=1).max()) > 1e-7:
        raise AssertionError(f"The three log densities differ at m = {m}: {densities}")
    matrices = np.array([problem.random_point(seed)["sigma"] for seed in range(3 * LAGS - 1)])
    calls = {
        "ours": ours.gradient(),
        "torch path": ours.gradient(compiled=False),
        "Stan": stan.gradient(points[0]),
        "Stan's call": stan.gradient(points[0], active=False),
        "JAX": numpyro.gradient(points[0]),
        "LAPACK eigh alone": lambda: np.linalg.eigh(matrices),
    }
    times = take_turns(calls, args.device)
    times["Stan"] -= times.pop("Stan's call")
    return times | {"density gap": gap}


def against_peers(args: Namespace) -> Rows:
    """The whole posterior, after checking that all three compute the same one."""
    for m in args.sizes:
        yield {"m": m} | _against_peers(args, m)


def public_functions(args: Namespace) -> Rows:
    """``to_var`` and ``VAR.log_prob``, forward and backward, against the likelihood in JAX."""
    from . import jax_peer

    cases = {}
    for m in args.sizes:
        problem = Problem.load(args.data, m)
        point = problem.random_point(0)
        cases[f"m = {m}"] = point["a"], point["sigma"], problem.y
    problem = Problem.load(args.data, 8)
    points = [problem.random_point(seed) for seed in range(256)]
    a, sigma = (np.stack([point[name] for point in points]) for name in ("a", "sigma"))
    cases["256 at m = 8, p = 2"] = a[:, :2], sigma, np.tile(problem.y, (256, 1, 1))
    for case, inputs in cases.items():
        with one_core():
            ours = likelihood_gradient(*inputs, args.device)

            def uncompiled(call: Callable[[], object] = ours) -> None:
                with tsv.use_compiled(False):
                    call()

            peer = jax_peer.likelihood_gradient(*inputs)
            times = take_turns({"ours": ours, "torch path": uncompiled, "JAX": peer}, args.device)
        yield {"case": case} | times


def _own_prior(dim: int, lags: int) -> tsv.Dynamics:
    a = pyro.sample("a", dist.Normal(torch.zeros(lags, dim, dim), 0.2).to_event(3))
    law = tsv.distributions.InverseWishart(dim + 4, torch.eye(dim))
    return tsv.to_var(a, pyro.sample("sigma", law))


def other_priors(args: Namespace) -> Rows:
    """Every prior; and the paper's again on 100,000 rows."""
    names = (
        "Exchangeable",
        "Adaptive",
        "Diagonal",
        "Horseshoe",
        "SpikeSlab",
        "Vague",
        "UnknownOrder",
    )
    priors = {name: getattr(tsv.priors, name)() for name in names} | {"a user's own": _own_prior}
    for m in args.sizes:
        problem = Problem.load(args.data, m)
        long = problem._replace(y=np.random.default_rng(0).standard_normal((100_000, m)))
        calls = {
            k: Ours(problem, prior=x, device=args.device).gradient() for k, x in priors.items()
        }
        calls["Exchangeable, n = 100,000"] = Ours(long, device=args.device).gradient()
        with isolated(0, torch.device(args.device)):
            times = take_turns(calls, args.device)
        yield {"m": m} | times
