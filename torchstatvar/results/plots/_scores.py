"""Models side by side, by their scores."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ._canvas import panels, plain

_TITLES = {"crps": "CRPS", "log_score": "log score", "msfe": "MSFE", "energy": "energy score"}
_COLUMNS = ("horizon", "metric", "series", "value")
_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222", "#999999")
_MARKERS = "o^sPXDv*<>p"
_MAX_APART = 4


def score_chart(scores: pd.DataFrame, *, figure: Figure | None = None) -> Figure:
    """Each score against the horizon, one line a model.

    Up to four series get panels of their own. More are averaged: geometrically for CRPS and MSFE,
    so that their units do not weigh them.

    Args:
        scores: what ``backtest`` or ``Fit.score`` returns, or some of its rows.
        figure: one to draw on; a new pyplot figure by default.

    Returns:
        The figure.
    """
    if not isinstance(scores, pd.DataFrame) or scores.empty or set(_COLUMNS) - set(scores):
        raise ValueError(f"scores must be a table with rows, and the columns {_COLUMNS}.")
    scores = scores if "model" in scores else scores.assign(model="fit")
    count = scores.loc[scores["metric"] != "energy", "series"].nunique()
    tables = []
    for metric, rows in scores.groupby("metric", sort=False):
        title = _TITLES.get(metric, plain(metric))
        values = rows.set_index(["series", "model", "horizon"])["value"]
        if metric == "energy":
            tables.append((title, values.droplevel(0)))
        elif count <= _MAX_APART:
            parts = values.groupby("series", sort=False)
            tables += [(f"{title}: {plain(name, 22)}", x.droplevel(0)) for name, x in parts]
        else:
            logged = metric != "log_score"
            mean = (np.log(values) if logged else values).groupby(["model", "horizon"]).mean()
            title += f": {'geometric ' * logged}mean of {count} series"
            tables.append((title, np.exp(mean) if logged else mean))
    columns = count if 2 < count <= _MAX_APART else min(len(tables), 2)
    figure, grid = panels(figure, len(tables), columns, (3.4, 2.3))
    horizons, models = sorted(scores["horizon"].unique()), list(scores["model"].unique())
    lines = {}
    for axes, (title, values) in zip(grid, tables, strict=True):
        wide = values.unstack("model").reindex(index=horizons, columns=models)
        for model, style in zip(models, styles(), strict=False):
            (lines[model],) = axes.plot(wide[model].to_numpy(), linewidth=1, **style)
        every = -(-len(horizons) // 10)
        axes.set_xticks(range(0, len(horizons), every), horizons[::every])
        axes.set_xlabel("horizon", fontsize=8)
        axes.set_title(title, fontsize=10, loc="left")
        fit_scale(axes, wide.to_numpy())
    handles, names = list(lines.values()), [plain(x, 44) for x in lines]
    figure.legend(handles, names, loc="outside lower center", ncols=columns, frameon=False)
    figure.suptitle("Lower is better", fontsize=10)
    return figure


def styles() -> Iterator[dict[str, Any]]:
    """A colour and a marker for each model, which tell them apart in grey too."""
    for color, marker in zip(itertools.cycle(_COLORS), itertools.cycle(_MARKERS)):
        yield {"color": color, "marker": marker, "markersize": 5}


def fit_scale(axes: Axes, values: np.ndarray) -> None:
    """A log scale where one poor model would otherwise flatten the others."""
    finite = values[np.isfinite(values)]
    if len(finite) and finite.min() > 0 and finite.max() > 4 * finite.min():
        axes.set_yscale("log")
        narrow = finite.max() < 300 * finite.min()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(axis="y", linewidth=0.4, alpha=0.5)
