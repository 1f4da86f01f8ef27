"""A computation as steps on one workspace of float64 cells, each of which one step writes.

A tensor is an array of the addresses of its cells. So views, indexing, concatenation and padding
only rearrange addresses while the graph is built, and cost nothing when it runs. Truth values and
whole numbers are held as floats.
"""

import array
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
_NEUTRAL = {"add": 0.0, "mul": 1.0, "maximum": -math.inf, "minimum": math.inf}


class CaptureError(Exception):
    """A function is not one fixed graph. The message says what was found, and where."""


class TooLargeError(CaptureError):
    """A function's time is in its arithmetic, so that compiling it would gain nothing."""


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

    @property
    def cells(self) -> Cells:
        """The addresses in it."""
        return np.arange(self.start, self.start + math.prod(self.shape)).reshape(self.shape)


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
    transposed: bool


@dataclass(eq=False)
class TorchCall(Node):
    """An operator that has no rule here, and is left to torch."""

    operator: tuple[str, str]
    arguments: tuple[tuple[Any, ...], dict[str, Any]]
    results: list[Block]

    @property
    def operands(self) -> list[Operand]:
        """Those of its arguments that depend on the input."""
        return [x for x in leaves(self.arguments) if isinstance(x, Operand)]


@dataclass(eq=False)
class Draw(TorchCall):
    """A random operator. It keeps its own precision, and so takes torch's own stream of numbers."""


def compact(cells: Cells) -> Cells:
    """``cells``, with length one along every axis that only repeats."""
    for axis, length in enumerate(cells.shape):
        if length > 1:
            first = cells[(slice(None),) * axis + (slice(1),)]
            if not cells.strides[axis] or (cells == first).all():
                cells = first
    return cells


class Graph:
    """The steps in the order in which they were met, and the constants that they read.

    Attributes:
        guards: cells that are zero wherever the graph holds. At any other point the function
            itself must be run.
        draws: the random steps. All of them run, in order, whether or not a result needs them.
    """

    def __init__(self) -> None:
        self.size = ZERO + 1
        self.nodes: list[Node] = []
        self.constants: list[tuple[int, np.ndarray]] = []
        self.guards: list[int] = []
        self.draws: list[Draw] = []
        self._starts = array.array("q", [ZERO])  # of each block
        self._writers: dict[int, Node] = {}  # the last step to write it, by the block's number
        self._mixed: set[int] = set()  # the blocks that some step reads as one array with others
        self._known: dict[object, Cells] = {}
        self._one = self.constant(1.0)

    def reserve(self, shape: Sequence[int]) -> Block:
        """New cells."""
        size = max(math.prod(shape), 1)
        start = self.size + (-self.size % _LINE if size >= _LINE else 0)
        self.size = start + size
        if self.size > _MAX_CELLS:
            raise TooLargeError(f"it holds over {_MAX_CELLS:,} numbers, and would gain nothing")
        self._starts.append(start)
        return Block(start, tuple(shape))

    def _blocks(self, addresses: Any) -> Any:
        return np.frombuffer(self._starts, np.int64).searchsorted(addresses, "right")

    def writers(self, cells: Cells) -> set[Node]:
        """The steps that set ``cells``."""
        first, last = self._blocks([cells.min(initial=self.size), cells.max(initial=ZERO)])
        blocks: Any = [first]
        if first != last:
            self._mixed.update(blocks := np.bincount(self._blocks(cells.ravel())).nonzero()[0])
        return {self._writers[i] for i in blocks if i in self._writers}

    def is_read_alone(self, block: Block) -> bool:
        """Whether every array of cells that reaches into ``block`` lies wholly within it."""
        return self._blocks(block.start) not in self._mixed

    def add(self, node: Node, reads: Sequence[Cells], writes: Sequence[Block]) -> None:
        """Append ``node``, which follows any step that gave its blocks their first values."""
        node.needs = set().union(*map(self.writers, reads))
        for at in self._blocks([block.start for block in writes]):
            if at in self._writers:
                node.needs.add(self._writers[at])
            self._writers[at] = node
        self.nodes.append(node)

    def constant(self, values: Any) -> Cells:
        """Cells that hold a copy of ``values``. No constant is ever part of the code."""
        values = np.array(values, np.float64, order="C")
        if not values.any():
            return np.broadcast_to(ZERO, values.shape)
        if (key := values.tobytes()) not in self._known:
            block = self.reserve([values.size])
            self.constants.append((block.start, values.ravel()))
            self._known[key] = block.cells
        return self._known[key].reshape(values.shape)

    def map(self, op: str, *operands: Cells) -> Cells:
        """One of the primitives in ``_loops``, of broadcast ``operands``. None is done twice."""
        shape = np.broadcast(*operands).shape
        if not math.prod(shape):
            return np.broadcast_to(ZERO, shape)
        # Backward passes are full of both: sums of parts padded with zeros, and factors of one.
        if op in ("add", "mul"):
            (left, right), neutral = operands, self._one if op == "mul" else ZERO
            if ((left == neutral) | (right == neutral)).all():
                return np.asarray(left + right - neutral)
        operands = tuple(map(compact, operands))
        key = op, *((x.shape, x.tobytes()) for x in operands)
        if key not in self._known:
            block = self.reserve(np.broadcast(*operands).shape)
            self._known[key] = block.cells
            self.add(Map(op, operands, block.cells), operands, [block])
        return np.broadcast_to(self._known[key], shape)

    def copy(self, cells: Cells) -> Block:
        """A new block with the values of ``cells``, for one more step to change."""
        block, source = self.reserve(cells.shape), compact(cells)
        if cells.size:
            self.add(Map("copy", (source,), block.cells), [source], [block])
        return block

    def block(self, cells: Cells) -> Block:
        """``cells`` as a block to be read: a copy only if they are not consecutive."""
        block = Block(int(cells.flat[0]) if cells.size else ZERO, cells.shape)
        return block if np.array_equal(cells, block.cells) else self.copy(cells)

    def gather(self, op: str, start: Cells, places: Cells, values: Cells) -> Cells:
        """``start``, with each of ``values`` combined by ``op`` into its flat place."""
        block = self.copy(start)
        out, values = np.broadcast_arrays(block.start + places, values)
        if out.size:
            values = compact(values)
            self.add(Map(op, (values,), out, gathers=True), [values], [block])
        return block.cells

    def reduce(self, op: str, cells: Cells, dim: Sequence[int] | int | None = None) -> Cells:
        """``cells`` combined by ``op`` along torch's ``dim``, whose axes stay with length one."""
        axes = [dim] if isinstance(dim, int) else dim or range(cells.ndim)
        kept = [1 if i in axes or i - cells.ndim in axes else n for i, n in enumerate(cells.shape)]
        if tuple(kept) == cells.shape:
            return cells
        start = np.broadcast_to(self.constant(_NEUTRAL[op]), kept)
        return self.gather(op, start, np.arange(start.size).reshape(kept), cells)

    def expect(self, cells: Cells, expected: Any) -> None:
        """Let the graph hold only where ``cells`` have the ``expected`` values."""
        misses = self.map("ne", cells, self.constant(expected))
        self.guards.append(self.reduce("add", misses).item())

    def call(self, kernel: Callable[..., Any], args: tuple[Any, ...], writes: list[Block]) -> None:
        """Append a kernel. The first of ``writes`` takes the number that it returns, if any."""
        reads = [x.cells for x in leaves(args) if isinstance(x, Block)]
        self.add(Call(kernel, args, writes[0].start), reads, writes)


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
