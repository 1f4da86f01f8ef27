"""What all the figures share: colours, panels and plain labels."""

import io
import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...data import printable

INK, BLUE, GREY, RED = "#222222", "#1f5fa8", "#999999", "#c0392b"


def plain(name: object, width: int = 32) -> str:
    """A name as literal text of bounded length, never as mathtext."""
    text = printable(name)
    if len(text) > width:  # long names tend to differ at their ends
        text = f"{text[: width // 2]}\N{HORIZONTAL ELLIPSIS}{text[width // 2 - width + 1 :]}"
    return text.replace("$", r"\$")


def panels(
    figure: Figure | None, count: int, columns: int, size: tuple[float, float], **shared: Any
) -> tuple[Figure, list[Axes]]:
    """``count`` panels, filled row by row, on ``figure`` or a new pyplot one.

    Each is of ``size`` inches, unless the figure has been given a size of its own.
    """
    from matplotlib import pyplot, rcParams

    figure, rows = figure or pyplot.figure(), math.ceil(count / columns)
    if list(figure.get_size_inches()) == rcParams["figure.figsize"]:
        figure.set_size_inches(columns * size[0] + 0.6, rows * size[1] + 0.6)
    figure.set_layout_engine("constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    while len(grid) > count:
        grid.pop().remove()
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    return figure, grid


def title(axes: Axes, text: str) -> None:
    """Name a panel."""
    axes.set_title(text, fontsize=10)


def legend(figure: Figure, columns: int, *entries: Any) -> None:
    """Explain some lines, by their labels, below the whole figure."""
    figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)


def check_panels(count: int, limit: int, argument: str) -> None:
    """Refuse a figure that nobody could read."""
    if count > limit:
        raise ValueError(
            f"{count} are too many for one figure (at most {limit}). Choose some with {argument}=."
        )


def as_png(figure: Figure) -> bytes:
    """The figure's file, for an atomic write."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()
