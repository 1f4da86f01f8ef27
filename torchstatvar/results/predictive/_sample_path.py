"""The fitted rows under the model: their errors, their density, their gaps and their causes."""

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from ..._checks import check_count
from ..._limits import check_memory
from ...data import Names
from ...parts import Law
from ..posterior import (
    OTHERS,
    Fitted,
    Identified,
    Kind,
    beside_shocks,
    choose,
    choose_latent,
    collect,
    count_draws,
    fitted_rows,
    law_of,
    seeded,
)
from ._predict import sample_rows

BASELINE = "(baseline)"


def residuals(fit: Fitted, *, standardize: bool = False, draws: int | None = None) -> xr.DataArray:
    """The one-step forecast errors ``y[t] - E[y[t] | earlier rows]`` under each draw.

    Args:
        standardize: whether to divide each error by its sd. If not, it is in the data's units.
        draws: thins the posterior to at most this many draws.

    Returns:
        ``(sample, time, series)``, with NaN where a cell is missing. The Minnesota and
        semi-conjugate priors condition on the first p rows, and leave them out.
    """
    rows, first = fitted_rows(fit), law_of(fit)

    def compute(law: Law) -> Tensor:
        found = law.errors(rows)
        return found.error / found.sd if standardize else found.error

    coords = {"time": _times(fit)[first.given_rows :], "series": choose(fit, None)[1]}
    return collect(fit, "residuals", compute, coords, first.footprint(rows)[0], draws)


def log_likelihood(fit: Fitted) -> xr.DataArray:
    """``log p(y[t] | earlier rows)`` under each draw, in the data's units.

    Its sum over time is the exact log likelihood.

    Returns:
        ``(chain, draw, time)``, as ArviZ wants. Rows with nothing observed are left out, and so
        are the first p rows under the Minnesota and semi-conjugate priors, which condition on them.
    """
    rows, first = fitted_rows(fit), law_of(fit)
    kept = ~np.isnan(rows.values[first.given_rows :]).all(1)

    def compute(law: Law) -> Tensor:
        return law.errors(rows).log_density[:, kept]

    coords = {"time": _times(fit)[first.given_rows :][kept]}
    flat = collect(fit, "log_likelihood", compute, coords, first.footprint(rows)[0], None)
    chains = {dim: fit.posterior[dim].values for dim in ("chain", "draw")}
    values = flat.values.reshape(*map(len, chains.values()), -1)
    return xr.DataArray(values, chains | coords, (*chains, "time"), name=flat.name)


def volatility(fit: Fitted, *, series: Names = None, draws: int | None = None) -> xr.DataArray:
    """The sd of each series' noise at each fitted row, under ``noise="stochastic_volatility"``.

    Args:
        series: the series to keep; all by default. Under ``factors=`` they are the factors.
        draws: thins the posterior to at most this many draws.

    Returns:
        ``(sample, time, series)``, in the data's units and given all the rows.
    """
    at, names = choose_latent(fit, series)
    coords, work = {"time": _times(fit), "series": names}, 3 * fit.data.size
    return collect(fit, "volatility", lambda law: law.volatility()[..., at], coords, work, draws)


def impute(fit: Fitted, *, draws: int | None = None, seed: int = 0) -> xr.DataArray:
    """Draw the missing cells of the fitted table jointly, given all of its other cells.

    Args:
        draws: the number of tables; by default one a draw. A point estimate can give many.
        seed: repeats the tables.

    Returns:
        ``(sample, time, series)``, with the observed cells unchanged.
    """
    count = count_draws(fit.posterior) if draws is None else draws
    check_count("draws", count)
    check_memory("The imputed tables", count * fit.data.size, "Take fewer draws")
    tables = sample_rows(fit, fitted_rows(fit), 0, len(fit.data), count, seeded(seed))[0]
    coords = {"time": _times(fit), "series": choose(fit, None)[1]}
    return xr.DataArray(tables, coords, ("sample", *coords), name="imputed_tables")


def historical_decomposition(
    fit: Fitted,
    *,
    kind: Kind = "cholesky",
    series: Names = None,
    draws: int | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """What each shock has added to each series.

    Args:
        kind: "cholesky", "long_run" or :class:`~torchstatvar.Signs`, as for the responses.
        series: the series to keep; all by default.
        draws: thins the posterior to at most this many draws.
        seed: repeats the missing cells, the errors of a VARMA and the rotations, which are drawn.

    Returns:
        ``(sample, time, series, shock)``. The last entry of ``shock``, "(baseline)", is the mean,
        the regressors and the fading effect of the first p rows, so that the entries sum to the
        data. Before it, "(other shocks)" holds any that ``Signs`` does not name, and
        "(measurement error)" those errors, if the model has them.
    """
    generator, rows, (at, names) = seeded(seed), fitted_rows(fit), choose(fit, series)
    coords = {"time": _times(fit), "series": names}
    work = sum(law_of(fit).footprint(rows, len(fit.data)))
    shocks, last = choose_latent(fit, None)[1], [*beside_shocks(fit), BASELINE]
    work += 4 * fit.data.size * (len(shocks) + len(last))
    if kind in ("generalized", "unit"):
        raise ValueError(f"Only orthogonal shocks add up to the data, and not those of {kind=}.")
    found = Identified(fit, kind, draws, seed)

    def contributions(law: Law, rotation: Tensor | None) -> Tensor:
        if rotation is None:
            return law.decompose(rows, generator)[:, :, at]
        count = len(found.names)
        rest = torch.linalg.qr(rotation.nan_to_num(), mode="complete").Q[..., count:]
        parts = law.decompose(rows, generator, torch.cat([rotation, rest], -1))[:, :, at]
        others = [parts[..., count : -len(last)].sum(-1, keepdim=True)] * found.partial
        return torch.cat([parts[..., :count], *others, parts[..., -len(last) :]], -1)

    coords["shock"] = np.array([*found.names, *[OTHERS] * found.partial, *last], dtype=object)
    return found.collect("historical_decomposition", contributions, coords, work)


def _times(fit: Fitted) -> pd.Index:
    return fit.data.index.rename("time")
