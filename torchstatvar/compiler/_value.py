"""Cells with arithmetic, so that a rule reads as its formula."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ._graph import ZERO, Cells, Graph

Axes = Sequence[int] | int | None
_NEUTRAL = {"add": 0.0, "mul": 1.0, "maximum": -math.inf, "minimum": math.inf}


def apply(op: str, *operands: Any) -> "Value":
    """One of the primitives in ``_loops``, of values and numbers."""
    graph = next(x.graph for x in operands if isinstance(x, Value))
    cells = [x.cells if isinstance(x, Value) else graph.constant(x) for x in operands]
    if op in ("add", "mul"):
        left, right = np.broadcast_arrays(*cells)
        # Backward passes are full of both: sums of parts padded with zeros, and factors of one.
        if op == "add" and ((left == ZERO) | (right == ZERO)).all():
            return Value(graph, np.asarray(left + right))
        for one, other in ((left, right), (right, left)):
            if op == "mul" and graph.holds(one, 1.0):
                return Value(graph, other)
    return Value(graph, graph.map(op, *cells))


def _operator(op: str, *, reflected: bool = False) -> Callable[..., "Value"]:
    return lambda x, y: apply(op, y, x) if reflected else apply(op, x, y)


class Value:
    """A tensor of the graph. Comparisons give one or zero."""

    def __init__(self, graph: Graph, cells: Cells) -> None:
        self.graph, self.cells = graph, cells

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", reflected=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", reflected=True)
    __le__, __ge__ = _operator("le"), _operator("le", reflected=True)

    def __neg__(self) -> "Value":
        return apply("neg", self)

    def __getitem__(self, index: Any) -> "Value":
        return Value(self.graph, np.asarray(self.cells[index]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells.shape

    def moved(self, function: Callable[..., Cells], *args: Any) -> "Value":
        """Rearranged by a NumPy ``function``."""
        return Value(self.graph, np.asarray(function(self.cells, *args)))

    def axes(self, dim: Axes) -> tuple[int, ...]:
        """torch's ``dim``, for which an empty list means all, as axes from the left."""
        dims = [dim] if isinstance(dim, int) else dim or range(self.cells.ndim)
        return tuple(d % self.cells.ndim for d in dims) if self.shape else ()

    def reduce(self, op: str, dim: Axes = None, keepdim: bool = False) -> "Value":
        """Combined by ``op`` along the axes ``dim``."""
        axes, cells = self.axes(dim), self.cells
        kept = [1 if axis in axes else n for axis, n in enumerate(self.shape)]
        if tuple(kept) != self.shape:
            start = np.broadcast_to(self.graph.constant(_NEUTRAL[op]), kept)
            cells = self.graph.gather(op, start, np.arange(start.size).reshape(kept), cells)
        return Value(self.graph, cells if keepdim else cells.squeeze(axes))

    def expect(self, expected: Any) -> None:
        """Let the graph hold only where this equals ``expected`` in every entry."""
        self.graph.doubts.append(apply("ne", self, expected).reduce("add").cells)
