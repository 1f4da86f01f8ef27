"""The regularised horseshoe of Piironen and Vehtari (the paper's section 3.4)."""

import math
from dataclasses import dataclass
from typing import ClassVar

import pyro
import pyro.distributions as dist
from torch import Tensor

from .._device import constant
from ._entries import ScaleMixture, record, sample_entries
from ._families import HalfCauchy
from ._hyper import Hyper, spread


@dataclass(frozen=True, kw_only=True)
class Horseshoe(ScaleMixture):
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
    _tables = ("scale",)
    _positive = "slab_scale", "slab_df"
    _broadcasts = True

    def sample_a(self, dim: int, lags: int, like: Tensor) -> Tensor:
        """Sample the sites above, and give A, as :meth:`Prior.sample_a` describes."""
        (scale,) = self._by_lag(lags, like, scale=[(0.2, 0.1 / math.sqrt(dim))])
        shared = pyro.sample("global_scale", HalfCauchy(scale).to_event(2))
        law = HalfCauchy(like.new_ones(lags, dim, dim))
        free = spread(shared, dim) * pyro.sample("local_scale", law.to_event(3))
        shape, rate = constant([self.slab_df / 2, self.slab_df * self.slab_scale**2 / 2], like)
        law = dist.InverseGamma(shape, rate, validate_args=False)
        slab = pyro.sample("slab_variance", law).sqrt()[..., None, None, None]
        return record(sample_entries("a_raw", slab * free / free.hypot(slab)))
