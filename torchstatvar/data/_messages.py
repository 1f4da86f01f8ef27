"""The wording that every check on data shares: names, options and the warning."""

import contextlib
import json
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from types import FrameType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

# From the name of an option and its value, or ``...`` for the user's choice, to what to type.
Spelling = Callable[[str, object], str]
_SPELLING: ContextVar[Spelling] = ContextVar("spelling")


class DataWarning(UserWarning):
    """The data were accepted, but were rearranged or may not suit a stationary model.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", DataWarning)
    """


def warn(message: str) -> None:
    """Issue a :class:`DataWarning` that points at the first caller outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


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

    Each message that calls this has a case in ``tests/advice``.

    >>> option("decimal", ",")
    "decimal=',' (--decimal ,)"
    """
    if spelling := _SPELLING.get(None):
        return spelling(name, value)
    return f"{as_keyword(name, value)} ({as_flag(name, value)})"


@contextlib.contextmanager
def options_spelled(spelling: Spelling) -> Iterator[None]:
    """Make :func:`option` right for a file that takes its options in another way."""
    token = _SPELLING.set(spelling)
    try:
        yield
    finally:
        _SPELLING.reset(token)


def for_memory(name: str, value: object) -> str:
    """An option for a table in memory, with the functions that take it."""
    takers = "fit, backtest or read_table" if name in ("member", "rows_as_steps") else "read_table"
    return f"{as_keyword(name, value)} (to {takers})"


def as_keyword(name: str, value: object) -> str:
    """An option as it is typed in Python."""
    return f"{name}=" if value is ... else f"{name}={value!r}"


def as_flag(name: str, value: object) -> str:
    """An option as it is typed in a shell.

    >>> print(as_flag("missing", ["x", -999]), as_flag("missing", -1e30))
    --missing '["x", -999]' --missing=-1e+30
    """
    if value is ...:
        return f"--{name}"
    word = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    is_like_a_flag = word.startswith("-") and not re.fullmatch(r"-(\d*\.?\d+)?", word)
    return f"--{name}{'=' if is_like_a_flag else ' '}{shlex.quote(word)}"


def with_option(given: Mapping[str, object], name: str, value: object) -> dict[str, object]:
    """A mapping of options with one more, since a second mapping would replace the first."""
    return {**given, name: "..." if value is ... else value}


def label(value: object) -> str:
    """A row's label as people write it: a date without its midnight."""
    return str(value).removesuffix(" 00:00:00")
