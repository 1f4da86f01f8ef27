"""``torchstatvar forecast``."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

from ._inputs import add_exog_option, one_table, split_regressors
from ._options import NAMES, Parser, split_names
from ._output import (
    FORECAST_FILES,
    add_output_options,
    check_outputs,
    show_table,
    write,
    write_forecast,
)
from ._panels import forecast_table, load_member
from ._table_options import add_side_options, add_table_options, read_side, table_from_args

if TYPE_CHECKING:
    import pandas as pd

    from ..results import Fit, Panel


def main(argv: Sequence[str]) -> int:
    """Print a forecast from a saved fit; with ``--out``, write its table and chart too."""
    if isinstance(args := _parser().read(argv), int):
        return args
    from ..results import Panel
    from ..results.posterior import choose

    fit = load_member(args.fit, args.member)
    if args.new_member is not None and not isinstance(fit, Panel):
        raise ValueError("--new_member needs a saved panel, and no --member.")
    exog, given = read_side(args, "exog"), _read_given(args)
    if isinstance(fit, Panel) and args.new_member is None:
        return _forecast_all(args, fit, exog, given)
    member = None if isinstance(fit, Panel) else fit.settings.get("member")
    exog = one_table(exog, args.exog, member)
    if isinstance(args.given, str):
        given = one_table(given, args.given, member)
    if isinstance(fit, Panel):
        rows = _read_rows(args.new_member, args, member)
        past, exog = split_regressors(exog, rows, args.steps)
        fit = fit.new_member(rows, exog=past, seed=args.seed)
    _, names = choose(fit, split_names(args.series, list(fit.data)))
    check_outputs(args, FORECAST_FILES)
    forecast = fit.forecast(
        args.steps,
        new=None if args.new is None else _read_new(args, fit),
        exog=exog,
        given=given,
        levels=args.levels,
        samples=args.samples,
        seed=args.seed,
    )
    table = forecast.to_frame(args.quantiles).set_index("series", drop=False).loc[list(names)]
    table = table.reset_index(drop=True)
    if args.out is not None:
        write_forecast(args, forecast, table)
    show_table(table)
    return 0


def _forecast_all(args: Namespace, panel: "Panel", exog: Any, given: Any) -> int:
    """Every member of a panel, in one table."""
    from ..results.posterior import choose

    if args.new is not None:
        raise ValueError("--new holds the rows of one member: name it with --member.")
    centre = panel.population
    _, names = choose(centre, split_names(args.series, list(centre.data)))
    check_outputs(args, FORECAST_FILES[:1])
    options = {name: args[name] for name in ("levels", "samples", "seed")}
    forecasts = panel.forecast(args.steps, exog=exog, given=given, **options)
    table = forecast_table(forecasts, args.quantiles)
    table = table[table["series"].isin(names)]
    if args.out is not None:
        write(args, FORECAST_FILES[0], table.reset_index(drop=True))
    show_table(table)
    return 0


def _parser() -> Parser:
    parser = Parser("forecast", "Forecast from a saved fit, without fitting again.")
    add = parser.add_argument
    add("fit", type=str, help="A saved fit, or the folder that holds fit.nc.")
    add("--steps", type=int, default=8, help="Steps to forecast.")
    add("--series", type=NAMES, metavar="A,B", help="Series to show; all if not given.")
    add("--quantiles", type=list[float], default=[0.05, 0.25, 0.5, 0.75, 0.95], help="To report.")
    add("--levels", action="store_true", help="Undo the logs and differences of the fit.")
    add("--new", type=str | None, metavar="FILE", help="Newer rows, or the whole updated table.")
    add(
        "--given",
        type=dict[str, Any] | str | None,
        metavar="FILE",
        help="Future values to condition on: a table, or a mapping such as '{rate: [1, 1.5]}'.",
    )
    add_side_options(parser, "given")
    add("--new_member", type=str | None, metavar="FILE", help="First rows of a panel's new member.")
    add(
        "--member_column",
        type=list[str | int] | str | bool,
        metavar="NAME",
        help="Column of --new or --new_member that says whose each row is; false if none does.",
    )
    add_exog_option(parser)
    add("--samples", type=int | None, help="Number of paths; one a draw if not given.")
    add("--seed", type=int, default=0, help="Repeats the paths.")
    add_output_options(parser, "Folder for forecast.csv and forecast.png.")
    add_table_options(parser)
    return parser


def _read_given(args: Namespace) -> Any:
    if isinstance(args.given, dict):
        return {str(name): path for name, path in args.given.items()}
    return read_side(args, "given")


def _read_rows(path: str, args: Namespace, member: str | None) -> "pd.DataFrame":
    """One member's rows, under the table's flags. Here ``--member`` is a key, and not a column."""
    from ..data import as_flag, options_spelled

    def spelling(name: str, value: object) -> str:
        return as_flag("member_column" if name == "member" else name, value)

    with options_spelled(spelling):
        return one_table(table_from_args(path, args, member=args.member_column), path, member)


def _read_new(args: Namespace, fit: "Fit") -> "pd.DataFrame":
    """The file of ``--new``, under the logs and differences that the fitted table was read with."""
    from ..data import Levels, Table, is_dated, transformed, transforms_of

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
