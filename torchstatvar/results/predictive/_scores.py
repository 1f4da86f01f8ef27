"""Scores of forecasts on held-out rows (the paper's section 5). Lower is better throughout."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scoringrules
import torch
import xarray as xr

from ..._limits import check_memory
from ...data import Names
from ...parts import as_float64
from ..posterior import Fitted, choose, seeded
from ._held_out import Task

JOINT = "joint"
_MIN_SAMPLES = 2000  # behind a CRPS or an energy score: about 2% of Monte Carlo error in each
_CHEAP_DOUBLES = 2**23  # so many take under a second; beyond them a forecast gets fewer samples,
_SAMPLES_PER_AVERAGE = 10_000  # though all those behind one reported score come to this: about 1%
_RUN_DOUBLES = 2**17  # scored at once, within the processor's cache
_ENSEMBLE_DOUBLES = 2**26  # 512 MB of samples; further origins take another pass


def score(
    fit: Fitted,
    test: Any,
    horizons: int | Sequence[int] = (1, 2, 4, 8),
    series: Names = None,
    *,
    exog: Any = None,
    draws: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Score forecasts of ``test``, the rows that follow the fitted ones. Lower is better.

    The posterior stays as it is. At horizon h, each row of ``test`` from the h-th is forecast from
    the rows up to h before it, and the scores are averaged over the rows that were observed.

    Args:
        test: the held-out rows. They may have gaps.
        horizons: how far ahead to forecast.
        series: the names of the series to score; all by default.
        exog: the regressors for ``test``, if the model has any.
        draws: thins the posterior to at most this many draws.
        seed: repeats the samples behind "crps" and "energy".

    Returns:
        The columns ``horizon``, ``metric``, ``series`` and ``value``, in the data's units. The
        metrics are "crps", "log_score" and "msfe" (its posterior mean) for each series, and
        "energy" for all together, under the name "joint".
    """
    task = Task.of(fit, test, horizons, series, exog)._replace(draws=draws)
    return average(losses(task, seeded(seed)), task.targets.horizons, list(choose(fit, series)[1]))


def msfe(
    fit: Fitted,
    test: Any,
    horizons: int | Sequence[int] = (1, 2, 4, 8),
    series: Names = None,
    *,
    exog: Any = None,
    draws: int | None = None,
) -> xr.DataArray:
    """The posterior of the mean squared forecast error on ``test``, as :meth:`score` forecasts it.

    Each draw forecasts by its own conditional mean.

    Args:
        test: the held-out rows, which follow the fitted ones. They may have gaps.
        horizons: how far ahead to forecast.
        series: the names of the series to score; all by default.
        exog: the regressors for ``test``, if the model has any.
        draws: thins the posterior to at most this many draws.

    Returns:
        ``(sample, horizon, series)``, in the squares of the data's units.
    """
    task = Task.of(fit, test, horizons, series, exog)._replace(draws=draws)
    outcomes, parts = as_float64(task.outcomes()), task.predictions(0, seeded(0))
    values = torch.cat([(part.mean - outcomes).square().nanmean(2) for part in parts]).numpy()
    coords = {"horizon": task.targets.horizons, "series": choose(fit, series)[1]}
    return xr.DataArray(values, coords, ("sample", *coords), name="msfe")


def average(losses: dict[str, np.ndarray], horizons: list[int], names: list[str]) -> pd.DataFrame:
    """The table of scores, from ``(horizon, origin, series)`` losses that are NaN if unobserved."""
    rows = []
    for i, horizon in enumerate(horizons):
        for metric, values in losses.items():
            means = as_float64(values[i]).nanmean(0).tolist()
            labels = [JOINT] if metric == "energy" else names
            rows += [(horizon, metric, *pair) for pair in zip(labels, means, strict=True)]
    return pd.DataFrame(rows, columns=["horizon", "metric", "series", "value"])


