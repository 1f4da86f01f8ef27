"""The roles of a table's columns: which name its members, which its times, and which are series.

A file and a table in memory both pass through :func:`read_columns`.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import _limits
from ._choices import clean_names, named_columns, with_names
from ._codes import blank_own_codes
from ._long import (
    distinguishing,
    find_counters,
    find_members,
    holds_labels,
    holds_words,
    member_codes,
    whole,
)
from ._messages import Source, listing, option, quote, warn
from ._numbers import MISSING, Notation, as_text, looks_like_number, sample, to_numbers
from .time import (
    as_periods,
    date_texts,
    dated_from,
    find_time_columns,
    holds_times,
    is_dated,
    kind_of,
    rows_of_one_frequency,
    span_of,
    storable,
    time_index,
    without_repeats,
)

ONE_MEMBER = "torchstatvar.one_member"  # in a table's attrs: that it is no panel, as it may seem
_ROW_NAMES = ("", "rownames", "Unnamed: 0")  # over the numbers that pandas and R give to rows


class Options(NamedTuple):
    """Those options of ``read_table`` that concern the columns. ``member=False`` checks nothing."""

    columns: str | Sequence[str] | None = None
    date_column: str | bool = True
    date_format: str | None = None
    dayfirst: bool | None = None
    missing: Sequence[Any] = ()
    member: Any = None
    start: Any = None
    frequency: str | None = None
    notation: Notation = Notation()


def read_columns(
    cells: pd.DataFrame,
    source: Source,
    options: Options,
    numbers: pd.Index | None = None,
    empty: Sequence[int] = (),
    stem: str = "y",
) -> dict[Hashable, pd.DataFrame]:
    """Each member's series as numbers under their times, in the order that the rows were given.

    Args:
        cells: The table, with clean names. Its index may hold times or members.
        source: Where it came from.
        options: What the user said of it. Without ``member`` the one table has the key None.
        numbers: What messages call the rows; by default, their positions.
        empty: The numbers of any rows without a cell. They are gaps where rows have no times.
        stem: Unnamed series are called by this and their position.
    """
    frame, levels = _with_levels(cells)
    frame.index = frame.index if numbers is None else numbers
    owners: list[str] = []
    if options.member not in (None, False):
        owners = named_columns(options.member, list(frame), "member")
        if not owners or frame.empty:
            raise ValueError(f"member={options.member!r} finds no members in {source.name}.")
    rows, frame = frame.index, frame.drop(empty) if empty else frame
    labels, frame = frame[owners], frame.drop(columns=owners) if owners else frame
    frame, times, dates = _take_times(frame, cells.index, source, options, is_panel=bool(owners))
    keys: list[Hashable] = [None]
    owner = np.zeros(len(frame), int)
    if owners:
        owner, keys = member_codes(labels.loc[frame.index], source)
        frame, times = _take_counters(frame, times, owner, source, options, stem)
    if empty and (times is None or times is cells.index):
        frame, owner = _with_empty_rows(frame, owner, rows, source)
    if source.is_file and times is not None and times.has_duplicates:
        frame, times, owner = _spread(frame, times, owner, source, options)
    stacked = []
    if options.member is None and not cells.attrs.get(ONE_MEMBER):
        stacked = find_members(frame, times if dates else None, levels)
    frame = _choose_series(frame.drop(columns=levels, errors="ignore"), dates, source, options)
    if stacked:
        _report_members(stacked, frame, times, source)
    if not frame.shape[1]:
        raise ValueError(f"{source.name} has dates or members, but no series.")
    frame = with_names(frame, source.name, stem)
    values = to_numbers(frame, source, options.notation)
    blank_own_codes(values, list(frame), options.missing)
    if options.start is not None:
        times = _from_start(times, owner, source, options)
    table = pd.DataFrame(values, times, frame.columns, copy=False)
    table.attrs = dict(cells.attrs)
    if not owners:
        return {None: without_repeats(table, frame.index, source)}
    members = {}
    for at, positions in pd.Series(owner).groupby(owner).indices.items():
        place = source._replace(name=f"member {keys[at]!r} of {source.name}")
        own = without_repeats(table.iloc[positions], frame.index[positions], place)
        members[keys[at]] = own.reset_index(drop=True) if times is None else own
    return members


def _with_levels(cells: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """``cells`` with the levels of its index as its first columns, if they may mean anything."""
    index, frame = cells.index, cells.reset_index(drop=True)
    if index.nlevels == 1 and index.name is None and not holds_times(index):
        return frame, []
    names = [f"level_{at}" if x is None else str(x) for at, x in enumerate(index.names)]
    names = [f"{name} (index)" if name in frame else name for name in names]
    levels = index.set_names(range(len(names))).to_frame(index=False).set_axis(names, axis=1)
    return pd.concat([levels, frame], axis=1), names


def _take_times(
    frame: pd.DataFrame, index: pd.Index, source: Source, options: Options, *, is_panel: bool
) -> tuple[pd.DataFrame, pd.Index | None, list[str]]:
    """``frame`` without its time columns; each row's time, if there is any; and their names."""
    found: list[int] = []
    is_indexed = index.nlevels == 1 and holds_times(index)
    if isinstance(options.date_column, str):
        names = _with_stand_ins(frame)
        found = [names.index(named_columns([options.date_column or "y1"], names, "date_column")[0])]
    elif options.date_column:
        found = [0] if is_indexed else find_time_columns(frame, source)
    times, used = None, set(found)
    if found:
        frame, times = _read_times(frame, found, source, options)
        is_index = is_indexed and found == [0]
        times = times.rename(index.name if is_index else frame.columns[found[0]] or None)
        times = index if is_index and is_dated(index) and len(index) == len(times) else times
        times = storable(times) if isinstance(times, pd.DatetimeIndex) else times
    elif options.date_format is not None:
        raise ValueError(f"{option('date_format')} needs the dates' {option('date_column')}.")
    elif options.frequency is not None and options.start is None:
        raise ValueError(f"{option('frequency')} needs {option('start')}, as there are no dates.")
    has_row_names = source.is_file and frame.shape[1] > 1 and frame.columns[0] in _ROW_NAMES
    if has_row_names and options.date_column and 0 not in used and all(frame.columns[1:]):
        numbers = whole(frame.iloc[:, 0])
        if numbers is not None and not np.isnan(numbers).any() and pd.Index(numbers).is_unique:
            index, used = pd.Index(numbers.astype(np.int64)), used | {0}
            if not (found or is_panel or index.is_monotonic_increasing):
                warn(f"The row names of {source.name} are out of order, so they were left out.")
    is_numbered = index.dtype.kind in "iu" and index.is_monotonic_increasing and index.is_unique
    if is_numbered and not (found or is_panel):  # so that a forecast counts on from a slice
        times = index
    kept = [at for at in range(frame.shape[1]) if at not in used]
    return frame.iloc[:, kept], times, list(frame.columns[found])


