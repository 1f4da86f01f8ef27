"""A file's rows before anything is known about them, and what each cell looks like."""

import datetime
import enum
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from .._messages import Source, quote, warn
from .._numbers import MISSING, looks_like_number
from ..time import looks_like_date

LONGEST_PREAMBLE = 100
TOTAL = re.compile(r"\s*(grand )?(totals?|sum|summe|mean|average):?\s*", re.IGNORECASE)
# Letters that mark a value as provisional, estimated and so on. k, m and bn would be its unit.
_FLAGGED = re.compile(r"(.*[\d:])\s+(?!bn$)[bcdefinprsuz]{1,3}")


class Row(NamedTuple):
    """The cells of one row, and its line in the file (from 1)."""

    line: int
    cells: list[Any]


class Layout(NamedTuple):
    """The cells of the table under their names, and what else the file says of them."""

    frame: pd.DataFrame
    source: Source
    codes: list[object] | None = None  # FRED's, of each column's transformation
    sep: str | None = None
    marks: Sequence[str] = ()  # of a missing value
    start: str | None = None  # the date of the first row


class Kind(enum.Enum):
    BLANK = enum.auto()
    MISSING = enum.auto()
    NUMBER = enum.auto()
    DATE = enum.auto()
    WORD = enum.auto()


def is_blank(cell: object) -> bool:
    """Whether a cell holds nothing but padding."""
    return isinstance(cell, str) and not cell.strip()


def kind_of(cell: object) -> Kind:
    """What a cell of a text file or a worksheet looks like."""
    if isinstance(cell, int | float):
        return Kind.NUMBER if cell == cell else Kind.MISSING
    if isinstance(cell, datetime.date):
        return Kind.DATE
    text = str(cell).strip()
    if text.lower() in MISSING:
        return Kind.MISSING if text else Kind.BLANK
    if looks_like_number(text) or text.lower().lstrip("+-") in ("inf", "true", "false"):
        return Kind.NUMBER
    return Kind.DATE if looks_like_date(text) else Kind.WORD


def without_flag(cell: object) -> object:
    """``cell`` without the letters that follow its value, as in "1.7 p"."""
    found = _FLAGGED.fullmatch(cell.strip()) if isinstance(cell, str) else None
    return found[1] if found else cell


def warn_of_notes(notes: list[Row], source: Source) -> None:
    """Announce the rows that were left out, if there are any."""
    if notes:
        line, cells = min(notes, key=lambda row: row.line)
        warn(
            f"{source.name}: {len(notes)} row(s) of notes or totals left out, the first at "
            f"{source.unit} {line}: {quote(' '.join(map(str, cells)).strip())}."
        )
