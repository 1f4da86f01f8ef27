"""The time of one log density and gradient, in microseconds."""

import contextlib
import os
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import torchstatvar as tsv
from torchstatvar.parts import isolated

from .measuring import Row, Tasks
from .ours import Ours, likelihood_gradient
from .problem import LAGS, Problem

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
        "JAX": numpyro.gradient(points[0]),
        "LAPACK eigh alone": lambda: np.linalg.eigh(matrices),
    }
    return take_turns(calls, args.device) | {"density gap": gap}


def against_peers(args: Namespace) -> Tasks:
    """The whole posterior, after checking that all three compute the same one."""
    for m in args.sizes:
        yield {"m": m}, partial(_against_peers, args, m)


@one_core()
def _public_functions(inputs: tuple[np.ndarray, ...], device: str) -> Row:
    from . import jax_peer

    ours = likelihood_gradient(*inputs, device)

    def uncompiled() -> None:
        with tsv.use_compiled(False):
            ours()

    peer = jax_peer.likelihood_gradient(*inputs)
    return take_turns({"ours": ours, "torch path": uncompiled, "JAX": peer}, device)


def public_functions(args: Namespace) -> Tasks:
    """``to_var`` and ``VAR.log_prob``, forward and backward, against the likelihood in JAX."""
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
        yield {"case": case}, partial(_public_functions, inputs, args.device)


def _own_prior(dim: int, lags: int) -> tsv.Dynamics:
    a = pyro.sample("a", dist.Normal(torch.zeros(lags, dim, dim), 0.2).to_event(3))
    law = tsv.distributions.InverseWishart(dim + 4, torch.eye(dim))
    return tsv.to_var(a, pyro.sample("sigma", law))


def _other_priors(args: Namespace, m: int) -> Row:
    names = "Exchangeable Adaptive Diagonal Horseshoe SpikeSlab Vague UnknownOrder"
    priors = {name: getattr(tsv.priors, name)() for name in names.split()}
    priors["a user's own"] = _own_prior
    problem = Problem.load(args.data, m)
    long = problem._replace(y=np.random.default_rng(0).standard_normal((100_000, m)))
    calls = {k: Ours(problem, prior=x, device=args.device).gradient() for k, x in priors.items()}
    calls["Exchangeable, n = 100,000"] = Ours(long, device=args.device).gradient()
    with isolated(0, torch.device(args.device)):
        return take_turns(calls, args.device)


def other_priors(args: Namespace) -> Tasks:
    """Every prior; and the paper's again on 100,000 rows."""
    for m in args.sizes:
        yield {"m": m}, partial(_other_priors, args, m)


def _with_gaps(args: Namespace, m: int) -> Row:
    problem = Problem.load(args.data, m)
    four, ragged, many = (problem.y.copy() for _ in range(3))
    long = np.random.default_rng(0).standard_normal((100_000, m))
    for y in (four, long):
        y[[30, 60, 90, 120], np.arange(4) % m] = np.nan
    ragged[-2:, m // 2 :] = np.nan
    many[np.random.default_rng(0).random(many.shape) < 0.1] = np.nan
    tables = {"complete": problem.y, "four cells": four, "ragged end": ragged, "a tenth": many}
    tables["four cells, n = 100,000"] = long
    sides = {k: Ours(problem._replace(y=y), device=args.device) for k, y in tables.items()}
    with isolated(0, torch.device(args.device)):
        row = take_turns({k: ours.gradient() for k, ours in sides.items()}, args.device)
    if m == min(args.sizes):
        for name in ("complete", "four cells", "ragged end"):
            row[f"{name}, seconds a chain"] = sides[name].sample(args.warmup, args.draws, 0).seconds
    return row


def with_gaps(args: Namespace) -> Tasks:
    """The posterior of tables with missing cells; at the smallest size, whole chains too."""
    for m in args.sizes:
        yield {"m": m}, partial(_with_gaps, args, m)
