"""Figures of the parameters: partial autocorrelations, loadings, roots and the order."""

import math
from collections.abc import Callable

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Circle
from torch import Tensor

from ...data import Names
from ...parts import Law
from .. import posterior
from ..posterior import Fitted, choose, choose_latent, count_draws, law_of, mean_of
from ._canvas import BLUE, GREY, INK, RED, panels, plain, title

_MAX_NAMED, _MAX_NUMBERED = 50, 6


def mean_and_certainty(
    fit: Fitted, matrices: Callable[[Law], Tensor], at: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """In the rows and columns ``at``: each entry's mean, and the probability of its sign."""

    def compute(law: Law) -> Tensor:
        x = matrices(law)[..., at, :][..., at]
        return torch.stack([x, x > 0], 1)

    mean, positive = mean_of(fit, compute)
    return mean, np.maximum(positive, 1 - positive)


def _heatmap(
    axes: Axes, values: np.ndarray, rows: np.ndarray, columns: np.ndarray, limit: float
) -> AxesImage:
    for axis, names in ((axes.yaxis, rows), (axes.xaxis, columns)):
        named = range(0, len(names), math.ceil(len(names) / _MAX_NAMED))
        axis.set_ticks(named, [plain(name, 18) for name in names[named]])
    axes.tick_params("x", rotation=90)
    axes.spines[:].set_visible(False)
    return axes.imshow(values, "RdBu_r", vmin=-limit, vmax=limit, interpolation="none")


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
    means, certainty = mean_and_certainty(fit, lambda law: law.partial_autocorrelations(), at)
    limit, m = np.abs(means).max() or 1, len(at)
    side = np.clip(0.19 * m + 1.2, 2.7, 8.8)
    columns = min(lags, 4) if m <= _MAX_NUMBERED else math.ceil(lags**0.5)
    figure, grid = panels(figure, lags, columns, (side, side), sharey=True)
    for lag, (axes, mean) in enumerate(zip(grid, means, strict=True)):
        image = _heatmap(axes, mean, names, names, limit)
        title(axes, f"lag {lag + 1}")
        axes.tick_params(length=0, labelbottom=lag + columns >= lags)
        sure = (certainty[lag] >= 0.95) & (count_draws(fit.posterior) > 1)
        shades = np.where(np.abs(mean) > 0.6 * limit, "white", INK)
        if m <= _MAX_NUMBERED:
            for (i, j), x in np.ndenumerate(mean):
                text = axes.text(j, i, f"{x:.2f}", ha="center", va="center", size=8)
                text.set(color=shades[i, j], weight="bold" if sure[i, j] else "normal")
        elif m <= _MAX_NAMED:
            rows, cols = sure.nonzero()
            axes.scatter(cols, rows, s=5, color=list(shades[sure]), linewidths=0)
    figure.colorbar(image, ax=grid, shrink=0.7, label="partial autocorrelation")
    return figure


def loading_heatmap(fit: Fitted, series: Names = None, *, figure: Figure | None = None) -> Figure:
    """The posterior mean correlation of each series with each factor: its loading, in sds.

    Args:
        fit: a ``Fit`` with ``factors`` or ``measurement_error``.
        series: the names of the series to show; all by default.
        figure: one to draw on; a new pyplot figure by default.

    Returns:
        The figure, with one row a series and one column a factor.
    """
    (at, names), labels = choose(fit, series), choose_latent(fit, None)[1]
    mean = mean_of(fit, lambda law: law.factor_correlations()[:, at])
    figure, (axes,) = panels(figure, 1, 1, (0.7 * len(labels) + 2.6, min(0.2 * len(at) + 1.5, 11)))
    figure.colorbar(_heatmap(axes, mean, names, labels, 1), shrink=0.7, label="correlation")
    axes.set_aspect("auto")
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
    draws = np.clip(20_000 // count, 1, 500) if draws is None else draws
    roots = posterior.roots(fit, draws=draws).values
    outside, several = np.abs(roots) >= 1, len(roots) > 1
    figure, (circle, *beside) = panels(figure, 1 + several, 1 + several, (4.4, 4))
    circle.add_patch(Circle((0, 0), 1, fill=False, color=INK, linewidth=0.9))
    circle.plot([-1, 1], [0, 0], [0, 0], [-1, 1], color=GREY, linewidth=0.4)
    size, alpha = (4, np.clip(2500 / roots.size, 0.1, 0.5)) if several else (22, 1.0)
    for points, color, opacity in ((roots[~outside], BLUE, alpha), (roots[outside], RED, 0.7)):
        circle.scatter(points.real, points.imag, size, color, alpha=opacity, linewidths=0)
    circle.set(aspect="equal", xlabel="real part", ylabel="imaginary part")
    title(circle, f"Roots of {len(roots)} draw{'s' * several}")
    for axes in beside:
        axes.hist(np.abs(roots[:, 0]), bins=25, color=BLUE, alpha=0.7)
        axes.axvline(1, color=RED, linewidth=1)
        axes.set(xlabel="largest modulus", ylabel="draws")
        title(axes, f"{1 - outside[:, 0].mean():.1%} are stationary")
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
    figure, (axes,) = panels(figure, 1, 1, (np.clip(0.45 * len(order), 4, 12), 2.6))
    bars = axes.bar(order.index, order, color=BLUE)
    axes.bar_label(bars, [f"{x:.2f}" if x >= 0.005 else "" for x in order], fontsize=8, padding=2)
    axes.locator_params("x", nbins=20, integer=True)
    axes.set(xlabel="order", ylabel="posterior probability", ylim=(0, 1.08), xmargin=0.01)
    return figure
