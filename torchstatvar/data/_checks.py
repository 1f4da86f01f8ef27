"""Tables that read well but that no stationary VAR can fit, or fit sensibly."""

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
    if (empty := ~seen.any(axis=0)).any():
        raise ValueError(
            f"Series whose values are all missing: {listing(names[empty])}. Leave these out."
        )
    _check_shape(
        int(seen.any(axis=1).sum()), len(names) if full_covariance else 1, lags, allow_wide
    )
    if (single := seen.sum(axis=0) == 1).any():
        raise ValueError(f"Series with only one value: {listing(names[single])}. Leave these out.")

    # Dividing first keeps squares finite at any scale.
    scaled = values / np.maximum(np.nanmax(np.abs(values), axis=0), np.finfo(np.float64).tiny)
    if (flat := np.nanmax(scaled, axis=0) - np.nanmin(scaled, axis=0) <= 4 * _EPS).any():
        raise ValueError(
            f"Constant series: {listing(names[flat])}. "
            "A VAR needs every series to vary; leave these out."
        )
    scaled -= np.nanmean(scaled, axis=0)
    spread = np.nanstd(scaled, axis=0)
    z = scaled / spread
    # Far from zero a series keeps fewer digits, and an identity holds less exactly.
    tolerance = np.clip(8 * _EPS / spread, _COLLINEAR, 1e-3)
    if full_covariance and (group := _collinear_group(z, seen, tolerance)):
        found = (
            f"Collinear series: {quote(names[group[-1]])} is a linear function of "
            f"{listing(names[group[:-1]])}"
        )
        if not allow_wide:
            raise ValueError(
                f"{found}, so the noise covariance is singular. Leave one of them out."
            )
        warn(f"{found}, and there may be more. Only the prior keeps the noise covariance regular.")
    if not may_wander and (wandering := _wandering(z, seen)).any():
        warn(
            f"Series that look trending or integrated: {listing(names[wandering])}. The model is "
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


def _collinear_group(z: np.ndarray, seen: np.ndarray, tolerance: np.ndarray) -> list[int]:
    """Columns of which the last is a linear function of the others; empty if there are none."""
    # The most columns that leave enough complete rows, taking the fullest first.
    order = np.argsort(-seen.sum(axis=0), kind="stable")
    complete = np.logical_and.accumulate(seen[:, order], axis=1).sum(axis=0)
    count = int((complete >= np.arange(1, len(order) + 1) + _SPARE_ROWS).sum())
    candidates = [np.sort(order[:count])] if count > 1 else []
    if count < len(order):
        candidates += _close_pairs(z, seen)
    for columns in candidates:
        group = _first_relation(z, seen, tolerance, columns)
        # What held on the complete rows has to hold wherever its own series are observed.
        if group and _first_relation(z, seen, tolerance, np.array(group)):
            return group
    return []


def _first_relation(
    z: np.ndarray, seen: np.ndarray, tolerance: np.ndarray, columns: np.ndarray
) -> list[int]:
    block = z[np.ix_(seen[:, columns].all(axis=1), columns)]
    block -= block.mean(axis=0)
    norms = np.linalg.norm(block, axis=0)
    varies = norms > _COLLINEAR * np.sqrt(len(block))
    if varies.sum() < 2:
        return []
    block, columns = block[:, varies] / norms[varies], columns[varies]
    # |R[j, j]| is what is left of column j after a regression on the columns before it.
    r = np.asarray(np.linalg.qr(block, mode="r"))
    for j in np.flatnonzero(np.abs(np.diag(r)) < tolerance[columns].max()):
        weights = np.abs(scipy.linalg.solve_triangular(r[:j, :j], r[:j, j]))
        group = [*columns[:j][weights > 100 * abs(r[j, j]) + 1e-9].tolist(), int(columns[j])]
        if len(group) > 1 and abs(r[j, j]) < tolerance[group].max():
            return group
        if r[j, j] == 0:
            break
    return []


def _close_pairs(z: np.ndarray, seen: np.ndarray) -> list[np.ndarray]:
    """Pairs that are almost perfectly correlated over the rows that they share."""
    filled, mask = np.nan_to_num(z), seen.astype(np.float64)
    squares = filled**2
    pairs = []
    for start in range(0, z.shape[1], 256):  # in blocks, so that memory is linear in the series
        part = slice(start, start + 256)
        count = mask[:, part].T @ mask
        left, right = filled[:, part].T @ mask, mask[:, part].T @ filled
        cross = count * (filled[:, part].T @ filled) - left * right
        product = (count * (squares[:, part].T @ mask) - left**2) * (
            count * (mask[:, part].T @ squares) - right**2
        )
        close = (count >= 2 + _SPARE_ROWS) & (product > 0) & (cross**2 > (1 - 1e-6) * product)
        pairs += [np.array([start + i, j]) for i, j in np.argwhere(np.triu(close, start + 1))]
    return pairs


def _wandering(z: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Which standardised series look like a random walk, or lie mostly along a straight line.

    n (1 - rho), from the variance of the differences (Sargan and Bhargava, 1983), stays near 4
    for a random walk of any length and grows with n for a stationary series. A threshold that
    grows as sqrt(n) therefore makes both mistakes rarer with more data, where a unit-root test
    at a fixed level would flag nearly every interest rate.
    """
    flags = np.zeros(z.shape[1], dtype=bool)
    for column in np.flatnonzero(seen.sum(axis=0) >= 20):
        times = np.flatnonzero(seen[:, column])
        series = z[times, column]
        reversion = np.sum(np.diff(series) ** 2) / 2
        trend = np.corrcoef(times, series)[0, 1] ** 2
        flags[column] = reversion < min(0.6 * np.sqrt(len(times)), 30) or trend > 0.5
    return flags
