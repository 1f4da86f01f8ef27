"""The regressors in the mean: matching their rows, checking them, and what they leave."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from . import DataWarning
from ._frames import as_table, clean_names, name_series
from ._messages import Source

_DATED = pd.PeriodIndex | pd.DatetimeIndex


def as_regressors(
    exog: Any, table: pd.DataFrame, *, centred: bool, given: Any = None
) -> pd.DataFrame:
    """``exog`` as a complete table on the rows of ``table``; it has no column for None.

    Dated regressors are matched by date, and may cover more; others are matched by position, in
    the data as ``given``, before their rows were put in order.
    """
    if exog is None:
        return pd.DataFrame(np.empty((len(table), 0)), index=table.index)
    frame = align(exog, table.index, given)
    x = frame.to_numpy()
    x = np.column_stack([np.ones(len(x)), x]) if centred else x
    size = np.abs(x).max(0)
    pivots = np.abs(np.diag(np.linalg.qr(x / np.where(size > 0, size, 1), mode="r")))
    redundant = np.flatnonzero(np.append(pivots, 0)[: x.shape[1]] < 1e-10 * np.sqrt(len(x)))
    if len(redundant):
        raise ValueError(
            f"The regressor {frame.columns[redundant[0] - centred]!r} is constant, or a linear "
            f"function of {'the mean and ' * centred}earlier regressors. Leave it out."
        )
    return frame


def without_regressors(table: pd.DataFrame, exog: pd.DataFrame, *, centred: bool) -> pd.DataFrame:
    """What least squares on the regressors leaves of each series: the part to be stationary.

    Its size, not that of a trend or a season, is what the priors expect to be of order one. If
    ``centred``, it keeps the level that the series has at the regressors' means.
    """
    if not exog.shape[1]:
        return table
    x = exog.to_numpy() / np.abs(exog.to_numpy()).max(0)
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


def align(exog: Any, index: pd.Index, given: Any = None) -> pd.DataFrame:
    """The complete rows of ``exog`` that go with ``index``. Unnamed columns become x1, x2, ..."""
    frame = _as_table(exog, index)
    if isinstance(frame.index, _DATED) and isinstance(index, _DATED):
        frame = frame.reindex(index)
    elif len(frame) != len(index):
        raise ValueError(f"exog has {len(frame)} rows, but {len(index)} are needed: one a period.")
    elif isinstance(given, pd.DataFrame | pd.Series) and not _has_times(frame.index):
        frame = frame.iloc[_positions(given, index)]
    frame.index, frame.attrs = index, {}
    if (missing := frame.isna().to_numpy()).any():
        row, col = np.argwhere(missing)[0]
        raise ValueError(
            f"exog has no value of {frame.columns[col]!r} for {index[row]}. "
            "Regressors must be complete."
        )
    return frame


def _has_times(index: pd.Index) -> bool:
    return isinstance(index, _DATED) or index.name is not None


def _as_table(exog: Any, index: pd.Index) -> pd.DataFrame:
    """Beside data that have no times, a numeric column such as "year" is a regressor too."""
    numeric = isinstance(exog, pd.DataFrame) and all(x.kind in "biuf" for x in exog.dtypes)
    if numeric and not _has_times(index):
        frame = as_table(exog.set_axis(range(exog.shape[1]), axis=1), name="exog")
        if list(exog) != list(range(exog.shape[1])):
            return name_series(frame.set_axis(clean_names(exog), axis=1), Source("exog"))
    else:
        frame = as_table(exog, name="exog", like=index)
    unnamed = [f"y{i + 1}" for i in range(frame.shape[1])]
    if list(frame) == unnamed and list(getattr(exog, "columns", ())) != unnamed:
        frame.columns = pd.Index([f"x{name[1:]}" for name in frame])
    return frame


def _positions(given: pd.DataFrame | pd.Series, index: pd.Index) -> np.ndarray:
    """Where each row of ``index`` stood in the data as they were given."""
    rows = np.arange(len(index))
    if len(given) != len(index) or not _has_times(index):
        return rows
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # given once already
        marked = pd.DataFrame(given).copy(deep=False)
        marked.insert(marked.shape[1], "position in the data", rows)
        found = as_table(marked)
    return found.iloc[:, -1].to_numpy(np.int64) if found.index.equals(index) else rows
