"""A file's rows before anything is known about them, and what each cell looks like."""

import datetime
import enum
from typing import Any, NamedTuple

from .._numbers import MISSING, looks_like_number
from ..time import looks_like_date


class Row(NamedTuple):
    """The cells of one row, and its line in the file (from 1)."""

    line: int
    cells: list[Any]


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
