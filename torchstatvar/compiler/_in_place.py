"""The tensors that outlive a function which reads and changes them, as a training step does."""

import ctypes
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ._graph import leaves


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
