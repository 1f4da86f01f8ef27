"""What the commands do with a panel."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

from ._options import Parser, split_names
from ._output import write
from ._table_options import read_side

if TYPE_CHECKING:
    import pandas as pd

    from ..results import Fit, Forecast, Panel

NETWORK_FILE = "network.png"


def add_member_option(parser: Parser, otherwise: str) -> None:
    """Add ``--member`` to a command that reads a saved fit."""
    text = f"One member of a saved panel; {otherwise} if not given."
    parser.add_argument("--member", type=str | None, metavar="KEY", help=text)


def load_member(path: str, member: Any) -> "Fit | Panel":
    """What was saved, or else that ``member`` of it."""
    from ..api import load
    from ..results import Fit, Panel

    saved = load(path)
    if not isinstance(saved, Fit | Panel):
        raise ValueError(f"{path} is a deep model, which holds no data. Open it with tsv.load.")
    if member is None or member is False or member == "null":
        return saved
    if not isinstance(saved, Panel):
        raise ValueError(f"{path} is the fit of one table, not of a panel: leave --member out.")
    return saved.member(tuple(member) if isinstance(member, list) else member)


def read_regressors(args: Namespace, tables: dict[Hashable, Any]) -> "dict[Hashable, Any] | None":
    """Each member's part of ``--exog``. A file without the members' column serves all."""
    from ..data import NoSuchColumn, listing

    if args.exog is None:
        return None
    try:
        own = read_side(args, "exog", member=args.member)
    except NoSuchColumn:
        common = read_side(args, "exog")
        if set(split_names(args.member, list(common)) or ()) & set(common):
            raise
        return dict.fromkeys(tables, common)
    if not isinstance(own, dict):  # its own options say that it has no members
        return dict.fromkeys(tables, own)
    if absent := [key for key in tables if key not in own]:
        raise ValueError(f"{args.exog} has no rows for the members {listing(absent)}.")
    return {key: own[key] for key in tables}


def forecast_table(
    forecasts: "dict[Hashable, Forecast]", *quantiles: Sequence[float]
) -> "pd.DataFrame":
    """Every member's table of forecasts, one below the other."""
    import pandas as pd

    tables = {str(key): x.to_frame(*quantiles) for key, x in forecasts.items()}
    return pd.concat(tables, names=["member"]).reset_index("member").reset_index(drop=True)


def write_network(args: Namespace, panel: "Panel") -> None:
    """Write the lag-one network of as many first series as can be drawn."""
    from matplotlib.figure import Figure

    from ..results.plots import MAX_NODES, as_png

    names = list(panel.population.data)[:MAX_NODES]
    write(args, NETWORK_FILE, as_png(panel.plot(names, figure=Figure())), quiet=True)
