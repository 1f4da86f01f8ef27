"""The calendar of a table: its order, its frequency, its gaps and the rows that come next."""

import numpy as np
import pandas as pd

from .._limits import MAX_CELLS
from .._messages import Source, warn

_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_FIRST = 10
_DAY = pd.Timedelta(days=1)


def as_periods(index: pd.Index) -> pd.Index:
    """Dates that stand for months, quarters or years as periods; any other index unchanged.

    >>> as_periods(pd.to_datetime(["1959-09-01", "1959-12-01", "1960-06-01"]))
    PeriodIndex(['1959Q3', '1959Q4', '1960Q2'], dtype='period[Q-DEC]')
    """
    if len(index) < 2:
        return index
    if isinstance(index, pd.DatetimeIndex):
        wall = index.tz_localize(None)
        if wall[:_FIRST].to_period("M").nunique() < wall[:_FIRST].nunique():
            return index  # without a pass over a long table
        months = wall.to_period("M")
        # Days may wander a little: each month's last trading day, or its first Friday.
        drift = min(np.ptp(wall.day), np.ptp(wall.days_in_month - wall.day))
        same_day = drift <= (6 if len(index) >= 6 else 4)
        if not same_day or months.nunique() < wall.nunique():
            return index
    elif isinstance(index, pd.PeriodIndex) and index.freqstr == "M":
        months = index
    else:
        return index
    step = np.gcd.reduce(np.diff(months.asi8))
    return months.asfreq("M" if step == 0 or step % 3 else "Q" if step % 12 else "Y")


def coverage(index: pd.Index) -> float:
    """The share of an evenly spaced calendar, from first to last, that the labels fill."""
    ticks = np.unique(_ticks(as_periods(index)))
    if len(ticks) < 2:
        return 1.0
    return len(ticks) / float(np.ptp(ticks) // np.gcd.reduce(np.diff(ticks)) + 1)


def common_step(index: pd.Index, groups: list[np.ndarray]) -> int:
    """The longest step of time that fits the rows of every group; 0 if none has two rows."""
    ticks = _ticks(index)
    return int(np.gcd.reduce(np.concatenate([np.diff(ticks[rows]) for rows in groups])))


def put_in_order(table: pd.DataFrame, source: Source, *, step: int = 0) -> pd.DataFrame:
    """Oldest row first, and a row of NaN for each skipped period. Refuses a repeated date.

    ``step`` is a panel's :func:`common_step`, which a member seen every other year cannot show.
    """
    index = table.index
    if index.has_duplicates:
        second = int(np.argmax(index.duplicated()))
        first = int(np.argmax(index == index[second]))
        raise ValueError(
            f"{source.name} has the date {label(index[second])} twice, in {source.row(first)} and "
            f"{source.row(second)}. A table needs one row a date, and one column a series."
        )
    if not index.is_monotonic_increasing:
        found = "newest first" if index.is_monotonic_decreasing else "out of order"
        warn(f"The rows of {source.name} were {found}; they have been put oldest first.")
        table = table.sort_index()
    full = _full_calendar(table.index, table.shape[1], source.name, step)
    if len(full) == len(table):
        return table.set_axis(full)
    skipped = full.difference(table.index)
    warn(
        f"{source.name} skips {len(skipped)} period(s), the first at {label(skipped[0])}; "
        "each has become a row of missing values."
    )
    return table.reindex(full)


def future_index(index: pd.Index, steps: int) -> pd.Index:
    """The labels of the ``steps`` rows after ``index``; 1 to ``steps`` if its dates are irregular.

    >>> future_index(pd.period_range("2009Q1", "2009Q3", freq="Q"), 2)
    PeriodIndex(['2009Q4', '2010Q1'], dtype='period[Q-DEC]')
    """
    if isinstance(index, pd.DatetimeIndex) and len(index):
        offset = index.freq or _working_days(index)
        if offset is not None:
            return pd.date_range(
                index[-1], periods=steps + 1, freq=offset, name=index.name, unit=index.unit
            )[1:]
    if len(index) and (isinstance(index, pd.PeriodIndex) or index.dtype.kind in "iuM"):
        ticks = _ticks(index)
        gaps = np.unique(np.diff(ticks))
        if index.dtype.kind != "M":
            step = int(np.gcd.reduce(gaps)) or _own_step(index)
            return _from_ticks(index, int(ticks[-1]) + step, step, steps)
        if len(gaps) == 1:
            return _from_ticks(index, int(ticks[-1] + gaps[0]), int(gaps[0]), steps)
    return pd.RangeIndex(1, steps + 1, name="step")


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex | pd.DatetimeIndex)


