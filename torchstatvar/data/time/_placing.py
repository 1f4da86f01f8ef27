"""Putting rows in their places on a calendar, with a row of NaN wherever one is absent."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._limits import MAX_CELLS
from .._messages import label, option, warn
from ._calendar import Calendar, as_periods, is_dated, kind_of, locate
from ._index_codec import decode_index, encode_index

# Keys of a table's attrs: that its rows are consecutive steps, and its timestamps as recorded.
ROWS_AS_STEPS, _RECORDED = "torchstatvar.rows_as_steps", "torchstatvar.times"
_MONTHS_OF_CLOCK_CHANGES = (3, 4, 9, 10, 11)


def without_repeats(table: pd.DataFrame, rows: pd.Index, name: str, unit: str) -> pd.DataFrame:
    """Refuse a repeated date, except in the hour that clocks go back, whose rows are averaged.

    ``rows`` are the numbers of the rows of ``table``, which a message counts in that ``unit``.
    """
    index = table.index
    if index.is_unique:
        return table
    again = index[index.duplicated()]
    if (
        isinstance(index, pd.DatetimeIndex)
        and index.tz is None
        and again.is_unique
        and index.hour.nunique() > 1
        and (again.month.isin(_MONTHS_OF_CLOCK_CHANGES) & (again.day_of_week == 6)).all()
        and again.hour.max() < 4
        and again.floor("h").nunique() == again.year.nunique()
    ):
        warn(
            f"{name} has {again[0]} twice, as on the night that clocks go back. Each such "
            "pair of rows was averaged. To keep both, give the times their time zone."
        )
        return table.groupby(level=0, sort=False).mean()
    first, second = rows[index == again[0]][:2]
    raise ValueError(
        f"{name} has the date {label(again[0])} twice, in {unit} {first} and "
        f"{unit} {second}. A table needs one row a date, and one column a series."
    )


def in_kind(table: pd.DataFrame, like: pd.Index, name: str) -> pd.DataFrame:
    """``table`` with dates of the kind that ``like`` has: its periods, or its time zone.

    One or two rows cannot show by themselves that their dates stand for months or quarters.
    """
    index = table.index
    if isinstance(like, pd.PeriodIndex) and isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None).to_period(like.freq)
    elif isinstance(like, pd.PeriodIndex) and isinstance(index, pd.PeriodIndex):
        starts = index.asfreq(like.freq, how="start")
        index = starts if starts.equals(index.asfreq(like.freq, how="end")) else index
    elif getattr(like, "tz", None) and getattr(index, "tz", None):
        index = index.tz_convert(like.tz)
    kinds = [kind_of(x) + " in a zone" * bool(getattr(x, "tz", None)) for x in (index, like)]
    if len(set(kinds) - {"numbers"}) > 1:
        raise ValueError(
            f"The dates of {name} ({index.dtype}) are not of the kind of those that they go with "
            f"({like.dtype}). Resample them to one step, and give both a time zone or neither."
        )
    if index is table.index:
        return table
    if index.has_duplicates:
        raise ValueError(
            f"{name} has several rows for {index[index.duplicated()][0]}, so its step is shorter "
            "than that of the table that it goes with. Resample them to one step."
        )
    return table.set_axis(index)


def on_calendar(
    names: Sequence[str],
    frames: Sequence[pd.DataFrame],
    calendar: Calendar | None = None,
    *,
    strict: bool = True,
) -> list[pd.DataFrame]:
    """Tables on one calendar, each with its oldest row first and a row for every step.

    Args:
        names: What messages call the tables.
        frames: One table, or the members of a panel.
        calendar: The one to put dated rows on. By default it is found from the rows.
        strict: Whether to refuse times that lie on no grid. Otherwise they stay as they are.
    """
    tables = _in_order(names, frames)
    has_dates = any(is_dated(x.index) for x in tables)
    timed = {
        at: x.index
        for at, x in enumerate(tables)
        if is_dated(x.index) == has_dates and not x.attrs.get(ROWS_AS_STEPS)
    }
    if not (calendar and has_dates):
        # pandas' own frequencies, such as half months, are regular in ways that no step describes.
        freqs = {x.freq if isinstance(x, pd.DatetimeIndex) else None for x in timed.values()}
        if (len(freqs) == 1 and all(freqs)) or all(len(x) < 2 for x in timed.values()):
            return tables
        calendar = Calendar.of(list(timed.values()))
    placed = list(tables)
    for at, index in timed.items():
        if calendar is None or (filled := _fill(tables[at], calendar, names[at])) is None:
            gaps = index.to_series().diff()
            message = (
                f"The times of {names[at]} lie on no grid that a model can step along: the gaps "
                f"between them run from {gaps.min()} to {gaps.max()}. Resample them to one step "
                f"or, to take each row as the next step, pass {option('rows_as_steps', True)}."
            )
            if strict:
                raise ValueError(message)
            warn(message)
            return tables
        placed[at] = filled
    if skipping := [at for at in timed if len(placed[at]) > len(timed[at])]:
        at, *others = skipping
        absent = placed[at].index.delete(locate(placed[at].index, timed[at]))
        more = f", as do {len(others)} more members" if others else ""
        warn(
            f"{names[at]} skips {len(absent)} period(s), the first at {label(absent[0])}{more}; "
            "each has become a row of missing values. To close the gaps instead, pass "
            f"{option('rows_as_steps', True)}."
        )
    return placed


def recorded_times(table: pd.DataFrame) -> pd.Index:
    """The times of the rows as they were recorded, before any was moved to its place."""
    if _RECORDED not in table.attrs:
        return table.index
    times = decode_index(table.attrs[_RECORDED])
    return times[locate(table.index, times) >= 0]


def _in_order(names: Sequence[str], frames: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """The tables sorted by time, and with the kind of dates that the longest of them has."""
    for name, table in zip(names, frames, strict=True):
        if not table.index.is_monotonic_increasing:
            found = "newest first" if table.index.is_monotonic_decreasing else "out of order"
            warn(f"The rows of {name} were {found}; they have been put oldest first.")
            return _in_order(names, [x.sort_index() for x in frames])
    like = as_periods(max((x.index for x in frames), key=lambda x: (is_dated(x), len(x))))
    return [in_kind(x, like, name) for x, name in zip(frames, names, strict=True)]


def _fill(table: pd.DataFrame, calendar: Calendar, name: str) -> pd.DataFrame | None:
    """``table`` with a row for each step; None if its rows have no places of their own."""
    index = table.index
    if kind_of(index) != calendar.kind:
        raise ValueError(
            f"The dates of {name} are of the kind {kind_of(index)!r}, but it goes with rows on a "
            f"calendar of the kind {calendar.kind!r}. Resample them to one step."
        )
    if calendar.is_full(index) and (is_dated(index) or isinstance(index, pd.RangeIndex)):
        return table
    (first, count), gaps = calendar.span(index), calendar.gaps([index]) / calendar.step
    # One row far from all the others is no outage, and neither is a gap too long to hold.
    end = max(gaps[0], gaps[-1]) if len(gaps) > 1 else 0
    if end > max(10 * (count - end), 100) or count * table.shape[1] > max(
        MAX_CELLS, 2 * table.size
    ):
        at = int(np.argmax(gaps))
        raise ValueError(
            f"{name} jumps from {label(index[at])} to {label(index[at + 1])}: its {len(index):,} "
            f"rows would span {count:,} periods. Look for a mistyped date."
        )
    grid = calendar.labels(first, count, index)
    places = locate(grid, index)
    if places[0] < 0 or (np.diff(places) < 1).any():
        return None
    filled = table.set_axis(grid[places]).reindex(grid)
    if not grid[places].equals(index):
        filled.attrs[_RECORDED] = encode_index(index)
        warn(f"The times of {name} are a little uneven, so each was moved to the nearest step.")
    return filled
