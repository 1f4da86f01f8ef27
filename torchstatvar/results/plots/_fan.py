"""The fan chart."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from ..._checks import check_count
from ...data import Names, is_dated, positions
from ._canvas import (
    INK,
    INTERVALS,
    check_panels,
    draw_bands,
    format_time,
    panels,
    plain,
    quantiles_of,
    time_axis,
)

MAX_FANS = 60


class Forecast(Protocol):
    """What is drawn of a ``Forecast``, which draws itself through this file."""

    @property
    def samples(self) -> xr.DataArray: ...

    @property
    def mean(self) -> pd.DataFrame: ...

    @property
    def history(self) -> pd.DataFrame: ...


def fan_chart(
    forecast: Forecast,
    series: Names = None,
    *,
    intervals: Sequence[float] = INTERVALS,
    history: int | None = None,
    figure: Figure | None = None,
) -> Figure:
    """The last rows of each series, then its predictive median and central bands.

    Args:
        forecast: what ``Fit.forecast`` returns.
        series: the names of the series to show; all by default.
        intervals: the masses of the central bands around the median.
        history: the number of past rows to show; by default three times the steps, and at least 40.
        figure: one to draw on; a new pyplot figure by default.

    Returns:
        The figure, with one panel a series.
    """
    steps, past = len(forecast.mean.index), forecast.history
    history = max(40, 3 * steps) if history is None else history
    check_count("history", history)
    chosen = positions(past.columns, series)
    check_panels(len(chosen), MAX_FANS, "Choose some with series=")
    shown = past.to_numpy()[-history:]
    future = forecast.mean.index
    is_alike = is_dated(past.index) == is_dated(future)
    labels = past.index.append(future) if is_alike else pd.RangeIndex(len(past) + steps)
    x = time_axis(labels[-len(shown) - steps :])
    columns = 1 if len(chosen) <= 4 else min(math.ceil(math.sqrt(len(chosen)) * 0.85), 6)
    figure, grid = panels(figure, len(chosen), columns, (7.5, 2.1) if columns == 1 else (3.6, 1.9))
    for axes, j in zip(grid, chosen, strict=True):
        axes.plot(x[:-steps], shown[:, j], color=INK, linewidth=1, label="observed")
        # A value between two gaps makes no line.
        seen = np.pad(~np.isnan(shown[:, j]), 1)
        alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
        axes.plot(x[:-steps][alone], shown[alone, j], ".", color=INK, markersize=3)
        bands = quantiles_of(forecast.samples.values[..., j], intervals)
        # The fan opens from the last row, or if that is missing, starts at its own width.
        start = bands[:, :1] if np.isnan(shown[-1, j]) else np.full((len(bands), 1), shown[-1, j])
        draw_bands(axes, x[-steps - 1 :], np.hstack([start, bands]), intervals)
        axes.set_title(plain(past.columns[j], 80 if columns == 1 else 36), fontsize=10, loc="left")
        axes.grid(axis="y", linewidth=0.4, alpha=0.5)
        format_time(axes, x)
    legend = grid[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    return figure