def extend_index(index: pd.Index, steps: int) -> pd.Index:
    """``index`` and ``steps`` more labels; row numbers throughout, if its dates are irregular."""
    future = future_index(index, steps) if steps else index[:0]
    if is_dated(index) and not is_dated(future):
        return pd.RangeIndex(len(index) + steps)
    return index.append(future)


def label(value: object) -> str:
    """A row's label as people write it: a date without its midnight."""
    return str(value).removesuffix(" 00:00:00")


def _own_step(index: pd.Index) -> int:
    return index.freq.n if isinstance(index, pd.PeriodIndex) else getattr(index, "step", 1)


def _is_daily(index: pd.DatetimeIndex) -> bool:
    """Whether all rows are at one time of day, so that the wall clock counts and not UTC."""
    wall = index.tz_localize(None)
    return all((x - x.normalize()).nunique() == 1 for x in (wall[:_FIRST], wall))


def _ticks(index: pd.Index) -> np.ndarray:
    """The labels as integers on which equal steps are equal differences."""
    if isinstance(index, pd.DatetimeIndex) and _is_daily(index):
        return index.tz_localize(None).asi8
    return index.to_numpy(np.int64) if index.dtype.kind in "iu" else index.asi8


def _from_ticks(like: pd.Index, start: int, step: int, count: int) -> pd.Index:
    ticks = pd.RangeIndex(start, start + step * count, step, name=like.name)
    if isinstance(like, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(ticks.to_numpy(), freq=like.freq, name=like.name)
    if not isinstance(like, pd.DatetimeIndex):
        return ticks
    dates = pd.DatetimeIndex(ticks.to_numpy().view(f"M8[{like.unit}]"), name=like.name)
    if like.tz is None:
        return dates
    if _is_daily(like):
        summer = np.ones(count, dtype=bool)
        return dates.tz_localize(like.tz, ambiguous=summer, nonexistent="shift_forward")
    return dates.tz_localize("UTC").tz_convert(like.tz)


def _working_days(index: pd.DatetimeIndex) -> pd.DateOffset | None:
    """The working week of daily data that leave out the same days of every week."""
    wall = index.tz_localize(None)
    if len(index) < 2 or not _is_daily(index):
        return None
    gaps = wall[1:] - wall[:-1]
    days = sorted(set(wall.day_of_week))
    over_a_weekend = len(index) == 2 and list(wall.day_of_week) == [4, 0] and gaps[0] == 3 * _DAY
    if np.mean(gaps == _DAY) < 0.5 and not over_a_weekend:
        return None
    if len(days) < 7 and days != [0, 1, 2, 3, 4] and wall[-1] - wall[0] >= 21 * _DAY:
        return pd.offsets.CustomBusinessDay(weekmask=" ".join(_DAYS[day] for day in days))
    return pd.offsets.BusinessDay() if days[-1] < 5 else None


def _full_calendar(index: pd.Index, width: int, name: str, step: int) -> pd.Index:
    """The sorted ``index`` with its skipped periods, or as it is if it has no even spacing."""
    dated = isinstance(index, pd.DatetimeIndex)
    if len(index) < 2 or (dated and (index.freq or _working_days(index)) is not None):
        return index
    ticks = _ticks(index)
    gaps = np.diff(ticks)
    step = int(np.gcd.reduce(gaps, initial=step))
    count = int(ticks[-1] - ticks[0]) // step + 1
    if count == len(index):
        return index if dated else _from_ticks(index, int(ticks[0]), step, count)
    if dated:
        # Nights and weekends without trade are not missing observations.
        closed = index[-1] - index[0] >= 21 * _DAY and 1 < index.day_of_week.nunique() < 7
        if closed or np.mean(gaps == step) < 0.5 or count > 2 * len(index):
            warn(
                f"The dates of {name} are not evenly spaced. Each row is taken as one step, "
                "and forecasts are labelled by step."
            )
            return index
    elif count > 10 * len(index) or count * width > max(MAX_CELLS, 2 * len(index) * width):
        at = int(np.argmax(gaps))
        raise ValueError(
            f"{name} jumps from {index[at]} to {index[at + 1]}: its {len(index):,} rows would "
            f"span {count:,} periods. Look for a mistyped date."
        )
    return _from_ticks(index, int(ticks[0]), step, count)
