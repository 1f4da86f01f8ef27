"""A file's cells before anything is known about them, and what each one looks like."""

import enum
import functools
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from .._messages import Source
from .._numbers import MISSING, looks_like_number
from ..time import looks_like_date

LONGEST_PREAMBLE = 100
Rows = dict[int, list[str]]  # some rows as text without padding, by their lines in the file


class Grid(NamedTuple):
    """All the cells of a text file or a worksheet.

    Attributes:
        cells: one row for each line, which the index numbers from 1, filled out with "".
        widths: how many cells each line had by itself.
        sep: the separator of a text file.
        has_quoted_firsts: whether its lines start with a quotation mark, as R's row names do.
    """

    cells: pd.DataFrame
    widths: pd.Series
    sep: str | None = None
    has_quoted_firsts: bool = False

    def rows(self, lines: Sequence[int] | pd.Index) -> Rows:
        """The rows on those ``lines``."""
        chosen = zip(lines, self.cells.loc[lines].to_numpy(object), self.widths[lines], strict=True)
        return {line: [str(x).strip() for x in row[:width]] for line, row, width in chosen}


class Layout(NamedTuple):
    """The cells of the table under their names, and what else the file says of them.

    Attributes:
        cells: with the index that ``source`` calls their rows by.
        source: the file.
        codes: FRED's code of each column's transformation, by name.
        marks: of a missing value.
        empty: the lines of those rows that have nothing in any cell.
    """

    cells: pd.DataFrame
    source: Source
    codes: dict[str, str] | None = None
    marks: Sequence[str] = ()
    empty: Sequence[int] = ()


class Kind(enum.Enum):
    """What a cell looks like."""

    BLANK = enum.auto()
    MISSING = enum.auto()
    NUMBER = enum.auto()
    DATE = enum.auto()
    WORD = enum.auto()


VALUES = (Kind.NUMBER, Kind.DATE)


@functools.lru_cache(2**14)
def kind_of(text: str) -> Kind:
    """What a cell without padding looks like."""
    if text.lower() in MISSING:
        return Kind.MISSING if text else Kind.BLANK
    if looks_like_number(text):
        return Kind.NUMBER
    return Kind.DATE if looks_like_date(text) else Kind.WORD
