"""nutpie's NUTS on a flat log density. Its trees are built in Rust, at almost no cost."""

import contextlib
import ctypes
import math
import threading
import warnings
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..capture import Callback, DensityFunction
from ..density import LogDensity
from ._metric import Whitened
from ._sampler import Tuning
from ._trajectory import Stats

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ's notice, which is not about our use
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

_COLUMNS = ("logp", "energy", "mean_tree_accept", "step_size", "n_steps", "depth", "diverging")
_POLL = 1.0  # seconds
_C_INTERFACE = "0.16."  # nutpie does not publish it, so any other release is called through Python
_DIVERGED = 1  # what a C function returns to end a trajectory
_ExpandFunction = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_size_t] * 2, *[ctypes.c_void_p] * 3)


class _ThreadState:
    """Keeps Python's record of nutpie's thread between its calls.

    Otherwise each call makes and frees one, with its stack, at the cost of a small gradient. A run
    that is cancelled leaves its record, of a few kilobytes, until the interpreter ends.
    """

    held = False

    def hold(self) -> None:
        if not self.held:
            self.held, self.thread = True, threading.get_ident()
            self.token = ctypes.pythonapi.PyGILState_Ensure()

    def release(self) -> None:
        if self.held and self.thread == threading.get_ident():
            self.held = False
            ctypes.pythonapi.PyGILState_Release(self.token)


class _Target:
    """A density as nutpie calls it, from its own thread, for ``count`` transitions."""

    def __init__(self, density: LogDensity, size: int, count: int) -> None:
        self.density, self.size, self.count, self.visit = density, size, count, _ThreadState()
        self.made, self.positions = 0, dict[int, np.ndarray]()
        self.error: BaseException | None = None

    def model(self) -> Any:
        """nutpie's model. Python runs at each gradient only where it must."""
        if (
            nutpie.__version__.startswith(_C_INTERFACE)
            and isinstance(self.density, Whitened)
            and (callback := self.density.callback(DensityFunction(self._evaluate_for_c)))
        ):
            return self._compiled_model(callback)
        return from_pyfunc(
            self.size,
            make_logp_fn=lambda: self._evaluate,
            make_expand_fn=lambda *seeds: self._keep,
            expanded_dtypes=[],
            expanded_shapes=[],
            expanded_names=[],
            make_initial_point_fn=lambda seed: np.zeros(self.size),
        )

    def _compiled_model(self, callback: Callback) -> Any:
        """The class that nutpie fills from PyMC holds only C functions, and needs no PyMC."""
        from nutpie.compile_pymc import CompiledPyMCModel

        keep = _ExpandFunction(self._keep_for_c)
        expand = SimpleNamespace(address=ctypes.cast(keep, ctypes.c_void_p).value, function=keep)
        fields: dict[str, Any] = {
            "compiled_logp_func": callback,
            "compiled_expand_func": expand,
            "initial_point_func": lambda seed: np.zeros(self.size),
            "user_data": callback.context,
            "_n_dim": self.size,
            "n_expanded": 0,
            "shape_info": ([], [], []),
        }
        unused = "dims", "shared_data", "logp_func", "expand_func", "_shapes", "_coords"
        return CompiledPyMCModel(**fields, **{name: {} for name in unused})

    @np.errstate(all="ignore")  # overflow is how a trajectory diverges
    def _evaluate(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        self.visit.hold()
        if self.error is None:
            try:
                return self.density(u)
            except BaseException as error:  # nutpie would panic, and lose it
                self.error = error
        return -math.inf, np.zeros(self.size)

    def _keep(self, u: np.ndarray) -> dict[str, np.ndarray]:
        self.visit.hold()
        self.made += 1
        if self.error is None:
            self.positions[self.made - 1] = u.copy()
        if self.made == self.count:
            self.visit.release()
        return {}

    def _evaluate_for_c(self, size: int, point: int, grad: int, value: int, context: None) -> int:
        found, slope = self._evaluate(_array(point, size).copy())
        _array(value, 1)[0], _array(grad, size)[:] = found, slope
        return 0 if math.isfinite(found) else _DIVERGED

    def _keep_for_c(self, size: int, expanded: int, point: int, out: int, context: int) -> int:
        self._keep(_array(point, size))
        return 0

    def position(self, number: int) -> np.ndarray:
        """That after a transition, unless the density had raised an error by then."""
        if number not in self.positions:
            raise self.error or MemoryError("A draw of nutpie's could not be kept.")
        return self.positions.pop(number)


def _array(address: int, size: int) -> np.ndarray:
    return np.asarray((ctypes.c_double * size).from_address(address))


def run_nutpie(
    density: LogDensity, size: int, warmup: int, draws: int, tuning: Tuning, seed: int
) -> Iterator[tuple[np.ndarray, Stats]]:
    """From the origin, ``warmup`` transitions that adapt, and then ``draws`` more."""
    target = _Target(density, size, warmup + draws)
    sampler: Any = nutpie.sample(
        target.model(),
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
                    yield target.position(given), Stats(*row)
                    given += 1
    except RuntimeError as error:  # such as finding no point to start from
        raise (target.error or error) from None
    finally:
        if not finished:
            with contextlib.suppress(Exception):
                sampler.cancel()
