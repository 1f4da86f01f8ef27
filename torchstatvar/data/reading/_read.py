"""``read_table``: from a file to a checked table."""

import contextlib
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from .._choices import chosen_transforms, clean_names
from .._codes import NO_CODES, listed_marks, without_codes
from .._columns import ONE_MEMBER, Options, read_columns
from .._frames import to_pandas
from .._messages import Source, for_memory, option, options_spelled, warn
from .._numbers import Notation
from .._transforms import transformed
from .._writing import printable
from ..time import ROWS_AS_STEPS, on_calendar
from ._across import line_of_dates, read_across
from ._by_year import read_bare_years, unfold_years
from ._cells import Grid, Layout
from ._files import read_bytes, read_frame, read_workbook
from ._layout import find_table
from ._text import decode, read_text

Mark = str | float | Mapping[str, float | Sequence[float]]


def read_table(
    path: str | os.PathLike[str] | pd.DataFrame,
    *,
    columns: str | Sequence[str] | None = None,
    log: bool | str | Sequence[str] = False,
    diff: bool | int | str | Sequence[str] | Mapping[str, int] = False,
    fred_codes: bool = True,
    date_column: str | bool = True,
    date_format: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    missing: Mark | Sequence[Mark] = (),
    sep: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    sheet: str | None = None,
    member: str | Sequence[str] | bool | None = None,
    start: str | int | pd.Period | pd.Timestamp | None = None,
    frequency: str | None = None,
    rows_as_steps: bool = False,
) -> Any:
    r"""Read a CSV, TSV, xlsx, Parquet or Stata file of time series.

    Format and layout are detected. Where a file can be read in two ways, the error names the option
    that settles it. Series are named by a list, or by one string with commas between them.

    Args:
        path: The file. Text may be gzipped. A DataFrame or an array may stand in its place, to
            take those options that do not concern a file's format.
        columns: The series to keep, in this order; by default all.
        log: The series to take the natural log of, or True for all.
        diff: The series to difference, after any log: names, True for all, 2 for all twice, or a
            mapping from names to 0, 1 or 2. The rows that this uses up are dropped.
        fred_codes: Apply the row of transformation codes in a FRED-MD or FRED-QD file, to the
            series that ``log`` and ``diff`` do not name.
        date_column: The name of the column of dates; True to look for one; False if there is none.
        date_format: The form of the dates, in ``strftime`` codes such as ``"%d/%m/%y"``.
        dayfirst: Whether 01/02/2024 is the first of February.
        decimal: The decimal mark, ``"."`` or ``","``. The other one separates thousands.
        missing: More marks of a missing value, such as ``"-"`` or ``-999``. A mapping such as
            ``{"rating": 99}`` gives codes to single series. A list may hold several of either.
            False, alone or in the list, says that a number which looks like a code is real.
        sep: The separator: one character, ``"tab"`` or ``"space"``.
        encoding: The encoding of a text file, such as ``"cp1250"``.
        header_line: The line that holds the names, counting from 1; 0 if there is none.
        sheet: The name of the worksheet.
        member: The column that says whose each row is, in a panel; or several, which give tuples
            as keys. False says that a table which looks like a panel is none.
        start: The date of the first row of a file that has none, such as ``"1959Q3"``. Its form
            gives the step: a year, a quarter, a month or a day.
        frequency: ``"Y"``, ``"Q"`` or ``"M"``: the rows to keep, of a file that mixes them. With
            ``start``, the step, which may also be one such as ``"W"``, ``"B"`` or ``"15min"``.
        rows_as_steps: Whether each row is the step after the one before, whatever its date. No
            rows are then added for gaps, and every model takes the table in that way.

    Returns:
        A float64 table ``(time, m)``, oldest row first, with NaN for missing values. Its index
        holds periods for monthly, quarterly and yearly dates, timestamps for other dates, and
        otherwise integers. Its ``attrs`` hold what a forecast needs to return to levels.
        With ``member``, a dict of such tables by member, in the order of the file.

    Raises:
        ValueError: The file is ambiguous, damaged, too large, or not a table of numbers.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "prices.csv")
    ...     _ = path.write_text("Prices\nDatum;Brot\n01.07.1959;1,5\n01.10.1959;1,75\n")
    ...     read_table(path, diff=True)  # doctest: +NORMALIZE_WHITESPACE
            Brot
    Datum
    1959Q4  0.25
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"{option('decimal')} must be '.' or ',', not {decimal!r}.")
    if header_line is not None and header_line < 0:
        raise ValueError(f"{option('header_line')} must be 0 or more, not {header_line}.")
    if member is True:
        raise ValueError(f"{option('member')} takes the name of a column, or False.")
    missing = listed_marks(missing)
    marks = {str(mark) for mark in missing if not isinstance(mark, Mapping | bool)}
    listed = columns.split(",") if isinstance(columns, str) else columns
    chosen = clean_names(listed) if isinstance(listed, Iterable) else []
    is_file, numbers = isinstance(path, str | os.PathLike), None
    with contextlib.nullcontext() if is_file else options_spelled(for_memory):
        if is_file:
            source = Source(printable(os.fspath(path)), is_file=True)
            found, tag = _open(path, source.name, sep, encoding, sheet)
        else:
            found, tag, source = to_pandas(path, "data"), None, Source("data")
        sep = found.sep if isinstance(found, Grid) else None
        source = source._replace(unit="line") if sep else source
        layout = _lay_out(found, source, header_line, marks, chosen, may_turn=date_column is True)
        cells, source = layout.cells, layout.source
        if isinstance(found, Grid):
            cells, numbers = cells.reset_index(drop=True), cells.index
        if start is None and tag is not None:
            warn(f"The rows of {source.name} were dated from its tag <{tag}>.")
        notation = Notation(decimal, sep, marks | set(layout.marks))
        options = Options(
            columns,
            date_column,
            date_format,
            dayfirst,
            missing,
            member,
            start or tag,
            frequency,
            notation,
        )
        members = read_columns(cells, source, options, numbers, layout.empty)
        names = [f"member {key!r} of {source.name}" if member else source.name for key in members]
        settled = {
            NO_CODES: any(mark is False for mark in missing),
            ONE_MEMBER: member is False,
            ROWS_AS_STEPS: rows_as_steps,
        }
        for table in members.values():
            table.attrs |= {key: True for key, is_set in settled.items() if is_set}
        tables = without_codes(list(members.values()), source.name, missing)
        tables = on_calendar(names, tables, strict=False)
        fred = layout.codes if fred_codes and layout.codes else {}
        transforms = chosen_transforms(list(tables[0]), fred, log, diff)
        tables = [transformed(x, transforms, name) for x, name in zip(tables, names, strict=True)]
    return dict(zip(members, tables, strict=True)) if member else tables[0]


def _open(
    path: Any, name: str, sep: str | None, encoding: str | None, sheet: str | None
) -> tuple[Grid | pd.DataFrame, str | None]:
    """A file's cells, and any date that it gives its first row. Its contents decide the format."""
    raw = read_bytes(path, name)
    if raw.startswith(b"PK\x03\x04"):
        return read_workbook(raw, name, sheet), None
    if sheet is not None:
        raise ValueError(f"{name} is not a workbook, so {option('sheet')} does not apply.")
    if (frame := read_frame(raw, name)) is not None:
        return frame.set_axis(clean_names(frame), axis=1), None
    return read_text(decode(raw, name, encoding), name, sep)


def _lay_out(
    found: Grid | pd.DataFrame,
    source: Source,
    header_line: int | None,
    marks: set[str],
    chosen: Collection[str],
    *,
    may_turn: bool,
) -> Layout:
    """The table with one row a period. Columns that are ``chosen`` by name stay series."""
    if isinstance(found, pd.DataFrame):
        if found.empty:
            raise ValueError(f"{source.name} has no rows of numbers.")
        return Layout(found, source)
    line = None if header_line == 0 else line_of_dates(found, header_line)
    if may_turn and line and set(chosen).isdisjoint(found.rows([line])[line]):
        return read_across(found, source, line)
    layout = read_bare_years(found, source) if may_turn and header_line is None else None
    layout = layout or find_table(found, source, line or header_line, marks)
    may_turn = may_turn and set(chosen).isdisjoint(layout.cells)
    return unfold_years(layout, {*marks, *layout.marks}) if may_turn else layout
