"""A captured function, ready to run."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._dispatch import recording
from ..kernels import native
from ._exits import Exits
from ._graph import Block, Call, CaptureError, Draw, Operand, TorchCall, leaves, map_leaves
from ._loops import Routine, call_routine, loop_routine
from ._machine import load
from ._memory import as_real
from ._recorder import Recorder
from ._schedule import Loop, schedule

_ALIGNMENT = 64  # bytes


@torch.inference_mode(False)
def capture(function: Callable[[Tensor], Mapping[str, Tensor]], point: np.ndarray) -> "Program":
    """Run ``function`` once, at the vector ``point``, and compile what it did.

    It may call ``torch.autograd.grad``, which is then compiled with the rest.

    Raises:
        CaptureError: what it does depends on the values of the vector, or on chance.
    """
    recorder, x = Recorder(), torch.tensor(point, dtype=torch.float64, device="cpu")
    graph, memory = recorder.graph, recorder.memory
    source = graph.reserve(x.shape)
    memory.write(x, source.cells)
    with recording(recorder), Exits(recorder), recorder:
        results = function(x)
    if recorder.fault:
        raise CaptureError(recorder.fault)
    failed = graph.reduce("add", np.array(graph.guards, np.int64))
    target = graph.block(np.concatenate([failed, *map(memory.read, results.values())], axis=None))
    steps = [loop_routine(x) if isinstance(x, Loop) else x for x in schedule(graph, target.cells)]
    shapes = {name: x.shape for name, x in results.items()}
    return Program(steps, graph.size, graph.constants, source, target, shapes, memory.rounding)


@dataclass(eq=False)
class Program:
    """From a vector to the captured function's results, flat and end to end, in float64.

    It works in one workspace of its own, so two threads may not call it at once.

    Attributes:
        steps: what runs, in order: loops with their arguments, kernels and torch's operators.
        size: of the workspace.
        constants: the values that it starts with, each with its address.
        source: where the vector goes.
        target: where the number of guards that failed comes out, and then the results.
        shapes: of the results, by name.
        rounding: about how far the function's own results were moved, at the point of capture, by
            what it computed in less than float64. It is zero if there was no such thing.
    """

    steps: list[Any]
    size: int
    constants: list[tuple[int, np.ndarray]]
    source: Block
    target: Block
    shapes: dict[str, torch.Size]
    rounding: float

    def __post_init__(self) -> None:
        """Make the workspace, and list the steps with the addresses that they have in it."""
        spare = np.zeros(self.size + _ALIGNMENT)
        self._cells = spare[-spare.ctypes.data % _ALIGNMENT // spare.itemsize :]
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

    def _array(self, x: Any) -> Any:
        """A block as a view of the workspace, and anything else as it is."""
        if not isinstance(x, Block):
            return x
        return self._cells[x.start : x.start + math.prod(x.shape)].reshape(x.shape)

    def _words(self, step: Any) -> list[Any]:
        """A compiled step's routine, and then its arguments."""
        base, width = self._cells.ctypes.data, self._cells.itemsize
        if isinstance(step, Call):
            args, result = map_leaves(self._array, step.args), base + width * step.result
            address, types, words = native.flatten_call(step.kernel, args, result)
            return [call_routine(types), address, *words]
        routine, *args = step
        return [routine, *(base + width * x if isinstance(x, int) else x.ctypes.data for x in args)]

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
