"""Hyperparameters that may differ by lag, and between diagonal and off-diagonal entries."""

import math
import numbers
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

Hyper = float | Sequence[float] | Sequence[Sequence[float]] | Tensor | np.ndarray
Matrices = Hyper | Sequence[Sequence[Sequence[float]]]


def check_positive(**values: float) -> None:
    """Refuse anything but positive, finite numbers."""
    for name, x in values.items():
        if isinstance(x, bool) or not isinstance(x, numbers.Real) or not 0 < float(x) < math.inf:
            raise ValueError(f"{name} must be a positive and finite number, not {x!r}.")


def check_tables(**values: Matrices | None) -> None:
    """Refuse any that is given and is not a positive table."""
    for name, value in values.items():
        if value is not None:
            as_table(name, value, positive=True)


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


def as_table(name: str, value: Matrices, *, positive: bool = False) -> np.ndarray:
    """A number, a value a lag, or a (diagonal, off-diagonal) pair a lag, as a 2-D array."""
    table = as_numbers(name, value)
    table = table.reshape(-1, 1) if table.ndim < 2 else table
    if table.ndim > 2 or table.shape[1] > 2 or not table.size:
        raise ValueError(
            f"{name} must be a number, one number a lag, or one (diagonal, off-diagonal) pair "
            f"a lag, but has shape {table.shape}."
        )
    if positive and (table <= 0).any():
        raise ValueError(f"{name} must be positive, not {value!r}.")
    return table


def by_lag(name: str, value: Hyper, lags: int) -> np.ndarray:
    """The ``(lags, 2)`` table of a hyperparameter."""
    table = as_table(name, value)
    if len(table) not in (1, lags):
        raise ValueError(f"{name} has values for {len(table)} lags, but the model has {lags}.")
    return np.broadcast_to(table, (lags, 2)).copy()


def spread(pairs: Tensor, dim: int) -> Tensor:
    """``(..., 2)`` pairs as ``(..., dim, dim)`` matrices: one value on the diagonal, one off it."""
    eye = torch.eye(dim, dtype=torch.bool, device=pairs.device)
    return torch.where(eye, pairs[..., 0, None, None], pairs[..., 1, None, None])
