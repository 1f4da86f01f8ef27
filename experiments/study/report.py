"""The study's tables and its figure."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchstatvar.results.plots._canvas import panels, plain
from torchstatvar.results.plots._scores import fit_scale, styles

Results = list[dict[str, Any]]


def score_table(results: Results) -> pd.DataFrame:
    """One row a size, model, horizon, metric and series."""
    frames = {(x["m"], x["model"]): pd.DataFrame(x["scores"]) for x in results}
    return pd.concat(frames, names=["m", "model", None]).reset_index([0, 1]).reset_index(drop=True)


def markdown(results: Results) -> str:
    """The energy score at every horizon; the other scores at the first, averaged over series."""
    horizons = sorted(set(results[0]["scores"]["horizon"]))
    head = [
        "m",
        "Model",
        *(f"ES h={h}" for h in horizons),
        "CRPS",
        "Log score",
        "MSFE",
        "Pr(stat.)",
    ]
    lines = [head, ["---"] * len(head)]
    for result in results:
        means = pd.DataFrame(result["scores"]).groupby(["metric", "horizon"])["value"].mean()
        values = [*means["energy"], *(means[x, horizons[0]] for x in ("crps", "log_score", "msfe"))]
        cells = [f"{x:.3f}" for x in (*values, result["stationary"])]
        lines.append([str(result["m"]), result["model"], *cells])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def against_reference(scores: pd.DataFrame, folder: Path, model: str) -> pd.DataFrame:
    """How far ``model`` is from the scores that Stan's draws gave, by size and metric.

    ``z`` takes the reference's Monte Carlo error to be ours, and allows for its three decimals.
    """
    rows = []
    for (m, horizon, metric), part in scores[scores["model"] == model].groupby(
        ["m", "horizon", "metric"]
    ):
        reference = json.loads((folder / f"posterior_m{m}.json").read_text())
        gap = np.abs(part["value"].to_numpy() - reference["scores"][str(horizon)][metric])
        error = np.sqrt(part["mcse"] ** 2 * (1 + 4000 / reference["draws"]) + 0.001**2 / 12)
        rows += [(m, metric, x, x / e) for x, e in zip(gap, error, strict=True)]
    table = pd.DataFrame(rows, columns=["m", "metric", "gap", "z"]).groupby(["m", "metric"])
    return table.agg(
        largest_gap=("gap", "max"),
        rms_z=("z", lambda z: np.sqrt(np.mean(z**2))),
        largest_z=("z", "max"),
    )


def figure_one(results: Results) -> Figure:
    """The paper's figure 1: scores at the first horizon, and Pr(stationary), by size and model."""
    scores = score_table(results)
    first = scores[scores["horizon"] == scores["horizon"].min()]
    tables = {}
    for metric, title in (("crps", "CRPS"), ("energy", "Energy score"), ("msfe", "MSFE")):
        for name, part in first[first["metric"] == metric].groupby("series", sort=False):
            label = title if metric == "energy" else f"{title}: {plain(name)}"
            tables[label] = part.pivot(index="m", columns="model", values="value")
    tables["Pr(stationary)"] = pd.DataFrame(results).pivot(
        index="m", columns="model", values="stationary"
    )

    figure, grid = panels(Figure(), len(tables), (len(tables) + 1) // 2, (2.9, 3.0))
    models = list(scores["model"].unique())
    for axes, (title, table) in zip(grid, tables.items(), strict=True):
        for i, (model, style) in enumerate(zip(models, styles(), strict=False)):
            x = np.arange(len(table)) + 0.7 * ((i + 0.5) / len(models) - 0.5)
            axes.plot(x, table[model], linestyle="", label=plain(model), **style)
        for edge in range(1, len(table)):
            axes.axvline(edge - 0.5, color="#dddddd", linewidth=0.8)
        axes.set_xticks(range(len(table)), [f"m = {m}" for m in table.index])
        axes.set_title(title, fontsize=10, loc="left")
        fit_scale(axes, table.to_numpy() * (title != "Pr(stationary)"))
    legend = grid[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=8, frameon=False, fontsize=9)
    return figure
