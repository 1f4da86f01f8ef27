"""Run the study, or resume it: ``python -m experiments.study --config configs/study.yaml``."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jsonargparse import auto_cli

import torchstatvar as tsv
from experiments.sources import data_file
from torchstatvar._files import write_atomically
from torchstatvar.data._writing import to_csv_text
from torchstatvar.results.plots._canvas import as_png

from . import report
from .cells import Cell


def study(
    *,
    out: str,
    sizes: list[int],
    test_rows: int,
    scored: int,
    horizons: list[int],
    fit: dict[str, Any],
    nuts: dict[str, Any],
    models: dict[str, dict[str, Any] | None],
    data: str | None = None,
    reference: str | None = None,
    only: list[str] | None = None,
) -> None:
    """Fit and score every model at every size; write scores.csv, table.md and figure1.png.

    Args:
        out: The folder of results. Cells that it holds already are not run again.
        sizes: The numbers of series, taken from the left of the table.
        test_rows: The last rows, which are held out.
        scored: How many series, from the left, are scored.
        horizons: How far ahead to forecast.
        fit: Arguments of fit for every model.
        nuts: More of them, for the models that NUTS fits.
        models: Each model's own arguments, by name; null for white noise. Those under "at" hold
            at one size only.
        data: The table; by default macro20.csv among the data sets.
        reference: A folder of posterior_m*.json, with whose scores to compare Exchangeable.
        only: Run just these models.
    """
    table, folder = tsv.read_table(data or data_file("macro20.csv")), Path(out)
    if not scored <= min(sizes) <= max(sizes) <= table.shape[1]:
        raise ValueError(f"sizes must lie from {scored} to {table.shape[1]}, not {sizes}.")
    if unknown := set(only or ()) - set(models):
        raise ValueError(f"only names {sorted(unknown)}; the models are {list(models)}.")
    results = []
    for m in sizes:
        for name in only or models:
            if (model := models[name]) is not None:
                model = fit | model | model.get("at", {}).get(m, {})
                model.pop("at", None)
            cell = Cell(name, model, table.iloc[:, :m], test_rows, scored, horizons, nuts)
            results.append(result := cell.run(folder / "cells"))
            notes = "".join(f"\n    {problem}" for problem in result["warnings"])
            print(f"m = {m}, {name}: {result['cpu_seconds']:.0f} s{notes}", flush=True)

    scores, text = report.score_table(results), report.markdown(results)
    files = {
        "scores.csv": to_csv_text(scores).encode(),
        "table.md": text.encode(),
        "figure1.png": as_png(report.figure_one(results)),
    }
    for name, content in files.items():  # all of them follow from the cells
        write_atomically(folder / name, content, overwrite=True)
    print(text)
    if reference is not None:
        print(report.against_reference(scores, Path(reference), "Exchangeable").round(3))


def main(argv: Sequence[str] | None = None) -> int:
    try:
        auto_cli(study, args=None if argv is None else list(argv), as_positional=False)
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes the study.", file=sys.stderr)
        return 130
    except (ValueError, OSError, ImportError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
