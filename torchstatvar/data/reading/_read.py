"""``read_table``: from a file to a checked table."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._choices import chosen_transforms
from .._codes import blank_own_codes, listed_marks, warn_of_codes
from .._frames import clean_names, name_series, with_time
from .._long import by_member
from .._messages import option, warn
from .._numbers import to_numbers
from .._stacked import check_one_member
from .._transforms import transformed
from ..time import check_frequency
from ._columns import select, without_notes
from ._dating import find_dates, with_start
from ._load import Hints, load
from ._spread import spread

Mark = str | float | Mapping[str, float | Sequence[float]]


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
    missing: Mark | Sequence[Mark] = (),
    sep: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    sheet: str | None = None,
    member: str | Sequence[str] | bool | None = None,
    start: str | int | pd.Period | pd.Timestamp | None = None,
    frequency: str | None = None,
) -> Any:
    r"""Read a CSV, TSV, xlsx, Parquet or Stata file of time series.

    Format and layout are detected. Where a file can be read in two ways, the error names the option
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
        missing: More marks of a missing value, such as ``"-"`` or ``-999``. A mapping such as
            ``{"rating": 99}`` gives codes to single series. A list may hold several of either.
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
    marks = {str(mark) for mark in missing if not isinstance(mark, Mapping)}
    listed = columns.split(",") if isinstance(columns, str) else columns
    chosen = clean_names(listed) if isinstance(listed, Iterable) else []
    as_text = bool(member) or date_format is not None or decimal == ","
    layout = load(
        path, Hints(sep, encoding, header_line, sheet, marks, chosen, date_column is True, as_text)
    )
    marks |= set(layout.marks)
    fred = dict(zip(layout.frame, layout.codes, strict=True)) if layout.codes and fred_codes else {}

    def numbers(cells: pd.DataFrame) -> np.ndarray:
        return to_numbers(cells, dated.source, decimal=decimal, sep=layout.sep, missing=marks)

    dated, dates = find_dates(layout, member or None, date_column, date_format, dayfirst, frequency)
    has_chosen_rows = len(dated.frame) < len(layout.frame)
    dated = spread(dated, numbers)
    if member is None:
        check_one_member(dated.frame, dated.times, dated.source)
    if start is None and layout.start is not None and dated.times is None:
        warn(f"The rows of {dated.source.name} were dated from its tag <{layout.start}>.")
        start = layout.start
    if start is not None:
        dated = with_start(dated, start, frequency)
    elif frequency is not None and not has_chosen_rows:
        check_frequency(dated.times, frequency, dated.source)
    frame, index, rows, source = dated
    if columns is None:
        frame = without_notes(frame, source, marks, dated=index is not None)
    else:
        frame = select(frame, columns, dates)
    frame = name_series(frame, source)
    values = numbers(frame)
    blank_own_codes(values, list(frame), missing)
    warn_of_codes(values, list(frame), source, missing)
    table = pd.DataFrame(values, columns=frame.columns, copy=False)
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
