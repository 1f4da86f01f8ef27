"""The fitted rows under the model: their errors, their density, their gaps and their causes."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from ... import process
from ..._limits import check_memory
from ...data import Names, choose, regressors
from ..posterior import Chunk, collect, count_draws, is_stationary_by_construction, seeded
from ._filter import Step, run_filter
from ._states import draw_rows, sampler_doubles, uncertain_entries

if TYPE_CHECKING:
    from .._fit import Fit

BASELINE = "(baseline)"


def residuals(fit: "Fit", *, standardize: bool = False, draws: int | None = None) -> xr.DataArray:
    """The one-step forecast errors ``y[t] - E[y[t] | earlier rows]``, ``(sample, time, series)``.

    They are NaN where a cell is missing. The comparators condition on the first p rows, and leave
    them out. ``standardize`` divides each error by its sd; ``draws`` thins the posterior.
    """

    def compute(chunk: Chunk) -> Tensor:
        errors = []
        for step in _steps(fit, chunk):
            variance = step.cov.diagonal(dim1=-2, dim2=-1)
            errors.append(step.error * (variance.rsqrt() if standardize else chunk.unit))
        return torch.stack(errors, 1)

    coords = {"time": _times(fit)[_first_row(fit) :], "series": choose(fit, None)[1]}
    return collect(fit, "residuals", compute, coords, _filter_work(fit), draws)


def log_likelihood(fit: "Fit") -> xr.DataArray:
    """``log p(y[t] | earlier rows)`` in the data's units, ``(chain, draw, time)``, as ArviZ wants.

    Its sum over time is the exact log likelihood. Rows with nothing observed are left out, and so
    are the first p rows under the comparators, which condition on them.
    """
    table = fit.data.iloc[_first_row(fit) :]
    seen = torch.from_numpy(table.notna().to_numpy(copy=True))
    kept = seen.any(1)

    def compute(chunk: Chunk) -> Tensor:
        terms = [(x.white.square() / 2 + x.sds.log()).sum(-1) for x in _steps(fit, chunk)]
        constants = (seen * (chunk.unit.log() + math.log(2 * math.pi) / 2)).sum(-1)
        return -(torch.stack(terms, 1) + constants)[:, kept]

    coords = {"time": table.index.rename("time")[kept.numpy()]}
    flat = collect(fit, "log_likelihood", compute, coords, _filter_work(fit), None)
    chains = {dim: fit.posterior[dim].values for dim in ("chain", "draw")}
    values = flat.values.reshape(*map(len, chains.values()), -1)
    return xr.DataArray(values, chains | coords, (*chains, "time"), name=flat.name)


def impute(fit: "Fit", *, draws: int | None = None, seed: int = 0) -> xr.DataArray:
    """The table with its missing cells drawn jointly, given all others: ``(sample, time, series)``.

    There is one sample a draw, or exactly ``draws`` of them: so a point estimate can give many.
    """
    generator, exog = seeded(seed), regressors(fit, fit.data.index)

    def compute(chunk: Chunk) -> Tensor:
        filled = draw_rows(chunk, _deviations(fit, chunk), 1, generator)[0][0]
        return chunk.location(exog) + filled * chunk.unit

    coords = {"time": _times(fit), "series": choose(fit, None)[1]}
    if draws is not None and draws > count_draws(fit.posterior, draws):
        size = draws * (fit.data.size + fit.posterior.nbytes / 8 / count_draws(fit.posterior))
        check_memory("The imputed tables", size, "Take fewer draws")
        again = np.arange(math.ceil(draws / fit.posterior.sizes["chain"]))
        fit = replace(fit, posterior=fit.posterior.isel(draw=again % fit.posterior.sizes["draw"]))
    result = collect(fit, "imputed_tables", compute, coords, _work(fit), draws)
    np.copyto(result.values, fit.data.to_numpy(), where=fit.data.notna().to_numpy())
    return result


def historical_decomposition(
    fit: "Fit", *, series: Names = None, draws: int | None = None, seed: int = 0
) -> xr.DataArray:
    """What each Cholesky shock has added to each series, ``(sample, time, series, shock)``.

    The last entry of ``shock``, "(baseline)", is the mean, the regressors and the fading effect of
    the first p rows, so that the entries sum to the data. Missing cells, and the errors of a
    VARMA, are drawn from their posterior; ``seed`` repeats them.
    """
    generator, exog = seeded(seed), regressors(fit, fit.data.index)
    (rows, names), lags = choose(fit, series), fit.settings["lags"]

    def compute(chunk: Chunk) -> Tensor:
        filled, states = draw_rows(chunk, _deviations(fit, chunk), 1, generator)
        if chunk.theta is None or states is None:
            errors = process.residuals(chunk.phi, filled[0])
        else:
            errors = states[0, :, lags:].narrow(-1, chunk.model.split, chunk.model.dim)
        errors = torch.nn.functional.pad(errors, (0, 0, lags, 0))
        parts = process.historical_decomposition(chunk.phi, chunk.sigma, errors, theta=chunk.theta)
        baseline = chunk.location(exog) + (filled[0] - parts.sum(-1)) * chunk.unit
        return torch.cat([parts * chunk.unit[:, None], baseline[..., None]], -1)[:, :, rows]

    shocks = np.append(choose(fit, None)[1], BASELINE)
    coords = {"time": _times(fit), "series": names, "shock": shocks}
    work = _work(fit) + 4 * fit.data.size * len(shocks)
    return collect(fit, "historical_decomposition", compute, coords, work, draws)


def _times(fit: "Fit") -> pd.Index:
    return fit.data.index.rename("time")


def _first_row(fit: "Fit") -> int:
    return 0 if is_stationary_by_construction(fit) else fit.settings["lags"]


def _filter_work(fit: "Fit") -> int:
    width = fit.data.shape[1] + uncertain_entries(fit, fit.data.to_numpy())
    return 2 * fit.data.size + 2 * width**2


def _work(fit: "Fit") -> int:
    return 4 * fit.data.size + sampler_doubles(fit, fit.data.to_numpy())


def _deviations(fit: "Fit", chunk: Chunk) -> Tensor:
    return chunk.deviations(fit.data, regressors(fit, fit.data.index))


def _steps(fit: "Fit", chunk: Chunk) -> Iterator[Step]:
    return run_filter(chunk, _deviations(fit, chunk), given_start=not chunk.stationary)
