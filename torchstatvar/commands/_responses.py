"""``torchstatvar responses``."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._checks import check_probabilities
from ._options import NAMES, Parser, split_names
from ._output import (
    RESPONSE_FILES,
    add_output_options,
    check_outputs,
    note,
    number,
    show,
    show_table,
    write,
)
from ._panels import add_member_option, load_member

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_KINDS = {
    "cholesky": "orthogonal shocks of one sd, ordered as the table's columns",
    "long_run": "orthogonal shocks of one sd, with no summed effect on earlier columns",
    "generalized": "shocks of one sd, with the errors that are correlated with them",
    "unit": "an error of one unit in one series alone",
}
_PRINTED = 20  # pairs of a shock and a response
_CHARTED = 20  # of each


def main(argv: Sequence[str]) -> int:
    """Print the impulse responses of a saved fit; with ``--out``, write their table and chart."""
    if isinstance(args := _parser().read(argv), int):
        return args
    from matplotlib.figure import Figure

    from ..results import Panel, Signs
    from ..results.plots import as_png, response_grid

    check_probabilities("quantiles", args.quantiles)
    if args.signs is not None and args.kind is not None:
        raise ValueError("--signs is a kind of shock itself: leave --kind out.")
    kind: Any = (
        (args.kind or "cholesky") if args.signs is None else Signs(args.signs, args.sign_steps)
    )
    saved = load_member(args.fit, args.member)
    fit = saved.population if isinstance(saved, Panel) else saved
    check_outputs(args, RESPONSE_FILES)
    responses = fit.impulse_responses(
        args.steps,
        kind=kind,
        responses=split_names(args.responses, list(fit.data)),
        shocks=split_names(args.shocks, list(fit.data)),
        cumulative=args.cumulative,
        draws=args.draws,
        seed=args.seed,
    )
    if args.out is not None:
        write(args, RESPONSE_FILES[0], _table(responses, args.quantiles))
        if max(responses.shape[2:]) > _CHARTED:
            note(f"The chart shows the first {_CHARTED} of each; see --shocks and --responses.")
        charted = responses.isel(response=slice(_CHARTED), shock=slice(_CHARTED))
        write(args, RESPONSE_FILES[1], as_png(response_grid(charted, figure=Figure())))
    if isinstance(kind, Signs):
        cause = (
            f"shocks of one sd with those signs, as {responses.share_kept:.1%} of rotations have"
        )
    else:
        cause = _KINDS[kind]
    show(f"{'Cumulative responses' if args.cumulative else 'Responses'} to {cause}.")
    _show(responses)
    return 0


def _parser() -> Parser:
    parser = Parser("responses", "How each series of a saved fit responds to each shock.")
    add = parser.add_argument
    add("fit", type=str, help="A saved fit, or the folder that holds fit.nc.")
    add("--steps", type=int, default=20, help="The last horizon; 0 is the impact.")
    add("--kind", choices=list(_KINDS), help="What a shock is; cholesky if not given.")
    add(
        "--signs",
        type=dict[str, dict[str, int]] | None,
        metavar="MAPPING",
        help="Identify shocks by signs: '{policy: {rate: 1, prices: -1, gdp: 0}}'.",
    )
    add("--sign_steps", type=int, default=1, help="Steps that the signs hold for, from the impact.")
    add("--seed", type=int, default=0, help="Repeats the rotations under --signs.")
    add("--shocks", type=NAMES, metavar="A,B", help="Shocks to show; all if not given.")
    add("--responses", type=NAMES, metavar="A,B", help="Series to show; all if not given.")
    add("--cumulative", action="store_true", help="Sum over the steps, as for a level.")
    add("--quantiles", type=list[float], default=[0.05, 0.25, 0.5, 0.75, 0.95], help="To write.")
    add("--draws", type=int | None, help="Use at most this many draws; all if not given.")
    add_member_option(parser, "the population")
    add_output_options(parser, f"Folder for {' and '.join(RESPONSE_FILES)}.")
    return parser


def _table(responses: "xr.DataArray", quantiles: Sequence[float]) -> "pd.DataFrame":
    """One row for each shock, response and step."""
    import xarray as xr

    columns = {
        f"q{100 * q:g}": responses.quantile(q, "sample", skipna=False).drop_vars("quantile")
        for q in quantiles
    }
    table = xr.Dataset({"mean": responses.mean("sample", skipna=False), **columns})
    return table.to_dataframe(["shock", "response", "step"]).reset_index()


def _show(responses: "xr.DataArray") -> None:
    """The medians at a few steps, each with a star if its 90% interval leaves out zero."""
    import numpy as np
    import pandas as pd

    last = responses.sizes["step"] - 1
    steps = sorted({step for step in (0, 1, 2, 4, 8, last) if step <= last})
    pairs = responses.isel(step=steps).stack(pair=["shock", "response"])
    shown = pairs.isel(pair=slice(_PRINTED))
    low, middle, high = np.quantile(shown.values, [0.05, 0.5, 0.95], axis=0)
    has_intervals = responses.sizes["sample"] > 1
    stars = np.where(((low > 0) | (high < 0)) & has_intervals, "*", " ")
    table = pd.DataFrame({name: shown[name].values for name in ("shock", "response")})
    for step, values, marks in zip(steps, middle, stars, strict=True):
        table[f"step {step} "] = [number(x) + mark for x, mark in zip(values, marks, strict=True)]
    show("Medians; * where the 90% interval leaves out zero.\n" if has_intervals else "")
    show_table(table)
    if (more := pairs.sizes["pair"] - _PRINTED) > 0:
        show(f"... and {more} more: choose with --shocks and --responses, or write all with --out.")
