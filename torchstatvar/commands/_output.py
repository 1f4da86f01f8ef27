"""What the commands print and write."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from jsonargparse import Namespace

from .._files import check_writable, write_atomically
from ._options import Parser

if TYPE_CHECKING:
    import pandas as pd

    from ..results import Fit, Forecast, Panel

FORECAST_FILES = ("forecast.csv", "forecast.png")
RESPONSE_FILES = ("responses.csv", "responses.png")
SUMMARY_ROWS = 100
_CHARTED = 20


def add_output_options(parser: Parser, purpose: str, default: str | None = None) -> None:
    """Add ``--out`` and ``--overwrite``."""
    parser.add_argument("--out", type=str | None, default=default, metavar="DIR", help=purpose)
    parser.add_argument("--overwrite", action="store_true", help="Replace earlier results there.")


def check_outputs(args: Namespace, names: Iterable[str]) -> None:
    """Raise now, before any long work, what writing ``names`` in ``--out`` would raise later."""
    for name in names if args.out is not None else ():
        check_writable(Path(args.out) / name, overwrite=args.overwrite)


def write(
    args: Namespace, name: str, content: "bytes | pd.DataFrame", *, quiet: bool = False
) -> None:
    """Write a file in ``--out``; a table becomes CSV in which no name is a formula."""
    from ..data import to_csv_text

    data = content if isinstance(content, bytes) else to_csv_text(content).encode()
    write_atomically(Path(args.out) / name, data, overwrite=args.overwrite)
    if not quiet:
        note(f"Wrote {Path(args.out) / name}")


def write_forecast(
    args: Namespace, forecast: "Forecast", table: "pd.DataFrame", *, quiet: bool = False
) -> None:
    """Write ``table``, and the fan chart of the first of its series."""
    from matplotlib.figure import Figure

    from ..results.plots import as_png

    write(args, FORECAST_FILES[0], table, quiet=quiet)
    names = list(table["series"].unique())
    if len(names) > _CHARTED:
        note(f"The chart shows the first {_CHARTED} series; see `torchstatvar forecast --series`.")
    write(
        args,
        FORECAST_FILES[1],
        as_png(forecast.plot(names[:_CHARTED], figure=Figure())),
        quiet=quiet,
    )


def note(message: str) -> None:
    """Tell the user, apart from the results on standard output."""
    from ..data import printable

    print(printable(message), file=sys.stderr)


def show(text: str) -> None:
    """Print results, even on a terminal whose encoding lacks some letter of a name."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def show_table(table: "pd.DataFrame") -> None:
    """Print ``table`` without its index, and with every name as plain text."""
    from ..data import printable

    table = table.rename(columns=printable)
    formats = {name: number if x.kind == "f" else printable for name, x in table.dtypes.items()}
    formats |= {name: "{:.0f}".format for name in ("ess_bulk", "ess_tail") if name in table}
    formats |= {"r_hat": "{:.3f}".format} if "r_hat" in table else {}
    show(table.to_string(index=False, formatters=formats, na_rep="-"))


def number(x: float) -> str:
    """Three decimals, unless that would hide a small value or spell out a huge one."""
    if x == 0 or 0.01 <= abs(x) < 1e7:
        return f"{x:.3f}"
    return f"{x:.2g}" if abs(x) < 1 else f"{x:.4g}"


def show_summary(fit: "Fit | Panel", summary: "pd.DataFrame", rows: int) -> None:
    """Print what was fitted and up to ``rows`` rows of its summary; 0 means all."""
    from ..results import Panel, as_text, describe

    show(repr(fit) if isinstance(fit, Panel) else as_text(describe(fit)) + "\n")
    show_table(summary.iloc[: rows or None].reset_index())
    if 0 < rows < len(summary):
        show(f"... and {len(summary) - rows} more rows: see `torchstatvar summary --rows 0`.")
    if "r_hat" in summary and summary["r_hat"].notna().any():
        worst, least = summary["r_hat"].max(), summary["ess_bulk"].min()
        show(f"\nLargest R-hat {worst:.3f}; smallest bulk ESS {least:.0f}.")
