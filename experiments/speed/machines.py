"""What other machines meet: narrower vectors, more cores, and workers that must be spawned."""

import statistics
import time
import warnings
from argparse import Namespace
from functools import cache, partial

import numpy as np

from .measuring import Row, Tasks, in_new_process, new_process
from .problem import LAGS, Problem

_AVX2 = {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
_ROUNDS, _CALLS = 30, 50


def _time_map(a: np.ndarray, sigma: np.ndarray) -> float:
    from torchstatvar.kernels import reverse, reverse_adjoint

    m, flags = len(sigma), (True, True)
    axes = (LAGS,), (LAGS,), (), (LAGS + 1,), (LAGS, LAGS), (LAGS + 1,)
    fields, seeds = (tuple(np.zeros((1, *x, m, m)) for x in axes) for _ in range(2))
    tape, scratch = np.empty((1, *reverse.tape_shape(LAGS, m))), np.empty((reverse.SCRATCH, m, m))
    bars, began = (0 * a[None], 0 * sigma[None], tape[0].copy(), scratch), time.process_time()
    for _ in range(_CALLS):
        reverse.reverse_map(a[None], sigma[None], *flags, 1e-16, fields, tape, scratch)
        reverse_adjoint.reverse_map_adjoint(a[None], *flags, False, tape, seeds, *bars)
    return 1e6 * (time.process_time() - began) / _CALLS


def vectors(args: Namespace) -> Tasks:
    """Microseconds for the map and its adjoint, compiled for this processor and for AVX2."""

    def measure(m: int) -> Row:
        point = Problem.load(args.data, m).random_point(0)
        times = [
            [x.submit(_time_map, point["a"], point["sigma"]).result() for x in (native, avx2)]
            for _ in range(_ROUNDS)
        ]
        ours, theirs = np.median(times, 0)
        return {"native": ours, "AVX2": theirs, "ratio": theirs / ours}

    with new_process() as native, new_process(**_AVX2) as avx2:
        for m in args.sizes:
            yield {"m": m}, partial(measure, m)


def _two_small_fits(start_method: str) -> list[float]:
    import torchstatvar as tsv

    seconds, began = [], time.perf_counter()
    from torchstatvar.inference.nuts import _workers

    _workers._start_method = lambda: start_method
    for _ in range(2):
        with warnings.catch_warnings(action="ignore"):
            tsv.fit(tsv.data.example_table(), lags=2, progress=False)
        seconds.append(time.perf_counter() - began)
        began = time.perf_counter()
    return seconds


def spawning(args: Namespace) -> Tasks:
    """The wall time of a process's first small fit and of its second. It needs idle cores."""
    compile_kernels = cache(partial(in_new_process, _two_small_fits, "fork"))

    def measure() -> Row:
        compile_kernels()
        forked, spawned = (in_new_process(_two_small_fits, how) for how in ("fork", "spawn"))
        row = {}
        for fit, fork, spawn in zip(("first", "second"), forked, spawned, strict=True):
            row |= {f"{fit}, forked": fork, f"{fit}, spawned": spawn, f"{fit}, ratio": spawn / fork}
        return row

    for seed in range(args.seeds):
        yield {"seed": seed}, measure


def two_cores(args: Namespace) -> Tasks:
    """The wall time of ``fit`` with two chains at m = 10. It needs two idle cores."""

    def measure() -> Row:
        from .ours import Ours

        ours, seconds = Ours(Problem.load(args.data, 10)), {1: [], 2: []}
        ours.fit(chains=1, draws=5, warmup=5)
        for seed in range(args.seeds):
            for cores, times in seconds.items():
                began = time.perf_counter()
                ours.fit(chains=2, cores=cores, seed=seed, draws=args.draws, warmup=args.warmup)
                times.append(time.perf_counter() - began)
        one, two = (statistics.median(times) for times in seconds.values())
        return {"one core": one, "two cores": two, "ratio": one / two}

    yield {"m": 10}, measure
