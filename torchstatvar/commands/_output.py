"""What the commands print and write."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from jsonargparse import ArgumentParser, Namespace

from .. import results
from .._files import check_writable, write_atomically
from ..data import printable, to_csv_text

FORECAST_FILES = ("forecast.csv", "forecast.png")
RESPONSE_FILES = ("responses.csv", "responses.png")
CHARTED = 20  # series, or shocks
_FORMATS = {"ess_bulk": "{:.0f}".format, "ess_tail": "{:.0f}".format, "r_hat": "{:.3f}".format}


def add_output_options(parser: ArgumentParser, *files: str, default: str | None = None) -> None:
    """Add ``--out``, the folder for ``files``, and ``--overwrite``."""
    text = ", ".join(files)
    parser.add_argument("--out", type=str | None, default=default, help=f"Folder for {text}.")
    parser.add_argument("--overwrite", action="store_true", help="Replace earlier results there.")


def check_outputs(args: Namespace, *names: str) -> None:
    """Raise now, before any long work, what writing ``names`` in ``--out`` would raise later."""
    for name in names if args.out is not None else ():
        check_writable(Path(args.out, name), overwrite=args.overwrite)


def write(args: Namespace, name: str, content: pd.DataFrame | Callable[..., Any]) -> None:
    """Write a table, or the chart that ``content(figure=...)`` draws, if there is an ``--out``."""
    if args.out is None:
        return
    if callable(content):
        from matplotlib.figure import Figure

        data = results.plots.as_png(content(figure=Figure()))
    else:
        data = to_csv_text(content).encode()
    write_atomically(path := Path(args.out, name), data, overwrite=args.overwrite)
    note(f"Wrote {path}")


def forecast_table(forecast: Any, *quantiles: Any) -> pd.DataFrame:
    """The long table of a forecast, or those of a panel's members one below the other."""
    if not isinstance(forecast, dict):
        return forecast.to_frame(*quantiles)
    tables = {str(key): x.to_frame(*quantiles) for key, x in forecast.items()}
    return pd.concat(tables, names=["member"]).reset_index("member").reset_index(drop=True)


def write_forecast(args: Namespace, forecast: Any, table: pd.DataFrame) -> None:
    """Write ``table``, and unless it is a panel's, the fan chart of the first of its series."""
    write(args, FORECAST_FILES[0], table)
    if args.out is not None and not isinstance(forecast, dict):
        if len(names := table["series"].unique()) > CHARTED:
            note(
                f"The chart shows the first {CHARTED} series; see `torchstatvar forecast --series`."
            )
        write(args, FORECAST_FILES[1], partial(forecast.plot, list(names[:CHARTED])))


def note(message: str) -> None:
    """Tell the user, apart from the results on standard output."""
    print(printable(message), file=sys.stderr)


def show(text: str) -> None:
    """Print results, even on a terminal whose encoding lacks some letter of a name."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def show_table(table: pd.DataFrame) -> None:
    """Print ``table`` without its index, and with every name as plain text."""
    table = table.rename(columns=printable)
    formats = {name: number if x.kind == "f" else printable for name, x in table.dtypes.items()}
    show(table.to_string(index=False, formatters=formats | _FORMATS, na_rep="-"))


def number(x: float) -> str:
    """Three decimals, unless that would hide a small value or spell out a huge one."""
    if x == 0 or 0.01 <= abs(x) < 1e7:
        return f"{x:.3f}"
    return f"{x:.2g}" if abs(x) < 1 else f"{x:.4g}"
