"""Forecast from a saved fit, without fitting again."""

import pandas as pd
from jsonargparse import Namespace

from ..data import Levels, Table, as_flag, is_dated, options_spelled, transformed, transforms_of
from ..results import Fit, Forecast, Panel
from ..results.posterior import choose
from ._inputs import add_file_options, load_member, one_table, saved_fit_parser, split_regressors
from ._options import NAMES, keywords, split_names
from ._output import (
    FORECAST_FILES,
    add_output_options,
    check_outputs,
    forecast_table,
    show_table,
    write_forecast,
)
from ._table_options import add_side_options, read_side, table_from_args


def main(argv: list[str]) -> None:
    parser = saved_fit_parser("forecast", __doc__)
    parser.flag("series", NAMES, help="Series to show; all if not given.")
    parser.flag("new", str | None, help="File of newer rows, or the whole updated table.")
    parser.flag("given", dict | str | None, help="Future values: a file, or '{rate: [1, 1.5]}'.")
    add_side_options(parser, "given")
    parser.flag("new_member", str | None, help="File of the first rows of a panel's new member.")
    parser.flag(
        "member_column",
        list[str | int] | str | bool,
        help="Column of --new or --new_member that says whose each row is; false if none does.",
    )
    add_file_options(parser)
    parser.flags_of(Fit.forecast)
    parser.flags_of(Forecast.to_frame)
    add_output_options(parser, *FORECAST_FILES)
    args = parser.parse_args(argv)

    saved, fit = load_member(args)
    names = choose(fit, split_names(args.series, list(fit.data)))[1]
    is_panel, member = isinstance(saved, Panel), fit.settings.get("member")
    if args.new_member is not None and not is_panel:
        raise ValueError("--new_member needs a saved panel, and no --member.")
    of_all = is_panel and args.new_member is None
    if of_all and args.new is not None:
        raise ValueError("--new holds the rows of one member: name it with --member.")
    options = keywords(Fit.forecast, args)
    for name in ("exog", "given"):
        if isinstance(args[name], dict):
            options[name] = {str(series): path for series, path in args[name].items()}
        else:
            read = read_side(args, name)
            options[name] = read if of_all else one_table(read, args[name], member)
    if args.new_member is not None:
        rows = _read_rows(args.new_member, args, member)
        past, options["exog"] = split_regressors(options["exog"], rows, args.steps)
        saved = saved.new_member(rows, exog=past, seed=args.seed)
    if args.new is not None:
        options["new"] = _read_new(args, saved)
    check_outputs(args, *FORECAST_FILES[: 1 if of_all else 2])

    forecast = saved.forecast(**options)
    table = forecast_table(forecast, args.quantiles).set_index("series", drop=False)
    table = table.loc[table.index.isin(names) if of_all else names].reset_index(drop=True)
    write_forecast(args, forecast, table)
    show_table(table)


def _read_rows(path: str, args: Namespace, member: str | None) -> pd.DataFrame:
    """One member's rows, under the table's flags. Here ``--member`` is a key, and not a column."""

    def spelling(name: str, value: object) -> str:
        return as_flag("member_column" if name == "member" else name, value)

    with options_spelled(spelling):
        return one_table(table_from_args(path, args, member=args.member_column), path, member)


def _read_new(args: Namespace, fit: Fit) -> pd.DataFrame:
    """The file of ``--new``, under the logs and differences that the fitted table was read with."""
    wanted, table = transforms_of(fit.data), _read_rows(args.new, args, fit.settings.get("member"))
    if not wanted or transforms_of(table):
        return table  # any flags or FRED codes of its own must agree with the fit's
    # A difference needs the level before it, which the file may leave to the fit's record.
    levels = Levels.of(fit.data, fit.data).history()
    lost = max(how.rows_lost for how in wanted.values())
    dated = is_dated(table.index) and is_dated(levels.index)
    start = table.iloc[lost : lost + len(levels)].reindex(columns=levels.columns)
    if not dated and start.set_axis(levels.index[: len(start)]).equals(levels):
        table = table.iloc[lost:]
    joined = Table([levels]).with_rows(table, args.new, revise=True)
    result = transformed(joined, wanted, args.new)
    return result if dated else result.iloc[len(levels) - lost :].reset_index(drop=True)
