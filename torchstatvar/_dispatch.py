"""When a compiled kernel may stand in for its torch twin, and the plumbing between the two."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from ._settings import compiled_enabled

MAX_COMPILED_DIM = 64
_PLAIN = (Tensor, torch.nn.Parameter)


class Filled(NamedTuple):
    """A contiguous float64 argument of a recorded kernel, which sets it without reading it."""

    tensor: Tensor


class Changed(NamedTuple):
    """A contiguous float64 argument of a recorded kernel, which reads it and writes to it."""

    tensor: Tensor

    @classmethod
    def copy_of(cls, x: Tensor) -> "Changed":
        """One that leaves ``x`` as it is."""
        return cls(x.clone(memory_format=torch.contiguous_format))


class Recorder(Protocol):
    """What captures a model's run as a graph, as the kernels' operators see it."""

    def is_live(self, x: object) -> bool:
        """Whether ``x`` is a tensor that depends on a sampled value."""

    def launch(self, kernel: Callable[..., Any], *args: Any) -> Tensor:
        """Run an entry of ``kernels``, now and in the graph, and give the number that it returns.

        It only reads a bare tensor. A NumPy array is its own: constant, or scratch space.
        """

    def require(self, condition: Tensor) -> None:
        """Leave to the model itself any point where not all of ``condition`` is true."""

    def freeze(self, mask: Tensor) -> np.ndarray:
        """The values of ``mask``; any point where it has others is left to the model itself."""


_recorders: list[Recorder] = []


@contextlib.contextmanager
def recording(recorder: Recorder) -> Iterator[None]:
    """Within this, ``capturing`` finds ``recorder``."""
    _recorders.append(recorder)
    try:
        yield
    finally:
        _recorders.remove(recorder)


def capturing(*tensors: Tensor | None, dim: int = 1) -> Recorder | None:
    """The recorder that follows any of ``tensors``, if kernels take matrices of ``dim`` columns."""
    for recorder in _recorders:
        if dim <= MAX_COMPILED_DIM and any(map(recorder.is_live, tensors)):
            return recorder
    return None


def is_transformed() -> bool:
    """Whether ``torch.compile`` or ``torch.func`` is at work, so that values cannot be read."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def in_forward_mode() -> bool:
    """Whether forward-mode derivatives are being taken."""
    return forward_ad._current_level >= 0


def takes_adjoints() -> bool:
    """Whether an autograd function with only a backward pass may stand in for plain operators."""
    return not (is_transformed() or in_forward_mode() or torch.jit.is_tracing() or _recorders)


def can_compile(dim: int, *tensors: Tensor) -> bool:
    """Whether a kernel may take ``tensors``, whose matrices have ``dim`` columns."""
    if is_transformed() or in_forward_mode() or torch.jit.is_tracing() or capturing(*tensors):
        return False
    for x in tensors:
        if not (type(x) in _PLAIN and x.is_cpu and x.numel()):
            return False
    return dim <= MAX_COMPILED_DIM and compiled_enabled()


def as_array(x: Tensor, shape: Sequence[int] | None = None) -> np.ndarray:
    """``x`` as a kernel takes it, broadcast to ``shape``. It may share the tensor's memory."""
    if shape is not None and x.shape != shape:
        x = x.expand(shape)
    # Forcing runs three operators, and is needless inside an autograd function.
    force = (x.requires_grad and torch.is_grad_enabled()) or x.is_neg() or not x.is_cpu
    return np.ascontiguousarray(x.numpy(force=force), np.float64)


def as_tensor(x: np.ndarray, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """A copy of a kernel's result."""
    out = torch.from_numpy(x.reshape(shape).copy())
    return out if dtype == torch.float64 else out.to(dtype)


def needs_replay(grads: Sequence[Tensor | None]) -> bool:
    """Whether a backward pass must itself be differentiable or batched, as no kernel is."""
    if torch.is_grad_enabled() or is_transformed() or in_forward_mode():
        return True
    return any(g is not None and torch._C._functorch.is_legacy_batchedtensor(g) for g in grads)


def replay(
    twin: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor], grads: Sequence[Tensor | None]
) -> tuple[Tensor | None, ...]:
    """The backward pass of a kernel, through its torch ``twin``: one gradient an input."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases keep the derivatives partial where one input was computed from another.
        inputs = [x.view_as(x) for x in inputs]
        outputs = zip(twin(*inputs), grads, strict=True)
    used = [(out, g) for out, g in outputs if g is not None and out.requires_grad]
    if not used:
        return (None,) * len(inputs)
    found = iter(
        torch.autograd.grad(
            [out for out, _ in used],
            [x for x in inputs if x.requires_grad],
            [g for _, g in used],
            create_graph=create_graph,
            allow_unused=True,
        )
    )
    return tuple(next(found) if x.requires_grad else None for x in inputs)
