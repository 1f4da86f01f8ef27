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
from .._numbers import as_number
from .._source import Source

# Stata's tag; or an older version, byte order and type.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")


def read_bytes(path: Any, source: Source) -> bytes:
    """The contents of a file or a pipe, unpacked if it is gzipped."""
    with open(os.path.expanduser(path), "rb") as file:
        check_bytes(size := os.fstat(file.fileno()).st_size, MAX_FILE_BYTES, source)
        raw = file.read(size or MAX_FILE_BYTES + 1)  # a pipe does not know its size
    if raw.startswith(b"\x1f\x8b"):
        with _damage(source, "gzip"):
            raw = gzip.open(io.BytesIO(raw)).read(MAX_FILE_BYTES + 1)  # noqa: SIM115
    check_bytes(len(raw), MAX_FILE_BYTES, f"{source}, unpacked,")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{source} is an old .xls workbook, or has a password. Save it as plain xlsx or CSV."
        )
    return raw


def read_stored_frame(raw: bytes, source: Source) -> pd.DataFrame | None:
    """The frame in a Stata or Parquet file, or None for another format.

    In a Stata file, a value with a label stays a number.
    """
    file = io.BytesIO(raw)
    if _STATA.match(raw):
        with _damage(source, "Stata"):
            frame = pd.read_stata(file, convert_categoricals=False)
        check_shape(len(frame), frame.shape[1], source)
        return frame
    if raw.startswith(b"PAR1") and b"\0" in raw:
        with _damage(source, "Parquet"):
            about = pyarrow.parquet.read_metadata(file)
            size = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
            check_shape(about.num_rows, about.num_columns, source)
            check_bytes(size, MAX_UNPACKED_BYTES, f"{source}, unpacked,")
            return pd.read_parquet(file)
    return None


def read_workbook(raw: bytes, source: Source, sheet: str | None) -> pd.DataFrame:
    """The cells of ``sheet``, or of the one visible sheet that holds a table, by row from 1."""
    import openpyxl

    with _damage(source, "xlsx"):
        members = zipfile.ZipFile(file := io.BytesIO(raw)).infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise ValueError(
            f"{source} is an archive but not an xlsx file. Unpack it, or save it as CSV."
        )
    check_bytes(sum(x.file_size for x in members), MAX_UNPACKED_BYTES, f"{source}, unpacked,")
    with _damage(source, "xlsx"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        shown = [x for x in book.worksheets if x.sheet_state == "visible"]
        tables = [x.title for x in shown if _holds_a_table(x, source)] or [shown[0].title]
    if sheet not in (None, *book.sheetnames):
        raise ValueError(f"{source} has no sheet {quote(sheet)}, only {listing(book.sheetnames)}.")
    if sheet is None and len(tables) > 1:
        raise ValueError(
            f"{source} has tables on the sheets {listing(tables)}. "
            f"Choose one, as in {option('sheet', tables[0])}."
        )
    with _damage(source, "xlsx"):
        cells = written = _cells(book[title := sheet or tables[0]], source)
        if cells.isna().any(axis=None):
            written = _cells(openpyxl.load_workbook(file, read_only=True)[title], source)
    # A formula written by a program has no result until a spreadsheet has opened the file.
    # An empty result of IF(..., "") is saved, but reads like none at all.
    for (row, at), formula in written[cells.isna()].stack(future_stack=True).dropna().items():
        if formula and '""' not in str(formula):
            raise ValueError(
                f"{source}, row {row}, column {at + 1}: the formula {quote(formula)} has no "
                "saved result. Open the file in a spreadsheet and save it again."
            )
    return cells.where(cells.notna(), "")


@contextlib.contextmanager
def _damage(source: Source, form: str) -> Iterator[None]:
    """Parsers of damaged files raise errors of every type."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
            yield
    except (MemoryError, TooLarge):
        raise
    except Exception as error:
        raise ValueError(f"{source} is a damaged {form} file: {quote(error)}.") from error


def _cells(sheet: Any, source: Source, most_rows: int | None = None) -> pd.DataFrame:
    """The values of a worksheet, by row from 1, with NaN or None in its empty cells."""
    sheet.reset_dimensions()  # some programs declare a wrong size
    rows, width = [], 1
    for row in itertools.islice(sheet.values, most_rows):
        rows.append(dict(enumerate(row)))
        check_shape(len(rows), width := max(width, len(row)), source)
    return pd.DataFrame(rows, range(1, len(rows) + 1), range(width), object)


def _holds_a_table(sheet: Any, source: Source) -> bool:
    """Whether three of the first rows of a worksheet have a number."""
    return sum(any(map(as_number, map(str, x))) for x in _cells(sheet, source, 200).values) >= 3
