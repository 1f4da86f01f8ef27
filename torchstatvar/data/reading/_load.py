"""From a file to its table's cells. The contents decide the format, not the suffix."""

import os
from collections.abc import Collection
from typing import NamedTuple

from .._frames import clean_names
from .._messages import Source, option
from .._writing import printable
from ._across import line_of_dates, read_across
from ._blocks import first_table
from ._by_year import read_bare_years, unfold_years
from ._cells import Layout, Row, is_blank
from ._decoding import decode
from ._delimited import split_rows, without_preface
from ._files import is_stata, read_bytes, read_parquet, read_stata, read_workbook
from ._layout import find_table
from ._quick import read_plain


class Hints(NamedTuple):
    """What the options of ``read_table`` say of the file.

    Attributes:
        sep, encoding, header_line, sheet: as given.
        marks: of a missing value.
        chosen: the series to keep, which the file's own columns may be.
        may_turn: whether the dates are still to be found, and so may run across the columns.
        as_text: whether an option needs the cells just as they are written.
    """

    sep: str | None
    encoding: str | None
    header_line: int | None
    sheet: str | None
    marks: Collection[str]
    chosen: Collection[str]
    may_turn: bool
    as_text: bool


def load(path: str | os.PathLike[str], hints: Hints) -> Layout:
    """The table in a file, with one row a period."""
    layout = _read(path, hints)
    if not hints.may_turn or any(name in hints.chosen for name in layout.frame):
        return layout
    return unfold_years(layout, {*hints.marks, *layout.marks})


def _read(path: str | os.PathLike[str], hints: Hints) -> Layout:
    name = printable(os.fspath(path))
    raw = read_bytes(path, name)
    if raw.startswith(b"PK\x03\x04"):
        rows = read_workbook(raw, name, hints.sheet)
        return _from_rows(rows, Source(name, is_file=True), None, hints)
    if hints.sheet is not None:
        raise ValueError(f"{name} is not a workbook, so {option('sheet')} does not apply.")
    if is_stata(raw) or (raw.startswith(b"PAR1") and b"\0" in raw):
        frame = read_stata(raw, name) if is_stata(raw) else read_parquet(raw, name)
        if frame.empty:
            raise ValueError(f"{name} has no rows of numbers.")
        source = Source(name, is_file=True, numbers=range(1, len(frame) + 1))
        return Layout(frame.set_axis(clean_names(frame), axis=1), source)
    source = Source(name, is_file=True, unit="line")
    text, start = without_preface(decode(raw, name, hints.encoding))
    is_simple = not hints.as_text and hints.header_line in (None, 1)
    if is_simple and (layout := read_plain(text, source, hints.sep)) is not None:
        return layout
    rows, sep = split_rows(text, name, hints.sep)
    return _from_rows(rows, source, sep, hints)._replace(sep=sep, start=start)


def _from_rows(rows: list[Row], source: Source, sep: str | None, hints: Hints) -> Layout:
    if hints.marks:
        rows = rows[:1] + [_as_gaps(row, hints.marks) for row in rows[1:]]
    if hints.may_turn and hints.header_line != 0:
        layout = read_across(rows, source, hints.header_line, hints.chosen)
        if layout is None and hints.header_line is None:
            layout = read_bare_years(rows, source)
        if layout is not None:
            return layout
    line = line_of_dates(rows) if hints.header_line is None else hints.header_line
    return find_table(first_table(rows, source, line), source, sep, line)


def _as_gaps(row: Row, marks: Collection[str]) -> Row:
    """A row of nothing but the user's own marks is one of data, and not a header or a note."""
    if all(is_blank(cell) or str(cell).strip() in marks for cell in row.cells):
        return Row(row.line, [cell if is_blank(cell) else "NA" for cell in row.cells])
    return row
