"""Priors for the variance of the noise: callables ``(dim, like)`` that sample the site "sigma"."""

import math
from dataclasses import dataclass

import pyro
import torch
from torch import Tensor

from ..distributions import InverseWishart


@dataclass(frozen=True, kw_only=True)
class InverseWishartSigma:
    """``Sigma ~ IW(df, scale * ((1 - correlation) I + correlation J))``, J being all ones.

    The default, IW(m + 4, I), is the paper's. It suits series whose variance is of order one.

    >>> InverseWishartSigma(df=10, correlation=0.3)(3, torch.empty(())).shape
    torch.Size([3, 3])
    """

    df: float | None = None
    scale: float = 1.0
    correlation: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.scale < math.inf:
            raise ValueError(f"scale must be positive and finite, not {self.scale!r}.")

    def distribution(self, dim: int, like: Tensor) -> InverseWishart:
        """The law of Sigma for ``dim`` series, in the dtype and on the device of ``like``."""
        df = dim + 4 if self.df is None else self.df
        if not dim - 1 < df < math.inf:
            raise ValueError(f"df must be finite and above m - 1 = {dim - 1}, not {df!r}.")
        if not (lowest := -1 / max(dim - 1, 1)) < self.correlation < 1:
            raise ValueError(
                f"correlation must lie in ({lowest:.3g}, 1) for {dim} series, "
                f"not {self.correlation!r}."
            )
        eye = torch.eye(dim, dtype=like.dtype, device=like.device)
        scale = self.scale * ((1 - self.correlation) * eye + self.correlation)
        return InverseWishart(df, scale, validate_args=False)

    def __call__(self, dim: int, like: Tensor) -> Tensor:
        return pyro.sample("sigma", self.distribution(dim, like))
