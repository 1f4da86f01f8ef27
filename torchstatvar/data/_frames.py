"""One table that a user passes, as a DataFrame of numbers with its names and its dates."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ._arrays import in_order, is_data_array, is_numbered, plain
from ._messages import Source, quote, warn
from ._numbers import to_numbers
from ._stacked import check_one_member
from .time import (
    find_time_columns,
    looks_like_date,
    named_zone,
    names_a_calendar,
    put_in_order,
    time_index,
    zone_name,
)


def as_frame(
    data: Any,
    *,
    name: str = "data",
    like: pd.Index | None = None,
    stem: str = "y",
    alone: bool = False,
) -> pd.DataFrame:
    """``data`` as a new float64 table: one row a period, oldest first, and one column a series.

    Args:
        data: A DataFrame, Series, array, nested list or tensor, ``(time, m)`` or ``(time,)``.
            NaN marks a missing cell.
        name: What to call the data in messages.
        like: The index of the table that these rows go with. Dates take its frequency, which
            one or two rows cannot show by themselves.
        stem: Unnamed columns are called by this and their position.
        alone: Whether this is all the data, so that it might be a whole panel in one table.

    Returns:
        A table with text column names and the ``attrs`` of ``data``. Its index holds periods for
        monthly, quarterly and yearly dates, timestamps for other dates, and otherwise integers.

    >>> as_frame([[1, 2], [3, 4]])
        y1   y2
    0  1.0  2.0
    1  3.0  4.0
    """
    source = Source(name)
    if is_bare(data):  # there are no labels to read
        return pd.DataFrame(data, columns=_stand_ins(stem, data.shape[1]), copy=True)
    frame = to_pandas(data, name)
    if frame.empty:
        raise ValueError(f"{name} is empty: it has shape {frame.shape}.")
    frame = with_clean_names(frame)
    index = dates_of_index(frame.index, source)
    if index is None and (found := find_time_columns(frame, source)):
        index = time_index(frame.iloc[:, found], source).rename(frame.columns[found[0]] or None)
        frame = without_columns(frame, found, source)
    if alone:
        check_one_member(frame, index, source)
    frame = name_series(frame, source, stem)
    table = pd.DataFrame(to_numbers(frame, source), columns=frame.columns)
    if index is None:
        table.index = _row_numbers(frame.index, name)
    else:
        if isinstance(like, pd.PeriodIndex):
            index = _at_frequency(index, like)
        table = with_time(table, index, source)
    table.attrs = dict(frame.attrs)
    return table


def with_time(
    table: pd.DataFrame, index: pd.Index, source: Source, *, step: int = 0
) -> pd.DataFrame:
    """``table`` under ``index``, in order and with its skipped periods; see ``put_in_order``."""
    if isinstance(index, pd.DatetimeIndex):
        # Only what a saved fit can give back: no holiday calendars, no home-made zones.
        if (zone := zone_name(index.tz)) is not None:
            index = index.tz_convert(named_zone(zone))
        if index.freq is not None and not _has_a_name(index):
            index = pd.DatetimeIndex(index, freq=None)
    return put_in_order(table.set_axis(index), source, step=step)


def clean_names(names: Iterable[object]) -> list[str]:
    """Column names as text on one line, without padding; empty for a column that has none."""

    def clean(name: object) -> str:
        if isinstance(name, tuple):
            return " ".join(filter(None, map(clean, name)))
        text = "" if name is None else str(name).replace("\ufeff", "").replace("\u200b", "")
        return " ".join(text.split())

    return [clean(name) for name in names]


def without_columns(frame: pd.DataFrame, positions: list[int], source: Source) -> pd.DataFrame:
    """``frame`` without its time columns."""
    if len(positions) == frame.shape[1]:
        raise ValueError(f"{source.name} has dates but no series.")
    return frame.iloc[:, [at for at in range(frame.shape[1]) if at not in positions]]


def name_series(frame: pd.DataFrame, source: Source, stem: str = "y") -> pd.DataFrame:
    """Call unnamed columns y1, y2, ... by their position, and refuse a name that comes twice."""
    names: dict[str, int] = {}
    for at, given in enumerate(frame.columns, start=1):
        if names.setdefault(name := given or f"{stem}{at}", at) != at:
            raise ValueError(
                f"{source.name} has the column {quote(name)} twice, as series {names[name]} and "
                f"{at}. Rename or remove one."
            )
    return frame.set_axis(list(names), axis=1)


def name_columns(frame: pd.DataFrame, source: Source, stem: str) -> pd.DataFrame:
    """``frame`` with a clean and distinct name for each column; none is taken for dates."""
    return name_series(with_clean_names(frame), source, stem)


def is_unnamed(columns: Iterable[str]) -> bool:
    """Whether these are just the names that stand in where the user gave none."""
    names = list(columns)
    return any(names == _stand_ins(stem, len(names)) for stem in "xy")


def dates_of_index(index: pd.Index, source: Source) -> pd.Index | None:
    """The dates that a DataFrame's index holds, or None if it only numbers or names the rows."""
    name = None if index.name is None else str(index.name)
    if isinstance(index, pd.MultiIndex):
        levels = index.to_frame(index=False, allow_duplicates=True)
        if found := find_time_columns(levels, source):
            return time_index(levels.iloc[:, found], source)
        return None
    if isinstance(index, pd.TimedeltaIndex):
        index = pd.Index(index.total_seconds())
    elif index.dtype.kind in "iu":
        if not names_a_calendar(name):
            return None
    elif index.dtype.kind == "f":
        if not (names_a_calendar(name) or 1500 <= index.min() <= index.max() < 2300):
            return None
    elif index.dtype.kind != "M" and not isinstance(index, pd.PeriodIndex):
        sample = [str(value) for value in index[:: max(1, len(index) // 20)]]
        dated = sum(looks_like_date(text) or (len(text) == 4 and text.isdigit()) for text in sample)
        if 2 * dated <= len(sample):
            return None
    dates = time_index(pd.DataFrame({name or "index": index}), source).rename(name)
    return index.rename(name) if dates.dtype == index.dtype and dates.equals(index) else dates


def is_bare(data: Any) -> bool:
    """Whether ``data`` is an array that holds just what a table does."""
    if type(data) is not np.ndarray or data.ndim != 2 or data.dtype != np.float64:
        return False
    return data.size > 0 and not np.isinf(data).any()


def _stand_ins(stem: str, count: int) -> list[str]:
    return [f"{stem}{i + 1}" for i in range(count)]


def with_clean_names(frame: pd.DataFrame) -> pd.DataFrame:
    """``frame`` under its :func:`clean_names`; 0, 1, ... are no names."""
    names = [""] * frame.shape[1] if is_numbered(frame.columns) else clean_names(frame)
    return frame.set_axis(names, axis=1)


def _at_frequency(index: pd.Index, like: pd.PeriodIndex) -> pd.Index:
    """Dates, or shorter periods, as the periods of ``like`` that hold them."""
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_period(like.freq)
    if isinstance(index, pd.PeriodIndex):
        starts = index.asfreq(like.freq, how="start")
        if starts.equals(index.asfreq(like.freq, how="end")):
            return starts
    return index


def _has_a_name(index: pd.DatetimeIndex) -> bool:
    try:
        return bool(pd.tseries.frequencies.to_offset(index.freqstr) == index.freq)
    except ValueError:
        return False


def _row_numbers(index: pd.Index, name: str) -> pd.Index:
    """Keep the numbers of a slice, so that its forecasts count on from them."""
    if index.dtype.kind not in "iu" or not (index.is_monotonic_increasing and index.is_unique):
        return pd.RangeIndex(len(index))
    title = None if index.name is None else str(index.name)
    numbers = index.to_numpy(np.int64)
    gaps = np.diff(numbers)
    step = int(gaps.min()) if len(gaps) else 1
    if (gaps == step).all():
        return pd.RangeIndex(int(numbers[0]), int(numbers[-1]) + step, step, name=title)
    at = int(np.argmax(gaps > step))
    warn(
        f"The row numbers of {name} jump from {numbers[at]} to {numbers[at + 1]}, but its rows are "
        "taken as consecutive. If periods were dropped, keep them as rows of NaN."
    )
    return pd.Index(numbers, name=title)


def to_pandas(data: Any, name: str) -> pd.DataFrame:
    """``data`` as a DataFrame, with its cells and labels as they are."""
    if isinstance(data, str | bytes | os.PathLike):
        raise ValueError(f"{name} is a path or text, not a table. Read a file with read_table.")
    data = in_order(data) if is_data_array(data) else data
    if hasattr(data, "to_pandas") and getattr(data, "ndim", 2) in (1, 2):  # xarray, Polars, Arrow
        data = data.to_pandas()
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame()
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame({key: plain(value) for key, value in data.items()})
        array = np.asanyarray(plain(data))
    except ValueError as error:
        raise ValueError(f"{name} is not a table with rows of one length: {error}") from error
    if array.ndim not in (1, 2):
        found = f"has shape {array.shape}" if array.ndim else f"is of type {type(data).__name__}"
        raise ValueError(f"{name} must be a table of shape (time, series), but {found}.")
    return pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False))
