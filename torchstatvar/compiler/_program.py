"""A captured function, ready to run."""

import math
from collections.abc import Callable, Mapping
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
    Operand,
    TorchCall,
    cells_of,
    leaves,
    map_leaves,
)
from ._loops import Routine, call_routine, loop_routine
from ._machine import load
from ._recorder import Recorder
from ._schedule import Loop, schedule
from ._value import Value

_ALIGNMENT = 64  # bytes


def capture(function: Callable[[Tensor], Mapping[str, Tensor]], point: np.ndarray) -> "Program":
    """Run ``function`` once, at the vector ``point``, and compile what it did.

    It may call ``torch.autograd.grad``, which is then compiled with the rest.

    Raises:
        CaptureError: what it does depends on the values of the vector, or on chance.
    """
    with torch.inference_mode(False):
        return _capture(function, torch.tensor(point, dtype=torch.float64, device="cpu"))


def _capture(function: Callable[[Tensor], Mapping[str, Tensor]], x: Tensor) -> "Program":
    recorder = Recorder()
    source = recorder.graph.reserve(x.shape)
    recorder.memory.write(x, cells_of(source))
    with recording(recorder), Exits(recorder), recorder:
        results = function(x)
    if recorder.fault:
        raise CaptureError(recorder.fault)
    return Program(recorder, source, results)


class Program:
    """From a vector to the captured function's results, flat and end to end, in float64.

    It works in one workspace of its own, so two threads may not call it at once.

    Attributes:
        shapes: of the results, by name.
        narrow: whether the function itself computed anything in less than float64.
        rounding: about how far that can have moved its results, at the point of capture.
        left_to_torch: the names of the operators that are not compiled.
    """

    def __init__(self, recorder: Recorder, source: Block, results: Mapping[str, Tensor]) -> None:
        graph, self.narrow = recorder.graph, recorder.memory.narrow
        self.rounding = recorder.memory.rounding
        self.shapes = {name: tuple(x.shape) for name, x in results.items()}
        doubt = Value(graph, np.array(graph.doubts, np.int64)).reduce("add").cells
        parts = [doubt, *map(recorder.memory.read, results.values())]
        self._source, self._target = source, graph.block(np.concatenate(parts, axis=None))
        self._size, self._constants = graph.size, graph.constants
        self._steps: list[Any] = []
        for step in schedule(graph, cells_of(self._target)):
            if isinstance(step, Loop):
                self._steps.append(loop_routine(step))
            else:
                step.needs = set()  # done with, and too deep a chain to pickle
                self._steps.append(step)
        self.left_to_torch = {x.operator[1] for x in self._steps if isinstance(x, TorchCall)}
        self._link()

    def __getstate__(self) -> dict[str, Any]:
        linked = "_cells", "_input", "_output", "_machine", "_calls", "_lists", "_first", "_later"
        return {name: x for name, x in vars(self).items() if name not in linked}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._link()

    def _array(self, block: Block) -> np.ndarray:
        return self._cells[block.start : block.start + math.prod(block.shape)].reshape(block.shape)

    def _link(self) -> None:
        """Make the workspace, and list the steps with the addresses that they have in it."""
        spare = np.zeros(self._size + _ALIGNMENT)
        self._cells = spare[-spare.ctypes.data % _ALIGNMENT // spare.itemsize :]
        for start, values in self._constants:
            self._cells[start : start + len(values)] = values
        # The output begins with a number that is zero wherever the graph holds.
        self._input, self._output = self._array(self._source), self._array(self._target)
        numbers: dict[Routine, int] = {}
        linked = [x if isinstance(x, TorchCall) else self._words(x) for x in self._steps]
        for step in linked:
            if not isinstance(step, TorchCall):
                numbers.setdefault(step[0], len(numbers))
        self._machine = load(tuple(numbers))
        # Compiled steps run in one call, up to the next that torch must take.
        lists: list[list[int]] = [[]]
        self._calls = []
        for step in linked:
            if isinstance(step, TorchCall):
                self._calls.append(self._torch_call(step))
                lists.append([])
            else:
                lists[-1] += [self._machine.addresses[numbers[step[0]]], *step[1]]
        self._lists = [np.array([*words, 0], np.int64) for words in lists]
        self._first, *self._later = (words.ctypes.data for words in self._lists)

    def _words(self, step: Any) -> tuple[Routine, list[int]]:
        base, width = self._cells.ctypes.data, self._cells.itemsize
        if isinstance(step, Call):
            args = map_leaves(lambda x: self._array(x) if isinstance(x, Block) else x, step.args)
            address, types, words = native.flatten_call(
                step.kernel, args, base + width * step.result
            )
            return call_routine(types), [address, *words]
        routine, args = step
        return routine, [base + width * x if isinstance(x, int) else x.ctypes.data for x in args]

    def _torch_call(self, step: TorchCall) -> Callable[[], None]:
        operator = getattr(getattr(torch.ops, step.operator[0]), step.operator[1])
        targets = [torch.from_numpy(self._array(block)) for block in step.results]

        def tensor(x: Any) -> Any:
            if not isinstance(x, Operand):
                return x
            found = torch.from_numpy(self._array(x.block))
            if x.dtype.is_complex:
                return torch.complex(
                    found[..., 0], -found[..., 1] if x.conjugate else found[..., 1]
                )
            return found.to(x.dtype)

        # A float64 operand is a view of the workspace, made once. Others are converted each time.
        operands = [x for x in leaves([step.args, step.kwargs]) if isinstance(x, Operand)]
        views = all(x.dtype == torch.float64 for x in operands)
        ready = map_leaves(tensor, (step.args, step.kwargs)) if views else None

        def call() -> None:
            args, kwargs = ready or map_leaves(tensor, (step.args, step.kwargs))
            results = operator(*args, **kwargs)
            for target, x in zip(targets, leaves(results), strict=True):
                if x is not None:
                    target.copy_(torch.view_as_real(x.resolve_conj()) if x.is_complex() else x)

        return call

    def __call__(self, point: np.ndarray) -> np.ndarray | None:
        """The results, until the next call; None where the graph does not hold."""
        self._input[:] = point
        self._machine.run(self._first)
        if self._calls:
            try:
                for call, steps in zip(self._calls, self._later, strict=True):
                    call()
                    self._machine.run(steps)
            except (RuntimeError, IndexError):  # such as a decomposition of NaN
                return None
        return None if self._output[0] else self._output[1:]
