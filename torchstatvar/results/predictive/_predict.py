"""Posterior predictive paths."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._checks import check_count
from ..._limits import check_memory
from ...data import Levels, check_horizon, conditions, extend_index, regressors, with_new_rows
from ...data.time import future_index
from ...process import drive
from .._forecast import Forecast
from ..posterior import CHUNK_DOUBLES, Chunk, as_tensor, chunks, count_draws, seeded, state_size
from ._states import draw_rows, is_observed, relevant_from, sampler_doubles

if TYPE_CHECKING:
    from .._fit import Fit

_POINT_ESTIMATE_PATHS = 4000


def forecast(
    fit: "Fit",
    steps: int = 8,
    *,
    new: Any = None,
    exog: Any = None,
    given: Any = None,
    levels: bool = False,
    samples: int | None = None,
    seed: int = 0,
) -> Forecast:
    """Draw the next ``steps`` rows from the posterior predictive distribution.

    Args:
        steps: how far to look.
        new: rows that have come since the fit, or the whole updated table. The forecast starts
            after them and conditions on them; the parameters are not refitted.
        exog: if the model has regressors, their values for the new rows and the ``steps``.
        given: future values to condition on, in the units of the fitted table: a mapping from a
            series to a number or to its next values, or a table. NaN leaves a cell free.
        levels: whether to undo the logs and differences that ``read_table`` took.
        samples: the number of paths: by default one a draw, or 4,000 for a point estimate.
        seed: repeats the paths.
    """
    check_horizon("steps", steps)
    generator, total = seeded(seed), count_draws(fit.posterior)
    if samples is None:
        samples = total if total > 1 else _POINT_ESTIMATE_PATHS
    check_count("samples", samples)
    table = fit.data if new is None else with_new_rows(fit, new, "new", revise=True)
    undo = Levels.of(fit.data, table) if levels else None
    kept, m = undo.rows_needed if undo else 0, table.shape[1]
    size = 2 * samples * (kept + steps) * m  # quantiles and levels take a copy
    check_memory("The forecast", size, "Take fewer steps or samples")

    future = future_index(table.index, steps)
    fixed = conditions(given, future, table.columns)
    start = relevant_from(fit, table.to_numpy()[: len(table) - kept])
    values = np.vstack([table.to_numpy()[start:], fixed])
    x = regressors(fit, extend_index(table.index, steps), exog).iloc[start:]
    paths, mean = _sample(fit, values, x, steps, kept + steps, samples, generator)
    if undo is not None:
        paths, table = undo.paths(paths), undo.history()
        mean = paths.mean(0)
    if broken := int((~np.isfinite(paths)).any((1, 2)).sum()):
        message = f"{broken} of {samples} paths grow beyond float64. Take fewer steps."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return Forecast.of(paths, mean, future, table)


def _sample(
    fit: "Fit",
    values: np.ndarray,
    exog: pd.DataFrame,
    steps: int,
    kept: int,
    samples: int,
    generator: torch.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the last ``kept`` rows of ``values``, gaps filled, and their exact mean."""
    (rows, m), draws = values.shape, count_draws(fit.posterior, samples)
    past, copies = rows - steps, math.ceil(samples / draws)
    seen = ~np.isnan(values)
    last = max(past, int(np.flatnonzero(seen.any(1))[-1]) + 1)
    each = 4 * rows * m + 4 * state_size(fit)
    if is_observed(fit, values[:past]):
        shared = 3 * int(seen[past:].sum()) * (last - past) * m
        check_memory("Conditioning on given", shared, "Fix fewer cells")
    else:
        each += 4 * last * state_size(fit)
        shared = sampler_doubles(fit, values[:last])

    paths, mean, done = np.empty((copies, draws, kept, m)), np.zeros((kept, m)), 0
    for chunk in chunks(fit, shared + copies * each, draws):
        location = chunk.location(exog)
        x = (as_tensor(values) - location) / chunk.unit
        block = max(1, 4 * CHUNK_DOUBLES // (each * len(chunk)))
        for first in range(0, copies, block):
            count, before = min(block, copies - first), generator.get_state()
            drawn = _complete(chunk, x, past, last, count, generator)
            scaled = (location + drawn * chunk.unit)[..., -kept:, :]
            paths[first : first + count, done : done + len(chunk)] = scaled.numpy()
        # A draw is linear in the data and the noise, so flipping the data alone isolates the mean.
        centre = (drawn - _complete(chunk, -x, past, last, count, generator.set_state(before))) / 2
        mean += (location + centre[0] * chunk.unit)[:, -kept:].sum(0).numpy() / draws
        done += len(chunk)
    paths = paths.reshape(-1, kept, m)[:samples]
    np.copyto(paths, values[-kept:], where=seen[-kept:])  # free of rounding
    return paths, np.where(seen, values, 0)[-kept:] + np.where(seen[-kept:], 0, mean)


def _complete(
    chunk: Chunk, x: Tensor, past: int, last: int, copies: int, generator: torch.Generator
) -> Tensor:
    """``(copies, draw, time, m)`` draws of ``x``, which is all NaN from row ``last`` on."""
    model = chunk.model
    direct = chunk.theta is None and past >= model.lags and not x[:, :past].isnan().any()
    known, states = draw_rows(chunk, x[:, : past if direct else last], copies, generator)
    state = model.state(known) if states is None else states[..., -1, :]
    rest = x[:, known.shape[-2] :]
    noise = torch.randn(copies, *rest.shape, generator=generator, dtype=x.dtype, device=x.device)
    return torch.cat([known, drive(model, state, noise, rest)], -2)
