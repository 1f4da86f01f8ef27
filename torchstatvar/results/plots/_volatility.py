"""The paths of the volatilities."""

from collections.abc import Sequence

import xarray as xr
from matplotlib.figure import Figure

from ._canvas import (
    INTERVALS,
    check_panels,
    draw_bands,
    format_time,
    panels,
    plain,
    quantiles_of,
    time_axis,
)

_DIMS = ("sample", "time", "series")
_MAX_PANELS = 36
_MAX_IN_ONE_COLUMN = 4


def volatility_chart(
    volatility: xr.DataArray,
    *,
    intervals: Sequence[float] = INTERVALS,
    figure: Figure | None = None,
) -> Figure:
    """The sd of each series' noise over time, one panel a series.

    Args:
        volatility: what ``Fit.volatility`` returns, or a part of it.
        intervals: the masses of the central bands around the median.
        figure: one to draw on; a new pyplot figure by default.

    Returns:
        The figure.
    """
    if not isinstance(volatility, xr.DataArray) or not (
        {"sample", "time"} <= set(volatility.dims) <= set(_DIMS)
    ):
        raise TypeError("volatility must be what fit.volatility() returns, or a part of it.")
    volatility = volatility.expand_dims([x for x in _DIMS if x not in volatility.dims])
    count = volatility.sizes["series"]
    check_panels(count, _MAX_PANELS, "Choose some with series=")
    bands = quantiles_of(volatility.transpose(*_DIMS).values, intervals)
    columns, size = (1, (7.0, 1.7)) if count <= _MAX_IN_ONE_COLUMN else (3, (3.6, 1.7))
    figure, grid = panels(figure, count, columns, size)
    x = time_axis(volatility.indexes["time"])
    for i, (axes, name) in enumerate(zip(grid, volatility["series"].values, strict=True)):
        draw_bands(axes, x, bands[..., i], intervals)
        axes.set_title(plain(name), fontsize=10, loc="left")
        axes.set_ylim(bottom=0)
        axes.margins(x=0)
        format_time(axes, x)
    figure.supylabel("sd of the noise", fontsize=10)
    entries = grid[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=len(entries[0]), frameon=False)
    return figure
