"""Checks of arguments, which name the argument and the cause."""

import functools
import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._device import checks_are_deferred, defer
from ._dispatch import is_transformed
from ._errors import DomainError

_VALUE_CHECKS: dict[str, Callable[..., None]] = {}
_NO_BATCH = torch.Size()  # slicing and comparing shapes costs a small model as much as a kernel


def check_count(name: str, value: object, minimum: int = 1) -> None:
    """Refuse anything but a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def is_number(x: Any) -> bool:
    """Whether ``x`` is one real, finite number, and no truth value."""
    return isinstance(x, numbers.Real) and not isinstance(x, bool) and math.isfinite(x)


def check_positive(name: str, value: Any) -> None:
    """Refuse anything but a positive, finite number."""
    if not (is_number(value) and value > 0):
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")


def as_size(name: str, value: Any, minimum: int = 1) -> int:
    """A count that may have been read from a shape, which a tracer makes a tensor or a symbol."""
    if type(value) is int and value >= minimum:
        return value
    if isinstance(value, torch.SymInt) and value >= minimum:
        return value  # type: ignore[return-value]
    if torch.jit.is_tracing() and isinstance(value, Tensor) and not value.dim():
        with warnings.catch_warnings(action="ignore", category=torch.jit.TracerWarning):
            value = value.item()  # the trace holds for this size, as it does for a plain number
    check_count(name, value, minimum)
    return value


def check_probabilities(name: str, values: Sequence[float]) -> None:
    """Refuse anything but a list of numbers from 0 to 1."""
    if np.ndim(values) != 1 or not all(0 <= q <= 1 for q in values):
        raise ValueError(f"{name} must be numbers from 0 to 1, not {values!r}.")


def check_tensor(name: str, x: object) -> None:
    """Refuse anything but a real tensor."""
    if not isinstance(x, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, not {type(x).__name__}. Use torch.as_tensor({name})."
        )
    if x.is_complex():
        raise TypeError(f"{name} must be real, but its dtype is {x.dtype}.")


def check_square(name: str, x: Tensor, *, lagged: bool = False) -> None:
    """Refuse a shape other than ``(..., m, m)``, or ``(..., p, m, m)`` when ``lagged``."""
    check_tensor(name, x)
    shape, dims = x.shape, 3 if lagged else 2
    if len(shape) < dims or shape[-1] != shape[-2] or 0 in shape[-dims:]:
        wanted = "(..., p, m, m) with p, m >= 1" if lagged else "(..., m, m) with m >= 1"
        hint = f" For one lag, pass {name}[None]." if lagged and len(shape) == 2 else ""
        raise ValueError(f"{name} must have shape {wanted}, not {tuple(shape)}.{hint}")


def broadcast_batches(**shapes: Sequence[int]) -> torch.Size:
    """The batch shape that the named arguments' batch shapes broadcast to."""
    first, *others = shapes.values()
    if not others or all(shape == first for shape in others):
        return first if isinstance(first, torch.Size) else torch.Size(first)
    try:
        return torch.broadcast_shapes(first, *others)
    except RuntimeError:
        found = " and ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"The batch shapes of {found} do not broadcast.") from None


def check_pair(name: str, lagged: Tensor, cov_name: str, cov: Tensor) -> torch.Size:
    """The batch shape of ``(..., p, m, m)`` matrices and their ``(..., m, m)`` covariance."""
    check_square(name, lagged, lagged=True)
    check_square(cov_name, cov)
    shape, cov_shape = lagged.shape, cov.shape
    if cov_shape[-1] != shape[-1]:
        raise ValueError(
            f"{name} is for {shape[-1]} series, but {cov_name} is for {cov_shape[-1]}."
        )
    if cov.device != lagged.device:
        raise ValueError(f"{name} is on {lagged.device}, but {cov_name} is on {cov.device}.")
    if len(shape) == 3 and len(cov_shape) == 2:
        return _NO_BATCH
    return broadcast_batches(**{name: shape[:-3], cov_name: cov_shape[:-2]})


def check_fields(dyn: Any, batch: Sequence[int], events: Sequence[Sequence[int]]) -> None:
    """Refuse dynamics unless each field's shape is ``batch`` followed by its own of ``events``.

    A kernel takes its sizes from one field, and would read past the end of a smaller one.
    """
    for name, x, event in zip(dyn._fields, dyn, events, strict=True):
        if x.shape != (*batch, *event):
            raise ValueError(
                f"The fields of dyn do not fit together: {name} has shape {tuple(x.shape)}, where "
                f"{(*batch, *event)} is needed. Each field depends on the others, so make the "
                "dynamics anew with to_var or to_varma. To enlarge their batch, use dyn.expand."
            )