def _read_times(
    frame: pd.DataFrame, found: list[int], source: Source, options: Options
) -> tuple[pd.DataFrame, pd.Index]:
    """The rows of one frequency, and the times that they have in the columns ``found``."""
    first, frequency = span_of(date_texts(frame.iloc[:1, found]).item()), options.frequency
    kept = None
    if first and (first != "D" or frequency) and source.is_file and not options.date_format:
        kept = rows_of_one_frequency(date_texts(frame.iloc[:, found]), frequency, source)
    frame = frame if kept is None else frame[kept]
    times = time_index(frame.iloc[:, found], source, options.dayfirst, options.date_format)
    if (
        frequency
        and kept is None
        and options.start is None
        and (frequency.upper() != kind_of(as_periods(times)).replace("timestamps", "D")[0])
    ):
        raise ValueError(
            f"{option('frequency', frequency)} does not match the dates of {source.name}. It only "
            "chooses among the years, quarters and months that a file has; leave it out."
        )
    return frame, times


def _take_counters(
    frame: pd.DataFrame,
    times: pd.Index | None,
    owner: np.ndarray,
    source: Source,
    options: Options,
    stem: str,
) -> tuple[pd.DataFrame, pd.Index | None]:
    """A panel without the columns that count its members' rows, which give the times if need be."""
    if not options.date_column or (times is not None and stem != "y"):
        return frame, times  # beside dates, a counter among the regressors is a trend
    steps, counters = find_counters(frame, owner, is_dated=times is not None)
    if options.columns is None and frame.shape[1] > len(set(counters)) > (steps is not None):
        names = listing(dict.fromkeys(counters))
        warn(f"{source.name}: {names} count the rows of each member, so they are not series.")
    is_chosen = options.columns is not None or frame.shape[1] == len(set(counters))
    return frame if is_chosen else frame.drop(columns=counters), steps if times is None else times


def _with_empty_rows(
    frame: pd.DataFrame, owner: np.ndarray, rows: pd.Index, source: Source
) -> tuple[pd.DataFrame, np.ndarray]:
    """``frame`` with those of the empty ``rows`` that lie within one member's, and their owners."""
    owners = pd.Series(owner, frame.index).reindex(rows)
    owners = owners.ffill()[owners.ffill() == owners.bfill()]
    if len(gaps := owners.index.difference(frame.index)):
        warn(
            f"{source.name}: {len(gaps)} empty row(s), the first at {source.unit} {gaps[0]}, "
            "were taken as gaps."
        )
    return frame.reindex(owners.index), owners.to_numpy(int)


