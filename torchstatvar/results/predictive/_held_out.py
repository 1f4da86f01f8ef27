"""Forecasts of held-out rows from rolling origins: one Gaussian for each draw."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...data import Names, check_horizon, positions, regressors, with_new_rows
from ..posterior import Chunk, as_tensor, chunks, state_size
from ._filter import Belief, beliefs
from ._states import relevant_from, uncertain_entries

if TYPE_CHECKING:
    from .._fit import Fit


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


class Prediction(NamedTuple):
    """Gaussian forecasts of k series on the fitted scale, centred on the outcomes.

    Attributes:
        error: ``(draw, horizon, origin, k)``, the mean less the outcome.
        noise: ``(draw, horizon, k, k)``, the variance due to future shocks.
        carried: by origin, a ``(draw, horizon, k, u)`` root of that due to an uncertain state.
    """

    error: Tensor
    noise: Tensor
    carried: dict[int, Tensor]

    def variance(self) -> Tensor:
        """Of each entry of ``error``."""
        total = self.noise.diagonal(dim1=-2, dim2=-1)[:, :, None].expand_as(self.error).clone()
        for origin, root in self.carried.items():
            total[:, :, origin] += root.square().sum(-1)
        return total

    def sample(self, copies: int, generator: torch.Generator) -> Tensor:
        """Joint draws of the k series, ``(copies, *error.shape)``."""

        def normal(*shape: int) -> Tensor:
            return self.error.new_empty(copies, *shape).normal_(generator=generator)

        shocks = torch.einsum("dhij,cdhoj->cdhoi", _root(self.noise), normal(*self.error.shape))
        for origin, root in self.carried.items():
            state = normal(len(root), root.shape[-1])
            shocks[:, :, :, origin] += torch.einsum("dhiu,cdu->cdhi", root, state)
        return self.error + shocks


def predictions(task: Task, copies: int = 0) -> Iterator[Prediction]:
    """The forecasts of ``task`` by chunks of draws, with room for ``copies`` samples of each."""
    fit, values, k = task.fit, task.table.to_numpy(), len(task.chosen)
    window = slice(relevant_from(fit, values[: task.origins[0]]), task.origins[-1])
    outcomes, targets = task.outcomes(), np.minimum(task.targets(), len(values) - 1)
    rows, exog = task.table.iloc[window], task.exog.iloc[targets.ravel()]
    doubles = (2 + copies) * outcomes.size + (len(rows) + 2 * k) * state_size(fit)
    unsure = uncertain_entries(fit, values[window])
    doubles += unsure * (outcomes.size + (len(task.origins) + 4) * unsure)
    for chunk in chunks(fit, doubles):
        known = beliefs(chunk, chunk.deviations(rows, task.exog.iloc[window]), len(task.origins))
        ahead = _look_ahead(chunk, known, task)
        location = chunk.location(exog)[..., task.chosen].unflatten(1, targets.shape)
        offset = (location - as_tensor(outcomes)) / chunk.unit[task.chosen]
        yield ahead._replace(error=ahead.error + offset)


def _look_ahead(chunk: Chunk, known: list[Belief], task: Task) -> Prediction:
    """The forecasts of the zero-mean process, as if every outcome were zero."""
    model, state = chunk.model, torch.stack([belief.mean for belief in known], 1)
    loadings = model.loadings(model.eye(model.dim)[task.chosen])
    loading, noise, kept = next(loadings), state.new_zeros(()), []
    for step in range(1, task.horizons[-1] + 1):
        response = model.on_error(loading) @ model.scale
        loading, noise = next(loadings), noise + response @ response.mT
        if step in task.horizons:
            kept.append((loading, noise))
    weights, variances = (torch.stack(x, 1) for x in zip(*kept, strict=True))
    carried = {
        origin: weights[..., belief.at] @ _root(belief.cov)[:, None]
        for origin, belief in enumerate(known)
        if len(belief.at)
    }
    return Prediction(torch.einsum("dhkn,don->dhok", weights, state), variances, carried)


def _root(cov: Tensor) -> Tensor:
    """A VARMA's state can have a singular variance, and an explosive mode can swamp the others."""
    factor, failed = torch.linalg.cholesky_ex(cov)
    if (bad := failed != 0).any():
        values, vectors = torch.linalg.eigh(cov[bad].nan_to_num(0, 0, 0))
        factor[bad] = vectors * values.clamp(min=0).sqrt()[..., None, :]
    return factor
