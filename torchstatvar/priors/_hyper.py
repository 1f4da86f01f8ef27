"""Hyperparameters: their checks, and those that differ by lag and on and off the diagonal."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from .._checks import check_positive
from .._device import constant

Hyper = float | Sequence[float] | Sequence[Sequence[float]] | Tensor | np.ndarray
Matrices = Hyper | Sequence[Sequence[Sequence[float]]]


class Hyperparameters:
    """The base of a dataclass whose fields are checked by the lists that it names them in."""

    _positive: ClassVar[tuple[str, ...]] = ()  # plain numbers
    _tables: ClassVar[tuple[str, ...]] = ()  # as ``as_table`` takes them, or None for a default

    def __post_init__(self) -> None:
        for name in self._positive:
            check_positive(name, getattr(self, name))
        for name in self._tables:
            if (value := getattr(self, name)) is not None:
                as_table(name, value)

    def _by_lag(self, lags: int, like: Tensor, **defaults: Hyper) -> Tensor:
        """Each of ``_tables`` as ``(lags, 2)``, stacked, with its default where it is None."""
        found = np.empty((len(self._tables), lags, 2))
        for rows, name in zip(found, self._tables, strict=True):
            value = getattr(self, name)
            rows[:] = as_table(name, defaults[name] if value is None else value, lags)
        return constant(found, like)


def as_numbers(name: str, value: Matrices) -> np.ndarray:
    """Finite numbers of any shape, as a float64 array."""
    if isinstance(value, Tensor) and value.requires_grad:
        raise ValueError(f"{name} is a constant, and would get no gradient. Pass {name}.detach().")
    try:
        array = np.array(value.tolist() if isinstance(value, Tensor) else value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers in rows of one length, not {value!r}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, not {value!r}.")
    return array


def as_table(name: str, value: Matrices, lags: int | None = None) -> np.ndarray:
    """A number, a value a lag, or a (diagonal, off-diagonal) pair a lag, as a 2-D array.

    Every hyperparameter but the mean ``e`` must be positive.
    """
    table = as_numbers(name, value)
    table = table.reshape(-1, 1) if table.ndim < 2 else table
    if table.ndim > 2 or table.shape[1] > 2 or not table.size:
        raise ValueError(
            f"{name} must be a number, one number a lag, or one (diagonal, off-diagonal) pair "
            f"a lag, but has shape {table.shape}."
        )
    if name != "e" and table.min() <= 0:
        raise ValueError(f"{name} must be positive, not {value!r}.")
    if lags and len(table) not in (1, lags):
        raise ValueError(f"{name} has values for {len(table)} lags, but the model has {lags}.")
    return table


def spread(pairs: Tensor, dim: int) -> Tensor:
    """``(..., 2)`` pairs as ``(..., dim, dim)`` matrices: one value on the diagonal, one off it."""
    eye = torch.eye(dim, dtype=torch.bool, device=pairs.device)
    return torch.where(eye, pairs[..., 0, None, None], pairs[..., 1, None, None])
