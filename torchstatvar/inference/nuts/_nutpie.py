"""nutpie's NUTS on a flat log density. Its trees are built in Rust, at almost no cost."""

import collections
import contextlib
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..density import LogDensity
from ._sampler import Transitions, Tuning
from ._trajectory import Stats

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ's notice, which is not about our use
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

_COLUMNS = ("logp", "energy", "mean_tree_accept", "step_size", "n_steps", "depth", "diverging")
_POLL = 1.0  # seconds


def run_nutpie(
    density: LogDensity, size: int, warmup: int, draws: int, tuning: Tuning, seed: int
) -> Transitions:
    """From the origin, ``warmup`` transitions that adapt, and then ``draws`` more."""
    positions, errors = collections.deque[np.ndarray](), list[BaseException]()

    @np.errstate(all="ignore")  # overflow is how a trajectory diverges
    def call(function: Callable[[np.ndarray], Any], otherwise: Any, u: np.ndarray) -> Any:
        """nutpie calls from its own thread, where an error would make it panic, and be lost."""
        try:
            return otherwise if errors else function(u) or otherwise
        except BaseException as error:
            errors.append(error)
            return otherwise

    model = from_pyfunc(
        size,
        make_logp_fn=lambda: partial(call, density, (-math.inf, np.zeros(size))),
        make_expand_fn=lambda *seeds: partial(call, lambda u: positions.append(u.copy()), {}),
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
                    if not positions:
                        raise errors[0]
                    yield positions.popleft(), Stats(*row)
                    given += 1
    except RuntimeError as error:  # such as finding no point to start from
        raise errors[0] if errors else error from None
    finally:
        if not finished:
            with contextlib.suppress(Exception):
                sampler.cancel()
