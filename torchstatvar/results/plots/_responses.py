"""The grid of impulse responses."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ._canvas import GREY, INTERVALS, canvas, check_panels, draw_bands, panels, plain, quantiles_of

_DIMS = ("sample", "step", "response", "shock")
_MAX_WITH_AXES = 36
_MAX_CELLS = 1600


def response_grid(
    responses: xr.DataArray, *, intervals: Sequence[float] = INTERVALS, figure: Figure | None = None
) -> Figure:
    """Each response to each shock, with its median and credible bands.

    The cells of a row share their scale. A large grid drops their axes, and gives each row's range
    instead.

    Args:
        responses: what ``Fit.impulse_responses`` or ``Fit.variance_decomposition`` returns,
            ``(sample, step, response, shock)``, or a part of it.
        intervals: the masses of the central bands around the median.
        figure: one to draw on; a new pyplot figure by default.

    Returns:
        The figure, with one row a response and one column a shock.
    """
    if not isinstance(responses, xr.DataArray) or not {"sample", "step"} <= set(responses.dims):
        raise TypeError("responses must be what fit.impulse_responses() returns, or a part of it.")
    responses = responses.expand_dims([x for x in _DIMS if x not in responses.dims])
    responses = responses.transpose(*_DIMS)
    rows, columns = responses.shape[2:]
    check_panels(rows * columns, _MAX_CELLS, "Choose some with responses= and shocks=")
    bands, steps = quantiles_of(responses.values, intervals), responses["step"].values
    names = [[plain(x, 24) for x in responses[dim].values] for dim in _DIMS[2:]]
    if rows * columns > _MAX_WITH_AXES:
        return _dense(bands, steps, names, intervals, figure)
    figure, grid = panels(figure, rows * columns, columns, (2.5, 1.8), sharex=True, sharey="row")
    for axes, (i, j) in zip(grid, np.ndindex(rows, columns), strict=True):
        axes.axhline(0, color=GREY, linewidth=0.7)
        draw_bands(axes, steps, bands[..., i, j], intervals)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.set_title(f"shock: {names[1][j]}" if i == 0 else "", fontsize=10)
        axes.set_ylabel(names[0][i] if j == 0 else "", fontsize=10)
    figure.supxlabel("steps", fontsize=10)
    return figure


def _dense(
    bands: np.ndarray,
    steps: np.ndarray,
    names: list[list[str]],
    intervals: Sequence[float],
    figure: Figure | None,
) -> Figure:
    """All cells on one pair of axes: hundreds of axes would be slow, and mostly tick labels."""
    rows, columns = bands.shape[2:]
    figure = canvas(figure, 0.72 * columns + 3, 0.55 * rows + 1.6)
    axes = figure.subplots()
    x = 0.06 + 0.88 * (steps - steps[0]) / max(np.ptp(steps), 1)
    low, high = np.minimum(bands.min((0, 1, 3)), 0), np.maximum(bands.max((0, 1, 3)), 0)
    for i in range(rows):
        stretch = 0.88 / ((high[i] - low[i]) or 1)
        zero = rows - 1 - i + 0.06 - low[i] * stretch
        axes.axhline(zero, color=GREY, linewidth=0.5)
        for j in range(columns):
            draw_bands(axes, j + x, zero + bands[..., i, j] * stretch, intervals)
    axes.vlines(range(columns + 1), 0, rows, color="#dddddd", linewidth=0.6)
    axes.hlines(range(rows + 1), 0, columns, color="#dddddd", linewidth=0.6)
    axes.set(xlim=(0, columns), ylim=(0, rows))
    middles = np.arange(rows)[::-1] + 0.5
    axes.set_yticks(middles, names[0])
    axes.xaxis.tick_top()
    axes.set_xticks(
        np.arange(columns) + 0.5, names[1], rotation=45, ha="left", rotation_mode="anchor"
    )
    axes.tick_params(length=0, labelsize=10)
    ranges = axes.secondary_yaxis("right")
    ranges.set_yticks(middles, [f"{a:.2g} to {b:.2g}" for a, b in zip(low, high, strict=True)])
    ranges.tick_params(length=0, labelsize=9)
    axes.set_xlabel(f"Rows respond to the columns' shocks, over steps {steps[0]} to {steps[-1]}")
    return figure
