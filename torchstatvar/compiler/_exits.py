"""The ways by which a value can be read without passing through an operator."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ._graph import leaves
from ._recorder import Recorder

_EXPORTS = (
    *(Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__, Tensor.data_ptr),
    *(Tensor.apply_, Tensor.map_, Tensor.map2_),
)
_IMPORTS = (torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor, Tensor.new)
_INDEXING = (Tensor.__getitem__, Tensor.__setitem__)
_SPLITS = (torch.tensor_split, Tensor.tensor_split)
_NUMBERS = (Tensor.__float__, Tensor.__int__, Tensor.__index__, Tensor.__bool__, Tensor.item)


class Exits(TorchFunctionMode):
    """Tells ``recorder`` of each such reading of a sampled value."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if fault := self._fault(func, [*args, *kwargs.values()]):
            self.recorder.refuse(fault)
        return func(*args, **kwargs)

    def _fault(self, func: Any, args: list[Any]) -> str | None:
        if func in _EXPORTS and self._any_live(args):
            return f"a sampled value leaves torch by {func.__name__}()"
        if func in _IMPORTS and self._any_listed(args):
            return f"{func.__name__}() copies sampled values (use torch.stack)"
        if func in _NUMBERS and _is_unwatched() and self._any_live(args):
            return "a tensor's constructor copies sampled values (use torch.stack)"
        if func in _INDEXING and self._any_listed(args[1] if type(args[1]) is tuple else args[1:2]):
            return "an index lists sampled values (use torch.stack)"
        if func in _SPLITS and self._any_live(args[1:]):
            return "a shape depends on a sampled value"
        return None

    def _any_live(self, args: Any) -> bool:
        return any(map(self.recorder.is_live, leaves(args)))

    def _any_listed(self, args: Any) -> bool:
        """Whether a sampled value is inside a list, from which torch makes a tensor unwatched."""
        return self._any_live([x for x in args if type(x) in (list, tuple)])


def _is_unwatched() -> bool:
    """Whether operators now bypass the recorder, as they do within ``torch.Tensor([...])``."""
    return torch._C._dispatch_tls_is_dispatch_key_excluded(torch._C.DispatchKey.Python)
