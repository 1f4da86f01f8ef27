"""Posterior predictive paths."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..._checks import check_count
from ..._limits import check_memory
from ...data import Levels, check_horizon
from ...parts import Rows, check_count_data
from .._forecast import Forecast
from ..posterior import CHUNK_DOUBLES, Fitted, count_draws, law_of, laws, rows_of, seeded, table_of

_POINT_ESTIMATE_PATHS = 4000  # as many as a default run of NUTS gives


def forecast(
    fit: Fitted,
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
            The forecast passes over any day that these, or dated conditions, skip.
        given: future values to condition on, in the units of the fitted table: a mapping from a
            series to a number or to its next values, or a table. NaN leaves a cell free.
        levels: whether to undo the logs and differences that ``read_table`` took.
        samples: the number of paths: by default one a draw, or 4,000 for a point estimate.
        seed: repeats the paths.

    Returns:
        A :class:`~torchstatvar.Forecast`, with ``(sample, step, series)`` paths in the data's
        units, their mean and quantiles, and a chart.

    >>> import torchstatvar as tsv
    >>> fit = tsv.fit(tsv.data.example_table(), 1, method="mle", progress=False)
    >>> fit.forecast(4, given={"interest_rate": 0.5}, samples=100).samples.shape
    (100, 4, 3)
    """
    check_horizon("steps", steps)
    generator, total = seeded(seed), count_draws(fit.posterior)
    if samples is None:
        samples = total if total > 1 else _POINT_ESTIMATE_PATHS
    check_count("samples", samples)
    table = fit.data if new is None else table_of(fit).with_rows(new, "new", revise=True)
    undo = Levels.of(fit.data, table) if levels else None
    kept, m = undo.rows_needed if undo else 0, table.shape[1]
    size = 2 * samples * (kept + steps) * m  # quantiles and levels take a copy
    check_memory("The forecast", size, "Take fewer steps or samples")

    ahead = table_of(fit).ahead(table, steps, exog, given)
    if law_of(fit).spec.counts:
        check_count_data(table)
        check_count_data(pd.DataFrame(ahead.given, ahead.labels, table.columns))
    rows, count = rows_of(fit, np.vstack([table, ahead.given]), ahead.exog), len(ahead.labels)
    old, now = fit.data.to_numpy(), rows.values[: len(fit.data)]
    changed = np.flatnonzero(~np.isclose(old, now, 0, 0, equal_nan=True).all(1))
    rows = rows._replace(revised=min(changed.tolist(), default=None))
    rows = rows.cut(law_of(fit).relevant_from(rows.values[: len(table) - kept]))
    paths, mean = sample_rows(fit, rows, count, kept + count, samples, generator)
    if undo is not None:
        paths, table = undo.paths(paths, ahead.steps), undo.history()
        mean = paths.mean(0)
    elif count > steps:
        paths, mean = paths[:, ahead.steps], mean[ahead.steps]
    if broken := int((~np.isfinite(paths)).any((1, 2)).sum()):
        message = f"{broken} of {samples} paths grow beyond float64. Take fewer steps."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return Forecast.of(paths, mean, ahead.labels[ahead.steps], table)


def sample_rows(
    fit: Fitted, rows: Rows, steps: int, kept: int, samples: int, generator: torch.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the last ``kept`` of ``rows``, of which ``steps`` are future; and their mean."""
    count, draws = len(rows.values), count_draws(fit.posterior, samples)
    copies, values = math.ceil(samples / draws), rows.values[-kept:]
    shared, each = law_of(fit).footprint(rows, kept)
    check_memory("Drawing the rows", shared, "Take fewer steps, or fix fewer cells")
    paths, mean, done = np.empty((copies, draws, *values.shape)), np.zeros(values.shape), 0
    for law in laws(fit, shared + copies * each, draws):
        sample = law.sampler(rows, count - steps, count - kept, generator)
        block = max(1, 4 * CHUNK_DOUBLES // (each * len(law)))
        for first in range(0, copies, block):
            drawn = sample(min(block, copies - first))
            paths[first : first + block, done : done + len(law)] = drawn.samples.numpy()
        mean += drawn.mean.sum(0).numpy() / draws
        done += len(law)
    return paths.reshape(-1, *values.shape)[:samples], np.where(np.isnan(values), mean, values)
