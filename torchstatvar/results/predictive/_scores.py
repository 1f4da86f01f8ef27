"""Scores of forecasts on held-out rows (the paper's section 5). Lower is better throughout."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scoringrules
import torch
import xarray as xr

from ..._limits import check_memory
from ...data import Names
from ..posterior import as_tensor, count_draws, fitted_scale, seeded
from ._held_out import Task, predictions

if TYPE_CHECKING:
    from .._fit import Fit

JOINT = "joint"
_MIN_SAMPLES = 2000
_ENSEMBLE_DOUBLES = 2**26  # 512 MB of samples; further origins take another pass


def score(
    fit: "Fit",
    test: Any,
    horizons: int | Sequence[int] = (1, 2, 4, 8),
    series: Names = None,
    *,
    exog: Any = None,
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
        seed: repeats the samples behind "crps" and "energy".

    Returns:
        The columns ``horizon``, ``metric``, ``series`` and ``value``, in the data's units. The
        metrics are "crps", "log_score" and "msfe" (its posterior mean) for each series, and
        "energy" for all together, under the name "joint".
    """
    task = Task.of(fit, test, horizons, series, exog)
    return average(losses(task, seeded(seed)), task.horizons, list(fit.data.columns[task.chosen]))


def msfe(
    fit: "Fit",
    test: Any,
    horizons: int | Sequence[int] = (1, 2, 4, 8),
    series: Names = None,
    *,
    exog: Any = None,
) -> xr.DataArray:
    """The posterior of the mean squared forecast error, ``(sample, horizon, series)``.

    Each draw forecasts by its own conditional mean. The arguments are those of :meth:`score`.
    """
    task = Task.of(fit, test, horizons, series, exog)
    values = torch.cat([x.error.square().nanmean(2) for x in predictions(task)]).numpy()
    coords = {"horizon": task.horizons, "series": np.array(fit.data.columns[task.chosen], object)}
    unit = fitted_scale(fit)[task.chosen]
    return xr.DataArray(values * unit**2, coords, ("sample", *coords), name="msfe")


def average(losses: dict[str, np.ndarray], horizons: list[int], names: list[str]) -> pd.DataFrame:
    """The table of scores, from ``(horizon, origin, series)`` losses that are NaN if unobserved."""
    rows = []
    for i, horizon in enumerate(horizons):
        for metric, values in losses.items():
            means = as_tensor(values[i]).nanmean(0).tolist()
            labels = [JOINT] if metric == "energy" else names
            rows += [(horizon, metric, *pair) for pair in zip(labels, means, strict=True)]
    return pd.DataFrame(rows, columns=["horizon", "metric", "series", "value"])


def losses(
    task: Task, generator: torch.Generator, unit: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Each metric for each ``(horizon, origin, series)``, with the series measured in ``unit``."""
    draws = count_draws(task.fit.posterior)
    copies = math.ceil(_MIN_SAMPLES / draws)
    per_origin = draws * copies * len(task.horizons) * len(task.chosen)
    check_memory("The forecasts to score", per_origin, "Choose fewer series or horizons")
    size = max(1, _ENSEMBLE_DOUBLES // per_origin)
    scale = (fitted_scale(task.fit) / (1 if unit is None else unit))[task.chosen]
    parts = [
        _block_losses(task._replace(origins=task.origins[i : i + size]), copies, scale, generator)
        for i in range(0, len(task.origins), size)
    ]
    return {metric: np.concatenate([part[metric] for part in parts], 1) for metric in parts[0]}


def _block_losses(
    task: Task, copies: int, scale: np.ndarray, generator: torch.Generator
) -> dict[str, np.ndarray]:
    """The predictive law is a mixture of one Gaussian a draw. All are centred on the outcome."""
    seen, draws = ~np.isnan(task.outcomes()), count_draws(task.fit.posterior)
    ensemble, done = np.empty((*seen.shape[:2], draws * copies, seen.shape[2])), 0
    squares, log_density = np.zeros(seen.shape), np.full(seen.shape, -np.inf)
    for part in predictions(task, copies):
        part = part._replace(error=torch.where(torch.from_numpy(seen), part.error, 0.0))
        error, variance = part.error, part.variance()
        # In logs, since a mixture's density underflows far in its tail.
        terms = -(error.square() / variance + (2 * math.pi * variance).log()) / 2
        log_density = np.logaddexp(log_density, terms.logsumexp(0).numpy())
        squares += error.square().sum(0).numpy()
        drawn, count = part.sample(copies, generator), copies * len(error)
        ensemble[:, :, done : done + count] = drawn.permute(2, 3, 1, 0, 4).flatten(2, 3).numpy()
        done += count
    shuffle = torch.randperm(ensemble.shape[2], generator=generator, device="cpu").numpy()
    crps, energy = np.full(seen.shape, np.nan), np.full((*seen.shape[:2], 1), np.nan)
    for at in zip(*np.nonzero(seen.any(-1)), strict=True):
        members = ensemble[at][shuffle] * scale
        origin = np.zeros(len(scale))
        crps[at] = scoringrules.crps_ensemble(origin, members.T, estimator="pwm", backend="numpy")
        if seen[at].all():  # one random pair a member, since all pairs cost draws squared
            energy[at] = scoringrules.es_ensemble(
                origin, members, estimator="akr_circperm", backend="numpy"
            )
    if draws == 1:  # one Gaussian, whose score is known exactly
        sd = variance[0].sqrt().numpy()
        crps = scale * scoringrules.crps_normal(0.0, error[0].numpy(), sd, backend="numpy")
    result = {
        "crps": crps,
        "log_score": np.log(draws * scale) - log_density,
        "msfe": squares / draws * scale**2,
    }
    # An explosive draw may overflow. That is an infinite loss, not an unobserved row.
    result = {
        k: np.where(seen, np.where(np.isnan(x), np.inf, x), np.nan) for k, x in result.items()
    }
    overflowed = np.isnan(energy) & seen.all(-1, keepdims=True)
    return result | {"energy": np.where(overflowed, np.inf, energy)}
