"""Covariates, which ``fit`` calls regressors, lined up with the rows of their series."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from ._codes import without_codes
from ._frames import as_frame
from ._matching import match_columns
from ._messages import label
from .time import in_kind, is_dated, locate

_MOST_ROWS_LOST = 2  # to the differences of read_table


def read_covariates(
    covariates: Any, index: pd.Index, name: str, fitted: pd.DataFrame | None = None
) -> pd.DataFrame:
    """``covariates`` as numbers, with dates like those of ``index``, and any ``fitted`` columns."""
    is_frame = isinstance(covariates, pd.DataFrame)
    if (
        is_frame
        and fitted is not None
        and is_dated(covariates.index)
        and set(fitted) <= set(covariates)
    ):
        covariates = covariates[list(fitted)]  # the other columns may hold anything
    # Beside data that have no times, a numeric column such as "year" is a covariate too.
    is_numeric = is_frame and all(x.kind in "biuf" for x in covariates.dtypes)
    has_times = (
        is_dated(index) or index.name is not None or not is_numeric or is_dated(covariates.index)
    )
    frame = as_frame(covariates, name, "x", date_column=has_times)
    frame = in_kind(frame.sort_index(), index, name)
    if fitted is not None:
        frame = match_columns(frame, fitted, name, allow_more=True)
    return without_codes([frame], name)[0]


def align(covariates: Any, index: pd.Index, name: str, empty: Any = False) -> pd.DataFrame:
    """The rows of ``covariates`` that go with ``index``; see :func:`match_rows`."""
    return match_rows(read_covariates(covariates, index, name), index, name, empty)


def match_rows(
    frame: pd.DataFrame,
    index: pd.Index,
    name: str,
    empty: Any = False,
    given: pd.Index | None = None,
    before: dict[str, float] | None = None,
) -> pd.DataFrame:
    """The rows of ``frame`` for ``index``: by their times if both have them, and else by position.

    Args:
        frame: Covariates from :func:`read_covariates`. With times they may cover more.
        index: The rows of the series.
        name: What to call the covariates in messages.
        empty: A mask of the rows in which no series is seen or asked for, such as holidays. Such a
            row needs no covariates, and takes those of the row before if it has none.
        given: The times of the series in the order that they were given, before any was added.
        before: The covariates of the row before the first, if there is one.
    """
    empty = np.broadcast_to(empty, len(index))
    is_counted = index.name is not None and frame.index.name == index.name and not is_dated(index)
    is_counted = is_counted and index[~empty].isin(frame.index).all()
    if is_counted or (is_dated(frame.index) and is_dated(index)):
        rows = locate(frame.index, index)
    elif given is not None and len(frame) == len(given):
        rows = np.full(len(index), -1)
        rows[locate(index, in_kind(frame.set_axis(given), index, name).index)] = range(len(frame))
    elif len(frame) == len(index):
        rows = np.arange(len(index))
    elif len(frame) == np.sum(~empty):
        rows = np.where(empty, 0, np.cumsum(~empty)) - 1
    else:
        raise ValueError(
            f"{name} has {len(frame)} rows, but {len(index)} are needed: one a period."
        )
    if (lacking := (rows < 0) & ~empty).any():
        raise ValueError(
            f"{name} has no value of {frame.columns[0]!r} for {label(index[lacking][0])}. "
            f"Its dates must cover {label(index[0])} to {label(index[-1])}."
        )
    values = np.where(rows[:, None] < 0, np.nan, frame.to_numpy()[rows])
    matched = pd.DataFrame(values, index, frame.columns)
    is_idle = empty & np.isnan(values).all(axis=1)
    if is_idle.any():
        matched[is_idle] = matched.ffill().fillna(before or {}).bfill()[is_idle]
    return matched


def without_fitted(frame: pd.DataFrame, fitted: pd.DataFrame, empty: np.ndarray) -> pd.DataFrame:
    """Undated covariates may repeat the fitted rows, and those that differences used up.

    The result has the rows after them; or, if they do not come first, all the rows. ``empty`` marks
    the fitted and later rows without data. Covariates may lack those, so rows that are left over
    are dropped only where there are none among the later ones.
    """
    known, later = np.split(empty, [len(fitted)])
    if len(frame) > len(later) and not (is_dated(frame.index) and is_dated(fitted.index)):
        for rows, lost in itertools.product((fitted, fitted[~known]), range(_MOST_ROWS_LOST + 1)):
            if np.array_equal(frame.iloc[lost : lost + len(rows)], rows):
                return frame.iloc[lost + len(rows) :].iloc[: None if later.any() else len(later)]
    return frame
