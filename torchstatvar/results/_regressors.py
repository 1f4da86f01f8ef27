"""Checks of the regressors in the mean."""

from typing import Any

import numpy as np
import pandas as pd

from ..data._frames import as_table


def as_regressors(exog: Any, table: pd.DataFrame, *, centred: bool) -> pd.DataFrame:
    """``exog`` as a complete table on the rows of ``table``; it has no column for None.

    Dated regressors are matched by date, and may cover more; others are matched by position.
    """
    if exog is None:
        return pd.DataFrame(np.empty((len(table), 0)), index=table.index)
    frame = align(exog, table.index)
    x = frame.to_numpy()
    x = np.column_stack([np.ones(len(x)), x]) if centred else x
    size = np.abs(x).max(0)
    pivots = np.abs(np.linalg.qr(x / np.where(size > 0, size, 1), mode="r").diagonal())
    redundant = np.flatnonzero(np.append(pivots, 0)[: x.shape[1]] < 1e-10 * np.sqrt(len(x)))
    if len(redundant):
        raise ValueError(
            f"The regressor {frame.columns[redundant[0] - centred]!r} is constant, or a linear "
            f"function of {'the mean and ' * centred}earlier regressors. Leave it out."
        )
    return frame


def align(exog: Any, index: pd.Index) -> pd.DataFrame:
    """The complete rows of ``exog`` that go with ``index``. Unnamed columns become x1, x2, ..."""
    frame = as_table(exog, name="exog", like=index)
    if list(frame) == [f"y{i + 1}" for i in range(frame.shape[1])] and not hasattr(exog, "columns"):
        frame.columns = pd.Index([f"x{name[1:]}" for name in frame])
    if all(isinstance(i, pd.PeriodIndex | pd.DatetimeIndex) for i in (frame.index, index)):
        frame = frame.reindex(index)
    elif len(frame) != len(index):
        raise ValueError(f"exog has {len(frame)} rows, but {len(index)} are needed: one a period.")
    frame.index, frame.attrs = index, {}
    if (missing := frame.isna().to_numpy()).any():
        row, col = np.argwhere(missing)[0]
        raise ValueError(
            f"exog has no value of {frame.columns[col]!r} for {index[row]}. "
            "Regressors must be complete."
        )
    return frame
