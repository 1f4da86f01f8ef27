"""The regularised horseshoe of Piironen and Vehtari (the paper's section 3.4)."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
from torch import Tensor

from .._device import constant
from ..maps import Root
from ._base import Prior
from ._entries import record, sample_entries, unit_for, whole_start
from ._families import half_cauchy
from ._hyper import Hyper, by_lag, check_positive, check_tables, spread


@dataclass(frozen=True, kw_only=True)
class Horseshoe(Prior):
    """Pulls most entries of A to zero, and leaves a few nearly free::

        global_scale ~ HalfCauchy(scale)       for each lag, on the diagonal and off it
        local_scale[i, j] ~ HalfCauchy(1)
        slab_variance ~ InverseGamma(slab_df / 2, slab_df * slab_scale^2 / 2)
        a[i, j] ~ Normal(0, 1 / variance = 1 / (global_scale local_scale)^2 + 1 / slab_variance)

    Args:
        scale: a number, one a lag, or one ``(diagonal, off-diagonal)`` pair a lag. The default is
            ``(0.2, 0.1 / sqrt(m))``.
        slab_scale: the size of the entries that escape. Raise it for very persistent series.
        slab_df: the degrees of freedom of their t distribution.
        sigma: the prior for the variance of the noise; IW(m + 4, I) by default.

    >>> Horseshoe(scale=[(0.5, 0.02)])(dim=3, lags=2).phi.shape
    torch.Size([2, 3, 3])
    """

    scale: Hyper | None = None
    slab_scale: float = 1.0
    slab_df: float = 4.0

    dims: ClassVar = {"global_scale": ("lag", "entry"), "local_scale": ("lag", "row", "col")}
    _broadcasts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_tables(scale=self.scale)
        check_positive(slab_scale=self.slab_scale, slab_df=self.slab_df)

    def _scale(self, dim: int, lags: int) -> np.ndarray:
        default = [(0.2, 0.1 / math.sqrt(dim))]
        return by_lag("scale", default if self.scale is None else self.scale, lags)

    def _slab(self) -> tuple[float, float]:
        return self.slab_df / 2, self.slab_df * self.slab_scale**2 / 2

    def sample_a(self, dim: int, lags: int, like: Tensor) -> Tensor:
        """Sample the sites above, and give A, as :meth:`Prior.sample_a` describes."""
        law = half_cauchy(constant(self._scale(dim, lags), like))
        shared = pyro.sample("global_scale", law.to_event(2))
        law = half_cauchy(like.new_ones(lags, dim, dim))
        free = spread(shared, dim) * pyro.sample("local_scale", law.to_event(3))
        shape, rate = constant(self._slab(), like)
        law = dist.InverseGamma(shape, rate, validate_args=False)
        slab = pyro.sample("slab_variance", law).sqrt()[..., None, None, None]
        scale = slab * free / free.hypot(slab)
        return record(sample_entries("a_raw", scale, unit=unit_for(dim, lags), event_dim=3))

    def _start(self, guess: dict[str, Tensor], root: Root) -> dict[str, Tensor]:
        return super()._start(guess, root) | whole_start(guess["a"])
