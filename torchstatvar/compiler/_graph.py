"""A computation as steps on one workspace of float64 cells, each of which one step writes.

A tensor is an array of the addresses of its cells. So views, indexing, concatenation and padding
only rearrange addresses while the graph is built, and cost nothing when it runs. Truth values and
whole numbers are held as floats.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

Cells = np.ndarray
"""Addresses in the workspace, in the shape of a tensor."""

ZERO = 0  # the address of a zero, so that zero-filled arrays of addresses are zero-filled tensors
_LINE = 8  # cells in a cache line, on which longer blocks start
# Past this the arithmetic outweighs Python, and a workspace that reuses nothing grows too large.
_MAX_CELLS = 40_000_000


class CaptureError(Exception):
    """A function is not one fixed graph. The message says what was found, and where."""


@dataclass(eq=False)
class Node:
    """A step, and those whose results it reads."""

    needs: set["Node"] = field(default_factory=set, kw_only=True)


@dataclass(eq=False)
class Unknown(Node):
    """A value that no graph can hold. It does no harm unless a result depends on it."""

    reason: str


@dataclass(eq=False)
class Map(Node):
    """``out = op(*operands)`` cell by cell. With ``gathers``, ``out = op(out, operand)``."""

    op: str
    operands: tuple[Cells, ...]
    out: Cells
    gathers: bool = False


class Block(NamedTuple):
    """Consecutive cells, as an argument of a kernel."""

    start: int
    shape: tuple[int, ...]


@dataclass(eq=False)
class Call(Node):
    """A numba kernel. Its arguments are blocks, arrays of its own, numbers, and tuples of these."""

    kernel: Callable[..., Any]
    args: tuple[Any, ...]
    result: int


class Operand(NamedTuple):
    """A block, as an argument of a torch operator."""

    block: Block
    dtype: torch.dtype
    conjugate: bool


@dataclass(eq=False)
class TorchCall(Node):
    """An operator that has no rule here, and is left to torch."""

    operator: tuple[str, str]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: list[Block]


def compact(cells: Cells) -> Cells:
    """``cells``, with length one along every axis that only repeats."""
    for axis, length in enumerate(cells.shape):
        if length > 1:
            first = cells[(slice(None),) * axis + (slice(1),)]
            if not cells.strides[axis] or (cells == first).all():
                cells = first
    return cells


def cells_of(block: Block) -> Cells:
    """The addresses in ``block``."""
    return np.arange(block.start, block.start + math.prod(block.shape)).reshape(block.shape)


class Graph:
    """The steps in the order in which they were met, and the constants that they read.

    Attributes:
        doubts: cells that are zero wherever the graph holds. At any other point the function
            itself must be run.
    """

    def __init__(self) -> None:
        self.size = ZERO + 1
        self.nodes: list[Node] = []
        self.constants: list[tuple[int, np.ndarray]] = []
        self.doubts: list[Cells] = []
        self._starts, self._count = np.zeros(64, np.int64), 1
        self._writers: list[Node | None] = [None]
        self._known: dict[object, Cells] = {}

    def reserve(self, shape: Sequence[int]) -> Block:
        """New cells."""
        size = max(math.prod(shape), 1)
        start = self.size + (-self.size % _LINE if size >= _LINE else 0)
        if start + size > _MAX_CELLS:
            raise CaptureError(f"it holds over {_MAX_CELLS:,} numbers, and would gain nothing")
        if self._count == len(self._starts):
            self._starts = np.resize(self._starts, 2 * self._count)
        self._starts[self._count], self.size = start, start + size
        self._count += 1
        self._writers.append(None)
        return Block(start, tuple(shape))

    def _blocks(self, addresses: Any) -> Any:
        return np.searchsorted(self._starts[: self._count], addresses, "right") - 1

    def writers(self, cells: Cells) -> set[Node]:
        """The steps that set ``cells``."""
        if not cells.size:
            return set()
        first, last = self._blocks([cells.min(), cells.max()])
        blocks = [first] if first == last else np.unique(self._blocks(cells))
        return {node for i in blocks if (node := self._writers[i]) is not None}

    def add(self, node: Node, reads: Sequence[Cells], writes: Sequence[Block]) -> None:
        """Append ``node``, which follows any step that gave its blocks their first values."""
        for cells in reads:
            node.needs |= self.writers(cells)
        for block in writes:
            at = self._blocks(block.start)
            if (earlier := self._writers[at]) is not None:
                node.needs.add(earlier)
            self._writers[at] = node
        self.nodes.append(node)

    def constant(self, values: Any) -> Cells:
        """Cells that hold a copy of ``values``. No constant is ever part of the code."""
        values = np.array(values, np.float64, order="C")
        if not values.any():
            return np.broadcast_to(np.int64(ZERO), values.shape)
        if (key := values.tobytes()) not in self._known:
            block = self.reserve([values.size])
            self.constants.append((block.start, values.ravel()))
            self._known[key] = cells_of(block)
        return self._known[key].reshape(values.shape)

    def holds(self, cells: Cells, number: float) -> bool:
        """Whether ``cells`` are all the one constant ``number``, which is not zero."""
        known = self._known.get(np.float64(number).tobytes())
        return known is not None and bool((cells == known[0]).all())

    def map(self, op: str, *operands: Cells) -> Cells:
        """``op`` of broadcast ``operands``. Nothing is computed twice."""
        shape = np.broadcast_shapes(*(x.shape for x in operands))
        if not math.prod(shape):
            return np.zeros(shape, np.int64)
        operands = tuple(map(compact, operands))
        key = op, *((x.shape, x.tobytes()) for x in operands)
        if key not in self._known:
            block = self.reserve(np.broadcast_shapes(*(x.shape for x in operands)))
            self._known[key] = cells_of(block)
            self.add(Map(op, operands, self._known[key]), operands, [block])
        return np.broadcast_to(self._known[key], shape)

    def copy(self, cells: Cells) -> Block:
        """A new block with the values of ``cells``, for one more step to change."""
        block, source = self.reserve(cells.shape), compact(cells)
        if cells.size:
            self.add(Map("copy", (source,), cells_of(block)), [source], [block])
        return block

    def block(self, cells: Cells) -> Block:
        """``cells`` as a block to be read: a copy only if they are not consecutive."""
        block = Block(int(cells.flat[0]) if cells.size else ZERO, cells.shape)
        return block if np.array_equal(cells, cells_of(block)) else self.copy(cells)

    def gather(self, op: str, start: Cells, places: Cells, values: Cells) -> Cells:
        """``start``, with each of ``values`` combined by ``op`` into its flat place."""
        block = self.copy(start)
        out, values = np.broadcast_arrays(block.start + places, values)
        if out.size:
            values = compact(values)
            self.add(Map(op, (values,), out, gathers=True), [values], [block])
        return cells_of(block)

    def call(self, kernel: Callable[..., Any], args: Sequence[Any], writes: list[Block]) -> Cells:
        """Append a kernel, and return the cell of the number that it returns, if any."""
        result = self.reserve(())
        reads = [cells_of(x) for x in leaves(tuple(args)) if isinstance(x, Block)]
        self.add(Call(kernel, tuple(args), result.start), reads, [*writes, result])
        return cells_of(result)


def leaves(tree: Any) -> list[Any]:
    """All that plain lists, tuples and dicts hold, at any depth."""
    if type(tree) is dict:
        tree = list(tree.values())
    return [x for part in tree for x in leaves(part)] if type(tree) in (list, tuple) else [tree]


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """``tree``, with ``function`` of each of its leaves."""
    if type(tree) is dict:
        return {key: map_leaves(function, x) for key, x in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(map_leaves(function, x) for x in tree)
    return function(tree)
