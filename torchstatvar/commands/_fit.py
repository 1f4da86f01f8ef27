"""``torchstatvar fit``."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

from ._inputs import add_input_options, read_exog, read_series, split_regressors
from ._options import Parser, add_model_options, fit_arguments, parse_prior
from ._output import (
    FORECAST_FILES,
    RESPONSE_FILES,
    add_output_options,
    check_outputs,
    note,
    show,
    show_table,
    write,
    write_forecast,
)
from ._panels import NETWORK_FILE, forecast_table, read_regressors, write_network

if TYPE_CHECKING:
    import pandas as pd

    from ..results import Fit, Forecast, Panel

FIT_FILE = "fit.nc"


def main(argv: Sequence[str]) -> int:
    """Fit, save, summarise and forecast. An interrupted run saves its draws and returns 130."""
    if isinstance(args := _parser().read(argv), int):
        return args
    from ..api import fit
    from ..results import Panel

    prior = None if args.prior is None else parse_prior(args.prior)
    table = read_series(args)
    if is_panel := isinstance(table, dict):
        exog, future = _split_by_member(read_regressors(args, table), table, args.steps)
    else:
        exog, future = split_regressors(read_exog(args), table, args.steps)
    for own in table.values() if is_panel else [table]:
        _check_forecast(args, own)
    forecasts = args.steps > 0 and (exog is None or future is not None)
    args.out = args.out or "."
    check_outputs(args, [FIT_FILE, *FORECAST_FILES, *[NETWORK_FILE] * is_panel])

    fitted = fit(table, prior=prior, exog=exog, **fit_arguments(args))
    path = Path(args.out).expanduser() / FIT_FILE
    fitted.save(path, overwrite=args.overwrite)  # first, so that nothing below can lose the draws
    for name in (*FORECAST_FILES, *RESPONSE_FILES, NETWORK_FILE) if args.overwrite else ():
        path.with_name(name).unlink(missing_ok=True)  # they belong to the fit that was replaced
    if fitted.settings["interrupted"]:
        note(f"Wrote {path}")
        return 130
    try:
        options = {"exog": future, "levels": args.levels, "seed": args.seed}
        if isinstance(fitted, Panel):
            _finish_panel(args, fitted, options if forecasts else None)
        else:
            forecast = fitted.forecast(args.steps, **options) if forecasts else None
            if forecast is not None:
                write_forecast(args, forecast, forecast.to_frame(), quiet=True)
            _show_report(args, fitted, forecast)
    except BaseException:
        note(f"Wrote {path}")
        raise
    return 0 if fitted.complete else 1


def _show_report(args: Namespace, fitted: "Fit", forecast: "Forecast | None") -> None:
    from ..results import Section, as_text, report

    if args.summary:
        show_table(fitted.summary().reset_index())
        show("")
    reason = "None: --exog does not reach that far." if args.steps else "None was asked for."
    names = [FIT_FILE, *(FORECAST_FILES if forecast else ())]
    folder = shlex.quote(args.out)
    files = Section("Files", f"{', '.join(names)} in {folder}")
    more = Section("Next", f"torchstatvar responses {folder}; also `summary` and `forecast`.")
    show(as_text([*report(fitted, forecast or reason, levels=args.levels), files, more]))


def _finish_panel(args: Namespace, panel: "Panel", options: dict[str, Any] | None) -> None:
    """Write the network and, with the ``options`` of a forecast, every member's; and report."""
    from ..data import as_flag
    from ..results import Section, as_text

    names, folder = [FIT_FILE, NETWORK_FILE], shlex.quote(args.out)
    write_network(args, panel)
    if options is not None:
        names.append(FORECAST_FILES[0])
        write(args, names[-1], forecast_table(panel.forecast(args.steps, **options)), quiet=True)
    if args.summary:
        show_table(panel.summary().reset_index())
        show("")
    command = f"torchstatvar responses {folder} {as_flag('member', str(panel.members[0]))}"
    more = Section("Next", f"{command}; also `summary` and `forecast`.")
    show(f"{panel}\n" + as_text([Section("Files", f"{', '.join(names)} in {folder}"), more]))


def _parser() -> Parser:
    parser = Parser("fit", "Fit a table. Print a report; write the fit, a forecast and a chart.")
    add_input_options(parser)
    add_output_options(parser, "Folder for fit.nc, forecast.csv and forecast.png.", "results")
    parser.add_argument(
        "--prior",
        type=str | None,
        help="A name, such as exchangeable, or a call: 'Minnesota(own=0.1)'; else adaptive.",
    )
    parser.add_argument("--steps", type=int, default=8, help="Steps to forecast; 0 for none.")
    parser.add_argument("--levels", action="store_true", help="Undo --log and --diff in forecasts.")
    parser.add_argument("--summary", action="store_true", help="Also print every parameter.")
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


def _split_by_member(exog: Any, tables: dict[Any, Any], steps: int) -> tuple[Any, Any]:
    """Each member's regressors, past and future. A panel is forecast only if all can be."""
    if exog is None:
        return None, None
    past, future, reaches = {}, {}, True
    for key, table in tables.items():
        past[key], future[key] = split_regressors(exog[key], table, steps if reaches else 0)
        reaches &= future[key] is not None
    return past, future if reaches else None
