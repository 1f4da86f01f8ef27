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

from ._cuda import takes_graphs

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
def traceable(optimizers: Iterable[Optimizer]) -> Iterator[None]:
    """Here the losses of Pyro's ELBOs, and the step sizes of ``optimizers``, stay tensors.

    On a CPU those take their plain route, whose operators the compiler fuses itself.
    """
    with mock.patch("pyro.optim.clipped_adam.math", torch), contextlib.ExitStack() as undo:
        for group in (group for x in optimizers for group in x.param_groups):
            is_graph = any(takes_graphs(x.device) for x in group["params"])
            own: Any = {"capturable": is_graph, "foreach": False, "fused": False}
            if is_graph and group.get("fused"):
                rate = group["lr"]
                own |= {"fused": True, "lr": rate.float() if isinstance(rate, Tensor) else rate}
            for key in own.keys() & group.keys():
                undo.callback(group.__setitem__, key, group[key])
                group[key] = own[key]
        with _Numbers():
            yield


def count_on_device(optimizer: Optimizer) -> None:
    """Move the counts of steps to their parameters' GPU, where a graph can advance them."""
    for x, state in optimizer.state.items():
        if takes_graphs(x.device) and isinstance(state.get("step"), Tensor):
            state["step"] = state["step"].to(x.device)
