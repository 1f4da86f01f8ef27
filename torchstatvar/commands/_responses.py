"""How each series of a saved fit responds to each shock."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from .. import results
from .._checks import check_probabilities
from ..results import Fit, Forecast, Signs
from ._inputs import load_member, saved_fit_parser
from ._options import keywords
from ._output import (
    CHARTED,
    RESPONSE_FILES,
    add_output_options,
    check_outputs,
    note,
    number,
    show,
    show_table,
    write,
)

_KINDS = {
    "cholesky": "orthogonal shocks of one sd, ordered as the table's columns",
    "long_run": "orthogonal shocks of one sd, with no summed effect on earlier columns",
    "generalized": "shocks of one sd, with the errors that are correlated with them",
    "unit": "an error of one unit in one series alone",
}
_PRINTED = 20  # pairs of a shock and a response


def main(argv: list[str]) -> None:
    parser = saved_fit_parser("responses", __doc__)
    parser.add_argument("--kind", choices=_KINDS, help="What a shock is; cholesky if not given.")
    parser.flag("signs", dict | None, help="Shocks by signs: '{policy: {rate: 1, prices: -1}}'.")
    parser.flag("sign_steps", int, 1, help="Steps that the signs hold for, from the impact.")
    parser.flag("member", str | None, help="One member of a panel; or else the population.")
    parser.flags_of(Fit.impulse_responses)
    parser.flags_of(Forecast.to_frame)
    add_output_options(parser, *RESPONSE_FILES)
    args = parser.parse_args(argv)

    check_probabilities("quantiles", args.quantiles)
    if args.signs is not None and args.kind is not None:
        raise ValueError("--signs is a kind of shock itself: leave --kind out.")
    args.kind = (
        args.kind or "cholesky" if args.signs is None else Signs(args.signs, args.sign_steps)
    )
    fit = load_member(args)[1]
    check_outputs(args, *RESPONSE_FILES)
    responses = fit.impulse_responses(**keywords(Fit.impulse_responses, args, list(fit.data)))
    if args.out is not None:
        columns = {"mean": responses.mean("sample", skipna=False)}
        for q in args.quantiles:
            columns[f"q{100 * q:g}"] = responses.reduce(np.quantile, "sample", q=q)
        table = xr.Dataset(columns).to_dataframe(["shock", "response", "step"])
        write(args, RESPONSE_FILES[0], table.reset_index())
        if max(responses.shape[2:]) > CHARTED:
            note(f"The chart shows the first {CHARTED} of each; see --shocks and --responses.")
        charted = responses[..., :CHARTED, :CHARTED]
        write(args, RESPONSE_FILES[1], partial(results.plots.response_grid, charted))
    if args.signs is None:
        cause = _KINDS[args.kind]
    else:
        cause = (
            f"shocks of one sd with those signs, as {responses.share_kept:.1%} of rotations have"
        )
    show(f"{'Cumulative responses' if args.cumulative else 'Responses'} to {cause}.")
    _show(responses, args.steps)


def _show(responses: xr.DataArray, last: int) -> None:
    """The medians at a few steps, each with a star if its 90% interval leaves out zero."""
    steps = sorted({min(step, last) for step in (0, 1, 2, 4, 8, last)})
    pairs, has_intervals = responses[:, steps].stack(pair=["shock", "response"]), len(responses) > 1
    low, middle, high = np.quantile(pairs.values[..., :_PRINTED], [0.05, 0.5, 0.95], axis=0)
    stars = np.where(((low > 0) | (high < 0)) & has_intervals, "*", " ")
    table = pd.DataFrame(middle.T, pairs.indexes["pair"][:_PRINTED], [f"step {x} " for x in steps])
    show("Medians; * where the 90% interval leaves out zero.\n" if has_intervals else "")
    show_table((table.map(number) + stars.T).reset_index())
    if (more := pairs.sizes["pair"] - _PRINTED) > 0:
        show(f"... and {more} more: choose with --shocks and --responses, or write all with --out.")
