"""The options of ``read_table`` as flags, for every command that reads a table."""

import os
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

if TYPE_CHECKING:
    import pandas as pd

# Text comes before bool in these types, or the column NO (Norway) would be read as false.
_NAMES = list[str | int] | str
_OPTIONS: dict[str, dict[str, Any]] = {
    "columns": {
        "type": _NAMES | None,
        "metavar": "A,B",
        "help": "Series to keep, in this order; all if not given.",
    },
    "log": {
        "type": _NAMES | bool,
        "default": False,
        "nargs": "?",
        "const": True,
        "metavar": "A,B",
        "help": "Series to take the log of; all if no names follow.",
    },
    "diff": {
        "type": dict[str, int] | _NAMES | bool | int,
        "default": False,
        "nargs": "?",
        "const": True,
        "metavar": "A,B",
        "help": "Series to difference, after any log; all if no names follow. "
        "2 differences all twice, and '{A: 1, B: 2}' gives each its own order.",
    },
    "fred_codes": {
        "type": bool,
        "default": True,
        "help": "Apply the transformation codes of a FRED-MD or FRED-QD file.",
    },
    "date_column": {
        "type": str | bool,
        "default": True,
        "metavar": "NAME",
        "help": "Column of dates; true to look for one, false if there is none.",
    },
    "date_format": {
        "type": str | None,
        "metavar": "FORMAT",
        "help": "Form of the dates in strftime codes, where it is not detected.",
    },
    "dayfirst": {
        "type": bool | None,
        "nargs": "?",
        "const": True,
        "help": "Whether 01/02/2024 is the first of February.",
    },
    "decimal": {"type": str | None, "metavar": "MARK", "help": "Decimal mark: '.' or ','."},
    "missing": {
        "type": list[str | float] | str | float | None,
        "metavar": "MARK",
        "help": "Another mark of a missing value, such as -999, or a list: '[-999, x]'.",
    },
    "sep": {
        "type": str | None,
        "metavar": "CHAR",
        "help": "Separator: one character, 'tab' or 'space'.",
    },
    "encoding": {"type": str | None, "help": "Encoding of a text file, such as cp1250."},
    "header_line": {
        "type": int | None,
        "metavar": "N",
        "help": "Line that holds the names, counting from 1; 0 if there is none.",
    },
    "sheet": {"type": str | int | None, "metavar": "NAME", "help": "Worksheet of an xlsx file."},
    "member": {
        "type": _NAMES | bool | None,
        "metavar": "NAME",
        "help": "Column that says whose each row is, in a panel; false if the table is none. "
        "Beside a saved panel, the key of one member.",
    },
    "start": {
        "type": str | int | None,
        "metavar": "DATE",
        "help": "Date of the first row of a table that has none, such as 1959Q3 or 1959-07.",
    },
    "frequency": {
        "type": str | None,
        "metavar": "STEP",
        "help": "Y, Q or M: the rows to keep of a file that mixes them. With --start, the step.",
    },
}
_WORDS = {"true": True, "false": False}


def add_table_options(parser: ArgumentParser) -> None:
    """Add a flag for each option of ``read_table``, under the same name."""
    group = parser.add_argument_group("Reading the table")
    for name, settings in _OPTIONS.items():
        group.add_argument(f"--{name}", **settings)


def table_from_args(path: str | os.PathLike[str], args: Namespace) -> "pd.DataFrame":
    """Read ``path`` with the flags that :func:`add_table_options` added."""
    from ..data import read_table  # here, so that --help does not wait for pandas

    options = {name: value for name in _OPTIONS if (value := getattr(args, name)) is not None}
    for name in ("log", "diff", "date_column", "member"):
        if isinstance(word := options.get(name), str):
            options[name] = _WORDS.get(word.lower(), word)
    if isinstance(order := options.get("diff"), str) and len(order) == 1 and order.isdigit():
        options["diff"] = int(order)
    if "sheet" in options:
        options["sheet"] = str(options["sheet"])
    return read_table(path, **options)