def _spread(
    frame: pd.DataFrame, times: pd.Index, owner: np.ndarray, source: Source, options: Options
) -> tuple[pd.DataFrame, pd.Index, np.ndarray]:
    """A table with one column of values beside their names, as one with a column for each name."""
    slots = pd.MultiIndex.from_arrays([owner, times]).factorize()[0]
    keys = [] if frame.columns.has_duplicates else distinguishing(frame, pd.Index(slots))
    if slots.max() + 1 == len(slots) or not keys or not all(holds_labels(frame[x]) for x in keys):
        return frame, times, owner
    series, names = pd.MultiIndex.from_frame(frame[keys]).factorize()
    # Values change within a series, unlike a code or a unit.
    rest = frame.drop(columns=keys)
    values = [
        x for x in rest if not holds_words(rest[x]) and rest[x].groupby(series).nunique().max() > 1
    ]
    if len(values) != 1:
        return frame, times, owner
    first = np.unique(slots, return_index=True)[1]
    _limits.check_shape(len(first), len(names), source.name)
    wide = np.full((len(first), len(names)), np.nan)
    wide[slots, series] = to_numbers(rest[values], source, options.notation)[:, 0]
    others = rest.columns.drop(values)
    warn(
        f"{source.name} is a long table: {quote(values[0] or 'the value')} was spread into "
        f"{len(names)} series by {listing(keys)}."
        + (f" Columns left out: {listing(others)}." if len(others) else "")
        + ("" if options.member else f" For a panel instead, pass {_member_option(keys)}.")
    )
    return pd.DataFrame(wide, frame.index[first], clean_names(names)), times[first], owner[first]


def _choose_series(
    frame: pd.DataFrame, dates: list[str], source: Source, options: Options
) -> pd.DataFrame:
    """The ``columns`` that were asked for; by default all, but for a file's columns of words."""
    if options.columns is not None:
        names = _with_stand_ins(frame)
        wanted = named_columns(options.columns, names + dates, "columns")
        if not (chosen := [name for name in wanted if name in names]):
            raise ValueError(f"{option('columns')} names no series.")
        return frame.set_axis(names, axis=1).loc[:, chosen]
    # What may be garbled numbers or dates stays, to be refused.
    suspect = re.compile(r"^\W*\d" if dates else r"\d")

    def holds_notes(cells: pd.Series) -> bool:
        if not source.is_file or any(map(looks_like_number, sample(cells, 5))):
            return False
        texts = [x for x in as_text(cells).unique() if x.lower() not in MISSING]
        texts = [x for x in texts if x not in options.notation.marks]
        return bool(texts) and not any(looks_like_number(x) or suspect.search(x) for x in texts)

    notes = np.array([holds_notes(cells) for _, cells in frame.items()], bool)
    if notes.all() or not notes.any():
        return frame
    warn(f"{source.name}: columns of text left out: {listing(frame.columns[notes])}.")
    return frame.loc[:, ~notes]


def _with_stand_ins(frame: pd.DataFrame) -> list[str]:
    """The columns as messages call them: y1, y2, ... by position, for those without a name."""
    return [name or f"y{at}" for at, name in enumerate(frame.columns, start=1)]


def _report_members(
    keys: list[str], series: pd.DataFrame, times: pd.Index | None, source: Source
) -> None:
    """Refuse a panel that is read as one history, or leave that to a fit that will see it too."""
    if times is not None and times.has_duplicates:
        raise ValueError(
            f"{source.name} has several rows for one date, told apart by {listing(keys)}. "
            f"To read them as the members of a panel, pass {_member_option(keys)}."
        )
    message = (
        f"{source.name} seems to hold several members, told apart by {listing(keys)}, which no "
        f"model may take for one history. For a panel, pass {_member_option(keys)}; if it is "
        f"none, pass {option('member', False)}."
    )
    if not source.is_file or keys[0] not in series:
        raise ValueError(message)
    warn(message)


def _member_option(keys: list[str]) -> str:
    return option("member", keys[0] if len(keys) == 1 else keys)


def _from_start(
    times: pd.Index | None, owner: np.ndarray, source: Source, options: Options
) -> pd.Index:
    """The dates from ``start``, which is that of the first step, or of each member's first row."""
    if times is None:
        steps = pd.Series(owner).groupby(owner).cumcount().to_numpy()
    elif is_dated(times):
        raise ValueError(f"{source.name} has dates of its own, so leave out {option('start')}.")
    else:
        steps = times.to_numpy() - times.min()
        steps //= np.gcd.reduce(steps) or 1
    return dated_from(options.start, options.frequency, steps)
