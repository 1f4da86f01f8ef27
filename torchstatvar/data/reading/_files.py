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

from .. import _limits
from .._messages import listing, option, quote
from .._numbers import looks_like_number
from ._cells import Grid


def read_bytes(path: str | os.PathLike[str], name: str) -> bytes:
    """The contents of a file or a pipe, unpacked if it is gzipped."""
    with open(os.path.expanduser(path), "rb") as file:
        _limits.check_bytes(os.fstat(file.fileno()).st_size, name)
        raw = _read_at_most(file)
    _limits.check_bytes(len(raw), name)
    if raw.startswith(b"\x1f\x8b"):
        with _damage(name, "gzip"), gzip.open(io.BytesIO(raw)) as packed:
            raw = _read_at_most(packed)
        _limits.check_bytes(len(raw), f"{name}, unpacked,")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{name} is an old .xls workbook, or has a password. Save it as plain xlsx or CSV."
        )
    return raw


def read_parquet(raw: bytes, name: str) -> pd.DataFrame:
    """The frame in a Parquet file."""
    with _damage(name, "Parquet"):
        about = pyarrow.parquet.read_metadata(io.BytesIO(raw))
        size = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
    _limits.check_shape(about.num_rows, about.num_columns, name)
    _limits.check_bytes(size, name, unpacked=True)
    with _damage(name, "Parquet"):
        return pd.read_parquet(io.BytesIO(raw))


def is_stata(raw: bytes) -> bool:
    """Whether a file starts with Stata's tag, or with an older version, byte order and type."""
    return raw.startswith(b"<stata_dta>") or bool(re.match(rb"[\x66-\x73][\x01\x02]\x01", raw))


def read_stata(raw: bytes, name: str) -> pd.DataFrame:
    """The frame in a Stata file. A value with a label stays a number."""
    with _damage(name, "Stata"):
        frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    _limits.check_shape(len(frame), frame.shape[1], name)
    return frame


def read_workbook(raw: bytes, name: str, sheet: str | None) -> Grid:
    """The cells of ``sheet``, or of the one visible sheet that holds a table."""
    with _damage(name, "xlsx"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise ValueError(
            f"{name} is an archive but not an xlsx file. Unpack it, or save it as CSV."
        )
    _limits.check_bytes(sum(member.file_size for member in members), name, unpacked=True)
    with _workbook(raw, name, formulas=False) as book:
        title = _choose_sheet(book, name, sheet)
        rows = list(_rows(book[title], name))
    if any(None in row for row in rows):
        # A formula written by a program has no result until a spreadsheet has opened the file.
        # An empty result of IF(..., "") is saved, but reads like none at all.
        with _workbook(raw, name, formulas=True) as book:
            for line, formulas in enumerate(_rows(book[title], name)):
                for at, formula in enumerate(formulas):
                    if formula and rows[line][at] is None and '""' not in str(formula):
                        raise ValueError(
                            f"{name}, row {line + 1}, column {at + 1}: the formula "
                            f"{quote(formula)} has no saved result. Open the file in a "
                            "spreadsheet and save it again."
                        )
    cells = pd.DataFrame(rows or [()], range(1, max(len(rows), 1) + 1), dtype=object)
    cells = cells.reindex(columns=range(max(cells.shape[1], 1))).astype(object)
    return Grid(cells.where(cells.notna(), ""), pd.Series(cells.shape[1], cells.index))


def _read_at_most(file: io.BufferedIOBase) -> bytes:
    """In pieces, since one read of the limit would take that much memory for any file."""
    buffer = io.BytesIO()
    while buffer.tell() <= _limits.MAX_FILE_BYTES and (piece := file.read(2**20)):
        buffer.write(piece)
    return buffer.getvalue()


@contextlib.contextmanager
def _damage(name: str, form: str) -> Iterator[None]:
    """Parsers of damaged files raise errors of every type."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{name} is a damaged {form} file: {quote(error)}.") from error


@contextlib.contextmanager
def _workbook(raw: bytes, name: str, *, formulas: bool) -> Iterator[Any]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        with _damage(name, "xlsx"):
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=not formulas)
        with contextlib.closing(book):
            yield book


def _rows(sheet: Any, name: str) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs declare a wrong size
    values, width = sheet.iter_rows(values_only=True), 0
    for count in itertools.count(1):
        with _damage(name, "xlsx"):
            if (row := next(values, None)) is None:
                return
        _limits.check_shape(count, width := max(width, len(row)), name)
        yield row


def _choose_sheet(book: Any, name: str, wanted: str | None) -> str:
    titles = [sheet.title for sheet in book.worksheets]
    if wanted is not None:
        if wanted not in titles:
            raise ValueError(f"{name} has no sheet {quote(wanted)}. It has {listing(titles)}.")
        return wanted

    def holds_a_table(sheet: Any) -> bool:
        rows = itertools.islice(_rows(sheet, name), 200)
        return sum(any(looks_like_number(str(cell)) for cell in row) for row in rows) >= 3

    shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if not shown:
        raise ValueError(f"{name} has no visible worksheet.")
    tables = [sheet.title for sheet in shown if holds_a_table(sheet)]
    if len(tables) > 1:
        raise ValueError(
            f"{name} has tables on the sheets {listing(tables)}. "
            f"Choose one, as in {option('sheet', tables[0])}."
        )
    return str(tables[0] if tables else shown[0].title)
