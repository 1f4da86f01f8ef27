"""Figures of paths, each with its median and credible bands."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._checks import check_count, check_probabilities
from ...data import Names, is_dated, positions
from ..posterior import Fitted, choose_latent, factors, law_of
from ._canvas import BLUE, GREY, INK, check_panels, legend, panels, plain, title

INTERVALS = (0.5, 0.9)
_MAX_PANELS, _MAX_WITH_AXES, _MAX_CELLS = 60, 36, 1600
_FILLED = 0.44  # how far a sparkline reaches from the middle of its cell


def fan_chart(
    forecast: Any,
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
    future, past = forecast.mean.index, forecast.history
    history = max(40, 3 * len(future)) if history is None else history
    check_count("history", history)
    at, end = positions(past.columns, series), len(past)
    is_alike = is_dated(past.index) == is_dated(future)
    x = _time_axis(past.index.append(future) if is_alike else pd.RangeIndex(end + len(future)))
    figure, grid = _over_time(figure, past.columns[at], x, "series")
    for axes, j in zip(grid, at, strict=True):
        values = past.to_numpy()[-history:, j]
        gaps = np.pad(np.isnan(values), 1, constant_values=True)
        alone = gaps[:-2] & gaps[2:]  # such a value makes no line
        axes.plot(x[:end][-history:], values, ".-", c=INK, lw=1, markevery=alone, label="observed")
        bands = _quantiles(forecast.samples[..., j], intervals)
        # The fan opens from the last row, or if that is missing, starts at its own width.
        start = bands[:, 0] if gaps[-2] else values[-1]
        _draw(axes, x[end - 1 :], np.insert(bands, 0, start, 1), intervals)
    legend(figure, 6, *axes.get_legend_handles_labels())
    return figure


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
    labels, x = choose_latent(fit, names, "names")[1], _time_axis(fit.data.index)
    paths = factors(fit, draws=draws).samples
    figure, grid = _over_time(figure, labels, x, "names")
    for axes, name in zip(grid, labels, strict=True):
        _draw(axes, x, _quantiles(paths.sel(factor=name), intervals), intervals)
        if law_of(fit).latent_names is None:
            axes.plot(x, fit.data[name].to_numpy(), ".", color=INK, markersize=2)
    return figure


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
    sds = _with_dims(volatility, ["sample", "time", "series"], "volatility", "volatility")
    x = _time_axis(sds.indexes["time"])
    figure, grid = _over_time(figure, sds["series"].values, x, "series")
    for j, axes in enumerate(grid):
        _draw(axes, x, _quantiles(sds[..., j], intervals), intervals)
        axes.set_ylim(bottom=0)
    figure.supylabel("sd of the noise", fontsize=10)
    legend(figure, 6, *axes.get_legend_handles_labels())
    return figure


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
    dims = ["sample", "step", "response", "shock"]
    responses = _with_dims(responses, dims, "responses", "impulse_responses")
    names, shocks = ([plain(x, 24) for x in responses[dim].values] for dim in dims[2:])
    check_panels(count := len(names) * len(shocks), _MAX_CELLS, "responses= and shocks")
    bands, steps = _quantiles(responses, intervals), responses["step"].values
    if count > _MAX_WITH_AXES:
        return _sparklines(bands, steps, names, shocks, intervals, figure)
    figure, grid = panels(figure, count, len(shocks), (2.5, 1.8), sharex=True, sharey="row")
    for axes, (i, j) in zip(grid, np.ndindex(bands.shape[2:]), strict=True):
        axes.axhline(0, color=GREY, linewidth=0.7)
        _draw(axes, steps, bands[..., i, j], intervals)
        axes.locator_params("x", nbins=5, integer=True)
        title(axes, "" if i else f"shock: {shocks[j]}")
        axes.set_ylabel("" if j else names[i])
    figure.supxlabel("steps", fontsize=10)
    return figure


def _sparklines(
    bands: np.ndarray,
    steps: np.ndarray,
    names: list[str],
    shocks: list[str],
    intervals: Sequence[float],
    figure: Figure | None,
) -> Figure:
    """All cells on one pair of axes: hundreds of axes would be slow, and mostly tick labels.

    Cell (i, j) is the unit square about (j, i), and the vertical axis runs downwards.
    """
    rows, columns = bands.shape[2:]
    figure, (axes,) = panels(figure, 1, 1, (0.72 * columns + 2.4, 0.55 * rows + 1))
    x, ranges = np.interp(steps, steps[[0, -1]], [-_FILLED, _FILLED]), []
    for i, row in enumerate(bands.transpose(2, 3, 0, 1)):
        scale = [row.min(initial=0), row.max(initial=0)], [i + _FILLED, i - _FILLED]
        ranges.append("{:.2g} to {:.2g}".format(*scale[0]))
        axes.axhline(np.interp(0, *scale), color=GREY, linewidth=0.5)
        for j, cell in enumerate(np.interp(row, *scale)):
            _draw(axes, j + x, cell, intervals)
    for axis, labels in ((axes.xaxis, shocks), (axes.yaxis, names)):
        axis.set_ticks(range(len(labels)), labels)
        axis.set_ticks(np.arange(len(labels)) + 0.5, minor=True)
    axes.grid(which="minor", color="#dddddd")
    axes.tick_params(which="both", length=0, labelsize=10)
    axes.tick_params("x", rotation=90, labeltop=True, labelbottom=False)
    axes.set(xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5))
    axes.secondary_yaxis("right").set_yticks(range(rows), ranges)
    axes.set_xlabel(f"Rows respond to the columns' shocks, over steps {steps[0]} to {steps[-1]}")
    return figure


def _with_dims(array: Any, dims: list[str], argument: str, method: str) -> xr.DataArray:
    """A result, or a part of it that keeps the first two of its ``dims``, with all of them."""
    if not isinstance(array, xr.DataArray) or not {*dims[:2]} <= {*array.dims} <= {*dims}:
        raise TypeError(f"{argument} must be what fit.{method}() returns, or a part of it.")
    return array.expand_dims([x for x in dims if x not in array.dims]).transpose(*dims)


def _over_time(
    figure: Figure | None, names: Any, x: np.ndarray, argument: str
) -> tuple[Figure, list[Axes]]:
    """A panel for each of ``names``, with a few short labels of the dates or numbers ``x``."""
    check_panels(count := len(names), _MAX_PANELS, argument)
    columns, width = (1, 7.5) if count <= 4 else (min(math.ceil(0.85 * count**0.5), 6), 3.6)
    figure, grid = panels(figure, count, columns, (width, 2))
    for axes, name in zip(grid, names, strict=True):
        title(axes, plain(name, int(10 * width)))
        axes.grid(axis="y", linewidth=0.4, alpha=0.5)
        if x.dtype.kind == "M":
            axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        else:
            axes.locator_params("x", nbins=6, integer=True)
    return figure, grid


def _time_axis(index: pd.Index) -> np.ndarray:
    """Labels for matplotlib: periods by their start, and times by the wall clock."""
    if isinstance(index, pd.PeriodIndex):
        years = index.year
        if years.min() < 1 or years.max() > 9999:  # beyond matplotlib's calendar
            return np.asarray(years + (index.month - 1) / 12)
        index = index.to_timestamp()
    return (index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index).to_numpy()


def _quantiles(samples: xr.DataArray, intervals: Sequence[float]) -> np.ndarray:
    """Over the first axis: the median, then each interval's two ends, the widest first."""
    check_probabilities("intervals", intervals)
    ends = [(1 + sign * mass) / 2 for mass in sorted(intervals, reverse=True) for sign in (-1, 1)]
    return np.quantile(samples.values, [0.5, *ends], axis=0)


def _draw(axes: Axes, x: np.ndarray, quantiles: np.ndarray, intervals: Sequence[float]) -> None:
    """One series of :func:`_quantiles`."""
    shades = np.linspace(0.18, 0.38, len(intervals))
    for i, mass in enumerate(sorted(intervals, reverse=True)):
        ends = quantiles[2 * i + 1 : 2 * i + 3]
        axes.fill_between(x, *ends, color=BLUE, alpha=shades[i], lw=0, label=f"{100 * mass:g}%")
    axes.plot(x, quantiles[0], color=BLUE, linewidth=1.3, label="median")
