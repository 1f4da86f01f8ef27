"""nutpie's NUTS on a flat log density. Its trees are built in Rust, at almost no cost."""

import contextlib
import math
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


class _Target:
    """A density as nutpie calls it, from its own thread."""

    def __init__(self, density: LogDensity, size: int) -> None:
        self.density, self.size = density, size
        self.made, self.positions = 0, dict[int, np.ndarray]()
        self.error: BaseException | None = None

    def model(self) -> Any:
        """The model that ``nutpie.sample`` takes."""
        return from_pyfunc(
            self.size,
            make_logp_fn=lambda: self._evaluate,
            make_expand_fn=lambda *seeds: self._keep,
            expanded_dtypes=[],
            expanded_shapes=[],
            expanded_names=[],
            make_initial_point_fn=lambda seed: np.zeros(self.size),
        )

    @np.errstate(all="ignore")  # overflow is how a trajectory diverges
    def _evaluate(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        if self.error is None:
            try:
                return self.density(u)
            except BaseException as error:  # nutpie would panic, and lose it
                self.error = error
        return -math.inf, np.zeros(self.size)

    def _keep(self, u: np.ndarray) -> dict[str, np.ndarray]:
        self.made += 1
        if self.error is None:
            self.positions[self.made - 1] = u.copy()
        return {}

    def position(self, number: int) -> np.ndarray:
        """That after a transition, unless the density had raised an error by then."""
        if number not in self.positions:
            raise self.error or MemoryError("A draw of nutpie's could not be kept.")
        return self.positions.pop(number)


def run_nutpie(
    density: LogDensity, size: int, warmup: int, draws: int, tuning: Tuning, seed: int
) -> Iterator[tuple[np.ndarray, Stats]]:
    """From the origin, ``warmup`` transitions that adapt, and then ``draws`` more."""
    target = _Target(density, size)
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
