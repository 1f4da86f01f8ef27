"""Hyperparameters that may differ by lag, and between diagonal and off-diagonal entries."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

Hyper = float | Sequence[float] | Sequence[Sequence[float]] | Tensor | np.ndarray


def as_table(name: str, value: Hyper, *, positive: bool = False) -> np.ndarray:
    """A number, a value a lag, or a (diagonal, off-diagonal) pair a lag, as a 2-D array."""
    table = np.asarray(value.tolist() if isinstance(value, Tensor) else value, dtype=np.float64)
    table = table.reshape(-1, 1) if table.ndim < 2 else table
    if table.ndim > 2 or table.shape[1] > 2 or not table.size:
        raise ValueError(
            f"{name} must be a number, one number a lag, or one (diagonal, off-diagonal) pair "
            f"a lag, but has shape {table.shape}."
        )
    if not np.isfinite(table).all() or (positive and (table <= 0).any()):
        raise ValueError(f"{name} must be {'positive and ' * positive}finite, not {value!r}.")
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
