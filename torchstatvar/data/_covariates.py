"""Covariates, which ``fit`` calls regressors, lined up with the rows of their series."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ._frames import as_frame, name_columns
from ._matching import match_columns, match_rows
from ._messages import DataWarning, Source
from .time import extend_index, future_index, is_dated

_MOST_ROWS_LOST = 2  # to the differences of read_table


def align(
    covariates: Any, index: pd.Index, name: str, *, given: Any = None, ahead: int = 0
) -> pd.DataFrame:
    """The rows of ``covariates`` that go with ``index``, and with ``ahead`` more.

    Dated covariates are matched by date, and may cover more. Others are matched by position, in
    the series as they were ``given``, before their rows were put in order. Unnamed columns become
    x1, x2, ...
    """
    frame = _read(covariates, index, name)
    if ahead:
        return match_rows(frame, _continued(index, frame.index, ahead, name), name)
    reordered = isinstance(given, pd.DataFrame | pd.Series) and _has_times(index)
    if reordered and len(frame) == len(index) and not _has_times(frame.index):
        frame = frame.iloc[_positions(given, index)]
    return match_rows(frame, index, name)


def align_later(covariates: Any, fitted: pd.DataFrame, index: pd.Index, name: str) -> pd.DataFrame:
    """The ``fitted`` columns of ``covariates`` on ``index``, which follows the fitted rows.

    Undated covariates may repeat the fitted rows, and those that differences used up.
    """
    frame = _read(_only_columns(covariates, fitted), index, name)
    frame = match_columns(frame, fitted, name, allow_more=True)
    if len(frame) > len(index) and not (is_dated(frame.index) and is_dated(index)):
        for end in range(len(fitted), len(fitted) + _MOST_ROWS_LOST + 1):
            if np.array_equal(frame.iloc[end - len(fitted) : end], fitted):
                return match_rows(frame.iloc[end : end + len(index)], index, name)
    return match_rows(frame, index, name)


def _only_columns(covariates: Any, known: Iterable[str]) -> Any:
    """A dated table without the columns that are not needed, which may hold anything."""
    dated = isinstance(covariates, pd.DataFrame) and is_dated(covariates.index)
    return covariates[list(known)] if dated and set(known) <= set(covariates) else covariates


def _continued(index: pd.Index, times: pd.Index, steps: int, name: str) -> pd.Index:
    """Irregular dates do not say which come next, so the covariates' own next ``times`` serve."""
    if not (is_dated(index) and is_dated(times)) or is_dated(future_index(index, 1)):
        return extend_index(index, steps)
    if len(later := times[times > index[-1]]) < steps:
        raise ValueError(f"{name} has {len(later)} rows after the data, but {steps} are needed.")
    return index.append(later[:steps])


def _has_times(index: pd.Index) -> bool:
    return is_dated(index) or index.name is not None


def _read(covariates: Any, index: pd.Index, name: str) -> pd.DataFrame:
    """Beside data that have no times, a numeric column such as "year" is a covariate too."""
    is_frame = isinstance(covariates, pd.DataFrame)
    if _has_times(index) or not (is_frame and all(x.kind in "biuf" for x in covariates.dtypes)):
        return as_frame(covariates, name=name, like=index, stem="x")
    frame = as_frame(covariates.set_axis(range(covariates.shape[1]), axis=1), name=name)
    return name_columns(frame.set_axis(covariates.columns, axis=1), Source(name), "x")


def _positions(given: pd.DataFrame | pd.Series, index: pd.Index) -> np.ndarray:
    """Where each row of ``index`` stood in the data as they were given."""
    rows = np.arange(len(index))
    if len(given) != len(index):
        return rows
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # given once already
        marked = pd.DataFrame(given).copy(deep=False)
        marked.insert(marked.shape[1], "position in the data", rows)
        found = as_frame(marked)
    return found.iloc[:, -1].to_numpy(np.int64) if found.index.equals(index) else rows
