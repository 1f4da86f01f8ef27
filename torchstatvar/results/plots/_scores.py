"""Models side by side, by their scores."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ._canvas import legend, panels, plain, title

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
    is_own = scores["metric"] != "energy"
    count = scores["series"][is_own].nunique()
    panel = scores["series"].mask(is_own & (count > _MAX_APART), "")
    groups = scores.groupby(["metric", panel], sort=False)
    columns = count if 2 < count <= _MAX_APART else min(len(groups), 2)
    figure, grid = panels(figure, len(groups), columns, (3.4, 2.3))
    horizons, models = np.unique(scores["horizon"]), scores["model"].unique()
    every = math.ceil(len(horizons) / 10)
    for axes, ((metric, name), rows) in zip(grid, groups, strict=True):
        geometric = not name and metric != "log_score"
        mean = (lambda x: np.exp(np.log(x).mean())) if geometric else "mean"
        wide = rows.pivot_table("value", "horizon", "model", mean).reindex(horizons, columns=models)
        for model, style in zip(models, styles(), strict=False):
            axes.plot(wide[model].to_numpy(), linewidth=1, **style)
        axes.set_xticks(range(0, len(horizons), every), horizons[::every])
        axes.set_xlabel("horizon", fontsize=8)
        whose = plain(name, 22) or f"{'geometric ' * geometric}mean of {count} series"
        title(axes, _TITLES.get(metric, plain(metric)) + f": {whose}" * (metric != "energy"))
        fit_scale(axes, wide.to_numpy())
    legend(figure, columns, axes.lines, [plain(model, 44) for model in models])
    figure.suptitle("Lower is better", fontsize=10)
    return figure


def styles() -> Iterator[dict[str, Any]]:
    """A colour and a marker for each model, which tell them apart in grey too."""
    for color, marker in zip(itertools.cycle(_COLORS), itertools.cycle(_MARKERS)):
        yield {"color": color, "marker": marker, "markersize": 5}


def fit_scale(axes: Axes, values: np.ndarray) -> None:
    """A log scale where one poor model would otherwise flatten the others."""
    finite = values[np.isfinite(values)]
    if len(finite) and 0 < 4 * finite.min() < finite.max():
        axes.set_yscale("log")
        narrow = finite.max() < 300 * finite.min()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    axes.grid(axis="y", linewidth=0.4, alpha=0.5)
