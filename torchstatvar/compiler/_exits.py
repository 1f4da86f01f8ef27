"""The ways by which a value can be read without passing through an operator."""

from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from ._recorder import Recorder

_EXPORTS = ("numpy", "tolist", "__array__", "__dlpack__", "data_ptr", "apply_", "map_", "map2_")
_IMPORTS = ("tensor", "as_tensor", "asarray", "new_tensor", "new")
_INDEXING = ("__getitem__", "__setitem__")
_NUMBERS = ("__float__", "__int__", "__index__", "__bool__", "item")


class Exits(TorchFunctionMode):
    """Tells ``recorder`` of each such reading of a sampled value."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if fault := self._fault(getattr(func, "__name__", ""), [*args, *kwargs.values()]):
            self.recorder.refuse(fault)
        return func(*args, **kwargs)

    def _fault(self, name: str, args: list[Any]) -> str | None:
        live = self.recorder.any_live
        if name in _EXPORTS and live(args):
            return f"a sampled value leaves torch by {name}()"
        if name in _IMPORTS and live(_lists(args)):
            return f"{name}() copies sampled values (use torch.stack)"
        if name in _NUMBERS and _is_unwatched() and live(args):
            return "a tensor's constructor copies sampled values (use torch.stack)"
        if name in _INDEXING and live(_lists(args[1] if type(args[1]) is tuple else args[1:2])):
            return "an index lists sampled values (use torch.stack)"
        if name == "tensor_split" and live(args[1:]):
            return "a shape depends on a sampled value"
        return None


def _lists(args: Any) -> list[Any]:
    """Those of ``args`` from which torch makes a tensor unwatched."""
    return [x for x in args if type(x) in (list, tuple)]


def _is_unwatched() -> bool:
    """Whether operators now bypass the recorder, as they do within ``torch.Tensor([...])``."""
    return torch._C._dispatch_tls_is_dispatch_key_excluded(torch._C.DispatchKey.Python)
