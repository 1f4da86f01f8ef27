"""The options of ``read_table`` as flags, for every command that reads a table."""

import os
from typing import Any

from jsonargparse import ArgumentParser, Namespace

# Text comes before bool in these types, or the column NO (Norway) would be read as false. Where
# None is left out, it is because YAML would take a value such as #VALUE! for a comment.
_NAMES = list[str | int] | str
_MARK = dict[str, float | list[float]] | str | bool | float
_SIDE_OPTIONS = dict[str, str | bool | int | list[str | int | _MARK] | _MARK]
_OPTIONS: dict[str, dict[str, Any]] = {
    "columns": {
        "type": _NAMES,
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
        "type": list[_MARK] | _MARK,
        "metavar": "MARK",
        "help": "Another mark of a missing value, such as -999; a list, '[-999, x]'; "
        "or the codes of single series, '{rating: 99}'. false: no number is a code.",
    },
    "sep": {
        "type": str,
        "metavar": "CHAR",
        "help": "Separator: one character, 'tab' or 'space'.",
    },
    "encoding": {"type": str | None, "help": "Encoding of a text file, such as cp1250."},
    "header_line": {
        "type": int | None,
        "metavar": "N",
        "help": "Line that holds the names, counting from 1; 0 if there is none.",
    },
    "sheet": {"type": str | int, "metavar": "NAME", "help": "Worksheet of an xlsx file."},
    "member": {
        "type": _NAMES | bool,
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
    "rows_as_steps": {
        "type": bool,
        "default": False,
        "nargs": "?",
        "const": True,
        "help": "Take each row as the step after the one before, whatever its date.",
    },
}
_WORDS = {"true": True, "false": False}


def add_table_options(parser: ArgumentParser) -> None:
    """Add a flag for each option of ``read_table``, under the same name."""
    group = parser.add_argument_group("Reading the table")
    for name, settings in _OPTIONS.items():
        group.add_argument(f"--{name}", **settings)


def add_side_options(parser: ArgumentParser, name: str) -> None:
    """Add the flag that holds the options of the file ``--name``, which the others do not reach."""
    parser.add_argument(
        f"--{name}_options",
        type=_SIDE_OPTIONS | None,
        metavar="MAPPING",
        help=f"How to read the file of --{name}, such as '{{sheet: Rates, missing: -999}}'.",
    )


def table_from_args(path: str | os.PathLike[str], args: Namespace, **instead: Any) -> Any:
    """Read ``path`` with the flags that :func:`add_table_options` added, or others ``instead``."""
    from ..data import read_table, warn  # here, so that --help does not wait for pandas

    options = _as_arguments({name: args[name] for name in _OPTIONS} | instead)
    read = read_table(path, **options)
    names = list(next(iter(read.values())) if isinstance(read, dict) else read)
    if type(order := options.get("diff")) is int and str(order) in names and len(names) > 1:
        warn(
            f"{order} was taken as the number of differences of every series. For the series of "
            f"that name, pass --diff '[{order}]'."
        )
    return read


def read_side(args: Namespace, name: str, **defaults: Any) -> Any:
    """The file ``--name``, under the options that :func:`add_side_options` added; or None."""
    from ..data import as_flag, options_spelled, read_table, with_option

    if args[name] is None:
        return None
    given = args[f"{name}_options"] or {}

    def spelling(option: str, value: object) -> str:
        return as_flag(f"{name}_options", with_option(given, option, value))

    with options_spelled(spelling):
        return read_table(args[name], **_as_arguments(defaults | given))


def _as_arguments(flags: dict[str, Any]) -> dict[str, Any]:
    """The keywords of ``read_table``, from flags that keep text as text."""
    options = {name: value for name, value in flags.items() if value not in (None, "null")}
    for name in ("log", "diff", "date_column", "member"):
        if isinstance(word := options.get(name), str):
            options[name] = _WORDS.get(word.lower(), word)
    if isinstance(order := options.get("diff"), str) and len(order) == 1 and order.isdigit():
        options["diff"] = int(order)
    if isinstance(marks := options.get("missing"), str | list):
        marks = [marks] if isinstance(marks, str) else marks
        options["missing"] = [False if str(mark).lower() == "false" else mark for mark in marks]
    if "sheet" in options:
        options["sheet"] = str(options["sheet"])
    return options
