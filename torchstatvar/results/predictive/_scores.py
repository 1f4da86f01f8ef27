"""Scores of forecasts on held-out rows (the paper's section 5). Lower is better throughout."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from ..._limits import check_memory
from ...data import Names
from ...parts import as_float64
from ..posterior import Fitted, choose, seeded
from ._held_out import Task

Losses = dict[str, np.ndarray]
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


def average(
    losses: Losses | list[Losses], horizons: list[int], names: Sequence[str] | np.ndarray
) -> pd.DataFrame:
    """The table of scores, from the :func:`losses` of one task, or of the origins of several."""
    parts = [losses] if isinstance(losses, dict) else losses
    means = {x: as_float64(np.hstack([part[x] for part in parts])).nanmean(1) for x in parts[0]}
    rows = [
        (horizon, metric, JOINT if metric == "energy" else names[j], value)
        for i, horizon in enumerate(horizons)
        for metric, values in means.items()
        for j, value in enumerate(values[i].tolist())
    ]
    return pd.DataFrame(rows, columns=["horizon", "metric", "series", "value"])


def losses(task: Task, generator: torch.Generator, unit: np.ndarray | None = None) -> Losses:
    """Each metric for each ``(horizon, origin, series)``, with the series measured in ``unit``.

    It is NaN where the outcome was not observed.
    """
    (origins, horizons, chosen), seen = task.targets, ~np.isnan(task.outcomes())
    known = dict.fromkeys(("crps", "log_score", "msfe"), seen)
    known["energy"] = seen.all(-1, keepdims=True)
    result = {metric: np.full(x.shape, np.nan) for metric, x in known.items()}
    if not len(useful := np.flatnonzero(seen.any((0, 2)))):
        return result
    # Each forecast gets fewer samples where there are very many to average over.
    counts = np.hstack([x.sum(1) for x in known.values()])
    needed = max(_SAMPLES_PER_AVERAGE / counts[counts > 0].min(), _CHEAP_DOUBLES // seen.sum(), 2)
    copies = math.ceil(min(needed, _MIN_SAMPLES) / task.draw_count())
    per_origin = task.draw_count() * copies * len(horizons) * len(chosen)
    check_memory("The forecasts to score", per_origin, "Choose fewer series, horizons or draws")
    size, end = max(1, _ENSEMBLE_DOUBLES // per_origin), useful[-1] + 1
    scale = np.ones(len(chosen)) if unit is None else 1 / unit[chosen]
    for first in range(useful[0], end, size):  # a long gap at either end is skipped
        block = slice(first, min(first + size, end))
        part = task._replace(targets=task.targets._replace(origins=origins[block]))
        for metric, x in zip(known, _block_losses(part, copies, scale, generator), strict=True):
            # An explosive draw may overflow. That is an infinite loss, not an unobserved row.
            x[np.isnan(x)] = np.inf
            np.copyto(result[metric][:, block], x, where=known[metric][:, block])
    return result


@np.errstate(invalid="ignore", over="ignore")
def _block_losses(
    task: Task, copies: int, scale: np.ndarray, generator: torch.Generator
) -> tuple[Any, ...]:
    """The four metrics of a mixture of one predictive law a draw, centred on the outcome."""
    import scoringrules  # which takes seconds

    def crps(errors: np.ndarray) -> np.ndarray:
        members = np.ascontiguousarray(np.moveaxis(errors, 0, -1))
        zero = np.zeros(errors.shape[1:])
        return scoringrules.crps_ensemble(zero, members, estimator="pwm", backend="numpy")

    def energy(errors: np.ndarray) -> np.ndarray:
        """By one pair a member, since all pairs cost their number squared."""
        zero, members = np.zeros(errors.shape[1:]), errors.swapaxes(0, 1)
        found = scoringrules.es_ensemble(zero, members, estimator="akr_circperm", backend="numpy")
        return found[:, None]

    seen = ~np.isnan(outcomes := task.outcomes())
    draws, centre = task.draw_count(), as_float64(np.nan_to_num(outcomes))
    # In a random order, so that the members that the energy score pairs are independent.
    places = torch.randperm(draws * copies, generator=generator, device="cpu").view(draws, copies)
    ensemble, squares, log_density = centre.new_empty(draws * copies, *seen.shape), 0.0, -np.inf
    for part in task.predictions(copies, generator):
        error = (part.mean - centre).numpy() * scale
        # In logs, since a mixture's density underflows far in its tail.
        log_density = np.logaddexp(log_density, part.log_density.logsumexp(0).numpy())
        squares = squares + np.square(error).sum(0)
        ensemble[places[: len(error)].T], places = part.samples, places[len(error) :]
    members = ensemble.sub_(centre).mul_(as_float64(scale)).numpy()
    if draws == 1 and part.sd is not None:  # one Gaussian, whose score is known exactly
        ranked = scoringrules.crps_normal(
            0.0, error[0], part.sd[0].numpy() * scale, backend="numpy"
        )
    else:
        ranked = _in_runs(crps, members, seen.any(-1))
    log_score = np.log(draws * scale) - log_density
    return ranked, log_score, squares / draws, _in_runs(energy, members, seen.all(-1))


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
