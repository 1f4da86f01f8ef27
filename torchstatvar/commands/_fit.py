"""Fit a table. Print a report; write the fit, a forecast and a chart."""

import shlex
from functools import partial
from pathlib import Path
from typing import Any

from .. import results
from .._limits import check_memory
from ..api import fit
from ..data import Levels, as_flag
from ..results import Panel, Section, as_text, report
from ._inputs import add_input_options, each_table, read_regressors, read_series
from ._options import Parser, add_model_options, fit_arguments, parse_prior
from ._output import (
    FORECAST_FILES,
    RESPONSE_FILES,
    add_output_options,
    check_outputs,
    forecast_table,
    note,
    show,
    show_table,
    write,
    write_forecast,
)

FIT_FILE, NETWORK_FILE = "fit.nc", "network.png"


def main(argv: list[str]) -> int:
    """An interrupted run saves its draws and returns 130."""
    parser = Parser("fit", __doc__)
    add_input_options(parser)
    add_output_options(parser, FIT_FILE, *FORECAST_FILES, default="results")
    parser.flag("prior", str | None, help="A name, or a call such as 'Minnesota(own=0.1)'.")
    parser.flag("steps", int, 8, help="Steps to forecast; 0 for none.")
    parser.flag("levels", bool, False, help="Undo --log and --diff in forecasts.")
    parser.flag("summary", bool, False, help="Also print every parameter.")
    add_model_options(parser)
    args = parser.parse_args(argv)

    options = fit_arguments(args) | {"prior": args.prior and parse_prior(args.prior)}
    data, args.out = read_series(args), args.out or "."
    options["exog"], future = read_regressors(args, data, args.steps)
    paths = args.draws * (args.chains if args.method == "nuts" else 1)
    for table in each_table(data):  # so that no fit is lost to its forecast
        check_memory("The forecast", 2 * paths * args.steps * table.shape[1], "Take fewer steps")
        if args.levels:
            Levels.of(table, table)
    chart = NETWORK_FILE if isinstance(data, dict) else FORECAST_FILES[1]
    check_outputs(args, *(names := [FIT_FILE, FORECAST_FILES[0], chart]))

    fitted, path = fit(data, **options), Path(args.out, FIT_FILE).expanduser()
    fitted.save(path, overwrite=args.overwrite)  # first, so that nothing below can lose the draws
    note(f"Wrote {path}")
    for name in (*FORECAST_FILES, *RESPONSE_FILES, NETWORK_FILE) if args.overwrite else ():
        path.with_name(name).unlink(missing_ok=True)  # they belong to the fit that was replaced
    if fitted.settings["interrupted"]:
        return 130
    forecast: Any = "None: --exog does not reach that far." if args.steps else "None was asked for."
    if args.steps and (args.exog is None or future is not None):
        forecast = fitted.forecast(args.steps, exog=future, levels=args.levels, seed=args.seed)
        write_forecast(args, forecast, forecast_table(forecast))
    if args.summary:
        show_table(fitted.summary().reset_index())
        show("")
    folder, member = shlex.quote(args.out), ""
    if isinstance(fitted, Panel):
        write(args, chart, partial(fitted.plot, list(table)[: results.plots.MAX_NODES]))
        member = f" {as_flag('member', str(fitted.members[0]))}"
        show(repr(fitted))
    else:
        show(as_text(report(fitted, forecast, levels=args.levels)))
    written = ", ".join(name for name in names if path.with_name(name).exists())
    more = f"torchstatvar responses {folder}{member}; also `summary` and `forecast`."
    show(as_text([Section("Files", f"{written} in {folder}"), Section("Next", more)]))
    return 0 if fitted.complete else 1
