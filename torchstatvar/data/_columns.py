"""The roles of a table's columns: which name its members, which its times, and which are series.

A file and a table in memory both pass through :func:`read_columns`.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ._long import check_one_history, find_counters, member_codes, spread, whole
from ._messages import listing, option, quote, warn
from ._numbers import MISSING, as_number, as_text, blank, sample, to_numbers
from ._source import Source, as_list, named_columns, stand_ins
from .time import (
    as_periods,
    dated_from,
    find_time_columns,
    holds_times,
    is_dated,
    kind_of,
    storable,
    time_index,
    without_repeats,
)

Members = dict[Hashable, pd.DataFrame]  # a table that is no panel has the key None
ONE_MEMBER = "torchstatvar.one_member"  # in a table's attrs: that it is no panel, as it may seem
_ROW_NAMES = ("", "rownames", "Unnamed: 0")  # over the numbers that pandas and R give to rows
_NO_INDEX = pd.Index([])


def read_frame(frame: pd.DataFrame, source: Source) -> Members:
    """As :func:`read_columns`, for a DataFrame, whose index may hold its times or its members."""
    if frame.empty and source.member:
        raise ValueError(f"member={source.member!r} finds no members in {source}.")
    if frame.empty:
        raise ValueError(f"{source} is empty: it has shape {frame.shape}.")
    index = frame.index
    is_timed = index.nlevels == 1 and holds_times(index)
    if index.names == [None] and not is_timed:
        return read_columns(frame.reset_index(drop=True), source, index)
    levels = [f"level_{at}" if x is None else str(x) for at, x in enumerate(index.names)]
    levels = [name + " (index)" * (name in frame) for name in levels]
    if is_timed and source.date_column is True:
        source = replace(source, date_column=levels[0])
    return read_columns(frame.reset_index(names=levels), source, index, levels)


def read_columns(
    cells: pd.DataFrame, source: Source, index: pd.Index = _NO_INDEX, levels: Sequence[str] = ()
) -> Members:
    """Each member's series as numbers under their times, in the order that the rows were given.

    Args:
        cells: The table, with clean names, and with the numbers by which messages call its rows.
        source: Where it came from, and what the user said of it.
        index: The one that it had as a DataFrame.
        levels: Those of its columns that were the levels of that index.
    """
    if source.member is True:
        raise ValueError(f"{option('member')} takes the name of a column, or False.")
    owners = named_columns(source.member or (), cells, "member")
    frame, times, dates = _take_times(cells.drop(columns=owners), source, index)
    owner, keys = member_codes(cells[owners], source)
    owner = owner.reindex(frame.index)
    # Beside dates, a counter among the regressors is a trend.
    if owners and source.date_column and (times is None or source.stem == "y"):
        frame, times = _take_counters(frame, times, owner, source)
    if times is None and source.empty_rows:
        owner = _with_empty_rows(owner, source)
        frame = frame.reindex(owner.index)
    if source.is_file and times is not None and times.has_duplicates:
        frame, times = spread(frame, times, owner, source)
        owner = owner.reindex(frame.index)
    series = _choose_series(frame.drop(columns=levels, errors="ignore"), dates, source)
    if source.member is None and not cells.attrs.get(ONE_MEMBER):
        check_one_history(frame, series, times if dates else None, levels, source)
    if source.start is not None:
        times = _from_start(times, owner, source)
    table = _as_numbers(series, source)
    table.attrs = cells.attrs
    members = {}
    for at, own in table.groupby(owner) if owners else [(0, table)]:
        rows, name = own.index, source.of_member(keys[at])
        if times is None:
            own.index = pd.RangeIndex(len(own))
        else:
            own.index = times[frame.index.get_indexer(rows)] if owners else times
        members[keys[at]] = without_repeats(own, rows, name, source.unit)
    return members


def _take_times(
    frame: pd.DataFrame, source: Source, index: pd.Index
) -> tuple[pd.DataFrame, pd.Index | None, list[str]]:
    """``frame`` without its time columns; each row's time, if there is any; and their names."""
    found, names = {}, stand_ins(frame)
    if isinstance(source.date_column, str):
        name = named_columns([source.date_column or "y1"], names, "date_column")[0]
        found = {"date": names.index(name)}
    elif source.date_column:
        found = find_time_columns(frame, source)
    used = list(found.values())
    dates = list(frame.columns[used])
    first, *others = frame.columns if names else [None]
    if source.is_file and source.date_column and first in _ROW_NAMES and 0 not in used:
        numbers = whole(frame.iloc[:, 0]) if others and all(others) else None
        if numbers is not None and pd.Index(numbers).is_unique and not np.isnan(numbers).any():
            index, used = pd.Index(numbers, np.int64), [0, *used]
            if not (found or source.member or index.is_monotonic_increasing):
                warn(f"The row names of {source} are out of order, so they were left out.")
    series = frame.iloc[:, np.delete(range(len(names)), used)]
    if found:
        times = time_index(frame, found, source)
        times = times.rename(None if re.fullmatch("(level_0)?", dates[0]) else dates[0])
        if times.hasnans:  # among dates of other frequencies
            return series[times.notna()], times.dropna(), dates
        _check_frequency(times, source)
        # An index of dates keeps its frequency.
        return series, storable(index if is_dated(index) and times.equals(index) else times), dates
    if source.date_format:
        raise ValueError(f"{option('date_format')} needs the dates' {option('date_column')}.")
    if source.frequency and source.start is None:
        raise ValueError(f"{option('frequency')} needs {option('start')}, as there are no dates.")
    # Row numbers that rise are times, so that a forecast counts on from a slice.
    is_rising = index.dtype.kind in "iu" and index.is_monotonic_increasing and index.is_unique
    return series, index if is_rising and not source.member else None, dates


