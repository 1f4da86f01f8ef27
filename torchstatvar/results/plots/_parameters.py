"""Figures of the parameters: partial autocorrelations, roots and the order."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from ...data import Names
from .. import posterior
from ..posterior import Fitted, choose_latent, count_draws, law_of, laws
from ._canvas import BLUE, GREY, INK, panels, plain

_MAX_NAMED, _MAX_NUMBERED = 40, 6
_RED = "#c0392b"


def pacf_heatmap(fit: Fitted, series: Names = None, *, figure: Figure | None = None) -> Figure:
    """The posterior mean of each lag's partial autocorrelation matrix.

    Entry (i, j) relates series i to the earlier series j. A dot, or a bold number, marks an entry
    whose sign has a posterior probability of at least 95%.

    Args:
        fit: a ``Fit`` with at least one autoregressive lag.
        series: the names of the series to show, or of a factor model's factors; all by default.
        figure: one to draw on; a new pyplot figure by default.

    Returns:
        The figure, with one panel a lag.
    """
    if not (lags := law_of(fit).partial_autocorrelations().shape[1]):
        raise ValueError("A pure moving average has no partial autocorrelations to draw.")
    at, names = choose_latent(fit, series)
    m, total = len(at), count_draws(fit.posterior)
    mean, positive = np.zeros((lags, m, m)), np.zeros((lags, m, m))
    for law in laws(fit):
        values = law.partial_autocorrelations().numpy()[..., at, :][..., at]
        mean, positive = mean + values.sum(0) / total, positive + (values > 0).sum(0) / total
    sure = (np.abs(positive - 0.5) >= 0.45) & (total > 1)

    side = min(max(2.4, 0.19 * m + 0.9), 8.5)
    columns = min(lags, 4) if m <= _MAX_NUMBERED else math.ceil(math.sqrt(lags))
    figure, grid = panels(figure, lags, columns, (side + 0.3, side + 0.3), sharex=True, sharey=True)
    limit = float(np.abs(mean).max()) or 1.0
    for lag, axes in enumerate(grid):
        image = axes.imshow(mean[lag], cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="none")
        axes.set_title(f"lag {lag + 1}", fontsize=10)
        axes.spines[:].set_visible(False)
        if m <= _MAX_NAMED:
            labels = [plain(name, 18) for name in names]
            axes.set_xticks(range(m), labels, rotation=90)
            axes.set_yticks(range(m), labels)
        axes.tick_params(length=0, labelbottom=lag + columns >= lags)
        shades = np.where(np.abs(mean[lag]) > 0.6 * limit, "white", INK)
        if m <= _MAX_NUMBERED:
            for i, j in np.ndindex(m, m):
                text = axes.text(j, i, f"{mean[lag, i, j]:.2f}", ha="center", va="center", size=8)
                text.set(color=shades[i, j], weight="bold" if sure[lag, i, j] else "normal")
        elif m <= _MAX_NAMED and sure[lag].any():
            i, j = np.nonzero(sure[lag])
            axes.scatter(j, i, s=5, c=shades[i, j], linewidths=0)
    figure.colorbar(image, ax=grid, shrink=0.7, label="partial autocorrelation")
    return figure


def root_circle(fit: Fitted, *, draws: int | None = None, figure: Figure | None = None) -> Figure:
    """The companion roots of some draws in the unit circle, beside the largest modulus of each.

    Args:
        fit: a ``Fit`` with an autoregressive part.
        draws: how many to show; by default 500, or fewer where that would make over 20,000 roots.
        figure: one to draw on; a new pyplot figure by default.

    Returns:
        The figure. For a single draw it has the circle alone.
    """
    if not (count := law_of(fit).root_count):
        raise ValueError("A pure moving average has no autoregressive roots.")
    roots = posterior.roots(
        fit, draws=min(500, max(20_000 // count, 1)) if draws is None else draws
    ).values
    flat, largest = roots.ravel(), np.abs(roots[:, 0])
    figure, grid = panels(figure, 1 + (len(roots) > 1), 1 + (len(roots) > 1), (4.4, 4))
    circle, outside = grid[0], np.abs(flat) >= 1
    circle.add_patch(Circle((0, 0), 1, fill=False, color=INK, linewidth=0.9))
    circle.axhline(0, color=GREY, linewidth=0.4)
    circle.axvline(0, color=GREY, linewidth=0.4)
    size, alpha = (22, 1.0) if len(roots) == 1 else (4, min(0.5, max(2500 / len(flat), 0.1)))
    for points, color, opacity in ((flat[~outside], BLUE, alpha), (flat[outside], _RED, 0.7)):
        circle.scatter(points.real, points.imag, size, color, alpha=opacity, linewidths=0)
    circle.set(aspect="equal", xlabel="real part", ylabel="imaginary part")
    circle.set_title(f"Roots of {len(roots)} draw{'s' * (len(roots) > 1)}", fontsize=10)
    for axes in grid[1:]:
        axes.hist(largest, bins=25, color=BLUE, alpha=0.7)
        axes.axvline(1, color=_RED, linewidth=1)
        axes.set(xlabel="largest modulus", ylabel="draws")
        axes.set_title(f"{np.mean(largest < 1):.1%} are stationary", fontsize=10)
    return figure


def order_chart(fit: Fitted, *, figure: Figure | None = None) -> Figure:
    """The posterior probability of each autoregressive order, as ``Fit.order`` gives it.

    Args:
        fit: a ``Fit``, best under a prior that shrinks late lags, such as ``UnknownOrder``.
        figure: one to draw on; a new pyplot figure by default.

    Returns:
        The figure, with one bar an order.
    """
    order = posterior.order(fit)
    figure, (axes,) = panels(figure, 1, 1, (min(max(4, 0.45 * len(order)), 12), 2.6))
    bars = axes.bar(order.index, order.to_numpy(), color=BLUE)
    axes.bar_label(bars, [f"{x:.2f}" if x >= 0.005 else "" for x in order], fontsize=8, padding=2)
    axes.xaxis.set_major_locator(MaxNLocator(min(len(order) + 1, 21), integer=True))
    axes.set(xlabel="order", ylabel="posterior probability", ylim=(0, 1.08))
    axes.set_xlim(-0.6, len(order) - 0.4)
    return figure
