"""``read_table``: from a file to a checked table."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from .._choices import chosen_transforms, named_columns
from .._frames import clean_names, dates_of_index, name_series, with_time, without_columns
from .._long import Rows, by_member, find_steps, take_members, times_of_index
from .._messages import Source, listing, option, warn
from .._numbers import to_numbers
from .._stacked import check_one_member
from .._transforms import transformed
from .._writing import printable
from ..time import find_time_columns, is_row_counter, time_index
from ._cells import Kind, kind_of
from ._decoding import decode
from ._delimited import split_rows
from ._files import read_bytes, read_parquet, read_workbook
from ._layout import Layout, find_table


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    log: bool | str | Sequence[str] = False,
    diff: bool | int | str | Sequence[str] | Mapping[str, int] = False,
    fred_codes: bool = True,
    date_column: str | bool = True,
    date_format: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    sep: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    sheet: str | None = None,
    member: str | Sequence[str] | bool | None = None,
) -> Any:
    """Read a CSV, TSV, xlsx or Parquet file of time series, one row a period.

    The format is detected. Where a file can be read in two ways, the error names the option
    that settles it. Series are named by a list, or by one string with commas between them.

    Args:
        path: The file. Text may be gzipped.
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
        missing: More marks of a missing value, such as ``"-"`` or ``-999``.
        sep: The separator: one character, ``"tab"`` or ``"space"``.
        encoding: The encoding of a text file, such as ``"cp1250"``.
        header_line: The line that holds the names, counting from 1; 0 if there is none.
        sheet: The name of the worksheet.
        member: The column that says whose each row is, in a panel; or several, which give tuples
            as keys. False says that a table which looks like a panel is none.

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
    ...     _ = path.write_text("Prices\\nDatum;Brot\\n01.07.1959;1,5\\n01.10.1959;1,75\\n")
    ...     read_table(path, diff=True)  # doctest: +NORMALIZE_WHITESPACE
            Brot
    Datum
    1959Q4  0.25
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"{option('decimal')} must be '.' or ',', not {decimal!r}.")
    if header_line is not None and header_line < 0:
        raise ValueError(f"{option('header_line')} must be 0 or more, not {header_line}.")
    (frame, source, codes), sep = _load(path, sep, encoding, header_line, sheet)
    fred = dict(zip(frame.columns, codes, strict=True)) if codes and fred_codes else {}
    rows: Rows = {}
    if member is True:
        raise ValueError(f"{option('member')} takes the name of a column, or False.")
    if member:
        frame, rows = take_members(frame, member, source)
    names = list(frame.columns)

    index, found = None, []
    if date_column is True:
        index = (times_of_index if rows else dates_of_index)(frame.index, source)
        if index is None:
            found = find_time_columns(frame, source) or (find_steps(frame, rows) if rows else [])
    elif date_column is not False:
        if frame.index.name == date_column:
            frame = frame.reset_index(allow_duplicates=True)
            names = list(frame.columns)
        found = [names.index(name) for name in named_columns(date_column, names, "date_column")]
    if found:
        dates = time_index(frame.iloc[:, found], source, dayfirst=dayfirst, date_format=date_format)
        index = dates.rename(names[found[0]] or None)
        if 0 not in found and is_row_counter(names[0], frame.iloc[:, 0]):
            found.append(0)
        frame = without_columns(frame, found, source)
    elif index is None and date_format is not None:
        raise ValueError(f"{option('date_format')} needs the dates' {option('date_column')}.")

    if member is None:
        check_one_member(frame, index, source)
    marks = set(map(str, [missing] if isinstance(missing, str | int | float) else missing))
    if columns is None:
        frame = _without_notes(frame, source, marks, dated=index is not None)
    else:
        frame = _select(frame, columns, [names[at] for at in found])
    frame = name_series(frame, source)
    values = to_numbers(frame, source, decimal=decimal, sep=sep, missing=marks)
    table = pd.DataFrame(values, columns=frame.columns)
    transforms = chosen_transforms(list(table), fred, log, diff)
    if rows:
        return {
            key: transformed(own, transforms, f"member {key!r} of {source.name}")
            for key, own in by_member(table, index, rows, source).items()
        }
    if index is not None:
        table = with_time(table, index, source)
    table.attrs = frame.attrs
    return transformed(table, transforms, source.name)


def _load(
    path: str | os.PathLike[str],
    sep: str | None,
    encoding: str | None,
    header_line: int | None,
    sheet: str | None,
) -> tuple[Layout, str | None]:
    """The table's cells and their separator. The contents decide the format, not the suffix."""
    name = printable(os.fspath(path))
    raw = read_bytes(path, name)
    if raw.startswith(b"PK\x03\x04"):
        rows = read_workbook(raw, name, sheet)
        return find_table(rows, Source(name, is_file=True), None, header_line), None
    if sheet is not None:
        raise ValueError(f"{name} is not a workbook, so {option('sheet')} does not apply.")
    if raw.startswith(b"PAR1") and b"\0" in raw:
        frame = read_parquet(raw, name)
        if frame.empty:
            raise ValueError(f"{name} has no rows of numbers.")
        source = Source(name, is_file=True, numbers=range(1, len(frame) + 1))
        return Layout(frame.set_axis(clean_names(frame), axis=1), source, None), None
    rows, sep = split_rows(decode(raw, name, encoding), name, sep)
    return find_table(rows, Source(name, is_file=True, unit="line"), sep, header_line), sep


def _select(frame: pd.DataFrame, columns: str | Sequence[str], dates: list[str]) -> pd.DataFrame:
    """The chosen series. Naming the dates among them does no harm."""
    names = [name or f"y{at}" for at, name in enumerate(frame.columns, start=1)]
    chosen = [name for name in named_columns(columns, names + dates, "columns") if name in names]
    if not chosen:
        raise ValueError(f"{option('columns')} names no series.")
    return frame.set_axis(names, axis=1).loc[:, chosen]


def _without_notes(
    frame: pd.DataFrame, source: Source, marks: set[str], *, dated: bool
) -> pd.DataFrame:
    """Leave out columns of words. What may be garbled numbers or dates stays, to be refused."""
    suspect = re.compile(r"^\W*\d" if dated else r"\d")

    def holds_notes(cells: pd.Series) -> bool:
        words = False
        for cell in cells:
            kind = Kind.MISSING if cell is None or str(cell).strip() in marks else kind_of(cell)
            if kind is Kind.NUMBER or (suspect.search(str(cell)) and kind is not Kind.MISSING):
                return False
            words |= kind is Kind.WORD
        return words

    notes = [holds_notes(cells) for _, cells in frame.items()]
    if all(notes) or not any(notes):
        return frame
    warn(f"{source.name}: columns of text left out: {listing(frame.columns[notes])}.")
    return frame.loc[:, [not is_note for is_note in notes]]
