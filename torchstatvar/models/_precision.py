"""Mixed precision for the networks alone.

Under autocast a product keeps three digits. That serves a network, but not the stationary map, the
smoother, or a mean far from zero.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

_suspended: ContextVar[torch.dtype | None] = ContextVar("suspended_autocast", default=None)


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Suspend the caller's autocast, for all but :func:`run_network`."""
    kind = device.type
    if not (torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)):
        yield
        return
    token = _suspended.set(torch.get_autocast_dtype(kind))
    try:
        with torch.autocast(kind, enabled=False):
            yield
    finally:
        _suspended.reset(token)


def run_network(network: Callable[..., Any], x: Tensor, *others: Tensor) -> Any:
    """``network(x, *others)`` under the suspended autocast, with results as precise as ``x``."""
    if (dtype := _suspended.get()) is None:
        return network(x, *others)
    with torch.autocast(x.device.type, dtype):
        output = network(x, *others)

    def widened(part: Any) -> Any:
        return part.to(x.dtype) if isinstance(part, Tensor) and part.dtype == dtype else part

    return tuple(map(widened, output)) if isinstance(output, tuple | list) else widened(output)