def check_rows(name: str, y: Tensor, like: Tensor, *, least: int = 0) -> torch.Size:
    """The batch shape of ``(..., time, m)`` rows together with the dynamics that they belong to.

    ``like`` is any ``(..., m, n)`` matrix of those dynamics, and ``least`` the fewest rows allowed.
    """
    check_tensor(name, y)
    shape, dim = y.shape, like.shape[-2]
    if len(shape) < 2 or shape[-1] != dim or shape[-2] < least:
        rows = f", with at least {least} rows" if least else ""
        raise ValueError(
            f"{name} must have shape (..., time, {dim}) to match the dynamics{rows}, "
            f"not {tuple(shape)}."
        )
    if y.device != like.device:
        raise ValueError(f"{name} is on {y.device}, but the dynamics are on {like.device}.")
    if len(shape) == 2 == like.dim():
        return _NO_BATCH
    return broadcast_batches(**{name: shape[:-2], "the dynamics": like.shape[:-2]})


def result_dtype(*tensors: Tensor | None) -> torch.dtype:
    """float64 if any input is, else float32: half precision cannot hold a stationary phi."""
    given = [x.dtype for x in tensors if x is not None]
    return torch.float64 if torch.float64 in given else torch.float32


def locate(bad: Tensor) -> str:
    """Where a mask over a batch is first true, as the end of a sentence."""
    return f" at batch index {tuple(bad.nonzero()[0].tolist())}" if bad.dim() else ""


def check_finite(name: str, x: Tensor) -> None:
    """Refuse NaN and infinity."""
    if not (finite := x.isfinite()).all():
        index = tuple((~finite).nonzero()[0].tolist())
        raise DomainError(f"{name} must be finite, but its entry {index} is {x[index].item()}.")


def is_symmetric(x: Tensor) -> Tensor:
    """Symmetry to 1e-3 on the scale of correlations: rounding passes, a wrong matrix does not."""
    diagonal = x.diagonal(dim1=-2, dim2=-1)
    scale = (diagonal[..., :, None] * diagonal[..., None, :]).abs()
    return ((x - x.mT).square() <= 1e-6 * scale).flatten(-2).all(-1)


def check_covariance(name: str, x: Tensor) -> None:
    """Refuse a matrix that is not symmetric and positive definite."""
    check_finite(name, x)
    x = x.double()
    if (bad := ~is_symmetric(x)).any():
        raise DomainError(
            f"{name} is not symmetric{locate(bad)}. Pass a covariance, not a Cholesky factor."
        )
    if (bad := torch.linalg.cholesky_ex(x).info != 0).any():
        smallest = torch.linalg.eigvalsh(x[bad][0])[0]
        raise DomainError(
            f"{name} is not positive definite{locate(bad)}: "
            f"its smallest eigenvalue is {smallest:.3g}."
        )


@torch.library.custom_op(
    "torchstatvar::check_values",
    mutates_args=(),
    schema="(str check, str label, Tensor[] tensors) -> Tensor",  # torch 2.6 cannot infer it
)
def _check_values(check: str, label: str, tensors: list[Tensor]) -> Tensor:
    _VALUE_CHECKS[check](label, *tensors)
    return tensors[0].new_zeros((), dtype=torch.float32)


@_check_values.register_fake
def _(check: str, label: str, tensors: list[Tensor]) -> Tensor:
    return tensors[0].new_empty((), dtype=torch.float32)


@_check_values.register_vmap
def _(info: Any, dims: Any, check: str, label: str, tensors: list[Tensor]) -> tuple[Tensor, None]:
    whole = [
        x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
        for x, dim in zip(tensors, dims[2], strict=True)
    ]
    return _check_values(check, label, whole), None


def value_check(
    check: Callable[..., None], *, faults: Callable[..., Tensor] | None = None
) -> Callable[..., Tensor | None]:
    """Let ``check(label, *tensors)``, which reads values, run under any transform.

    Under ``torch.func`` and ``torch.compile`` it runs as an opaque operator and returns a zero,
    which the caller adds to its result lest the check be dropped as dead code. Given
    ``faults(*tensors)``, a mask of what it would refuse, it can be deferred in a training step.
    """
    key = f"{check.__module__}.{check.__name__}"
    _VALUE_CHECKS[key] = check

    @functools.wraps(check)
    def run(label: str, *tensors: Tensor) -> Tensor | None:
        values = [x.detach() for x in tensors]
        if faults is not None and checks_are_deferred():
            if any(x.numel() for x in values):
                defer(~faults(*values).any())
            return None
        if is_transformed():
            return _check_values(key, label, values)
        if all(type(x) is Tensor and not x.is_meta for x in values) and not torch.jit.is_tracing():
            check(label, *values)
        return None

    return run
