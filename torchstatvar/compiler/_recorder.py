"""Watches one run, forward and backward, and writes down all that depends on its input.

Everything else is simply computed, so code may branch on data and on shapes as it likes.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import enable_reentrant_dispatch
from torch.utils._python_dispatch import TorchDispatchMode

from .._dispatch import Changed, Filled, as_array
from ._graph import (
    Block,
    CaptureError,
    Cells,
    Draw,
    Graph,
    Operand,
    TorchCall,
    Unknown,
    leaves,
    map_leaves,
)
from ._loops import PRIMITIVES
from ._memory import Memory, as_real
from ._moves import MOVES, move
from ._place import in_library, place_of
from ._rules import QUESTIONS, rule_for

_REDUCTIONS = {"sum": "add", "prod": "mul", "amax": "maximum", "amin": "minimum"}
_GUARDED = (torch.int32, torch.int64)  # arithmetic in other whole types is left to torch
_LARGEST_EXACT = 2**53 - 1  # a float64 cell holds every whole number up to this one
_PLACES = ("index", "indices", "mask")  # the arguments that say where values move to
_FILLS = {"randn": "normal_", "rand": "uniform_"}  # the same draws, with no tensor to make
# Operators that read only the shape of their argument.
# fmt: off
_SHAPE_ONLY = frozenset({
    "empty_like", "zeros_like", "ones_like", "full_like", "new_empty", "new_empty_strided",
    "new_zeros", "new_ones", "new_full", "is_same_size", "is_contiguous", "is_pinned", "dim",
    "numel", "size",
})
# fmt: on


class Recorder(TorchDispatchMode):
    """Builds ``graph``.

    A library's checks of its arguments branch on values. The graph takes the branch that this run
    took, and keeps the test among its guards.

    Args:
        draws: whether the graph may draw random numbers.

    Attributes:
        fault: the first reason found why the run is no fixed graph.
    """

    def __init__(self, *, draws: bool = False) -> None:
        super().__init__()
        self.graph, self.draws = Graph(), draws
        self.memory = Memory(self.graph)
        self.is_live, self.read = self.memory.is_live, self.memory.read
        self.fault: str | None = None

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes longer than all of this

    def refuse(self, what: str) -> None:
        """Note a fault. Raising it here would let the watched code catch it."""
        self.fault = self.fault or f"{what} {place_of()}"

    def any_live(self, tree: Any) -> bool:
        """Whether any tensor in nested lists, tuples and dicts depends on the input."""
        return any(map(self.is_live, leaves(tree)))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        random = torch.Tag.nondeterministic_seeded in func.tags
        if self.fault or name in _SHAPE_ONLY or not (random or self.any_live([args, kwargs])):
            return func(*args, **kwargs)
        try:
            if name.startswith("_foreach_"):
                return self._each(name.removeprefix("_foreach_"), args, kwargs)
            if random and self.draws:
                return self._draw(func, name, args, kwargs)
            if func._schema.is_mutable and not (random or torch.Tag.inplace_view in func.tags):
                return self._change(func, name, args, kwargs)
            results = leaves(result := func(*args, **kwargs))
            if random:
                blocks = self._reserve(results)
                self.graph.add(Unknown(f"it makes a random draw {place_of()}"), [], blocks)
                self._store(results, [block.cells for block in blocks])
            else:
                self._record(func, name, args, kwargs, results)
            return result
        except CaptureError as error:
            self.fault = str(error)
            raise
        except Exception as error:  # were it caught, the graph would keep to the handler for ever
            self.refuse(f"{name} raises {type(error).__name__}")
            raise

    def _each(self, name: str, args: Any, kwargs: Any) -> list[Tensor] | None:
        """Run an operator on lists of tensors, as the plain one on each."""
        plain = getattr(torch.ops.aten, "linalg_vector_norm" if name == "norm" else name)
        columns = (x if type(x) is list else [x] * len(args[0]) for x in args)
        with enable_reentrant_dispatch(), self:
            found = [plain(*row, **kwargs) for row in zip(*columns, strict=True)]
        return None if name.endswith("_") else found

    def _draw(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        """Run a random operator, and record it to be run again."""
        if any(isinstance(x, torch.Generator) for x in leaves([args, kwargs])) or "out" in kwargs:
            self.refuse("it draws with generator= or out=")
            return func(*args, **kwargs)
        filled = [torch.empty_like(x) for x in args[: name.endswith("_")]]
        given, options = map_leaves(
            lambda x: self._operand(x, lambda own: own), (args[len(filled) :], kwargs)
        )
        results = leaves(result := func(*args, **kwargs))
        if name in _FILLS:
            name, filled, given, options = _FILLS[name], [torch.empty_like(result)], (), {}
        draw = Draw((func.namespace, name), ((*filled, *given), options), self._reserve(results))
        self.graph.add(draw, [x.block.cells for x in draw.operands], draw.results)
        draw.needs.update(x for x in self.graph.draws[-1:] if x.needs)  # others go first anyway
        self.graph.draws.append(draw)
        self._store(results, [block.cells for block in draw.results])
        return result

    def _record(self, func: Any, name: str, args: Any, kwargs: Any, results: list[Any]) -> None:
        """Add to the graph an operator that read a live tensor, and gave ``results``."""
        if name == "_linalg_check_errors":
            self.graph.expect(self.read(args[0]), 0)
        elif name in QUESTIONS and isinstance(results[0], int) and in_library():
            self.graph.expect(self._by_rule(QUESTIONS[name], args, kwargs)[0], results[0])
        elif isinstance(results[0], bool) and name in QUESTIONS:
            self.refuse("it branches on a sampled value")
        elif not all(isinstance(x, Tensor | None) for x in results):
            who = "it" if name in QUESTIONS else name
            self.refuse(f"{who} turns a sampled value into a Python number, as .item() does,")
        elif any(x is not None and x.numel() and not self.is_live(x) for x in results):  # no view
            self._store(results, self._compute(func, name, args, kwargs, results))

    def _change(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """Run an operator that writes in place, and record the one that does not."""
        outs = {x.name: kwargs.pop(x.name) for x in func._schema.arguments if x.is_out}
        pure = getattr(getattr(torch.ops, func.namespace), name.removesuffix("_"), None)
        if pure is None or not (outs or name.endswith("_")):
            self.refuse(f"it calls {func}, which changes its arguments,")
            return func(*args, **kwargs, **outs)
        targets = list(outs.values()) or args[:1]
        # torch marks memory that other code can reach as fixed in size.
        if not all(self.is_live(x) or x.untyped_storage().resizable() for x in targets):
            self.refuse("it writes a sampled value into memory that NumPy shares")
        cells = self._by_rule(pure, args, kwargs)
        result = func(*args, **kwargs, **outs)
        self._store(targets, cells)
        return result

    def _store(self, tensors: Sequence[Tensor | None], cells: Sequence[Cells]) -> None:
        for x, found in zip(tensors, cells, strict=False):
            if x is None:
                continue
            self.memory.write(x, found)
            if x.dtype in _GUARDED:  # beyond this range torch wraps round, or keeps more digits
                largest = self.read(min(torch.iinfo(x.dtype).max, _LARGEST_EXACT))
                self.graph.expect(self.graph.map("le", self.graph.map("abs", found), largest), 1)

    def _compute(self, func: Any, name: str, args: Any, kwargs: Any, results: Any) -> list[Cells]:
        """The cells of each of an operator's results."""
        named = dict(zip((x.name for x in func._schema.arguments), args, strict=False)) | kwargs
        places = [x for x in leaves(list(map(named.get, _PLACES))) if self.is_live(x)]
        if torch.Tag.dynamic_output_shape in func.tags and (
            name not in MOVES or any(x.dtype == torch.bool for x in places)
        ):
            self.refuse("a shape depends on a sampled value")
            return []
        tensors = [x for x in leaves([args, kwargs, results]) if isinstance(x, Tensor)]
        if func.namespace == "aten" and all(map(_is_plain, tensors)):
            if name in MOVES and not (places or kwargs):
                return [move(self.graph, func, named, self.read)]
            first = results[0]
            if _is_exact_in_floats(name, kwargs, first) and (
                cells := self._arithmetic(func, name, args, kwargs, named, first)
            ):
                if first.dtype == torch.bool:
                    cells[0] = self.graph.map("ne", cells[0], self.read(0))
                elif not first.is_floating_point():
                    cells[0] = self.graph.map("trunc", cells[0])
                return cells
        arguments, blocks = map_leaves(self._operand, (args, kwargs)), self._reserve(results)
        call = TorchCall((func.namespace, name), arguments, blocks)
        self.graph.add(call, [x.block.cells for x in call.operands], blocks)
        return [block.cells for block in blocks]

    def _arithmetic(
        self, func: Any, name: str, args: Any, kwargs: Any, named: Any, result: Tensor
    ) -> list[Cells]:
        """The results by a rule or a primitive, in floats; none if there is neither."""
        if name in _REDUCTIONS:
            total = self.graph.reduce(_REDUCTIONS[name], self.read(args[0]), named.get("dim"))
            return [total.reshape(result.shape)]
        rule = rule_for(func, len(args), tuple(kwargs))
        if rule and (cells := self._by_rule(rule, args, kwargs)):
            return cells
        if name in PRIMITIVES and not kwargs:
            return [self.graph.map(name, *map(self.read, args))]
        return []

    def _by_rule(self, rule: Callable[..., Any], args: Any, kwargs: Any) -> list[Cells]:
        """Record the operators that ``rule`` calls, and give the cells of what it returns."""
        with enable_reentrant_dispatch(), torch.no_grad(), self:
            found = rule(*args, **kwargs)
        return [self.read(x) for x in leaves(found) if x is not None]

    def _operand(self, x: Any, precision: Callable[[Any], Any] | None = None) -> Any:
        """An argument as a step that is left to torch holds it: by default, in float64."""
        precision = precision or _wide
        if self.is_live(x):
            is_turned = x.dim() > 1 and x.stride(-2) < x.stride(-1)  # which BLAS takes as it is
            block = self.graph.block(self.read(x.mT if is_turned else x))
            return Operand(block, precision(x.dtype), x.is_conj(), is_turned)
        if isinstance(x, Tensor):
            return x.detach().to(precision(x.dtype), copy=True)
        return precision(x) if isinstance(x, torch.dtype) else x

    def _reserve(self, results: list[Tensor | None]) -> list[Block]:
        return [self.graph.reserve([0] if x is None else as_real(x).shape) for x in results]

    def require(self, condition: Tensor) -> None:
        """Let the graph hold only where all of ``condition`` is true."""
        self.graph.expect(self.read(condition), 1)

    def freeze(self, mask: Tensor) -> np.ndarray:
        """The present values of ``mask``, for which alone the graph then holds."""
        with torch._C.DisableTorchFunction():
            values = np.array(mask.numpy(), order="C")
        if self.is_live(mask):
            self.graph.expect(self.read(mask), values)
        return values

    def launch(self, kernel: Callable[..., Any], *args: Any) -> Tensor:
        """Run ``kernel`` and record it; see ``_dispatch.Recorder``."""
        result = torch.zeros((), dtype=torch.float64)
        written: list[tuple[Tensor, Block]] = [(result, self.graph.reserve(()))]

        def block(x: Any) -> Any:
            if isinstance(x, Filled):
                written.append((x.tensor, self.graph.reserve(x.tensor.shape)))
            elif isinstance(x, Changed):
                written.append((x.tensor, self.graph.copy(self.read(x.tensor))))
            else:
                return self.graph.block(self.read(x)) if isinstance(x, Tensor) else x
            return written[-1][1]

        def array(x: Any) -> Any:
            if isinstance(x, Filled | Changed):
                return x.tensor.numpy()
            return as_array(x) if isinstance(x, Tensor) else x

        self.graph.call(kernel, map_leaves(block, args), [where for _, where in written])
        with torch._C.DisableTorchFunction():
            result.fill_(kernel(*map_leaves(array, args)) or 0.0)
        for tensor, where in written:
            self.memory.write(tensor, where.cells)
        return result


def _is_exact_in_floats(name: str, options: dict[str, Any], result: Tensor) -> bool:
    """Whether computing in floats, and then truncating, gives what torch does."""
    if result.is_floating_point() or result.dtype == torch.bool:
        return True
    casts_first = options.get("dtype") is not None and name != "_to_copy"
    return not (casts_first or name.startswith("bitwise") or result.dtype not in _GUARDED)


def _is_plain(x: Tensor) -> bool:
    return x.layout == torch.strided and not x.is_complex()


def _wide(dtype: torch.dtype) -> torch.dtype:
    """The type in which a graph computes."""
    if dtype.is_complex:
        return torch.complex128
    return torch.float64 if dtype.is_floating_point else dtype
