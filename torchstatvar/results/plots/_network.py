"""The lag-one network: an arrow from each series to those that it helps to predict."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch

from ..._checks import check_probabilities
from ...data import Names
from ..posterior import Fitted, choose_latent, count_draws, laws, walk
from ._canvas import BLUE, GREY, INK, panels, plain

MAX_NODES, _MAX_NUMBERED = 30, 14  # nodes in a figure; arrows that are given their weights
_RED, _PURPLE = "#c0392b", "#6b4c9a"
_WIDEST = 5.0  # points, of the strongest arrow


def lag_network(
    fit: Any, series: Names = None, *, certainty: float = 0.95, figure: Figure | None = None
) -> Figure:
    """An arrow from j to i for ``phi[0, i, j]``, in units of each series' stationary sd.

    Blue is positive and red, dashed, negative. The width follows the posterior mean. For a panel,
    the population's network stands beside that of ``spread``, the sd of A between members, of
    which it shows the own lags and as many of the largest others.

    Args:
        fit: a ``Fit`` of a VAR, or a ``Panel``.
        series: the names of the series to show; all by default.
        certainty: the posterior probability of its sign that an arrow needs; 0.5 shows all.
        figure: one to draw on; a new pyplot figure by default.

    Returns:
        The figure, with one network, or two for a panel.
    """
    check_probabilities("certainty", [certainty])
    is_panel = not isinstance(fit, Fitted)
    centre = fit.population if is_panel else fit
    at, names = choose_latent(centre, series)
    if (m := len(at)) > MAX_NODES:
        raise ValueError(
            f"{m} series are too many for a network (at most {MAX_NODES}). Choose some."
        )
    mean, positive = _weights(centre, at)
    figure, grid = panels(figure, 1 + is_panel, 1 + is_panel, (side := 4.4 + 0.1 * m, side))
    sure = (np.maximum(positive, 1 - positive) >= certainty) & (mean != 0)
    _draw(grid[0], mean * sure, names, BLUE)
    title = "Population, lag 1" if is_panel else "Lag 1"
    grid[0].set_title(f"{title}: blue is positive, red negative", fontsize=10)
    if is_panel:
        runs = walk(fit.posterior[["spread"]], len(centre.data.columns) ** 2)
        sums = [run["spread"][:, 0].values.sum(0) for run in runs]
        spread = np.sum(sums, 0) / count_draws(fit.posterior)
        spread, own = spread[np.ix_(at, at)], np.eye(m, dtype=bool)
        cut = np.sort(spread[~own])[-m] if m > 1 else 0
        _draw(grid[1], spread * (own | (spread >= cut)), names, _PURPLE)
        grid[1].set_title("Sd between members: own lags, and the largest others", fontsize=10)
    return figure


def _weights(fit: Fitted, at: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each standardised coefficient, and the probability that it is positive."""
    total, mean, positive = count_draws(fit.posterior), *np.zeros((2, len(at), len(at)))
    for law in laws(fit):
        weights = law.first_lag().numpy()[:, at][..., at]
        mean, positive = mean + weights.sum(0) / total, positive + (weights > 0).sum(0)
    return mean, positive / total


def _draw(axes: Axes, weights: np.ndarray, names: np.ndarray, colour: str) -> None:
    m = len(names)
    angles = np.pi / 2 - 2 * np.pi * np.arange(m) / m
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    radius, largest = min(0.24, 2.0 / m), np.abs(weights).max() or 1.0
    nodes = [Circle(tuple(x), radius, facecolor="white", edgecolor=GREY, zorder=3) for x in places]
    for node, (x, y), name in zip(nodes, places, names, strict=True):
        axes.add_patch(node)
        axes.text(x, y, plain(name, 11), ha="center", va="center", size=8, color=INK, zorder=4)
    links = np.abs(weights - np.diag(weights.diagonal()))
    weakest_numbered = np.sort(links.ravel())[::-1][:_MAX_NUMBERED][-1]
    for i, j in zip(*np.nonzero(weights), strict=True):
        share, ink = abs(weights[i, j]) / largest, colour if weights[i, j] > 0 else _RED
        style: dict[str, Any] = {"linewidth": 0.5 + _WIDEST * share, "alpha": 0.4 + 0.5 * share}
        style["linestyle"] = "-" if weights[i, j] > 0 else (0, (3, 1.5))
        if i == j:
            middle = tuple(places[i] * (1 + 1.1 * radius))
            axes.add_patch(Circle(middle, 0.55 * radius, fill=False, color=ink, **style))
            spot = places[i] * (1.15 + 1.65 * radius)
        else:
            style |= {"patchA": nodes[j], "patchB": nodes[i], "shrinkA": 1, "shrinkB": 2}
            style |= {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.12", "mutation_scale": 12}
            start, end = tuple(places[j]), tuple(places[i])
            axes.add_patch(FancyArrowPatch(start, end, color=ink, **style))
            along = places[i] - places[j]  # off centre, where arrows across the circle would meet
            spot = places[j] + 0.58 * along + 0.08 * np.array([along[1], -along[0]])
        if i == j or links[i, j] >= weakest_numbered:
            box = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
            text = f"{weights[i, j]:.2f}"
            x, y = spot
            axes.text(x, y, text, ha="center", va="center", size=7, color=ink, bbox=box, zorder=5)
    reach = 1.3 + 1.65 * radius
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()
