"""Keeping a device busy: a training step uploads no constant, and reads no value back."""

import contextlib
import threading
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ._settings import compiled_enabled

_HOSTS = ("cpu",)
_MAX_CONSTANTS = 256  # far more than one model has; a sweep over priors must not keep them all
_CONSTANTS: dict[tuple[object, ...], Tensor] = {}


class _Step(threading.local):
    verdicts: list[Tensor] | None = None
    ranges = float32 = False


_STEP = _Step()


def needs_no_sync(device: torch.device) -> bool:
    """Whether a look at a value costs nothing. Without kernels, the CPU stands in for a GPU."""
    return device.type == "cpu" and compiled_enabled()


def on_host(x: Tensor) -> bool:
    """Whether ``x`` is where ``eigh`` and LU are cheap. Elsewhere a graph can hold neither."""
    return x.device.type in _HOSTS


def device_memory(device: torch.device) -> int:
    """The bytes that a CUDA device has in all, which unlike those free do not change; or else 0."""
    return torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else 0


@contextlib.contextmanager
def deferred_checks(*, ranges: bool = False) -> Iterator[list[Tensor]]:
    """Checks of values wait for nothing here. Each adds to a list whether it passed.

    One whose failure shows as NaN in the result is left out, so the caller must test that too.
    So is the map's, unless ``ranges``: it then fails wherever it would have looked more closely.
    """
    previous = _STEP.verdicts, _STEP.ranges
    _STEP.verdicts, _STEP.ranges = [], ranges
    try:
        yield _STEP.verdicts
    finally:
        _STEP.verdicts, _STEP.ranges = previous


def ranges_are_wanted() -> bool:
    """Whether :func:`deferred_checks` has asked if the dynamics are within float64's range."""
    return _STEP.ranges


def checks_are_deferred() -> bool:
    """Whether :func:`deferred_checks` is in force."""
    return _STEP.verdicts is not None


def defer(verdict: Tensor) -> None:
    """Hand :func:`deferred_checks` one boolean, which is true if all is well."""
    assert _STEP.verdicts is not None
    _STEP.verdicts.append(verdict)


@contextlib.contextmanager
def float32_products() -> Iterator[None]:
    """Large products may be float32 here: they serve one draw, whose noise is far larger."""
    previous, _STEP.float32 = _STEP.float32, True
    try:
        yield
    finally:
        _STEP.float32 = previous


MIN_FLOAT32_DIM = 65
"""With fewer series a step's time is in its calls, not its products, and float32 gains little."""


def in_step() -> bool:
    """Whether a value out of range need only show as NaN, as it does in a training step."""
    return _STEP.float32 or checks_are_deferred()


def product_dtype(dim: int, dtype: torch.dtype = torch.float64) -> torch.dtype:
    """The precision for products of matrices of ``dim`` series, whose own is ``dtype``."""
    gains = _STEP.float32 and dim >= MIN_FLOAT32_DIM
    return torch.float32 if gains and _float32_products_are_exact() else dtype


def _float32_products_are_exact() -> bool:
    """Whether they keep all their digits. Under autocast or TF32 they keep about three."""
    try:
        precision = torch.get_float32_matmul_precision()
    except RuntimeError:  # torch's answer once the precision of a single back end has been lowered
        return False
    return precision == "highest" and not torch._C._is_any_autocast_enabled()


def keep_freed_memory() -> None:
    """Let a large step reuse the last one's memory, which glibc would hand back and fault in again.

    It keeps up to twice the largest block that was ever freed, if that was under 32 MB. This block
    is never touched, so it costs nothing, and other allocators ignore it.
    """
    np.empty(31 * 2**20, np.uint8)


def constant(values: np.ndarray | Sequence[float] | float, like: Tensor) -> Tensor:
    """``like.new_tensor(values)``, which the steps of a run upload only once.

    Outside a step it is a fresh tensor, since an autoguide may make a parameter of a law's mean.
    """
    if not checks_are_deferred() or type(like) is not Tensor or torch.compiler.is_compiling():
        return like.new_tensor(values)
    array = np.asarray(values, dtype=np.float64)
    key = array.tobytes(), array.shape, like.dtype, like.device
    if (found := _CONSTANTS.get(key)) is None:
        with torch.inference_mode(False):
            found = torch.tensor(array, dtype=like.dtype, device=like.device)
        if len(_CONSTANTS) >= _MAX_CONSTANTS:
            _CONSTANTS.clear()
        if type(found) is Tensor and not torch._C._functorch.is_functorch_wrapped_tensor(found):
            _CONSTANTS[key] = found
    return found
