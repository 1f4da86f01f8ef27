"""The wording that every check on data shares: places, names, options and the warning."""

import os
import shlex
import sys
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from types import FrameType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class DataWarning(UserWarning):
    """The data were accepted, but were rearranged or may not suit a stationary model.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", DataWarning)
    """


class DoubtWarning(DataWarning):
    """The numbers may not be what they seem. Both reading a file and fitting its table say so."""


def warn(message: str, category: type[DataWarning] = DataWarning) -> None:
    """Issue a :class:`DataWarning` that points at the first caller outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def quote(value: object) -> str:
    """A name or a cell, cut short and with its control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(values: Iterable[object], limit: int = 6) -> str:
    """The first few values, quoted, and a count of the others."""
    items = list(values)
    shown = ", ".join(map(quote, items[:limit]))
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def option(name: str, value: object = ...) -> str:
    """An option of ``read_table`` as Python and the command line spell it.

    >>> option("decimal", ",")
    "decimal=',' (--decimal ,)"
    """
    if value is ...:
        return f"{name}= (--{name})"
    word = str(value).lower() if isinstance(value, bool) else shlex.quote(str(value))
    return f"{name}={value!r} (--{name} {word})"


@dataclass(frozen=True)
class Source:
    """Where a table came from, so that a message can point into it."""

    name: str
    is_file: bool = False
    unit: str = "row"
    numbers: Sequence[int] | None = None  # each row's number in the file; else its position
    across: str = "column"  # what a series is, where the file's columns are the periods

    def row(self, position: int) -> str:
        return f"{self.unit} {position if self.numbers is None else self.numbers[position]}"

    def cell(self, position: int, column: object) -> str:
        return f"{self.name}, {self.row(position)}, {self.across} {quote(column)}"

    def remedy(self, for_files: str, in_memory: str) -> str:
        """Reading options are no help to someone who passed a DataFrame."""
        return for_files if self.is_file else in_memory
