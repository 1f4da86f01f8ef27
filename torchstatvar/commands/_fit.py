"""``torchstatvar fit``."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

from ._inputs import add_input_options, exog_for, read_plain, read_series
from ._options import Parser, add_model_options, fit_arguments, parse_prior
from ._output import (
    FORECAST_FILES,
    SUMMARY_ROWS,
    add_output_options,
    check_outputs,
    note,
    show_summary,
    write_forecast,
)

if TYPE_CHECKING:
    import pandas as pd

FIT_FILE = "fit.nc"


def main(argv: Sequence[str]) -> int:
    """Fit, save, summarise and forecast. An interrupted run saves its draws and returns 130."""
    if isinstance(args := _parser().read(argv), int):
        return args
    from ..api import fit

    prior = None if args.prior is None else parse_prior(args.prior)
    table = read_series(args)
    exog, future = _split_regressors(read_plain(args.exog), table, args.steps)
    _check_forecast(args, table)
    forecasts = args.steps > 0 and (exog is None or future is not None)
    args.out = args.out or "."
    check_outputs(args, [FIT_FILE, *FORECAST_FILES])

    fitted = fit(table, prior=prior, exog=exog, **fit_arguments(args))
    path = Path(args.out).expanduser() / FIT_FILE
    fitted.save(path, overwrite=args.overwrite)  # first, so that nothing below can lose the draws
    note(f"Wrote {path}")
    for name in FORECAST_FILES if args.overwrite else ():
        path.with_name(name).unlink(missing_ok=True)  # they belong to the fit that was replaced
    if fitted.settings["interrupted"]:
        return 130
    show_summary(fitted, fitted.summary(), SUMMARY_ROWS)
    if forecasts:
        forecast = fitted.forecast(args.steps, exog=future, levels=args.levels, seed=args.seed)
        write_forecast(args, forecast, forecast.to_frame())
    return 0 if fitted.complete else 1


def _parser() -> Parser:
    parser = Parser("fit", "Fit a table. Print the summary; write the fit, a forecast and a chart.")
    add_input_options(parser)
    add_output_options(parser, "Folder for fit.nc, forecast.csv and forecast.png.", "results")
    parser.add_argument(
        "--prior",
        type=str | None,
        help="A name, such as exchangeable, or a call: 'Minnesota(own=0.1)'; else adaptive.",
    )
    parser.add_argument("--steps", type=int, default=8, help="Steps to forecast; 0 for none.")
    parser.add_argument("--levels", action="store_true", help="Undo --log and --diff in forecasts.")
    add_model_options(parser)
    return parser


def _check_forecast(args: Namespace, table: "pd.DataFrame") -> None:
    from .._limits import check_memory
    from ..data import Levels, check_horizon

    check_horizon("steps", args.steps, 0)
    paths = args.draws * (args.chains if args.method == "nuts" else 1)
    check_memory("The forecast", 2 * paths * args.steps * table.shape[1], "Take fewer steps")
    if args.levels:
        Levels.of(table, table)


def _split_regressors(exog: Any, table: "pd.DataFrame", steps: int) -> tuple[Any, Any]:
    """The regressors for the fit, and those for the forecast if the file reaches that far."""
    from ..data import align, check_complete, check_horizon, extend_index, is_dated

    if exog is None:
        return None, None
    check_horizon("steps", steps, 0)
    past = later = exog = exog_for(exog, table)
    if not (is_dated(exog.index) and is_dated(table.index)):
        past, later = exog.iloc[: len(table)], exog.iloc[len(table) : len(table) + steps]
    try:
        future = align(later, extend_index(table.index, steps)[len(table) :], "exog")
        check_complete(future)
    except ValueError:
        if steps:
            note(f"There will be no forecast: --exog does not cover the next {steps} steps.")
        return past, None
    return past, future
