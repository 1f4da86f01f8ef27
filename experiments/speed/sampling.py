"""Effective draws a second, memory, and the time to a first result.

Each chain runs in a new process, which loads its own library alone, so that memory is its own.
"""

import math
import os
import tempfile
import time
from argparse import Namespace
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path

from .contenders import CONTENDERS
from .measuring import Row, Tasks, in_new_process
from .problem import Problem, Sampled, dense_limit


def _peak_megabytes() -> float:
    # Unlike ru_maxrss, this does not start from the parent's peak.
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def _sample(args: Namespace, name: str, m: int, seed: int) -> Sampled:
    cores, entry = sorted(os.sched_getaffinity(0)), CONTENDERS[name]
    os.sched_setaffinity(0, {cores[os.getpid() % len(cores)]})
    contender = entry.make(Problem.load(args.data, m), args.device)
    return contender.sample(args.warmup * entry.warmups, args.draws, seed)


def _chain(args: Namespace, name: str, m: int, seed: int) -> Row:
    run, megabytes = _sample(args, name, m, seed), _peak_megabytes()
    from arviz_stats.base import array_stats

    ess = min(
        array_stats.ess(x.reshape(1, args.draws, -1), 0, 1).min() for x in run.values.values()
    )
    return {
        "ESS/s": ess / run.seconds,
        "ESS": ess,
        "seconds": run.seconds,
        "ESS/s, whole call": ess / run.whole_call,
        "gradients a draw": run.gradients_per_draw,
        "divergences": run.divergences,
        "peak MB": megabytes,
    }


def _chain_or_cut_off(args: Namespace, name: str, m: int, seed: int) -> Row:
    began = sum(os.times()[2:4])
    try:
        return in_new_process(_chain, args, name, m, seed)
    except BrokenProcessPool:
        if not name.endswith("dense") or sum(os.times()[2:4]) - began < dense_limit(m):
            raise
    unknown = dict.fromkeys(("ESS/s", "ESS/s, whole call", "divergences"), math.nan)
    return unknown | {"cut off after": dense_limit(m)}


def ess_per_second(args: Namespace) -> Tasks:
    """The smallest bulk ESS over A and Sigma, per CPU second with warm-up, taking turns."""
    for seed in range(args.seeds):
        for m in args.sizes:
            for name in args.samplers:
                key = {"m": m, "sampler": name, "seed": seed}
                yield key, partial(_chain_or_cut_off, args, name, m, seed)


def _seconds_to_sample(args: Namespace, name: str) -> float:
    _sample(args, name, 3, 0)
    return time.process_time() + sum(os.times()[2:4])


def _cold_and_cached(args: Namespace, name: str) -> Row:
    built = 0.0
    if CONTENDERS[name].peer == "Stan":  # compiling takes minutes, so its one build is timed
        from .stan_peer import build

        _, built = build()
    with tempfile.TemporaryDirectory() as cache:
        folders = {"NUMBA_CACHE_DIR": cache, "JAX_COMPILATION_CACHE_DIR": cache}
        cold, cached = (in_new_process(_seconds_to_sample, args, name, **folders) for _ in range(2))
    return {"cold": cold + built, "cached": cached}


def first_result(args: Namespace) -> Tasks:
    """CPU seconds from the start of Python to one chain's draws at m = 3, imports included."""
    for name in args.samplers:
        yield {"sampler": name}, partial(_cold_and_cached, args, name)
