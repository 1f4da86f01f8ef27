"""Lets an optimiser's own code be traced, though it computes its step sizes as Python numbers."""

import contextlib
import inspect
from collections.abc import Iterable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode

_READERS = ("torch_item", "_get_value")  # by which Pyro reads a loss, and torch a count of steps
_SCALED = {"add": "alpha", "sub": "alpha", "addcmul": "value", "addcdiv": "value"}


class _Numbers(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "item" and inspect.currentframe().f_back.f_code.co_name in _READERS:  # type: ignore[union-attr]
            return args[0].detach().to(torch.float64, copy=True).reshape(())
        if isinstance(kwargs.get(key := _SCALED.get(name.removesuffix("_"))), Tensor):
            args = args[0], args[1] * kwargs.pop(key), *args[2:]
        return func(*args, **kwargs)


@contextlib.contextmanager
def numbers_as_tensors() -> Iterator[None]:
    """Here the losses of Pyro's ELBOs, and the step sizes of optimisers, stay tensors."""
    with mock.patch("pyro.optim.clipped_adam.math", torch), _Numbers():
        yield


@contextlib.contextmanager
def unfused(optimizers: Iterable[Optimizer]) -> Iterator[None]:
    """Here optimisers take their plain route, whose operators the compiler fuses itself."""
    with contextlib.ExitStack() as undo:
        for group in (group for x in optimizers for group in x.param_groups):
            for key in filter(group.get, ("fused", "foreach")):
                undo.callback(group.__setitem__, key, True)
                group[key] = False
        yield
