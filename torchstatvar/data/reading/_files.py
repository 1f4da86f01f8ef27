"""Opening a file within the limits, and the formats that are not text: xlsx, Parquet and Stata."""

import contextlib
import gzip
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow.parquet

from .._limits import MAX_FILE_BYTES, MAX_UNPACKED_BYTES, TooLarge, check_bytes, check_shape
from .._messages import listing, option, quote
from .._numbers import looks_like_number
from ._cells import Grid

# Stata's tag; or an older version, byte order and type.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")


def read_bytes(path: str | os.PathLike[str], name: str) -> bytes:
    """The contents of a file or a pipe, unpacked if it is gzipped."""
    with open(os.path.expanduser(path), "rb") as file:
        check_bytes(size := os.fstat(file.fileno()).st_size, MAX_FILE_BYTES, name)
        raw = file.read() if size else _read_stream(file, name)
    if raw.startswith(b"\x1f\x8b"):
        with _damage(name, "gzip"), gzip.open(io.BytesIO(raw)) as packed:
            raw = _read_stream(packed, f"{name}, unpacked,")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{name} is an old .xls workbook, or has a password. Save it as plain xlsx or CSV."
        )
    return raw


def read_frame(raw: bytes, name: str) -> pd.DataFrame | None:
    """The frame in a Stata or Parquet file, or None for another format.

    In a Stata file, a value with a label stays a number.
    """
    if _STATA.match(raw):
        with _damage(name, "Stata"):
            frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
        check_shape(len(frame), frame.shape[1], name)
        return frame
    if raw.startswith(b"PAR1") and b"\0" in raw:
        with _damage(name, "Parquet"):
            about = pyarrow.parquet.read_metadata(io.BytesIO(raw))
            size = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
            check_shape(about.num_rows, about.num_columns, name)
            check_bytes(size, MAX_UNPACKED_BYTES, f"{name}, unpacked,")
            return pd.read_parquet(io.BytesIO(raw))
    return None


def read_workbook(raw: bytes, name: str, sheet: str | None) -> Grid:
    """The cells of ``sheet``, or of the one visible sheet that holds a table."""
    with _damage(name, "xlsx"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise ValueError(
            f"{name} is an archive but not an xlsx file. Unpack it, or save it as CSV."
        )
    check_bytes(sum(x.file_size for x in members), MAX_UNPACKED_BYTES, f"{name}, unpacked,")
    with _workbook(raw, name, data_only=True) as book:
        titles = book.sheetnames
        shown = [x for x in book.worksheets if x.sheet_state == "visible"]
        tables = [x.title for x in shown if _holds_a_table(x, name)] or [shown[0].title]
    if sheet not in (None, *titles):
        raise ValueError(f"{name} has no sheet {quote(sheet)}. It has {listing(titles)}.")
    if sheet is None and len(tables) > 1:
        raise ValueError(
            f"{name} has tables on the sheets {listing(tables)}. "
            f"Choose one, as in {option('sheet', tables[0])}."
        )
    cells = _cells(raw, name, sheet or tables[0], data_only=True)
    if cells.isna().any(axis=None):
        # A formula written by a program has no result until a spreadsheet has opened the file.
        # An empty result of IF(..., "") is saved, but reads like none at all.
        formulas = _cells(raw, name, sheet or tables[0], data_only=False)[cells.isna()]
        for (row, at), formula in formulas.stack(future_stack=True).dropna().items():
            if formula and '""' not in str(formula):
                raise ValueError(
                    f"{name}, row {row}, column {at + 1}: the formula {quote(formula)} has no "
                    "saved result. Open the file in a spreadsheet and save it again."
                )
    return Grid(cells.where(cells.notna(), ""), pd.Series(cells.shape[1], cells.index))


def _read_stream(file: io.BufferedIOBase, name: str) -> bytes:
    """Bytes of unknown number, in pieces: one read of the limit would take that much memory."""
    buffer = io.BytesIO()
    while buffer.write(file.read(2**20)):
        check_bytes(buffer.tell(), MAX_FILE_BYTES, name)
    return buffer.getvalue()


@contextlib.contextmanager
def _damage(name: str, form: str) -> Iterator[None]:
    """Parsers of damaged files raise errors of every type."""
    try:
        yield
    except (MemoryError, TooLarge):
        raise
    except Exception as error:
        raise ValueError(f"{name} is a damaged {form} file: {quote(error)}.") from error


@contextlib.contextmanager
def _workbook(raw: bytes, name: str, *, data_only: bool) -> Iterator[Any]:
    """The workbook with the results of its formulas if ``data_only``, and else with their text."""
    import openpyxl

    with warnings.catch_warnings(), _damage(name, "xlsx"):
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        yield openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=data_only)


def _cells(raw: bytes, name: str, title: str, *, data_only: bool) -> pd.DataFrame:
    """The sheet of that ``title``, with its rows numbered from 1."""
    with _workbook(raw, name, data_only=data_only) as book:
        columns = list(itertools.zip_longest(*_rows(book[title], name))) or [(None,)]
    return pd.DataFrame(columns, dtype=object).T.rename(lambda at: at + 1)


def _rows(sheet: Any, name: str) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs declare a wrong size
    width = 0
    for count, row in enumerate(sheet.values, start=1):
        check_shape(count, width := max(width, len(row)), name)
        yield row


def _holds_a_table(sheet: Any, name: str) -> bool:
    rows = itertools.islice(_rows(sheet, name), 200)
    return sum(any(looks_like_number(str(cell)) for cell in row) for row in rows) >= 3
