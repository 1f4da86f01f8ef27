"""What the parameters imply, draw by draw: responses, second moments and roots.

Every result is in the data's units, and has the dimension ``sample`` first. ``draws`` thins the
posterior evenly to at most that many.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ...data import Names, check_horizon
from ...models import Law, as_float64
from ...process import Shocks, half_life
from ._draws import collect, laws
from ._fitted import Fitted, choose, law_of


def impulse_responses(
    fit: Fitted,
    steps: int = 20,
    *,
    kind: Shocks = "cholesky",
    responses: Names = None,
    shocks: Names = None,
    cumulative: bool = False,
    draws: int | None = None,
) -> xr.DataArray:
    """``(sample, step, response, shock)``, from step 0, the impact, to ``steps``.

    Args:
        steps: the last horizon.
        kind: "cholesky" for orthogonal shocks of one sd, in the order of the table's columns;
            "generalized" for shocks of one sd that bring their correlated errors with them;
            "unit" for an error of one of the data's units in one series alone.
        responses: the series whose responses to keep; all by default.
        shocks: the shocks to keep; all by default.
        cumulative: whether to sum over the steps, as for the level of a differenced series.
        draws: thins the posterior to at most this many draws.
    """
    check_horizon("steps", steps, 0)
    rows, row_names = choose(fit, responses, "responses")
    cols, col_names = choose(fit, shocks, "shocks")

    def compute(law: Law) -> Tensor:
        values = law.responses(steps, kind, rows, cols)
        return values.cumsum(1) if cumulative else values

    coords = {"step": np.arange(steps + 1), "response": row_names, "shock": col_names}
    work = len(rows) * ((steps + 1) * fit.data.shape[1] + law_of(fit).state_size)
    return collect(fit, "impulse_responses", compute, coords, 2 * work, draws)


def variance_decomposition(
    fit: Fitted,
    steps: int = 20,
    *,
    kind: Shocks = "cholesky",
    responses: Names = None,
    draws: int | None = None,
) -> xr.DataArray:
    """Each shock's share of the forecast variance, ``(sample, step, response, shock)``.

    The steps run from 1, and the shares sum to one. ``kind`` is "cholesky" or "generalized"; the
    arguments are those of :meth:`impulse_responses`.
    """
    check_horizon("steps", steps)
    rows, names = choose(fit, responses, "responses")

    def compute(law: Law) -> Tensor:
        return law.variance_shares(steps, kind, rows)

    coords = {"step": np.arange(1, steps + 1), "response": names, "shock": choose(fit, None)[1]}
    work = len(rows) * (steps * fit.data.shape[1] + law_of(fit).state_size)
    return collect(fit, "variance_decomposition", compute, coords, 3 * work, draws)


def autocovariances(
    fit: Fitted, lags: int = 20, *, series: Names = None, draws: int | None = None
) -> xr.DataArray:
    """``(sample, lag, row, col)``: ``Cov(y[t, row], y[t + lag, col])``, from lag 0 to ``lags``.

    A draw that is not stationary has none, and gives NaN with a warning.
    """
    check_horizon("lags", lags, 0)
    rows, names = choose(fit, series)

    def compute(law: Law) -> Tensor:
        return law.autocovariances(lags, rows)

    coords = {"lag": np.arange(lags + 1), "row": names, "col": names}
    work = 2 * (lags + 1) * fit.data.shape[1] ** 2 + 10 * law_of(fit).state_size ** 2
    result = collect(fit, "autocovariances", compute, coords, work, draws)
    return _warn_of_missing(result)


def spectral_density(
    fit: Fitted,
    frequencies: Sequence[float] | np.ndarray | None = None,
    *,
    series: Names = None,
    draws: int | None = None,
) -> xr.DataArray:
    """The complex spectral density matrix, ``(sample, frequency, row, col)``.

    ``frequencies`` are in cycles a step: by default 65 of them, from 0 to 1/2. The integral from
    -1/2 to 1/2 is ``gamma0``. A draw that is not stationary gives NaN, with a warning.
    """
    grid = np.linspace(0, 0.5, 65) if frequencies is None else np.atleast_1d(frequencies)
    if grid.ndim != 1 or grid.dtype.kind not in "fiu" or not (np.abs(grid) <= 0.5).all():
        raise ValueError("frequencies must be numbers from -0.5 to 0.5, in cycles a step.")
    rows, names = choose(fit, series)

    def compute(law: Law) -> Tensor:
        return law.spectral_density(as_float64(grid), rows)

    coords = {"frequency": grid, "row": names, "col": names}
    work = 8 * len(grid) * fit.data.shape[1] ** 2
    result = collect(fit, "spectral_density", compute, coords, work, draws, dtype=complex)
    return _warn_of_missing(result)


def roots(fit: Fitted, *, draws: int | None = None) -> xr.DataArray:
    """The companion matrix's complex eigenvalues, ``(sample, root)``, largest modulus first."""
    count = law_of(fit).root_count
    coords, work = {"root": np.arange(1, count + 1)}, 2 * count**2
    return collect(fit, "roots", lambda law: law.roots(), coords, work, draws, dtype=complex)


def half_lives(fit: Fitted, *, draws: int | None = None) -> xr.DataArray:
    """The steps in which each of the :meth:`roots` halves; infinite if it does not decay."""
    moduli = abs(roots(fit, draws=draws)).rename("half_lives")
    return moduli.copy(data=half_life(as_float64(moduli)).numpy())


def prob_stationary(fit: Fitted, *, draws: int | None = None) -> float:
    """The share of draws whose :meth:`roots` all lie inside the unit circle."""
    work = 2 * law_of(fit).root_count ** 2
    inside = [(law.roots().abs() < 1).all(-1) for law in laws(fit, work, draws)]
    return float(torch.cat(inside).double().mean())


def _warn_of_missing(result: xr.DataArray) -> xr.DataArray:
    if missing := int(np.isnan(result.values[:, :1, 0, 0]).sum()):
        warnings.warn(
            f"{missing} of {len(result)} draws are not stationary, so their {result.name} are NaN.",
            RuntimeWarning,
            stacklevel=3,
        )
    return result
