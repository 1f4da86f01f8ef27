"""Giving each row of a file its date, and its member."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._choices import named_columns
from .._frames import dates_of_index, without_columns
from .._long import Member, Rows, find_steps, take_members, times_of_index
from .._messages import Source, option
from .._stacked import index_levels
from ..time import (
    dated_from,
    find_time_columns,
    is_dated,
    is_row_counter,
    rows_of_one_frequency,
    time_index,
)
from ._cells import Layout
from ._columns import with_stand_ins
from ._spread import Dated


def find_dates(
    layout: Layout,
    member: Member | None,
    date_column: str | bool,
    date_format: str | None,
    dayfirst: bool | None,
    frequency: str | None,
) -> tuple[Dated, list[str]]:
    """The table with its dates and members taken out of the columns; and the dates' names."""
    frame, source, index = layout.frame, layout.source, None
    rows: Rows = {}
    if member is not None:
        frame, rows = take_members(frame, member, source)
    found: list[int] = []
    if date_column is True:
        if date_format or frequency or dayfirst is not None:
            frame = _with_written_dates_as_columns(frame, source)
        index = (times_of_index if rows else dates_of_index)(frame.index, source)
        if index is None:
            found = find_time_columns(frame, source) or (find_steps(frame, rows) if rows else [])
    elif date_column is not False:
        if frame.index.name == date_column:
            frame = frame.reset_index(allow_duplicates=True)
        # Messages call a column without a name y1, y2, ... by its position.
        names = list(frame) if date_column == "" else with_stand_ins(frame)
        found = [names.index(name) for name in named_columns(date_column, names, "date_column")]
    if not found:
        if index is None and date_format is not None:
            raise ValueError(f"{option('date_format')} needs the dates' {option('date_column')}.")
        return Dated(frame, index, rows, source), []
    kept = None if date_format else rows_of_one_frequency(frame.iloc[:, found], frequency, source)
    if kept is not None:
        frame, _, rows, source = _only(Dated(frame, None, rows, source), kept)
    index = time_index(frame.iloc[:, found], source, dayfirst=dayfirst, date_format=date_format)
    index = index.rename(frame.columns[found[0]] or None)
    if 0 not in found and is_row_counter(frame.columns[0], frame.iloc[:, 0]):
        found.append(0)
    table = Dated(without_columns(frame, found, source), index, rows, source)
    return table, list(frame.columns[found])


def with_start(table: Dated, start: object, frequency: str | None) -> Dated:
    """``table`` dated from ``start``: at its first step, or else at each member's first row."""
    frame, index, rows, source = table
    steps = np.arange(len(frame))
    if index is not None and is_dated(index):
        raise ValueError(f"{source.name} has dates of its own, so leave out {option('start')}.")
    if index is not None:
        steps = index.to_numpy() - index.min()
        steps //= np.gcd.reduce(steps) or 1
    else:
        for own in rows.values():
            steps[own] = np.arange(len(own))
    return table._replace(times=dated_from(start, frequency, steps))


def _with_written_dates_as_columns(frame: pd.DataFrame, source: Source) -> pd.DataFrame:
    """A Parquet file may have dates as text in its index, where no option would reach them."""
    levels = index_levels(frame.index.set_names(range(frame.index.nlevels)))
    found = find_time_columns(levels, source)
    written = [at for at in found if pd.api.types.is_string_dtype(levels.iloc[:, at])]
    return frame.reset_index(written, allow_duplicates=True) if written else frame


def _only(table: Dated, kept: np.ndarray) -> Dated:
    """The rows that the mask ``kept`` marks."""
    place = np.cumsum(kept) - 1
    rows = {key: place[own[kept[own]]] for key, own in table.rows.items() if kept[own].any()}
    source = replace(table.source, numbers=np.asarray(table.source.numbers)[kept].tolist())
    return Dated(table.frame[kept], None, rows, source)
