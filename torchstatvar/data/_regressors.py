"""Regressors in the mean: checking them, and what they leave of the series."""

import numpy as np
import pandas as pd


def check_complete(exog: pd.DataFrame, name: str = "exog") -> None:
    """Refuse regressors that have a gap."""
    if (missing := exog.isna().to_numpy()).any():
        row, col = np.argwhere(missing)[0]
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
