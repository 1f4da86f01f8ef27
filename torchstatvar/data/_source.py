"""Where a table comes from and how it is written, and the names by which options find columns."""

import difflib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ._messages import listing, option, quote


class NoSuchColumn(ValueError):
    """An option names a column that the table lacks."""


@dataclass
class Source:
    """What is known of a table beside its cells. In a message it stands for the table's name.

    It begins with the options of ``read_table``, under their own names. Each step of reading adds
    what it learns from the file, such as the separator.

    Attributes:
        stem: unnamed series are called by this and their position.
        unit: what the numbers of the rows count.
        across: what a message calls a series.
        is_quoted: whether lines start with a quotation mark, as R's row names do.
        blank_lines: those of a text file that have no character at all.
        empty_rows: the numbers of the rows that were left out for having nothing in any cell.
        fred_codes: pairs of a column's name and the code of its transformation.
    """

    name: str
    is_file: bool = False
    columns: Any = None
    date_column: str | bool = True
    date_format: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    missing: Sequence[Any] = ()
    sep: str | None = None
    header_line: int | None = None
    member: Any = False
    start: Any = None
    frequency: str | None = None
    stem: str = "y"
    unit: str = "row"
    across: str = "column"
    is_quoted: bool = False
    blank_lines: Collection[int] = ()
    empty_rows: Sequence[int] = ()
    fred_codes: Sequence[Any] = ()

    def __str__(self) -> str:
        return self.name

    @property
    def marks(self) -> list[str]:
        """The user's own marks of a missing value in any series, as text."""
        return [str(mark) for mark in self.missing if not isinstance(mark, Mapping | bool)]

    def of_member(self, key: object) -> str:
        """What a message calls the rows of one member, or of the whole table if it is no panel."""
        return f"member {key!r} of {self}" if self.member else self.name

    def bad_cell(self, cells: pd.Series, row: int, fault: str, subject: str = "") -> ValueError:
        """The error for one of a column's ``cells``: its place, its text and then its ``fault``.

        A ``subject`` stands in for the text.
        """
        return ValueError(
            f"{self}, {self.unit} {row}, {self.across} {quote(cells.name)}: "
            f"{subject or quote(cells[row])} {fault}"
        )


def clean_name(name: object) -> str:
    """A column's name as text on one line, without padding; empty if it has none."""
    if isinstance(name, tuple):
        name = " ".join(map(clean_name, name))
    text = "" if name is None else str(name)
    return " ".join(text.replace("\ufeff", "").replace("\u200b", "").split())


def stand_ins(names: Iterable[str], stem: str = "y") -> list[str]:
    """``names``, with y1, y2, ... by position for those that are empty."""
    return [name or f"{stem}{at}" for at, name in enumerate(names, start=1)]


def named_columns(given: Any, available: Collection[str], what: str) -> list[str]:
    """The columns that the option ``what`` names: one, a list, or several joined by commas.

    >>> named_columns("cpi, gdp", ["gdp", "cpi"], "columns")
    ['cpi', 'gdp']
    """
    names = names_in(given, available, what)
    by_lower = {name.lower(): name for name in available}
    for name in names:
        if name not in available:
            close = difflib.get_close_matches(name.lower(), by_lower, n=1)
            hint = (
                f"Did you mean {quote(by_lower[close[0]])}?"
                if close
                else f"There are {listing(available, 10)}."
            )
            raise NoSuchColumn(f"{option(what)} names {quote(name)}, which is not a column. {hint}")
    return names


def names_in(given: Any, available: Collection[str], what: str) -> list[str]:
    """The names in the option ``what``. A comma parts them, unless it is in a column's name."""
    if not isinstance(given, Iterable):
        raise ValueError(f"{option(what)} takes names of columns, not {given!r}.")
    if isinstance(given, str):
        given = [given] if clean_name(given) in available else given.split(",")
    return list(map(clean_name, given))


def as_list(marks: Any) -> list[Any]:
    """The option ``missing`` as a list, of marks and of mappings from series to their own codes."""
    is_one = isinstance(marks, str | Mapping) or not isinstance(marks, Iterable)
    return [marks] if is_one else list(marks)
