"""The calendar of a table: the step of time between its rows, and the days that it counts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

DAY = 86_400_000_000  # timestamps are counted in microseconds
EVERY_DAY, WORKING_DAYS = "1111111", "1111100"
_UNITS = (DAY, 3_600_000_000, 60_000_000, 1_000_000, 1000, 1)  # a step is a round number of one
_TOLERANCE = 0.25  # how far a timestamp may lie from its place, in steps
_SPARSEST = 20  # the most steps between two rows, as a rule, of a table on a grid


def is_dated(index: pd.Index) -> bool:
    """Whether ``index`` holds periods or timestamps, and not the numbers of rows."""
    return isinstance(index, pd.PeriodIndex | pd.DatetimeIndex)


def as_periods(index: pd.Index) -> pd.Index:
    """Dates that stand for months, quarters or years as periods; any other index unchanged.

    >>> as_periods(pd.to_datetime(["1959-09-01", "1959-12-01", "1960-06-01"]))
    PeriodIndex(['1959Q3', '1959Q4', '1960Q2'], dtype='period[Q-DEC]')
    """
    months = index
    if isinstance(index, pd.DatetimeIndex) and len(index) > 1:
        wall = index.tz_localize(None)
        if wall[:10].to_period("M").nunique() < wall[:10].nunique():
            return index  # which spares a pass over a long table
        months = wall.to_period("M")
        # Days may wander a little: each month's last trading day, or its first Friday.
        drift = min(np.ptp(wall.day), np.ptp(wall.days_in_month - wall.day))
        if drift > (6 if len(index) >= 6 else 4) or months.nunique() < wall.nunique():
            return index
    elif index.dtype != "period[M]":
        return index
    step = np.gcd.reduce(np.diff(months.asi8))
    return months.asfreq("M" if step == 0 or step % 3 else "Q" if step % 12 else "Y")


def kind_of(index: pd.Index) -> str:
    """What labels the rows: "timestamps", "numbers", or periods of a frequency such as "M"."""
    if isinstance(index, pd.PeriodIndex):
        return str(index.freqstr)
    return "timestamps" if is_dated(index) else "numbers"


def locate(index: pd.Index, times: pd.Index) -> np.ndarray:
    """The position of each of ``times`` in the sorted ``index``, or -1 where it has none.

    A timestamp may be early or late by a quarter of the shortest gap in either.
    """
    if isinstance(index, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
        gaps = [(x[1:] - x[:-1]).min() for x in (index, times.sort_values()) if len(x) > 1]
        if gaps and (index.tz is None) == (times.tz is None):
            return index.get_indexer(times, "nearest", tolerance=min(gaps) * _TOLERANCE)
    return index.get_indexer(times)


class Calendar(NamedTuple):
    """The grid on which every row of a table has its place.

    Attributes:
        kind: what labels the rows, as :func:`kind_of` names it.
        step: from one row to the next, in microseconds, periods or row numbers.
        week: which days from Monday to Sunday have a row, as NumPy's ``weekmask``.
        is_local: whether steps are even on the local clock, and not in elapsed time.

    >>> Calendar.of([pd.to_datetime(["2024-01-04", "2024-01-05", "2024-01-09"])])
    Calendar(kind='timestamps', step=86400000000, week='1111100', is_local=False)
    """

    kind: str
    step: int = 1
    week: str = EVERY_DAY
    is_local: bool = False

    @classmethod
    def of(cls, indexes: Sequence[pd.Index]) -> "Calendar | None":
        """The calendar that some sorted indexes of one kind share; None if they lie on no grid."""
        first = indexes[0]
        calendar = cls(kind_of(first))
        if getattr(first, "tz", None) is not None:
            elapsed, local = (
                np.gcd.reduce(calendar._replace(is_local=x).gaps(indexes)) for x in (False, True)
            )
            calendar = calendar._replace(is_local=bool(local > elapsed or local >= DAY))
        if len(calendar.gaps(indexes)):
            step = calendar._find_step(indexes)
        else:  # a single row shows no step, unless its index has one
            step = first.freq.n if isinstance(first, pd.PeriodIndex) else getattr(first, "step", 1)
            step *= calendar.kind != "timestamps"
        if step == 3 * DAY and len(first) == 2 and first[0].day_of_week == 4:  # Friday and Monday
            step = DAY
        if not step:
            return None
        week = calendar._find_week(indexes) if step == calendar.day else EVERY_DAY
        return calendar._replace(step=step, week=week)

    @property
    def day(self) -> int | None:
        """How many ticks make a day, if the labels tell days apart."""
        return {"timestamps": DAY, "D": 1}.get(self.kind)

    def ticks(self, index: pd.Index) -> np.ndarray:
        """The labels as integers that rise by ``step`` from each row of the grid to the next."""
        if isinstance(index, pd.DatetimeIndex):
            index = (index.tz_localize(None) if self.is_local else index).as_unit("us")
        ticks = index.asi8 if is_dated(index) else index.to_numpy(np.int64)
        if self.week == EVERY_DAY:
            return ticks
        days, time = np.divmod(ticks, self.step)
        return np.busday_count("1970-01-01", days.astype("M8[D]"), self.week) * self.step + time

    def gaps(self, indexes: Sequence[pd.Index]) -> np.ndarray:
        """The ticks from each row to the next, in all the ``indexes``."""
        return np.concatenate([np.diff(self.ticks(index)) for index in indexes])

    def is_full(self, index: pd.Index) -> bool:
        """Whether ``index`` has every row of the grid between its first and its last."""
        return bool((self.gaps([index]) == self.step).all())

    def labels(self, first: int, count: int, like: pd.Index) -> pd.Index:
        """``count`` rows of the grid from the tick ``first``, labelled as those of ``like`` are."""
        numbers = pd.RangeIndex(first, first + count * self.step, self.step, name=like.name)
        if self.kind == "numbers":
            return numbers
        ticks = numbers.to_numpy()
        if self.week != EVERY_DAY:
            days, time = np.divmod(ticks, self.step)
            days = np.busday_offset("1970-01-01", days, "forward", self.week).astype(np.int64)
            ticks = days * self.step + time
        if isinstance(like, pd.PeriodIndex):
            return pd.PeriodIndex.from_ordinals(ticks, freq=like.freq, name=like.name)
        dates = pd.DatetimeIndex(ticks.view("M8[us]"), name=like.name).as_unit(like.unit)
        if self.is_local:
            summer = np.ones(count, dtype=bool)
            return dates.tz_localize(like.tz, ambiguous=summer, nonexistent="shift_forward")
        return dates if like.tz is None else dates.tz_localize("UTC").tz_convert(like.tz)

    def span(self, index: pd.Index) -> tuple[int, int]:
        """The first tick and the number of rows of the stretch of the grid that holds ``index``."""
        ticks = self.ticks(index)
        late = _lateness(ticks, self.step)
        first = int(ticks[0] - late[0])
        if late.any() and self.kind == "timestamps":  # stamps that wander are labelled roundly
            unit = next((x for x in _UNITS if 12 * x <= self.step), 1)
            first = (first + unit // 2) // unit * unit
        return first, round((ticks[-1] - first) / self.step) + 1

    def _find_step(self, indexes: Sequence[pd.Index]) -> int:
        """The step between rows, or zero if there is none."""
        gaps = self.gaps(indexes)
        exact, short = int(np.gcd.reduce(gaps)), np.quantile(gaps, 0.1, method="lower")
        if short == exact or self.kind not in ("timestamps", "numbers"):
            return exact
        if self.kind == "timestamps":
            # The fewer the rows, the closer they must lie, or chance would put them on some grid.
            tolerance, usual = min(_TOLERANCE, len(gaps) / 100), gaps[gaps <= 1.5 * short].mean()
            ticks = [self.ticks(index) for index in indexes]
            for unit in _UNITS if exact % DAY else _UNITS[:1]:
                step = round(usual / unit) * unit
                if 0 < step < 2 * gaps.min() and all(
                    np.abs(_lateness(x, step)).max() < tolerance * step for x in ticks
                ):
                    return step
        # A finer grid must show in the rows themselves, and not in a few stray times alone.
        median = np.quantile(gaps, 0.5, method="lower")
        has_strays = median > exact and np.mean(gaps % median == 0) >= 0.8
        most = _SPARSEST if gaps.min() == exact else 4
        return 0 if has_strays or median > most * exact else exact

    def _find_week(self, indexes: Sequence[pd.Index]) -> str:
        """The days that count: all but those whose absence from every week is no accident."""
        days = [self.ticks(index) // self.day for index in indexes]
        seen = np.bincount((np.concatenate(days) + 3) % 7, minlength=7)  # 1970 began on a Thursday
        weeks = sum(np.ptp(x) for x in days) / 7
        if weeks >= 3 and (1 - min(seen[seen > 0].mean() / weeks, 1)) ** weeks < 0.01:
            return "".join("1" if count else "0" for count in seen)
        return EVERY_DAY if seen[5:].any() else WORKING_DAYS


def _lateness(ticks: np.ndarray, step: int) -> np.ndarray:
    """How far each tick lies after its place on the grid that suits them best."""
    late = (ticks - ticks[0] + step // 2) % step - step // 2
    return late - int(np.median(late))
