"""What a command reads: the series and their regressors, or a saved fit."""

from argparse import SUPPRESS
from importlib.resources import as_file, files
from typing import Any

import pandas as pd
from jsonargparse import Namespace

from ..api import load
from ..data import (
    ATTRS_KEY,
    NoSuchColumn,
    align,
    check_complete,
    check_horizon,
    is_dated,
    listing,
    longest_holiday,
    read_transforms,
    rows_ahead,
)
from ..results import Fit, Panel
from ._options import Parser, split_names
from ._output import note
from ._table_options import add_side_options, add_table_options, read_side, table_from_args


def add_input_options(parser: Parser) -> None:
    """Add the optional table, with the options of :func:`add_file_options`."""
    parser.add_argument(
        "file",
        type=str | None,
        nargs="?",
        default=SUPPRESS,  # or its absence would override the file of a config
        help="CSV, TSV, xlsx, Parquet or Stata table; US macro series if not given.",
    )
    add_file_options(parser)


def add_file_options(parser: Parser) -> None:
    """Add ``--exog``, and the options that say how to read it and a table."""
    parser.flag("exog", str | None, help="File of regressors. Its later rows serve the forecast.")
    add_side_options(parser, "exog")
    add_table_options(parser)


def saved_fit_parser(command: str, description: str | None) -> Parser:
    """The parser of a command that reads a saved fit."""
    parser = Parser(command, description)
    parser.add_argument("fit", type=str, help="A saved fit, or the folder that holds fit.nc.")
    return parser


def load_member(args: Namespace) -> tuple[Any, Fit]:
    """What was saved, or its ``--member``; and that again, but a panel's population for a panel."""
    saved, key = load(args.fit), args.member
    if not isinstance(saved, Fit | Panel):
        raise ValueError(f"{args.fit} is a deep model, which holds no data. Open it with tsv.load.")
    if key is not False and key not in (None, "null"):
        if isinstance(saved, Fit):
            raise ValueError(f"{args.fit} is the fit of one table: leave --member out.")
        saved = saved.member(tuple(key) if isinstance(key, list) else key)
    return saved, saved.population if isinstance(saved, Panel) else saved


def read_series(args: Namespace) -> Any:
    """The table or panel that the user named, or the example, under the same reading options."""
    if args.get("file") is not None:
        return table_from_args(args.file, args)
    note("No file was given, so the data are US GDP growth, inflation and the interest rate.")
    with as_file(files("torchstatvar.data") / "us_macro.csv") as path:
        return table_from_args(path, args)


def each_table(data: Any) -> list[pd.DataFrame]:
    """Those of a panel's members, or the only one."""
    return list(data.values()) if isinstance(data, dict) else [data]


def one_table(read: Any, path: str, member: str | None = None) -> Any:
    """What was read from ``path``; of a panel, the rows of ``member``, or of its only one."""
    if not isinstance(read, dict):
        return read
    tables = {str(key): table for key, table in read.items()}
    if member is None and len(tables) == 1:
        return tables.popitem()[1]
    if member not in tables:
        wanted = "one member" if member is None else f"the member {member!r}"
        raise ValueError(f"{path} has the members {listing(tables)}. Give the rows of {wanted}.")
    return tables[member]


def read_regressors(args: Namespace, data: Any, steps: int) -> tuple[Any, Any]:
    """``--exog`` for the fit of ``data``, and for its forecast if every member's reach that far."""
    check_horizon("steps", steps, 0)
    if args.exog is None or not isinstance(data, dict):
        return split_regressors(one_table(read_side(args, "exog"), args.exog), data, steps)
    try:
        exog = read_side(args, "exog", member=args.member)
    except NoSuchColumn:  # a file without the members' column serves all
        exog = read_side(args, "exog")
        if set(split_names(args.member, list(exog)) or ()) & set(exog):
            raise
    exog = exog if isinstance(exog, dict) else dict.fromkeys(data, exog)
    if absent := [key for key in data if key not in exog]:
        raise ValueError(f"{args.exog} has no rows for the members {listing(absent)}.")
    past, future = {}, {}
    for key, table in data.items():
        past[key], future[key] = split_regressors(exog[key], table, steps)
        steps = 0 if future[key] is None else steps
    return past, future if steps else None


def split_regressors(exog: Any, table: pd.DataFrame, steps: int) -> tuple[Any, Any]:
    """The regressors for the fit, and those for the forecast if the file reaches that far."""
    past = later = exog
    if exog is not None and not (is_dated(exog.index) and is_dated(table.index)):
        # They go row by row with the file, so lose what its differences lost.
        if ATTRS_KEY in table.attrs:
            exog = exog.iloc[read_transforms(table.attrs[ATTRS_KEY]).lost :]
        count = _fitted_rows(len(exog), table, steps)
        past, later = exog.iloc[:count], exog.iloc[count : count + steps]
    if exog is None or not steps:
        return past, None
    try:
        labels, kept = rows_ahead(table.index, steps, [later.dropna(how="all").index])
        check_complete(future := align(later, labels[kept], "exog"))
    except ValueError:
        note(f"There will be no forecast: --exog does not cover the next {steps} steps.")
        return past, None
    return past, future


def _fitted_rows(count: int, table: pd.DataFrame, steps: int) -> int:
    """How many of ``count`` undated rows of regressors go with ``table``, holidays or not."""
    choices = {len(table), len(table.dropna(how="all") if longest_holiday(table.index) else table)}
    if len(choices) > 1 and len(choices := choices & {count, count - steps}) != 1:
        raise ValueError(
            "The series skip some working days, and the regressors have no dates to show whether "
            "they skip those too. Give the regressors their dates."
        )
    return choices.pop()
