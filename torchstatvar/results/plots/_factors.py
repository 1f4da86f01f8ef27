"""Figures of a factor model: the factors' paths, and the loadings."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ...data import Names
from ..posterior import Fitted, choose, choose_latent, count_draws, factors, law_of, laws
from ._canvas import (
    INK,
    INTERVALS,
    canvas,
    check_panels,
    draw_bands,
    format_time,
    panels,
    plain,
    quantiles_of,
    time_axis,
)

_MAX_PANELS, _MAX_NAMED = 60, 60


def factor_chart(
    fit: Fitted,
    names: Names = None,
    *,
    intervals: Sequence[float] = INTERVALS,
    draws: int = 400,
    figure: Figure | None = None,
) -> Figure:
    """The path of each factor over the fitted rows, with its median and credible bands.

    Under ``measurement_error`` alone the factors are the series, and dots show what was observed.

    Args:
        fit: a ``Fit`` with ``factors`` or ``measurement_error``.
        names: the factors to show; all by default.
        intervals: the masses of the central bands around the median.
        draws: the number of paths from ``Fit.factors`` behind the bands.
        figure: one to draw on; a new pyplot figure by default.

    Returns:
        The figure, with one panel a factor.
    """
    at, labels = choose_latent(fit, names, "names")
    check_panels(len(at), _MAX_PANELS, "Choose some with names=")
    paths, x = factors(fit, draws=draws).samples.values, time_axis(fit.data.index)
    columns = math.ceil(math.sqrt(len(at) / 4))
    figure, grid = panels(figure, len(at), columns, (7.5 / columns**0.5, 1.9))
    for axes, j, name in zip(grid, at, labels, strict=True):
        draw_bands(axes, x, quantiles_of(paths[..., j], intervals), intervals)
        if law_of(fit).latent_names is None:
            axes.plot(x, fit.data[name].to_numpy(), ".", color=INK, markersize=2)
        axes.set_title(plain(name), fontsize=10, loc="left")
        format_time(axes, x)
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
    total = sum(law.factor_correlations()[:, at].sum(0).numpy() for law in laws(fit))
    figure = canvas(figure, 0.7 * len(labels) + 3.2, min(0.2 * len(at) + 1.6, 12))
    axes, mean = figure.subplots(), np.asarray(total) / count_draws(fit.posterior)
    image = axes.imshow(mean, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="none")
    axes.set_xticks(range(len(labels)), labels)
    named = range(0, len(at), math.ceil(len(at) / _MAX_NAMED))
    axes.set_yticks(named, [plain(names[i], 18) for i in named])
    axes.tick_params(length=0, labelsize=8)
    figure.colorbar(image, ax=axes, shrink=0.7, label="correlation")
    return figure
