"""Print the summary of a saved fit, and its warnings."""

import warnings

from .._checks import check_count
from .._errors import ConvergenceWarning
from ..results import as_text, describe
from ..results.posterior import law_of
from ._inputs import load_member, saved_fit_parser
from ._options import NAMES, split_names
from ._output import add_output_options, check_outputs, show, show_table, write

SUMMARY_FILE = "summary.csv"


def main(argv: list[str]) -> None:
    parser = saved_fit_parser("summary", __doc__)
    parser.flag("variables", NAMES, help="Such as phi,sigma,pacf.")
    parser.flag("rows", int, 100, help="Rows to print; 0 for all.")
    parser.flag("order", bool, False, help="Add the posterior of the order.")
    parser.flag("member", str | None, help="One of a panel; or else the population and spreads.")
    add_output_options(parser, SUMMARY_FILE)
    args = parser.parse_args(argv)

    check_count("rows", args.rows, 0)
    saved, fit = load_member(args)
    check_outputs(args, SUMMARY_FILE)
    order = saved.order() if args.order else None
    write(args, SUMMARY_FILE, summary := saved.summary(split_names(args.variables, ())))
    show(as_text(describe(fit)) + "\n" if saved is fit else repr(saved))
    show_table(summary.iloc[: args.rows or None].reset_index())
    if 0 < args.rows < len(summary):
        show(f"... and {len(summary) - args.rows} more rows: see `torchstatvar summary --rows 0`.")
    if "r_hat" in summary and (worst := summary["r_hat"].max()) > 0:
        show(f"\nLargest R-hat {worst:.3f}; smallest bulk ESS {summary['ess_bulk'].min():.0f}.")
    if not law_of(fit).stationary:
        show(f"Pr(stationary): {fit.prob_stationary():.4f}")
    if order is not None:
        show("Pr(order): " + ", ".join(f"{lag}: {p:.3f}" for lag, p in order.items()))
    for problem in fit.warnings:
        warnings.warn(problem, ConvergenceWarning, stacklevel=1)
