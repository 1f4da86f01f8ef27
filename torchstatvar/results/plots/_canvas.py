"""What the figures share: panels, plain labels and credible bands."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._checks import check_probabilities
from ...data import printable

INK, BLUE, GREY = "#222222", "#1f5fa8", "#999999"
INTERVALS = (0.5, 0.9)


def plain(name: object, width: int = 32) -> str:
    """A name as literal text of bounded length, never as mathtext."""
    text = printable(name)
    if len(text) > width:  # long names tend to differ at their ends
        text = f"{text[: width // 2]}\N{HORIZONTAL ELLIPSIS}{text[width // 2 - width + 1 :]}"
    return text.replace("$", r"\$")


def canvas(figure: Figure | None, width: float, height: float) -> Figure:
    """``figure``, or a new pyplot one; a figure of the default size takes the one given here."""
    from matplotlib import pyplot, rcParams

    figure = pyplot.figure() if figure is None else figure
    if tuple(figure.get_size_inches()) == tuple(rcParams["figure.figsize"]):
        figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def panels(
    figure: Figure | None, count: int, columns: int, size: tuple[float, float], **shared: Any
) -> tuple[Figure, list[Axes]]:
    """``count`` panels, each of ``size`` inches, filled row by row."""
    rows = math.ceil(count / columns)
    figure = canvas(figure, columns * size[0] + 0.6, rows * size[1] + 0.6)
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for unused in grid[count:]:
        unused.remove()
    for axes in grid[:count]:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    return figure, grid[:count]


def check_panels(count: int, limit: int, remedy: str) -> None:
    """Refuse a figure that nobody could read."""
    if count > limit:
        raise ValueError(f"{count} panels are too many for one figure (at most {limit}). {remedy}.")


def quantiles_of(samples: np.ndarray, intervals: Sequence[float]) -> np.ndarray:
    """Over the first axis: the median, then each interval's two ends, the widest first."""
    check_probabilities("intervals", intervals)
    ends = [(1 + sign * mass) / 2 for mass in sorted(intervals, reverse=True) for sign in (-1, 1)]
    return np.quantile(samples, [0.5, *ends], axis=0)


def draw_bands(axes: Axes, x: Any, quantiles: np.ndarray, intervals: Sequence[float]) -> None:
    """Draw one series of :func:`quantiles_of`."""
    median, *ends = quantiles
    for i, mass in enumerate(sorted(intervals, reverse=True)):
        shade = 0.18 + 0.2 * i / max(len(intervals) - 1, 1)
        low, high, label = ends[2 * i], ends[2 * i + 1], f"{100 * mass:g}%"
        axes.fill_between(x, low, high, color=BLUE, alpha=shade, linewidth=0, label=label)
    axes.plot(x, median, color=BLUE, linewidth=1.3, label="median")


def time_axis(index: pd.Index) -> np.ndarray:
    """Labels for matplotlib: periods by their start, and times by the wall clock."""
    if isinstance(index, pd.PeriodIndex):
        years = index.year
        if years.min() < 1 or years.max() > 9999:  # beyond matplotlib's calendar
            return np.asarray(years + (index.month - 1) / 12)
        index = index.to_timestamp()
    return (index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index).to_numpy()


def format_time(axes: Axes, x: np.ndarray) -> None:
    """A few short tick labels, for dates or for row numbers."""
    from matplotlib import dates, ticker

    if x.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))


def as_png(figure: Figure) -> bytes:
    """The figure's file, for an atomic write."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()
