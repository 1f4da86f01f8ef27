"""``read_table``: from a file to a checked table."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from .._codes import NO_CODES, without_codes
from .._columns import ONE_MEMBER, Members, read_columns, read_frame
from .._frames import to_pandas
from .._messages import for_memory, option, options_spelled
from .._source import Source, as_list, names_in
from .._transforms import chosen_transforms, transformed
from .._writing import printable
from ..time import ROWS_AS_STEPS, on_calendar
from ._files import read_bytes, read_stored_frame, read_workbook
from ._layout import find_table, telling_rows
from ._text import read_text
from ._turned import line_of_dates, read_across, read_bare_years, unfold_years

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
    if (header_line or 0) < 0:
        raise ValueError(f"{option('header_line')} must be 0 or more, not {header_line}.")
    is_file, missing = isinstance(path, str | os.PathLike), as_list(missing)
    source = Source(
        printable(os.fspath(path)) if is_file else "data",
        is_file,
        columns=columns,
        date_column=date_column,
        date_format=date_format,
        dayfirst=dayfirst,
        decimal=decimal,
        missing=missing,
        sep=sep,
        header_line=header_line,
        member=member,
        start=start,
        frequency=frequency,
    )
    settled = {
        NO_CODES: any(mark is False for mark in missing),
        ONE_MEMBER: member is False,
        ROWS_AS_STEPS: rows_as_steps,
    }
    with contextlib.nullcontext() if is_file else options_spelled(for_memory):
        if is_file:
            members = _read_file(read_bytes(path, source), source, encoding, sheet)
        else:
            members = read_frame(to_pandas(path, "data"), source)
        for table in members.values():
            table.attrs |= {key: True for key in settled if settled[key]}
        names = list(map(source.of_member, members))
        tables = without_codes(list(members.values()), source.name, missing)
        tables = on_calendar(names, tables, strict=False)
        codes = dict(source.fred_codes if fred_codes else ())
        transforms = chosen_transforms(list(tables[0]), codes, log, diff)
        tables = [transformed(x, transforms, name) for x, name in zip(tables, names, strict=True)]
    return dict(zip(members, tables, strict=True)) if member else tables[0]


def _read_file(raw: bytes, source: Source, encoding: str | None, sheet: str | None) -> Members:
    """The series in a file, whose contents decide its format."""
    if raw.startswith(b"PK\x03\x04"):
        source.sep, cells = None, read_workbook(raw, source, sheet)
    elif sheet is not None:
        raise ValueError(f"{source} is not a workbook, so {option('sheet')} does not apply.")
    elif (frame := read_stored_frame(raw, source)) is not None:
        return read_frame(to_pandas(frame, source.name), source)
    else:
        cells = read_text(raw, source, encoding)
    return read_columns(_lay_out(cells, source), source)


def _lay_out(cells: pd.DataFrame, source: Source) -> pd.DataFrame:
    """The table with one row a period. It is not turned if ``columns`` names its own columns."""

    def may_turn(names: list[str]) -> bool:
        chosen = names_in(source.columns or (), names, "columns")
        return source.date_column is True and set(chosen).isdisjoint(names)

    rows, top = telling_rows(cells, source), source.header_line
    if top != 0 and (line := line_of_dates(rows, source)):
        if may_turn(rows[line]):
            return read_across(cells, source, line)
        top = line
    table = read_bare_years(cells, source) if top is None and may_turn([]) else None
    table = find_table(cells, rows, source, top) if table is None else table
    return unfold_years(table, source) if may_turn(list(table)) else table