def _check_frequency(times: pd.Index, source: Source) -> None:
    """Refuse the option ``frequency`` where it neither dates the rows nor agrees with them."""
    if source.frequency and source.start is None:
        span = kind_of(as_periods(times)).replace("timestamps", "D")[0]
        if source.frequency.upper() != span:
            raise ValueError(
                f"{option('frequency', source.frequency)} does not match the dates of {source}. It "
                "only chooses among the years, quarters and months that a file has; leave it out."
            )


def _take_counters(
    frame: pd.DataFrame, times: pd.Index | None, owner: pd.Series, source: Source
) -> tuple[pd.DataFrame, pd.Index | None]:
    """A panel without the columns that count its members' rows, which give the times if need be."""
    steps, counters = find_counters(frame, owner, is_dated=times is not None)
    if source.columns is None and len(counters) < frame.shape[1]:
        frame = frame.drop(columns=counters)
        if len(counters) > (steps is not None):
            names = listing(counters)
            warn(f"{source}: {names} count the rows of each member, so they are not series.")
    return frame, steps if times is None else times


def _with_empty_rows(owner: pd.Series, source: Source) -> pd.Series:
    """Each row's member, also for those of the file's empty rows that lie within one member's."""
    every = owner.reindex(owner.index.union(source.empty_rows))
    every = every.ffill()[every.ffill() == every.bfill()]
    if len(gaps := every.index.difference(owner.index)):
        warn(
            f"{source}: {len(gaps)} empty row(s), the first at {source.unit} {gaps[0]}, "
            "were taken as gaps."
        )
    return every.astype(int)


def _choose_series(frame: pd.DataFrame, dates: list[str], source: Source) -> pd.DataFrame:
    """The ``columns`` that were asked for; by default all, but for a file's columns of words."""
    if source.columns is not None:
        names = stand_ins(frame)
        wanted = named_columns(source.columns, names + dates, "columns")
        if not (chosen := [name for name in wanted if name in names]):
            raise ValueError(f"{option('columns')} names no series.")
        return frame.set_axis(names, axis=1)[chosen]

    def holds_notes(cells: pd.Series) -> bool:
        """What may be garbled numbers or dates stays, to be refused."""
        if not source.is_file or any(map(as_number, sample(cells, 5))):
            return False
        texts = {x for x in as_text(cells).unique() if x.lower() not in MISSING} - {*source.marks}
        suspect = r"^\W*\d" if dates else r"\d"
        return bool(texts) and not any(as_number(x) or re.search(suspect, x) for x in texts)

    notes = np.array([holds_notes(cells) for _, cells in frame.items()])
    if notes.all() or not notes.any():
        return frame
    warn(f"{source}: columns of text left out: {listing(frame.columns[notes])}.")
    return frame.loc[:, ~notes]


def _as_numbers(series: pd.DataFrame, source: Source) -> pd.DataFrame:
    """The cells as numbers, each column under a name of its own and without its own codes."""
    if not (names := stand_ins(series, source.stem)):
        raise ValueError(f"{source} has dates or members, but no series.")
    for at in np.flatnonzero(pd.Index(names).duplicated()):
        raise ValueError(
            f"{source} has the column {quote(names[at])} twice, as series "
            f"{names.index(names[at]) + 1} and {at + 1}. Rename or remove one."
        )
    values = to_numbers(series.set_axis(names, axis=1), source)
    for own in (x for x in source.missing if isinstance(x, Mapping)):
        for name, codes in zip(named_columns(own, names, "missing"), own.values(), strict=True):
            try:
                blank(values[:, names.index(name)], as_list(codes))
            except (TypeError, ValueError):
                raise ValueError(
                    f"{option('missing')} takes numbers as a series' own codes, not {codes!r}."
                ) from None
    return pd.DataFrame(values, series.index, names, copy=False)


def _from_start(times: pd.Index | None, owner: pd.Series, source: Source) -> pd.Index:
    """The dates from ``start``, which is that of the first step, or of each member's first row."""
    if is_dated(times):
        raise ValueError(f"{source} has dates of its own, so leave out {option('start')}.")
    steps = np.array(owner.groupby(owner).cumcount() if times is None else times - times.min())
    return dated_from(source.start, source.frequency, steps // (np.gcd.reduce(steps) or 1))
