"""Series and regressors that read well but that no stationary VAR can fit, or fit sensibly."""

import numpy as np
import pandas as pd
import scipy.linalg

from ._messages import listing, option, quote, warn

_EPS = np.finfo(np.float64).eps
# An identity computed in float32 is caught; one that held before rounding to print is not.
_COLLINEAR = 3e-7
_SPARE_ROWS = 3  # a relation needs this many more rows than it has coefficients


def check_fittable(
    table: pd.DataFrame,
    *,
    lags: int,
    allow_wide: bool = False,
    full_covariance: bool = True,
    may_wander: bool = False,
) -> None:
    """Refuse a table from ``as_frame`` that cannot be fitted, and warn of trends.

    ``allow_wide`` is for large panels, which often repeat a series: it turns collinearity, and
    having no more rows than series, into warnings. Neither matters to a model without a
    ``full_covariance`` of the noise. ``may_wander`` is for one whose level follows the data, so
    that a trend needs no warning. No check depends on scale or location.

    >>> check_fittable(pd.DataFrame({"a": [1.0, 3, 2, 5], "b": [7.0, 7, 7, 7]}), lags=1)
    Traceback (most recent call last):
    ValueError: Constant series: 'b'. A VAR needs every series to vary; leave these out.
    """
    values, names = table.to_numpy(np.float64), table.columns
    seen = ~np.isnan(values)
    _refuse("Series whose values are all missing", names[~seen.any(axis=0)])
    _check_shape(seen.any(axis=1).sum(), len(names) if full_covariance else 1, lags, allow_wide)
    _refuse("Series with only one value", names[seen.sum(axis=0) == 1])
    # Dividing first keeps squares finite at any scale.
    scaled = values / np.maximum(np.nanmax(np.abs(values), axis=0), np.finfo(np.float64).tiny)
    flat = names[np.nanmax(scaled, axis=0) - np.nanmin(scaled, axis=0) <= 4 * _EPS]
    _refuse("Constant series", flat, "A VAR needs every series to vary; leave these out.")
    scaled -= np.nanmean(scaled, axis=0)
    spread = np.nanstd(scaled, axis=0)
    z = scaled / spread
    # Far from zero a series keeps fewer digits, and an identity holds less exactly.
    tolerance = np.clip(8 * _EPS / spread, _COLLINEAR, 1e-3)
    if full_covariance and (group := _collinear_group(z, tolerance)):
        found = (
            f"Collinear series: {quote(names[group[-1]])} is a linear function of "
            f"{listing(names[group[:-1]])}"
        )
        if not allow_wide:
            raise ValueError(
                f"{found}, so the noise covariance is singular. Leave one of them out."
            )
        warn(f"{found}, and there may be more. Only the prior keeps the noise covariance regular.")
    if not may_wander and (wandering := names[[_wanders(x) for x in z.T]]).size:
        warn(
            f"Series that look trending or integrated: {listing(wandering)}. The model is "
            "stationary, so its forecasts return to a fixed mean. Consider differencing them, "
            f"with {option('diff')} on reading, and {option('log')} for growth rates."
        )


def check_moving(table: pd.DataFrame, noise: str) -> None:
    """Refuse a series that mostly has one value, if the ``noise`` has a scale that varies.

    That scale would fall to zero, where the likelihood of the repeated values has no bound.
    """
    for name, series in table.items() if noise != "gaussian" else ():
        shares = series.value_counts(normalize=True)
        if len(shares) > 1 and shares.iloc[0] > 0.5:
            raise ValueError(
                f"The series {quote(name)} is exactly {shares.index[0]:g} in {shares.iloc[0]:.0%} "
                f"of its rows, so that the scale of {noise!r} errors would collapse to zero. "
                f"Leave the series out, or pass {option('noise', 'gaussian')}."
            )


def _refuse(fault: str, names: pd.Index, remedy: str = "Leave these out.") -> None:
    if len(names):
        raise ValueError(f"{fault}: {listing(names)}. {remedy}")


def _check_shape(rows: int, series: int, lags: int, allow_wide: bool) -> None:
    turn = "Rows must be periods and columns series: if it is transposed, pass data.T."
    needed = max(lags + 2, 3)
    if rows < needed:
        raise ValueError(
            f"Too few rows: lags={lags} needs at least {needed} with data, and there are {rows}. "
            + (turn if series > rows else "Use fewer lags or more data.")
        )
    if rows > series:
        return
    found = f"The data have {series} series but only {rows} rows. {turn}"
    if not allow_wide:
        raise ValueError(
            f"{found} Otherwise there are too few rows: fit fewer series, or use SVI, with "
            f"{option('method', 'svi')}."
        )
    warn(found)


