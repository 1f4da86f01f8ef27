"""``torchstatvar summary``."""

import warnings
from collections.abc import Sequence

from .._checks import check_count
from .._errors import ConvergenceWarning
from ._options import NAMES, Parser, split_names
from ._output import SUMMARY_ROWS, add_output_options, check_outputs, show, show_summary, write
from ._panels import add_member_option, load_member

SUMMARY_FILE = "summary.csv"


def main(argv: Sequence[str]) -> int:
    """Print the summary of a saved fit, and repeat its warnings."""
    parser = Parser("summary", "Print the summary of a saved fit, and its warnings.")
    parser.add_argument("fit", type=str, help="A saved fit, or the folder that holds fit.nc.")
    parser.add_argument("--variables", type=NAMES, metavar="A,B", help="Such as phi,sigma,pacf.")
    parser.add_argument("--rows", type=int, default=SUMMARY_ROWS, help="Rows to print; 0 for all.")
    parser.add_argument("--order", action="store_true", help="Add the posterior of the order.")
    add_member_option(parser, "the population and the spreads")
    add_output_options(parser, f"Folder for {SUMMARY_FILE}, which has every row.")
    if isinstance(args := parser.read(argv), int):
        return args
    from ..results import Panel
    from ..results.posterior import law_of

    check_count("rows", args.rows, 0)
    saved = load_member(args.fit, args.member)
    fit = saved.population if isinstance(saved, Panel) else saved
    check_outputs(args, [SUMMARY_FILE])
    order = saved.order() if args.order else None
    summary = saved.summary(split_names(args.variables, ()))
    if args.out is not None:
        write(args, SUMMARY_FILE, summary)
    show_summary(saved, summary, args.rows)
    if not law_of(fit).stationary:
        show(f"Pr(stationary): {fit.prob_stationary():.4f}")
    if order is not None:
        show("Pr(order): " + ", ".join(f"{lag}: {p:.3f}" for lag, p in order.items()))
    for problem in fit.warnings:
        warnings.warn(problem, ConvergenceWarning, stacklevel=1)
    return 0
