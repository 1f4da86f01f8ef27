"""Between unconstrained numbers and covariance matrices.

A covariance is ``L L'``, with ``L = diag(exp(d)) (I + N / sqrt(m))`` and N strictly lower
triangular. Rescaling a series then only shifts its d, and entries of order one, which is where
samplers and optimisers start, give a well-conditioned matrix at any m.
"""

import math

import torch
from torch import Tensor

from ._roots import cholesky


def dim_of(size: int) -> int:
    """m, for a vector of m (m + 1) / 2 numbers."""
    return (math.isqrt(8 * size + 1) - 1) // 2


def factor_from_free(free: Tensor) -> Tensor:
    """L, from the m entries of d followed by those of N, row by row."""
    m = dim_of(free.shape[-1])
    row, col = torch.tril_indices(m, m, -1, device=free.device)
    places = col.add(row, alpha=m)
    lower = free.new_zeros(*free.shape[:-1], m * m).index_copy(-1, places, free[..., m:])
    unit = torch.eye(m, dtype=free.dtype, device=free.device)
    return free[..., :m, None].exp() * unit.add(lower.unflatten(-1, (m, m)), alpha=m**-0.5)


def covariance_from_free(free: Tensor) -> Tensor:
    """``L L'``, from ``(..., m (m + 1) / 2)`` numbers."""
    factor = factor_from_free(free.double())
    return (factor @ factor.mT).to(free.dtype)


def free_from_covariance(cov: Tensor) -> Tensor:
    """The inverse of :func:`covariance_from_free`."""
    m = cov.shape[-1]
    factor = cholesky(cov.double())
    diagonal = factor.diagonal(dim1=-2, dim2=-1)
    row, col = torch.tril_indices(m, m, -1, device=cov.device)
    lower = (factor / diagonal[..., None])[..., row, col] * math.sqrt(m)
    return torch.cat([diagonal.log(), lower], -1).to(cov.dtype)


def log_jacobian(free: Tensor) -> Tensor:
    """The log Jacobian determinant of the map to the covariance's lower triangle."""
    m = dim_of(free.shape[-1])
    return (m + 1) * free[..., :m].sum(-1) + m * (math.log(2) - (m - 1) / 4 * math.log(m))