def _collinear_group(z: np.ndarray, tolerance: np.ndarray) -> list[int]:
    """Columns of which the last is a linear function of the others; empty if there are none."""
    # The most columns that leave enough complete rows, taking the fullest first.
    order = np.argsort(np.isnan(z).sum(axis=0), kind="stable")
    complete = np.isfinite(z[:, order].cumsum(axis=1)).sum(axis=0)
    candidates = [np.sort(order[complete > np.arange(len(order)) + _SPARE_ROWS])]
    if len(candidates[0]) < len(order):
        # And the pairs that are almost perfectly correlated over the rows that they share.
        correlations = pd.DataFrame(z).corr(min_periods=2 + _SPARE_ROWS)
        candidates += list(np.argwhere(np.triu(correlations**2 > 1 - 1e-6, 1)))
    groups = (_first_relation(z, tolerance, columns) for columns in candidates)
    # What held on the complete rows has to hold wherever its own series are observed.
    return next((x for x in groups if x and _first_relation(z, tolerance, np.array(x))), [])


def _first_relation(z: np.ndarray, tolerance: np.ndarray, columns: np.ndarray) -> list[int]:
    """The first of ``columns`` that earlier ones explain on their complete rows, after those."""
    block = z[:, columns]
    block = block[~np.isnan(block).any(axis=1)]
    block -= block.mean(axis=0)
    norms = np.linalg.norm(block, axis=0)
    varies = norms > _COLLINEAR * len(block) ** 0.5
    # |R[j, j]| is what is left of column j after a regression on the columns before it.
    r, columns = np.asarray(np.linalg.qr(block[:, varies] / norms[varies], "r")), columns[varies]
    for j, left in enumerate(abs(np.diag(r))):
        if left < tolerance.max():
            weights = abs(scipy.linalg.solve_triangular(r[:j, :j], r[:j, j]))
            group = [*columns[:j][weights > 100 * left + 1e-9], columns[j]]
            if group[1:] and left < tolerance[group].max():
                return group
        if not left:
            break
    return []


def _wanders(series: np.ndarray) -> bool:
    """Whether a standardised series looks like a random walk, or lies mostly along a straight line.

    n (1 - rho), from the variance of the differences (Sargan and Bhargava, 1983), stays near 4
    for a random walk of any length and grows with n for a stationary series. A threshold that
    grows as sqrt(n) therefore makes both mistakes rarer with more data, where a unit-root test
    at a fixed level would flag nearly every interest rate.
    """
    if len(times := np.flatnonzero(~np.isnan(series))) < 20:
        return False
    reversion = np.sum(np.diff(series[times]) ** 2) / 2
    is_trending = np.corrcoef(times, series[times])[0, 1] ** 2 > 0.5
    return is_trending or reversion < min(0.6 * len(times) ** 0.5, 30)


def check_complete(exog: pd.DataFrame, name: str = "exog") -> None:
    """Refuse regressors that have a gap."""
    for row, col in np.argwhere(exog.isna()):
        raise ValueError(
            f"{name} has no value of {exog.columns[col]!r} for {exog.index[row]}. "
            "Regressors must be complete."
        )


def check_regressors(exog: pd.DataFrame, *, centred: bool) -> None:
    """Refuse regressors that have a gap, or whose slopes the data cannot tell apart."""
    if not exog.shape[1]:
        return
    check_complete(exog)
    x = exog.to_numpy()
    x = np.column_stack([np.ones(len(x)), x]) if centred else x
    size = np.abs(x).max(0)
    pivots = np.abs(np.diag(np.linalg.qr(x / np.where(size > 0, size, 1), mode="r")))
    redundant = np.flatnonzero(np.append(pivots, 0)[: x.shape[1]] < 1e-10 * np.sqrt(len(x)))
    if len(redundant):
        raise ValueError(
            f"The regressor {exog.columns[redundant[0] - centred]!r} is constant, or a linear "
            f"function of {'the mean and ' * centred}earlier regressors. Leave it out."
        )


def without_regressors(table: pd.DataFrame, exog: pd.DataFrame, *, centred: bool) -> pd.DataFrame:
    """What least squares on the regressors leaves of each series: the part to be stationary.

    Its size, not that of a trend or a season, is what the priors expect to be of order one. If
    ``centred``, it keeps the level that the series has at the regressors' means.
    """
    if not exog.shape[1]:
        return table
    x = np.ascontiguousarray(exog)  # so that sums round alike before saving and after
    x = x / np.abs(x).max(0)
    x = np.column_stack([np.ones(len(x)), x - x.mean(0)]) if centred else x
    rest = table.to_numpy(copy=True)
    for name, y in zip(table, rest.T, strict=True):
        seen = ~np.isnan(y)
        if not seen.any() or not (spread := np.ptp(y[seen])):
            continue  # the checks of the table have better words for these
        slopes = np.linalg.lstsq(x[seen], y[seen])[0][int(centred) :]
        y[seen] -= x[seen, int(centred) :] @ slopes
        if np.ptp(y[seen]) < 1e-10 * spread:
            raise ValueError(
                f"The regressors explain the series {name!r} exactly, which leaves it no noise. "
                "Take it out of the data or out of exog, or use fewer regressors."
            )
    return pd.DataFrame(rest, table.index, table.columns)
