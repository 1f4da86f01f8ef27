"""What a table's calendar says of the rows that come next, of holidays and of the local clock."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ._calendar import DAY, EVERY_DAY, Calendar, is_dated, kind_of, locate

HOLIDAY = 5  # the most working days in a row that count as a holiday, and not as an outage


def future_index(index: pd.Index, steps: int) -> pd.Index:
    """The labels of the ``steps`` rows after ``index``; 1 to ``steps`` if its dates are irregular.

    >>> future_index(pd.period_range("2009Q1", "2009Q3", freq="Q"), 2)
    PeriodIndex(['2009Q4', '2010Q1'], dtype='period[Q-DEC]')
    """
    is_stamped = isinstance(index, pd.DatetimeIndex)
    if is_stamped and index.freq:
        return pd.date_range(index[-1], None, steps + 1, index.freq, name=index.name)[1:]
    calendar = Calendar.of([index]) or Calendar(kind_of(index))
    if (
        is_stamped
        and calendar.week == EVERY_DAY
        and (len(index) < 2 or not calendar.is_full(index))
    ):
        return pd.RangeIndex(1, steps + 1, name="step")
    return calendar.labels(int(calendar.ticks(index[-1:])[0]) + calendar.step, steps, index)


def extend_index(index: pd.Index, steps: int) -> pd.Index:
    """``index`` and ``steps`` more labels; row numbers throughout, if its dates are irregular."""
    return followed_by(index, future_index(index, steps)) if steps else index


def followed_by(index: pd.Index, future: pd.Index) -> pd.Index:
    """``index`` and then ``future``; row numbers throughout, if only the first has dates."""
    if is_dated(index) == is_dated(future):
        return index.append(future)
    return pd.RangeIndex(len(index) + len(future))


def rows_ahead(
    index: pd.Index, steps: int, known: Iterable[pd.Index]
) -> tuple[pd.Index, np.ndarray]:
    """The rows that a forecast runs through after ``index``, and the positions of its ``steps``.

    It passes over the days that are skipped by the first of the ``known`` dates, of regressors or
    of conditions, to reach that far. Irregular dates go on with the known ones themselves.
    """
    future, every = future_index(index, steps), np.arange(steps)
    for times in (x for x in known if is_dated(index) and kind_of(x) == kind_of(index)):
        calendar = Calendar.of([index])
        if not is_dated(future) and len(later := times[times > index[-1]]) >= steps:
            return later[:steps], every
        if is_dated(future) and calendar and calendar.step == calendar.day:
            days = future_index(index, 2 * steps + 2 * HOLIDAY)
            kept = np.flatnonzero(locate(times, days) >= 0)[:steps]
            if len(kept) == steps and np.diff(kept, prepend=-1).max() <= HOLIDAY + 1:
                return (days[kept], every) if is_stepwise(index) else (days[: kept[-1] + 1], kept)
    return future, every


def is_stepwise(index: pd.Index) -> bool:
    """Whether the rows of a table were taken as consecutive steps, though their times are not."""
    if len(index) < 2 or (isinstance(index, pd.DatetimeIndex) and index.freq):
        return False
    calendar = Calendar.of([index])
    return calendar is None or not calendar.is_full(index)


def longest_holiday(index: pd.Index) -> int:
    """How many empty rows in a row may be a holiday: none, but on a calendar of working days."""
    calendar = Calendar.of([index])
    return HOLIDAY if calendar and calendar.week != EVERY_DAY else 0


def local_clock(index: pd.Index) -> np.ndarray | None:
    """The time on the local clock since the first row, in steps; None if that counts the rows.

    Hourly rows are even in elapsed time, so the local clock gains or loses one when it changes.
    """
    calendar = Calendar.of([index]) if getattr(index, "tz", None) else None
    if calendar is None or calendar.step >= DAY or is_stepwise(index):
        return None
    wall = calendar._replace(is_local=True).ticks(index)
    return (wall - wall[0]) / calendar.step
