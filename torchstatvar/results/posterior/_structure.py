"""What the parameters imply, draw by draw: second moments, roots and the order.

Every array is in the data's units, and has the dimension ``sample`` first. ``draws`` thins the
posterior evenly to at most that many.
"""

import warnings
from collections.abc import Sequence
from operator import methodcaller
from statistics import NormalDist

import numpy as np
import pandas as pd
import xarray as xr
from torch import Tensor
from torch.nn.functional import one_hot

from ...data import Names, check_horizon
from ...parts import Law, as_float64
from ...process import half_life
from ._draws import collect, mean_of
from ._fitted import Fitted, choose, law_of

_CONFIDENCE = 0.99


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
    axis = {"lag": np.arange(lags + 1)}
    return _second_moments(fit, "autocovariances", lags, axis, series, draws, float)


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
    axis = {"frequency": grid}
    return _second_moments(fit, "spectral_density", as_float64(grid), axis, series, draws, complex)


def _second_moments(
    fit: Fitted,
    name: str,
    where: object,
    axis: dict[str, np.ndarray],
    series: Names,
    draws: int | None,
    dtype: type,
) -> xr.DataArray:
    """What the laws' method ``name`` gives at ``where``, as ``(sample, *axis, row, col)``."""
    rows, names = choose(fit, series)
    work = 8 * len(*axis.values()) * fit.data.shape[1] ** 2 + 10 * law_of(fit).state_size ** 2
    coords = axis | {"row": names, "col": names}
    result = collect(fit, name, methodcaller(name, where, rows), coords, work, draws, dtype)
    if missing := np.isnan(result.values[:, :1, 0, 0]).sum():
        message = f"{missing} of {len(result)} draws are not stationary, so their {name} are NaN."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return result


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
    return collect(fit, "roots", lambda law: law.roots(), coords, work, draws, complex)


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
    return float((np.abs(roots(fit, draws=draws).values) < 1).all(1).mean())


def order(fit: Fitted) -> pd.Series:
    """The posterior probability of each autoregressive order from 0 to ``lags``.

    A draw's order is the last lag at which an entry of P reaches ``z / sqrt(n)``, where z is such
    that m^2 sample partial autocorrelations of white noise all stay below it 99 times in 100
    (Binks, Heaps et al.). That suits a prior that shrinks late lags, such as ``UnknownOrder``;
    under others it overstates the order.

    Returns:
        The ``lags + 1`` probabilities, indexed by order.
    """
    _, lags, dim, _ = law_of(fit).partial_autocorrelations().shape
    if not (rows := len(fit.data.dropna(how="all"))):
        raise ValueError("This fit has no rows to judge an order by. For a panel's, ask the panel.")
    threshold = NormalDist(0, rows**-0.5).inv_cdf((1 + _CONFIDENCE ** (1 / dim**2)) / 2)

    def is_order(law: Law) -> Tensor:
        active = (law.partial_autocorrelations().abs() >= threshold).any((2, 3))
        return one_hot((active.flip(1).cumsum(1) > 0).sum(1), lags + 1)

    index = pd.RangeIndex(lags + 1, name="order")
    return pd.Series(mean_of(fit, is_order), index, name="probability")
