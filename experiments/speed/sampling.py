"""Effective draws a second, memory, parallel chains and the time to compile.

Each chain runs in a new process, which loads its own library alone, so that memory is its own.
"""

import multiprocessing
import os
import resource
import statistics
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from arviz_stats.base import array_stats

from .problem import Contender, Problem

Rows = Iterator[dict[str, Any]]
CONTENDERS = ("pyro", "nutpie", "Stan", "NumPyro")


def _in_new_process(function: Callable[..., Any], *args: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def _contender(name: str, problem: Problem, device: str) -> Contender:
    if name == "Stan":
        from .stan_peer import Stan

        return Stan(problem)
    if name == "NumPyro":
        from .jax_peer import NumPyro

        return NumPyro(problem)
    from .ours import Ours

    return Ours(problem, sampler=name, device=device)


def _peak_megabytes() -> float:
    # Unlike ru_maxrss, this does not start from the parent's peak.
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def _chain(args: Namespace, name: str, m: int, seed: int) -> dict[str, Any]:
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[os.getpid() % len(cores)]})
    contender = _contender(name, Problem.load(args.data, m), args.device)
    run = contender.sample(args.warmup, args.draws, seed)
    ess = min(
        array_stats.ess(x.reshape(1, args.draws, -1), 0, 1).min() for x in run.values.values()
    )
    return {
        "ESS/s": ess / run.seconds,
        "ESS": ess,
        "seconds": run.seconds,
        "steps a draw": run.steps_per_draw,
        "divergences": run.divergences,
        "peak MB": _peak_megabytes(),
        "jit seconds": getattr(contender, "compile_seconds", None),
    }


def ess_per_second(args: Namespace) -> Rows:
    """The smallest bulk ESS over A and Sigma, per CPU second with warm-up, taking turns."""
    for m in args.sizes:
        for seed in range(args.seeds):
            for name in CONTENDERS:
                row = _in_new_process(_chain, args, name, m, seed)
                yield {"m": m, "sampler": name, "seed": seed} | row


def two_cores(args: Namespace) -> Rows:
    """The wall time of ``fit`` with two chains at m = 10. It needs two idle cores."""
    from .ours import Ours

    ours, seconds = Ours(Problem.load(args.data, 10)), {1: [], 2: []}
    ours.fit(chains=1, draws=5, warmup=5)
    for seed in range(args.seeds):
        for cores, times in seconds.items():
            began = time.perf_counter()
            ours.fit(chains=2, cores=cores, seed=seed, draws=args.draws, warmup=args.warmup)
            times.append(time.perf_counter() - began)
    one, two = (statistics.median(times) for times in seconds.values())
    yield {"one core": one, "two cores": two, "ratio": one / two}


def _compile(args: Namespace, name: str, cache: str) -> float:
    def used() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    os.environ["NUMBA_CACHE_DIR"] = cache
    if name == "Stan":
        from .stan_peer import build as work
    else:
        work = _contender("pyro", Problem.load(args.data, 3), "cpu").gradient
    began = used()
    work()
    return used() - began


def compile_times(args: Namespace) -> Rows:
    """CPU seconds from an empty cache. NumPyro compiles in every run, so its time is there."""
    with tempfile.TemporaryDirectory() as cache:
        yield {name: _in_new_process(_compile, args, name, cache) for name in ("ours", "Stan")}
