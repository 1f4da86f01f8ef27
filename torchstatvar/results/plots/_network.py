"""The lag-one network: an arrow from each series to those that it helps to predict."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch

from ..._checks import check_probabilities
from ...data import Names
from ..posterior import Fitted, choose_latent, count_draws, walk
from ._canvas import BLUE, GREY, INK, RED, check_panels, panels, plain, title
from ._parameters import mean_and_certainty

MAX_NODES, _MAX_NUMBERED = 30, 14  # nodes in a figure; arrows that are given their weights
_PURPLE = "#6b4c9a"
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
    check_panels(m := len(at), MAX_NODES, "series")
    mean, sure = mean_and_certainty(centre, lambda law: law.first_lag(), at)
    figure, grid = panels(figure, 1 + is_panel, 1 + is_panel, (side := 4.4 + 0.1 * m, side))
    _draw(grid[0], mean * (sure >= certainty), names, BLUE)
    title(grid[0], f"{'Population, lag' if is_panel else 'Lag'} 1: blue is positive, red negative")
    if is_panel:
        runs = walk(fit.posterior[["spread"]].isel(lag=0, row=at, col=at), m**2)
        spread: Any = sum(run["spread"].values.sum(0) for run in runs) / count_draws(fit.posterior)
        _draw(grid[1], spread * _largest(spread, m), names, _PURPLE)
        title(grid[1], "Sd between members: own lags, and the largest others")
    return figure


def _largest(weights: np.ndarray, count: int) -> np.ndarray:
    """Where the own lags are, and the ``count`` largest other weights."""
    own = np.eye(len(weights), dtype=bool)
    links = np.abs(weights) * ~own
    return own | (links >= np.sort(links, None)[-count:][0])


def _draw(axes: Axes, weights: np.ndarray, names: np.ndarray, colour: str) -> None:
    angles = np.linspace(0, 2 * np.pi, len(names), endpoint=False)
    places, radius = np.column_stack([np.sin(angles), np.cos(angles)]), min(0.24, 2 / len(names))
    text: Any = partial(axes.text, ha="center", va="center", zorder=4)
    nodes = []
    for place, name in zip(places, names, strict=True):
        nodes.append(axes.add_patch(Circle(place, radius, fc="white", ec=GREY, zorder=3)))
        text(*place, plain(name, 11), size=8, color=INK)
    numbered, shares = _largest(weights, _MAX_NUMBERED), np.abs(weights)
    for i, j in np.argwhere(weights):
        share, start, end = shares[i, j] / shares.max(), places[j], places[i]
        if i == j:
            link: Any = Circle(end * (1 + 1.1 * radius), 0.55 * radius, fill=False)
            spot = end * (1.15 + 1.65 * radius)
        else:
            link = FancyArrowPatch(start, end, patchA=nodes[j], patchB=nodes[i], mutation_scale=12)
            link.set(arrowstyle="-|>", connectionstyle="arc3,rad=0.12")
            # Off centre, where arrows across the circle would meet.
            spot = start + (end - start) @ [[0.58, -0.08], [0.08, 0.58]]
        ink, dashes = (colour, "-") if weights[i, j] > 0 else (RED, "--")
        axes.add_patch(link).set(
            color=ink, ls=dashes, lw=0.5 + _WIDEST * share, alpha=0.4 + share / 2
        )
        if numbered[i, j]:
            box = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
            text(*spot, f"{weights[i, j]:.2f}", size=7, color=ink, bbox=box)
    reach = 1.3 + 1.65 * radius
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()
