"""Scores of forecasts on held-out rows (the paper's section 5). Lower is better throughout."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scoringrules
import torch
import xarray as xr

from ..._limits import check_memory
from ...data import Names
from ...models import as_float64
from ..posterior import Fitted, choose, count_draws, seeded
from ._held_out import Task

JOINT = "joint"
_MIN_SAMPLES = 2000  # behind a CRPS or an energy score: about 2% of Monte Carlo error in each
_ENSEMBLE_DOUBLES = 2**26  # 512 MB of samples; further origins take another pass


def score(
    fit: Fitted,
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
    return average(losses(task, seeded(seed)), task.targets.horizons, list(choose(fit, series)[1]))


def msfe(
    fit: Fitted,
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
    draws, (origins, horizons, chosen) = count_draws(task.fit.posterior), task.targets
    copies = math.ceil(_MIN_SAMPLES / draws)
    per_origin = draws * copies * len(horizons) * len(chosen)
    check_memory("The forecasts to score", per_origin, "Choose fewer series or horizons")
    size = max(1, _ENSEMBLE_DOUBLES // per_origin)
    scale = np.ones(len(chosen)) if unit is None else 1 / unit[chosen]
    blocks = [
        task.targets._replace(origins=origins[i : i + size]) for i in range(0, len(origins), size)
    ]
    parts = [_block_losses(task._replace(targets=x), copies, scale, generator) for x in blocks]
    return {metric: np.concatenate([part[metric] for part in parts], 1) for metric in parts[0]}


@np.errstate(invalid="ignore", over="ignore")
def _block_losses(
    task: Task, copies: int, scale: np.ndarray, generator: torch.Generator
) -> dict[str, np.ndarray]:
    """The predictive law is a mixture of one law a draw. All is centred on the outcome."""
    seen, draws = ~np.isnan(outcomes := task.outcomes()), count_draws(task.fit.posterior)
    centre = as_float64(np.nan_to_num(outcomes))
    ensemble, done = np.empty((*seen.shape[:2], draws * copies, seen.shape[2])), 0
    squares, log_density = np.zeros(seen.shape), np.full(seen.shape, -np.inf)
    for part in task.predictions(copies, generator):
        error, count = part.mean - centre, copies * len(part.mean)
        # In logs, since a mixture's density underflows far in its tail.
        log_density = np.logaddexp(log_density, part.log_density.logsumexp(0).numpy())
        squares += error.square().sum(0).numpy()
        drawn = (part.samples - centre).permute(2, 3, 1, 0, 4).flatten(2, 3)
        ensemble[:, :, done : done + count] = drawn.numpy()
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
    if draws == 1 and part.sd is not None:  # one Gaussian, whose score is known exactly
        sd = part.sd[0].numpy()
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
