"""Scores of forecasts on held-out rows (the paper's section 5). Lower is better throughout."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scoringrules
import torch
import xarray as xr
from torch import Tensor

from .._limits import check_memory
from ._draws import Chunk, as_tensor, chunks, count_draws, fitted_scale, seeded, state_size
from ._filter import Belief, beliefs
from ._rows import Names, check_horizon, positions, regressors, with_new_rows
from ._states import relevant_from, uncertain_entries

if TYPE_CHECKING:
    from ._fit import Fit

JOINT = "joint"
_MIN_SAMPLES = 2000
_ENSEMBLE_DOUBLES = 2**24  # 128 MB of samples; further origins take another pass


class Task(NamedTuple):
    """Forecasts of the ``chosen`` series. An origin is the number of rows that are known."""

    fit: "Fit"
    table: pd.DataFrame
    exog: pd.DataFrame
    horizons: list[int]
    chosen: list[int]
    origins: range

    @classmethod
    def of(cls, fit: "Fit", test: Any, horizons: Any, series: Names, exog: Any) -> "Task":
        """Every origin from the end of the fitted rows to the last but one of ``test``."""
        table = with_new_rows(fit, test, "test", revise=False)
        horizons = check_horizons(horizons, len(table) - len(fit.data))
        x, chosen = regressors(fit, table.index, exog), positions(table.columns, series)
        return cls(fit, table, x, horizons, chosen, range(len(fit.data), len(table)))

    def targets(self) -> np.ndarray:
        """The rows that are forecast, ``(horizon, origin)``; some lie past the table's end."""
        return np.add.outer(self.horizons, self.origins) - 1

    def outcomes(self) -> np.ndarray:
        """What happened, ``(horizon, origin, series)``, with NaN where that is not known."""
        padded = np.vstack([self.table.iloc[:, self.chosen], np.full(len(self.chosen), np.nan)])
        return padded[np.minimum(self.targets(), len(self.table))]


def check_horizons(horizons: Any, rows: int) -> list[int]:
    """Distinct horizons in order, each within the ``rows`` that are held out."""
    values = [horizons] if np.ndim(horizons) == 0 else list(horizons)
    for horizon in values:
        check_horizon("horizons", horizon)
    if not values or max(values) > rows:
        raise ValueError(
            f"horizons must lie from 1 to {rows}, the number of held-out rows, not {horizons!r}."
        )
    return sorted({int(horizon) for horizon in values})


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
    values = torch.cat([error.square().nanmean(2) for error, _ in _predictions(task, 0)]).numpy()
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
    for error, cov in _predictions(task, copies):
        error = torch.where(torch.from_numpy(seen), error, 0.0)
        variance = cov.diagonal(dim1=-2, dim2=-1)
        # In logs, since a mixture's density underflows far in its tail.
        terms = -(error.square() / variance + (2 * math.pi * variance).log()) / 2
        log_density = np.logaddexp(log_density, terms.logsumexp(0).numpy())
        squares += error.square().sum(0).numpy()
        shape = (copies, *error.shape)
        noise = torch.randn(shape, generator=generator, dtype=error.dtype, device=error.device)
        drawn = error + torch.einsum("...ij,...j->...i", _root(cov), noise)
        count = copies * len(error)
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


def _root(cov: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(cov)
    if (bad := failed != 0).any():  # one explosive mode can swamp the others
        values, vectors = torch.linalg.eigh(cov[bad].nan_to_num(0, 0, 0))
        factor[bad] = vectors * values.clamp(min=0).sqrt()[..., None, :]
    return factor


def _predictions(task: Task, copies: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Chunks of forecast means less outcomes, ``(draw, horizon, origin, k)``, and their variances.

    Both are on the fitted scale. A variance that all origins share has an origin axis of one.
    """
    fit, values, k = task.fit, task.table.to_numpy(), len(task.chosen)
    window = slice(relevant_from(fit, values[: task.origins[0]]), task.origins[-1])
    outcomes, targets = task.outcomes(), np.minimum(task.targets(), len(values) - 1)
    rows, exog = task.table.iloc[window], task.exog.iloc[targets.ravel()]
    doubles = (2 + copies) * outcomes.size + (len(rows) + 2 * k) * state_size(fit)
    if unsure := uncertain_entries(fit, values[window]):
        doubles += 2 * outcomes.size * k + (len(task.origins) + 4) * unsure**2
    for chunk in chunks(fit, doubles):
        known = beliefs(chunk, chunk.deviations(rows, task.exog.iloc[window]), len(task.origins))
        mean, cov = _look_ahead(chunk, known, task)
        location = chunk.location(exog)[..., task.chosen].unflatten(1, targets.shape)
        yield mean + (location - as_tensor(outcomes)) / chunk.unit[task.chosen], cov


def _look_ahead(chunk: Chunk, known: list[Belief], task: Task) -> tuple[Tensor, Tensor]:
    model, state = chunk.model, torch.stack([belief.mean for belief in known], 1)
    loadings = model.loadings(model.eye(model.dim)[task.chosen])
    loading, noise, means, covs = next(loadings), state.new_zeros(()), [], []
    for step in range(1, task.horizons[-1] + 1):
        response = model.on_error(loading) @ model.scale
        loading, noise = next(loadings), noise + (response @ response.mT)[:, None]
        if step in task.horizons:
            means.append(state @ loading.mT)
            covs.append(noise)
            if any(len(belief.at) for belief in known):
                carried = [loading[..., x.at] @ x.cov @ loading[..., x.at].mT for x in known]
                covs[-1] = noise + torch.stack(carried, 1)
    return torch.stack(means, 1), torch.stack(covs, 1)
