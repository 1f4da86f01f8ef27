"""The normal prior of Leonard and Hsu on the logarithm of Sigma (the paper's section 3.2)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .._device import constant
from ..maps import symmetrize
from ._hyper import as_numbers


@dataclass(frozen=True, kw_only=True)
class LogNormalSigma:
    """``Sigma = expm(L)``, where the entries of the symmetric L are normal and exchangeable.

    Each argument is a number or a ``(diagonal, off-diagonal)`` pair.

    Args:
        mean: of an entry of L.
        sd: of an entry of L.
        correlation: between two diagonal entries, or two off-diagonal ones; in [0, 1).

    >>> LogNormalSigma(mean=(-1.0, 0.0), correlation=0.5)(3, torch.empty(())).shape
    torch.Size([3, 3])
    """

    mean: float | Sequence[float] = 0.0
    sd: float | Sequence[float] = (1.0, 0.5)
    correlation: float | Sequence[float] = 0.0

    def __post_init__(self) -> None:
        _, sd, correlation = self._pairs()
        if (sd <= 0).any():
            raise ValueError(f"sd must be positive, not {self.sd!r}.")
        if ((correlation < 0) | (correlation >= 1)).any():
            raise ValueError(f"correlation must lie in [0, 1), not {self.correlation!r}.")

    def _pairs(self) -> np.ndarray:
        pairs = np.empty((3, 2))
        for pair, name in zip(pairs, ("mean", "sd", "correlation"), strict=True):
            if (value := as_numbers(name, getattr(self, name))).shape not in ((), (2,)):
                raise ValueError(f"{name} must be a number or a (diagonal, off-diagonal) pair.")
            pair[:] = value
        return pairs

    def __call__(self, dim: int, like: Tensor) -> Tensor:
        """Sample the prior's sites, and give Sigma.

        Args:
            dim: the number of series, m.
            like: a tensor of the dtype and on the device to use.

        Returns:
            ``(..., m, m)``. Any leading axes are those of enclosing plates.
        """
        row, col, unit = _layout(dim, like)
        kind = (row != col).long()
        mean, sd, correlation = constant(self._pairs(), like)[:, kind]
        shared = (sd / unit * correlation.sqrt())[:, None] * torch.stack([1 - kind, kind], -1)
        own = (sd / unit).square() * (1 - correlation)
        law = dist.LowRankMultivariateNormal(mean / unit, shared, own, validate_args=False)
        entries = (unit * pyro.sample("log_sigma_raw", law)).double()
        lower = entries.new_zeros(*entries.shape[:-1], dim * dim)
        lower = lower.index_copy(-1, row * dim + col, entries).unflatten(-1, (dim, dim))
        sigma = symmetrize(torch.linalg.matrix_exp(lower + lower.tril(-1).mT))
        return pyro.deterministic("sigma", sigma.to(like.dtype), event_dim=2)

    def _start(self, sigma: Tensor) -> dict[str, Tensor]:
        values, vectors = torch.linalg.eigh(sigma)
        row, col, unit = _layout(len(sigma), sigma)
        return {"log_sigma_raw": (vectors * values.log() @ vectors.mT)[row, col] / unit}


def _layout(dim: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The lower triangle's indices, and units in which default starts are well conditioned."""
    row, col = torch.tril_indices(dim, dim, device=like.device)
    return row, col, torch.where(row == col, like.new_ones(()), 1 / math.sqrt(2 * dim))
