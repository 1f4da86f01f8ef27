"""A captured function, ready to run."""

import bisect
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._dispatch import recording
from ..kernels import native
from ._exits import Exits
from ._graph import (
    Block,
    Call,
    CaptureError,
    Draw,
    Operand,
    TooLargeError,
    TorchCall,
    leaves,
    map_leaves,
)
from ._in_place import Storage
from ._loops import Routine, call_routine, loop_routine, transfer_routine
from ._machine import load
from ._memory import as_real
from ._recorder import Recorder
from ._schedule import Loop, schedule

_ALIGNMENT = 64  # bytes
_KINDS = {torch.float64: "double", torch.float32: "float", torch.int64: "i64", torch.int32: "i32"}
_KINDS |= {torch.int16: "i16", torch.int8: "i8", torch.bool: "i8"}
_MAX_CELLS_A_NODE = 20_000  # on average; from here an operator's arithmetic outweighs its call


@torch.inference_mode(False)
def capture(
    function: Callable[[Tensor], Mapping[Any, Tensor]], point: Any, inputs: Sequence[Storage] = ()
) -> "Program":
    """Run ``function`` once, at the vector ``point``, and compile what it did.

    It may call ``torch.autograd.grad``, which is then compiled with the rest.

    With ``inputs`` it is a step, and may draw from torch's generator. As in a CUDA graph, the
    program holds their addresses. It reads them afresh, and as it ends it updates those that are
    written, unless a guard has failed. All else that the function reads is constant.

    Raises:
        CaptureError: what it does depends on the values of the vector, or on chance.
    """
    recorder = Recorder(draws=bool(inputs))
    graph, memory = recorder.graph, recorder.memory
    x = torch.tensor(point, dtype=torch.float64, device="cpu")
    source, blocks = graph.reserve(x.shape), [graph.reserve(own.flat.shape) for own in inputs]
    memory.write(x, source.cells)
    for own, block in zip(inputs, blocks, strict=True):
        if own.flat.dtype not in _KINDS:
            raise CaptureError(f"a tensor of {own.flat.dtype} changes between steps")
        memory.write(own.flat, block.cells)
    with recording(recorder), Exits(recorder), recorder:
        results = function(x)
    if recorder.fault:
        raise CaptureError(recorder.fault)
    if inputs and graph.size > _MAX_CELLS_A_NODE * len(graph.nodes):
        raise TooLargeError("its tensors are so large that it would gain nothing")
    failed = graph.reduce("add", np.array(graph.guards, np.int64))
    target = graph.block(np.concatenate([failed, *map(memory.read, results.values())], axis=None))
    ends = {own: graph.block(memory.read(own.flat)) for own in inputs if own.is_written}
    needed = schedule(graph, np.concatenate([x.cells for x in (target, *ends.values())]))
    steps, outside = [loop_routine(x) if isinstance(x, Loop) else x for x in needed], {}
    for own, block in zip(inputs, blocks, strict=True):
        form, raw = (_KINDS[own.flat.dtype], len(own.flat)), np.asarray(own.view)
        if form[0] == "double" and graph.is_read_alone(block):
            outside[block.start] = raw.view(np.float64)
        else:
            steps.insert(0, [transfer_routine(*form, inward=True), raw, block.start])
        if own in ends:
            steps += [[transfer_routine(*form, inward=False), raw, ends[own].start, target.start]]
    shapes = {name: x.shape for name, x in results.items()}
    layout = graph.size, graph.constants, outside, source, target
    return Program(steps, *layout, shapes, memory.rounding)


