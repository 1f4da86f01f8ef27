"""The tables that a command reads: the series, and the regressors."""

from argparse import SUPPRESS
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

from ._options import Parser
from ._output import note
from ._table_options import add_side_options, add_table_options, read_side, table_from_args

if TYPE_CHECKING:
    import pandas as pd


def add_input_options(parser: Parser) -> None:
    """Add the optional table, its reading options, and ``--exog``."""
    parser.add_argument(
        "file",
        type=str | None,
        nargs="?",
        default=SUPPRESS,  # or its absence would override the file of a config
        help="CSV, TSV, xlsx, Parquet or Stata table; US macro series if not given.",
    )
    add_exog_option(parser)
    add_table_options(parser)


def add_exog_option(parser: Parser) -> None:
    parser.add_argument(
        "--exog",
        type=str | None,
        metavar="FILE",
        help="Table of regressors for the mean. Its later rows serve the forecast.",
    )
    add_side_options(parser, "exog")


def read_series(args: Namespace) -> Any:
    """The table or panel that the user named, or the example, under the same reading options."""
    if args.get("file") is not None:
        return table_from_args(args.file, args)
    from importlib.resources import as_file, files

    note("No file was given, so the data are US GDP growth, inflation and the interest rate.")
    with as_file(files("torchstatvar.data") / "us_macro.csv") as path:
        return table_from_args(path, args)


def one_table(read: Any, path: str, member: str | None = None) -> Any:
    """What was read from ``path``; of a panel, the rows of ``member``, or of its only one."""
    from ..data import listing

    if not isinstance(read, dict):
        return read
    tables = {str(key): table for key, table in read.items()}
    if member is None and len(tables) == 1:
        return tables.popitem()[1]
    if member not in tables:
        wanted = "one member" if member is None else f"the member {member!r}"
        raise ValueError(f"{path} has the members {listing(tables)}. Give the rows of {wanted}.")
    return tables[member]


def read_exog(args: Namespace) -> Any:
    """The regressors of one table, or None."""
    return one_table(read_side(args, "exog"), args.exog)


def exog_for(exog: "pd.DataFrame", table: "pd.DataFrame") -> "pd.DataFrame":
    """Without dates, regressors go row by row with the file, so lose what its differences lost."""
    from ..data import ATTRS_KEY, is_dated, read_transforms

    if (is_dated(exog.index) and is_dated(table.index)) or ATTRS_KEY not in table.attrs:
        return exog
    return exog.iloc[read_transforms(table.attrs[ATTRS_KEY]).lost :]


def _fitted_rows(count: int, table: "pd.DataFrame", steps: int) -> int:
    """How many of ``count`` undated rows of regressors go with ``table``, holidays or not."""
    from ..data import longest_holiday

    choices = {
        len(table),
        len(table.dropna(how="all")) if longest_holiday(table.index) else len(table),
    }
    if len(choices) > 1 and len(choices := choices & {count, count - steps}) != 1:
        raise ValueError(
            "The series skip some working days, and the regressors have no dates to show whether "
            "they skip those too. Give the regressors their dates."
        )
    return choices.pop()


def split_regressors(exog: Any, table: "pd.DataFrame", steps: int) -> tuple[Any, Any]:
    """The regressors for the fit, and those for the forecast if the file reaches that far."""
    from ..data import align, check_complete, check_horizon, is_dated, rows_ahead

    if exog is None:
        return None, None
    check_horizon("steps", steps, 0)
    past = later = exog = exog_for(exog, table)
    if not (is_dated(exog.index) and is_dated(table.index)):
        count = _fitted_rows(len(exog), table, steps)
        past, later = exog.iloc[:count], exog.iloc[count : count + steps]
    if not steps:
        return past, None
    try:
        labels, kept = rows_ahead(table.index, steps, [later.dropna(how="all").index])
        future = align(later, labels[kept], "exog")
        check_complete(future)
    except ValueError:
        note(f"There will be no forecast: --exog does not cover the next {steps} steps.")
        return past, None
    return past, future
