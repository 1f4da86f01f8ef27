"""nutpie's NUTS on a flat log density. Its trees are built in Rust, at almost no cost."""

import contextlib
import ctypes
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..density import LogDensity
from ._sampler import Tuning
from ._trajectory import Stats

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ's notice, which is not about our use
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

_COLUMNS = ("logp", "energy", "mean_tree_accept", "step_size", "n_steps", "depth", "diverging")
_POLL = 1.0  # seconds


class _ThreadState:
    """Keeps Python's record of nutpie's thread between its calls.

    Otherwise each call makes and frees one, with its stack, at the cost of a small gradient. A run
    that is cancelled leaves its record, of a few kilobytes, until the interpreter ends.
    """

    held = False

    def hold(self) -> None:
        self.held, self.thread = True, threading.get_ident()
        self.token = ctypes.pythonapi.PyGILState_Ensure()

    def release(self) -> None:
        if self.held and self.thread == threading.get_ident():
            self.held = False
            ctypes.pythonapi.PyGILState_Release(self.token)


def run_nutpie(
    density: LogDensity, size: int, warmup: int, draws: int, tuning: Tuning, seed: int
) -> Iterator[tuple[np.ndarray, Stats]]:
    """From the origin, ``warmup`` transitions that adapt, and then ``draws`` more."""
    positions: list[np.ndarray] = []
    visit = _ThreadState()

    @np.errstate(all="ignore")  # overflow is how a trajectory diverges
    def quietly(u: np.ndarray) -> tuple[float, np.ndarray]:
        if not visit.held:
            visit.hold()
        return density(u)

    def keep(z: np.ndarray) -> dict[str, np.ndarray]:
        positions.append(z.copy())
        if len(positions) == warmup + draws:
            visit.release()
        return {}

    model = from_pyfunc(
        size,
        make_logp_fn=lambda: quietly,
        make_expand_fn=lambda *seeds: keep,
        expanded_dtypes=[],
        expanded_shapes=[],
        expanded_names=[],
        make_initial_point_fn=lambda seed: np.zeros(size),
    )
    sampler: Any = nutpie.sample(
        model,
        draws=draws,
        tune=warmup,
        chains=1,
        cores=1,
        seed=seed,
        target_accept=tuning.target_accept,
        maxdepth=tuning.max_tree_depth,
        progress_bar=False,
        return_raw_trace=True,
        blocking=False,
    )
    given, finished = 0, False
    try:
        while not finished:
            try:
                trace, finished = sampler.wait(timeout=_POLL), True
            except TimeoutError:
                trace = sampler.inspect()
            for batch in trace.get_arrow_trace()[1]:
                columns = [batch.column(name).slice(given).to_pylist() for name in _COLUMNS]
                for row in zip(*columns, strict=True):
                    yield positions[given], Stats(*row)
                    given += 1
    finally:
        if not finished:
            with contextlib.suppress(Exception):
                sampler.cancel()