@dataclass(eq=False)
class Program:
    """From a vector to the captured function's results, flat and end to end, in float64.

    It works in one workspace of its own, so two threads may not call it at once.

    Attributes:
        steps: what runs, in order: loops with their arguments, kernels and torch's operators.
        size: of the workspace.
        constants: the values that it starts with, each with its address.
        outside: by their first address, the blocks that are read from a tensor's own memory.
        source: where the vector goes.
        target: where the number of guards that failed comes out, and then the results.
        shapes: of the results, by name.
        rounding: about how far the function's own results were moved, at the point of capture, by
            what it computed in less than float64. It is zero if there was no such thing.
    """

    steps: list[Any]
    size: int
    constants: list[tuple[int, np.ndarray]]
    outside: dict[int, np.ndarray]
    source: Block
    target: Block
    shapes: dict[str, torch.Size]
    rounding: float

    def __post_init__(self) -> None:
        """Make the workspace, and list the steps with the addresses that they have in it."""
        spare = np.zeros(self.size + _ALIGNMENT)
        self._cells = spare[-spare.ctypes.data % _ALIGNMENT // spare.itemsize :]
        self._starts = [-1, *self.outside]
        for start, values in self.constants:
            self._cells[start : start + len(values)] = values
        self._input, self._output = self._array(self.source), self._array(self.target)
        # Compiled steps run in one call, up to the next that torch must take.
        lists: list[list[Any]] = [[]]
        calls = []
        for step in self.steps:
            if isinstance(step, TorchCall):
                calls.append(self._noise(step) or [self._torch_call(step)])
                lists.append([])
            else:
                lists[-1] += self._words(step)
        routines = dict.fromkeys(x for x in leaves(lists) if isinstance(x, Routine))
        self._machine = load(tuple(routines))
        address = self._machine.addresses.get
        self._lists = [np.array([*map(address, words, words), 0], np.int64) for words in lists]
        first, *later = (functools.partial(self._machine.run, x.ctypes.data) for x in self._lists)
        self._first, self._later = first, list[Callable[[], Any]]()
        for call, run, words in zip(calls, later, lists[1:], strict=True):
            self._later += [*call, run] if words else call

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def left_to_torch(self) -> set[str]:
        """The names of the operators that are not compiled."""
        return {x.operator[1] for x in self.steps if isinstance(x, TorchCall)}

    def _from(self, cell: int) -> np.ndarray:
        """The memory from the address ``cell`` on."""
        start = self._starts[bisect.bisect(self._starts, cell) - 1]
        rest = self.outside.get(start, ())[cell - start :]
        return rest if len(rest) else self._cells[cell:]  # type: ignore[return-value]

    def machine_code(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The addresses of the driver and of its steps, and the arrays that they read and write.

        There are no addresses if any step is torch's.
        """
        addresses = [] if self._later else [self._machine.driver, self._lists[0].ctypes.data]
        return np.array(addresses, np.int64), self._input, self._output

    def _array(self, x: Any) -> Any:
        """A block as a view of its memory, and anything else as it is."""
        if not isinstance(x, Block):
            return x
        return self._from(x.start)[: math.prod(x.shape)].reshape(x.shape)

    def _words(self, step: Any) -> list[Any]:
        """A compiled step's routine, and then its arguments."""
        if isinstance(step, Call):
            args, result = map_leaves(self._array, step.args), self._from(step.result).ctypes.data
            address, types, words = native.flatten_call(step.kernel, args, result)
            return [call_routine(types), address, *words]
        routine, *args = step
        return [routine, *((self._from(x) if isinstance(x, int) else x).ctypes.data for x in args)]

    def _noise(self, step: TorchCall) -> list[Callable[[], Any]]:
        """The quickest calls for a draw that fills a tensor, and depends on nothing."""
        (_, name), ((*args,), options) = step.operator, step.arguments
        if not (isinstance(step, Draw) and name.endswith("_")) or step.operands:
            return []
        own, target = args.pop(0), self._array(step.results[0])
        if own.dtype == torch.float64 and own.is_contiguous():
            return [functools.partial(getattr(torch.from_numpy(target), name), *args, **options)]
        fill = functools.partial(getattr(own, name), *args, **options)
        return [fill, functools.partial(target.__setitem__, ..., own.numpy())]

    def _torch_call(self, step: TorchCall) -> Callable[[], None]:
        operator = getattr(getattr(torch.ops, step.operator[0]), step.operator[1])
        targets = [torch.from_numpy(self._array(block)) for block in step.results]

        def tensor(x: Any) -> Any:
            if not isinstance(x, Operand):
                return x
            found = torch.from_numpy(self._array(x.block))
            found = torch.view_as_complex(found) if x.dtype.is_complex else found.to(x.dtype)
            found = found.mT if x.transposed else found
            return found.conj() if x.conjugate else found

        # A float64 operand is a view of the workspace, made once. Others are converted each time.
        views = all(x.dtype == torch.float64 for x in step.operands)
        ready = views and map_leaves(tensor, step.arguments)

        def call() -> None:
            args, kwargs = ready or map_leaves(tensor, step.arguments)
            for target, x in zip(targets, leaves(operator(*args, **kwargs)), strict=True):
                if x is not None:
                    target.copy_(as_real(x))

        return call

    def __call__(self, point: np.ndarray) -> np.ndarray | None:
        """The results, until the next call; None where the graph does not hold."""
        self._input[:] = point
        self._first()
        try:
            for call in self._later:
                call()
        except (RuntimeError, IndexError):  # such as a decomposition of NaN
            return None
        return None if self._output[0] else self._output[1:]
