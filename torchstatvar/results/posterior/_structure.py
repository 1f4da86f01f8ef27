"""What the parameters imply, draw by draw: second moments and roots.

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
from ...parts import Law, as_float64
from ...process import half_life
from ._draws import collect, laws
from ._fitted import Fitted, choose, law_of


def autocovariances(
    fit: Fitted, lags: int = 20, *, series: Names = None, draws: int | None = None
) -> xr.DataArray:
    """The autocovariances that each draw implies, in the data's units.

    Args:
        lags: the last lag.
        series: the series to keep; all by default.
        draws: thins the posterior to at most this many draws.

    Returns:
        ``(sample, lag, row, col)``, which holds ``Cov(y[t, row], y[t + lag, col])`` from lag 0.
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
    """The spectral density matrix that each draw implies, in the data's units.

    Its integral from -1/2 to 1/2 is the stationary variance of the series.

    Args:
        frequencies: in cycles a step, from -1/2 to 1/2; by default 65 of them, from 0 to 1/2.
        series: the series to keep; all by default.
        draws: thins the posterior to at most this many draws.

    Returns:
        Complex ``(sample, frequency, row, col)``. A draw that is not stationary gives NaN, with a
        warning.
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
    """The eigenvalues of each draw's companion matrix.

    Args:
        draws: thins the posterior to at most this many draws.

    Returns:
        Complex ``(sample, root)``, largest modulus first. Those of a stationary draw all lie
        inside the unit circle.
    """
    count = law_of(fit).root_count
    coords, work = {"root": np.arange(1, count + 1)}, 2 * count**2
    return collect(fit, "roots", lambda law: law.roots(), coords, work, draws, dtype=complex)


def half_lives(fit: Fitted, *, draws: int | None = None) -> xr.DataArray:
    """The time in which each of the :meth:`roots` halves, ``log(1/2) / log|root|``.

    Args:
        draws: thins the posterior to at most this many draws.

    Returns:
        ``(sample, root)``, in steps and longest first; infinite for a root that does not decay.
    """
    moduli = abs(roots(fit, draws=draws)).rename("half_lives")
    return moduli.copy(data=half_life(as_float64(moduli)).numpy())


def prob_stationary(fit: Fitted, *, draws: int | None = None) -> float:
    """The posterior probability that the process is stationary.

    Args:
        draws: thins the posterior to at most this many draws.

    Returns:
        The share of draws whose :meth:`roots` all lie inside the unit circle.
    """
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
