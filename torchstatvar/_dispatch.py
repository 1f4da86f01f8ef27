"""When a compiled kernel may stand in for its torch twin, and the plumbing between the two."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from ._settings import compiled_enabled

MAX_COMPILED_DIM = 64
_PLAIN = (Tensor, torch.nn.Parameter)


def is_transformed() -> bool:
    """Whether ``torch.compile`` or ``torch.func`` is at work, so that values cannot be read."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def in_forward_mode() -> bool:
    """Whether forward-mode derivatives are being taken."""
    return forward_ad._current_level >= 0


def can_compile(dim: int, *tensors: Tensor) -> bool:
    """Whether a kernel may take ``tensors``, whose matrices have ``dim`` columns."""
    if is_transformed() or in_forward_mode() or torch.jit.is_tracing():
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