def losses(
    task: Task, generator: torch.Generator, unit: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Each metric for each ``(horizon, origin, series)``, with the series measured in ``unit``."""
    (origins, horizons, chosen), seen = task.targets, ~np.isnan(task.outcomes())
    result = {metric: np.full(seen.shape, np.nan) for metric in ("crps", "log_score", "msfe")}
    result["energy"] = np.full((*seen.shape[:2], 1), np.nan)
    if not len(useful := np.flatnonzero(seen.any((0, 2)))):
        return result
    draws = task.draw_count()
    copies = math.ceil(_count_samples(seen) / draws)
    per_origin = draws * copies * len(horizons) * len(chosen)
    check_memory("The forecasts to score", per_origin, "Choose fewer series, horizons or draws")
    size = max(1, _ENSEMBLE_DOUBLES // per_origin)
    scale = np.ones(len(chosen)) if unit is None else 1 / unit[chosen]
    for first in range(useful[0], useful[-1] + 1, size):  # a long gap at either end is skipped
        block = slice(first, min(first + size, useful[-1] + 1))
        part = task._replace(targets=task.targets._replace(origins=origins[block]))
        for metric, values in _block_losses(part, copies, scale, generator).items():
            result[metric][:, block] = values
    return result


def _count_samples(seen: np.ndarray) -> int:
    """How many to draw of each forecast: fewer where there are very many to average over."""
    counts = np.concatenate([seen.sum(1).ravel(), seen.all(2).sum(1)])
    needed = max(math.ceil(_SAMPLES_PER_AVERAGE / counts[counts > 0].min()), 2)
    return min(_MIN_SAMPLES, max(_CHEAP_DOUBLES // int(seen.sum()), needed))


@np.errstate(invalid="ignore", over="ignore")
def _block_losses(
    task: Task, copies: int, scale: np.ndarray, generator: torch.Generator
) -> dict[str, np.ndarray]:
    """The predictive law is a mixture of one law a draw. All is centred on the outcome."""
    seen = ~np.isnan(outcomes := task.outcomes())
    draws, centre = task.draw_count(), as_float64(np.nan_to_num(outcomes))
    # In a random order, so that the members that the energy score pairs are independent.
    places = torch.randperm(draws * copies, generator=generator, device="cpu").view(draws, copies)
    ensemble, done = centre.new_empty(draws * copies, *seen.shape), 0
    squares, log_density = np.zeros(seen.shape), np.full(seen.shape, -np.inf)
    for part in task.predictions(copies, generator):
        error = part.mean - centre
        # In logs, since a mixture's density underflows far in its tail.
        log_density = np.logaddexp(log_density, part.log_density.logsumexp(0).numpy())
        squares += error.square().sum(0).numpy()
        ensemble[places[done : (done := done + len(error))].T] = part.samples
    members = ensemble.sub_(centre).mul_(as_float64(scale)).numpy()
    if draws == 1 and part.sd is not None:  # one Gaussian, whose score is known exactly
        sd = part.sd[0].numpy()
        crps = scale * scoringrules.crps_normal(0.0, error[0].numpy(), sd, backend="numpy")
    else:
        crps = _in_runs(_crps, members, seen.any(-1))
    complete = seen.all(-1, keepdims=True)
    result = {
        "crps": (crps, seen),
        "log_score": (np.log(draws * scale) - log_density, seen),
        "msfe": (squares / draws * scale**2, seen),
        "energy": (_in_runs(_energy, members, complete[..., 0]), complete),
    }
    # An explosive draw may overflow. That is an infinite loss, not an unobserved row.
    return {
        metric: np.where(known, np.where(np.isnan(x), np.inf, x), np.nan)
        for metric, (x, known) in result.items()
    }


def _in_runs(
    rule: Callable[[np.ndarray], np.ndarray], members: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """``rule`` of the ``wanted`` of ``(member, horizon, origin, series)`` errors; NaN elsewhere."""
    flat, at = members.reshape(len(members), wanted.size, -1), np.flatnonzero(wanted)
    runs = np.array_split(at, 1 + len(at) * flat[:, 0].size // _RUN_DOUBLES)
    found = np.concatenate([rule(flat.take(run, 1)) for run in runs])
    values = np.full((wanted.size, found.shape[-1]), np.nan)
    values[at] = found
    return values.reshape(*wanted.shape, -1)


def _crps(errors: np.ndarray) -> np.ndarray:
    members = np.ascontiguousarray(np.moveaxis(errors, 0, -1))
    zero = np.zeros(members.shape[:-1])
    return scoringrules.crps_ensemble(zero, members, estimator="pwm", backend="numpy")


def _energy(errors: np.ndarray) -> np.ndarray:
    """By one pair a member, since all pairs cost their number squared."""
    zero, members = np.zeros(errors.shape[1:]), errors.swapaxes(0, 1)
    values = scoringrules.es_ensemble(zero, members, estimator="akr_circperm", backend="numpy")
    return values[:, None]
