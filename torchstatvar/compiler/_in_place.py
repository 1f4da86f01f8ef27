"""Capturing a function that reads and changes tensors which outlive it, as a training step does.

As in a CUDA graph, the program holds the addresses of those tensors. It reads them as it begins,
and writes to them as it ends, unless a guard has failed.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .._dispatch import recording
from ._exits import Exits
from ._graph import CaptureError, TooLargeError, leaves
from ._loops import loop_routine, transfer_routine
from ._program import Program
from ._recorder import Recorder
from ._schedule import Loop, schedule

_KINDS = {torch.float64: "double", torch.float32: "float", torch.int64: "i64", torch.int32: "i32"}
_KINDS |= {torch.int16: "i16", torch.int8: "i8", torch.bool: "i8"}
_MAX_CELLS_A_NODE = 20_000  # on average; from here an operator's arithmetic outweighs its call


class Storage:
    """The memory behind some tensors.

    Attributes:
        tensors: those that are known to use it.
        flat: all of it, as a vector.
        first: a copy of that, from when it was first met.
        view: on a CPU its bytes, for as long as ``flat`` keeps its address; otherwise none.
        is_written: whether the surveyed run wrote to it.
    """

    def __init__(self, x: Tensor) -> None:
        self.tensors, self.is_written, storage = {id(x): x}, False, x.untyped_storage()
        self.flat = torch.empty(0, dtype=x.dtype, device=x.device).set_(storage)
        self.first, self.address = self.flat.clone(), storage.data_ptr()
        # Unlike ``numpy()``, this leaves the tensor free to be resized.
        raw = (ctypes.c_char * (storage.nbytes() * x.is_cpu)).from_address(self.address)
        self.view = memoryview(raw).cast("B")

    def has_moved(self) -> bool:
        """Whether it has been resized."""
        return self.flat.data_ptr() != self.address

    def has_changed(self) -> bool:
        """Whether any byte differs from the ``first``."""
        return not torch.equal(self.flat.view(torch.uint8), self.first.view(torch.uint8))


class Survey(TorchDispatchMode):
    """Finds the tensors that a run uses, and did not make.

    Attributes:
        storages: theirs, by identity.
        fault: why no program could use them, if there is a reason.
    """

    def __init__(self) -> None:
        super().__init__()
        self.storages: dict[int, Storage] = {}
        self.fault: str | None = None
        self._made: set[int] = set()  # an identity that is free again can pass only to a new one

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def note(self, x: Any) -> Storage | None:
        """The record of ``x``, if it is a tensor from before the run."""
        if not isinstance(x, Tensor) or not x.numel():
            return None
        if x.is_meta or not torch._C._has_storage(x):
            self.fault = "only dense tensors are traced"
            return None
        if (key := x.untyped_storage()._cdata) in self._made:
            return None
        if key not in self.storages:
            self.storages[key] = Storage(x)
        if x.is_leaf and x._base is None:  # any other follows one of these, or is a passing view
            self.storages[key].tensors[id(x)] = x
        return self.storages[key]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, declared = kwargs or {}, func._schema.arguments
        named = dict(zip((x.name for x in declared), args, strict=False)) | kwargs
        for argument in () if func is torch.ops.aten.lift_fresh.default else declared:
            for storage in filter(None, map(self.note, leaves(named.get(argument.name)))):
                storage.is_written |= bool(argument.alias_info and argument.alias_info.is_write)
        result = func(*args, **kwargs)
        for x in leaves(result):
            if isinstance(x, Tensor) and torch._C._has_storage(x):
                self._made |= {x.untyped_storage()._cdata} - self.storages.keys()
        return result


def capture_in_place(
    function: Callable[[Tensor], Sequence[Tensor]],
    point: Sequence[float],
    inputs: Sequence[Storage],
) -> Program:
    """Run ``function`` once, at the vector ``point``, and compile what it did.

    The program takes such a vector, and gives the numbers that the function returns, of which the
    first must be finite. It reads ``inputs`` afresh, and updates those that are written. It draws
    from torch's generator what the function would. All else that the function reads is constant.

    Raises:
        CaptureError: what it does depends on the values of the vector, the inputs or the draws.
    """
    recorder = Recorder(draws=True)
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
        recorder.require(results[0].isfinite())
    if recorder.fault:
        raise CaptureError(recorder.fault)
    if graph.size > _MAX_CELLS_A_NODE * len(graph.nodes):
        raise TooLargeError("its tensors are so large that it would gain nothing")
    failed = graph.reduce("add", np.array(graph.guards, np.int64))
    target = graph.block(np.concatenate([failed, *map(memory.read, results)], axis=None))
    loads, stores, needed = [], [], [target.cells]
    for own, block in zip(inputs, blocks, strict=True):
        form, raw = (_KINDS[own.flat.dtype], len(own.flat)), np.asarray(own.view)
        loads.append([transfer_routine(*form, inward=True), raw, block.start])
        if own.is_written:
            end = graph.block(memory.read(own.flat))
            needed.append(end.cells)
            stores.append([transfer_routine(*form, inward=False), raw, end.start, target.start])
    steps = schedule(graph, np.concatenate(needed))
    body = [*loads, *(loop_routine(x) if isinstance(x, Loop) else x for x in steps), *stores]
    return Program(body, graph.size, graph.constants, source, target, {}, memory.rounding)
