"""Watches one run, forward and backward, and writes down all that depends on its input.

Everything else is simply computed, so code may branch on data and on shapes as it likes.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .._dispatch import Changed, Filled, as_array
from . import _algebra, _formulas
from ._graph import (
    Block,
    CaptureError,
    Cells,
    Graph,
    Operand,
    TorchCall,
    Unknown,
    cells_of,
    leaves,
    map_leaves,
)
from ._memory import Memory
from ._moves import MOVES, PLACES, move
from ._place import in_library, place
from ._value import Value, apply

_RULES = _formulas.RULES | _algebra.RULES
_GUARDED = (torch.int32, torch.int64)  # arithmetic in other whole types is left to torch
_LARGEST_EXACT = 2**53 - 1  # a float64 cell holds every whole number up to this one
_signature = functools.cache(inspect.signature)
# Operators that read only the shape of their argument.
_BLANKS = frozenset(
    [f"{kind}_like" for kind in ("empty", "zeros", "ones", "full")]
    + [f"new_{kind}" for kind in ("empty", "empty_strided", "zeros", "ones", "full")]
)
# Operators that give Python no tensor, and nothing but what shapes decide.
_SHAPE_QUESTIONS = frozenset(["is_same_size", "is_contiguous", "is_pinned", "dim", "numel", "size"])


class Recorder(TorchDispatchMode):
    """Builds ``graph``.

    A library's checks of its arguments branch on values. The graph takes the branch that this run
    took, and notes the test among its doubts.

    Attributes:
        fault: the first reason found why the run is no fixed graph.
    """

    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        self.memory = Memory(self.graph)
        self.is_live = self.memory.is_live
        self.fault: str | None = None

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes longer than all of this

    def refuse(self, what: str) -> None:
        """Note a fault. Raising it here would let the watched code catch it."""
        self.fault = self.fault or f"{what} {place()}"

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        random = torch.Tag.nondeterministic_seeded in func.tags
        if self.fault or not (random or any(map(self.is_live, leaves([args, kwargs])))):
            return func(*args, **kwargs)
        try:
            return self._draw(func, args, kwargs) if random else self._record(func, args, kwargs)
        except CaptureError as error:
            self.fault = str(error)
            raise
        except Exception as error:  # were it caught, the graph would keep to the handler for ever
            self.refuse(f"{func.overloadpacket.__name__} raises {type(error).__name__}")
            raise

    def _draw(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """A random operator, whose results no graph can hold."""
        result = func(*args, **kwargs)
        for x in leaves(result):
            block = self.graph.reserve((*x.shape, *[2] * x.is_complex()))
            self.graph.add(Unknown(f"it makes a random draw {place()}"), [], [block])
            self.memory.write(x, cells_of(block))
        return result

    def _record(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Run an operator that reads a live tensor, and add it to the graph."""
        name = func.overloadpacket.__name__
        if func._schema.is_mutable and torch.Tag.inplace_view not in func.tags:
            return self._change(func, name, args, kwargs)
        result = func(*args, **kwargs)
        if name in _formulas.QUESTIONS:
            self._answer(name, args, result)
        elif name == "_linalg_check_errors":
            self._value(args[0]).expect(0)
        elif not all(x is None or isinstance(x, Tensor) for x in leaves(result)):
            if name not in _SHAPE_QUESTIONS:
                self.refuse(f"{name} turns a sampled value into a Python number")
        elif name not in _BLANKS and not self._is_view(result):
            self._store(leaves(result), self._compute(func, name, args, kwargs, result))
        return result

    def _store(self, tensors: Sequence[Tensor], cells: Sequence[Cells | None]) -> None:
        for x, found in zip(tensors, cells, strict=False):
            if found is None:
                continue
            self.memory.write(x, found)
            if x.dtype in _GUARDED:  # beyond this range torch wraps round, or keeps more digits
                largest = min(torch.iinfo(x.dtype).max, _LARGEST_EXACT)
                (apply("abs", Value(self.graph, found)) <= largest).expect(1)

    def _is_view(self, result: Any) -> bool:
        return all(self.is_live(x) or not x.numel() for x in leaves(result) if torch.is_tensor(x))

    def _change(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """An operator that writes in place, by way of the one that does not."""
        outs = [x.name for x in func._schema.arguments if x.is_out]
        name, pure = name.removesuffix("_"), {k: x for k, x in kwargs.items() if k not in outs}
        operator = getattr(getattr(torch.ops, func.namespace), name, None)
        if operator is None or not (outs or func.overloadpacket.__name__.endswith("_")):
            self.refuse(f"it calls {func}, which changes its arguments,")
            return func(*args, **kwargs)
        targets = [kwargs[key] for key in outs] or args[:1]
        if any(not self.is_live(x) and _is_shared(x) for x in targets):
            self.refuse("it writes a sampled value into memory that NumPy shares")
        cells = self._compute(func, name, args, pure, operator(*args, **pure))
        result = func(*args, **kwargs)
        self._store(targets, cells)
        return result

    def _compute(self, func: Any, name: str, args: Any, kwargs: Any, result: Any) -> list[Any]:
        """The cells of each of an operator's results."""
        results = leaves(result)
        named = dict(zip((x.name for x in func._schema.arguments), args, strict=False)) | kwargs
        moving = [x for key in PLACES & named.keys() for x in leaves(named[key]) if self.is_live(x)]
        if torch.Tag.dynamic_output_shape in func.tags and (
            name not in MOVES or any(x.dtype == torch.bool for x in moving)
        ):
            self.refuse("a shape depends on a sampled value")
            return []
        tensors = [x for x in leaves([args, kwargs, results]) if isinstance(x, Tensor)]
        if func.namespace == "aten" and all(_is_plain(x) for x in tensors):
            if name in MOVES and not moving and not kwargs:
                operator = getattr(torch.ops.aten, name)
                if (cells := move(self.graph, operator, name, named, self.memory.read)) is not None:
                    return [cells]
            if (found := self._by_rule(name, args, kwargs, results[0])) is not None:
                return found
        return self._leave_to_torch((func.namespace, name), args, kwargs, results)

    def _by_rule(self, name: str, args: Any, kwargs: Any, result: Tensor) -> list[Any] | None:
        if name not in _RULES or not _is_exact_in_floats(name, kwargs, result):
            return None
        try:
            _signature(_RULES[name]).bind(*args, **kwargs)
        except TypeError:
            return None
        args, kwargs = map_leaves(self._value, (args, kwargs))
        if (found := _RULES[name](*args, **kwargs)) is None:
            return None
        first, *rest = leaves(found)
        first = first if isinstance(first, Value) else Value(self.graph, self.memory.read(first))
        if result.dtype == torch.bool:
            first = apply("ne", first, 0)
        elif not result.is_floating_point():
            first = apply("trunc", first)
        return [x and x.cells for x in (first, *rest)]

    def _leave_to_torch(self, operator: Any, args: Any, kwargs: Any, results: Any) -> list[Any]:
        def operand(x: Any) -> Any:
            if self.is_live(x):
                return Operand(self.graph.block(self.memory.read(x)), _wide(x.dtype), x.is_conj())
            if isinstance(x, Tensor):
                return x.detach().to(_wide(x.dtype), copy=True)
            return _wide(x) if isinstance(x, torch.dtype) else x

        args, kwargs = map_leaves(operand, (args, kwargs))
        shapes = [(0,) if x is None else (*x.shape, *[2] * x.is_complex()) for x in results]
        blocks = [self.graph.reserve(shape) for shape in shapes]
        reads = [cells_of(x.block) for x in leaves([args, kwargs]) if isinstance(x, Operand)]
        self.graph.add(TorchCall(operator, args, kwargs, blocks), reads, blocks)
        return [None if x is None else cells_of(b) for b, x in zip(blocks, results, strict=True)]

    def _value(self, x: Any) -> Any:
        return Value(self.graph, self.memory.read(x)) if isinstance(x, Tensor) else x

    def _answer(self, name: str, args: Any, answer: Any) -> None:
        if isinstance(answer, int) and in_library():
            _formulas.QUESTIONS[name](*map(self._value, args)).expect(answer)
        elif isinstance(answer, bool):
            self.refuse("it branches on a sampled value")
        else:
            self.refuse("it turns a sampled value into a Python number, as .item() does,")

    def require(self, condition: Tensor) -> None:
        """Let the graph hold only where all of ``condition`` is true."""
        self._value(condition).expect(1)

    def freeze(self, mask: Tensor) -> np.ndarray:
        """The present values of ``mask``, for which alone the graph then holds."""
        with torch._C.DisableTorchFunction():
            values = np.array(mask.numpy(), order="C")
        if self.is_live(mask):
            self._value(mask).expect(values)
        return values

    def launch(self, kernel: Callable[..., Any], *args: Any) -> Tensor:
        """Run ``kernel`` and record it; see ``_dispatch.Recorder``."""
        written: list[tuple[Tensor, Block]] = []

        def block(x: Any) -> Any:
            if isinstance(x, Filled):
                written.append((x.tensor, self.graph.reserve(x.tensor.shape)))
            elif isinstance(x, Changed):
                written.append((x.tensor, self.graph.copy(self.memory.read(x.tensor))))
            else:
                return self.graph.block(self.memory.read(x)) if isinstance(x, Tensor) else x
            return written[-1][1]

        def array(x: Any) -> Any:
            if isinstance(x, Filled | Changed):
                return x.tensor.numpy()
            return as_array(x) if isinstance(x, Tensor) else x

        cell = self.graph.call(kernel, map_leaves(block, args), [x for _, x in written])
        with torch._C.DisableTorchFunction():
            number = kernel(*map_leaves(array, args))
        result = torch.tensor(number or 0.0, dtype=torch.float64)
        for tensor, cells in [*((x, cells_of(where)) for x, where in written), (result, cell)]:
            self.memory.write(tensor, cells)
        return result


def _is_exact_in_floats(name: str, options: dict[str, Any], result: Tensor) -> bool:
    """Whether a rule, which computes in floats and then truncates, gives what torch does."""
    if result.is_floating_point() or result.dtype == torch.bool:
        return True
    casts_first = options.get("dtype") is not None and name != "_to_copy"
    return not (casts_first or name.startswith("bitwise") or result.dtype not in _GUARDED)


def _is_shared(x: Tensor) -> bool:
    """Whether code outside torch can reach its memory, which torch then marks as fixed in size."""
    return not x.untyped_storage().resizable()


def _is_plain(x: Tensor) -> bool:
    return x.layout == torch.strided and not x.is_complex()


def _wide(dtype: torch.dtype) -> torch.dtype:
    """The type in which a graph computes."""
    if dtype.is_complex:
        return torch.complex128
    return torch.float64 if dtype.is_floating_point else dtype
