"""A continuous spike and slab (the paper's section 3.4)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .._device import constant
from ..distributions import LagMatrices
from ._base import Prior
from ._hyper import Hyper, as_table, by_lag, check_tables, spread


@dataclass(frozen=True, kw_only=True)
class SpikeSlab(Prior):
    """Each entry of A is either negligible or free. At each lag, on the diagonal and off it::

        inclusion ~ Beta(alpha, beta)
        a[i, j] ~ inclusion * Normal(0, sd slab) + (1 - inclusion) * Normal(0, sd spike)

    The indicators are summed out, so NUTS and SVI apply. Each hyperparameter is a number, one
    number a lag, or one ``(diagonal, off-diagonal)`` pair a lag. A spike far narrower than
    ``1 / sqrt(rows)`` is hard to sample; :class:`Horseshoe` has no such limit.

    The sites are "inclusion", ``(lags, 2)``, "a" and "sigma".

    Args:
        spike: the sd of a negligible entry.
        slab: the sd of a free one, which must be larger.
        alpha: the first shape of ``inclusion``: the free entries that the prior counts.
        beta: its second shape: the negligible ones.
        sigma: the prior for the variance of the noise; IW(m + 4, I) by default.

    >>> SpikeSlab(beta=[(1, 9)])(dim=3, lags=2).phi.shape
    torch.Size([2, 3, 3])
    """

    spike: Hyper = 0.04
    slab: Hyper = ((1.0, 0.5),)
    alpha: Hyper = 1.0
    beta: Hyper = 1.0

    dims: ClassVar = {"inclusion": ("lag", "entry")}
    _broadcasts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_tables(spike=self.spike, slab=self.slab, alpha=self.alpha, beta=self.beta)
        lags = max(len(as_table("spike", self.spike)), len(as_table("slab", self.slab)))
        if (by_lag("spike", self.spike, lags) >= by_lag("slab", self.slab, lags)).any():
            raise ValueError(f"spike must be below slab, but {self.spike!r} >= {self.slab!r}.")

    def _hyperparameters(self, lags: int) -> np.ndarray:
        names = "spike", "slab", "alpha", "beta"
        return np.stack([by_lag(name, getattr(self, name), lags) for name in names])

    def sample_a(self, dim: int, lags: int, like: Tensor) -> Tensor:
        """Sample the sites above, and give A, as :meth:`Prior.sample_a` describes."""
        spike, slab, alpha, beta = constant(self._hyperparameters(lags), like)
        law = dist.Beta(alpha, beta, validate_args=False)
        inclusion = spread(pyro.sample("inclusion", law.to_event(2)), dim)
        weights = torch.stack([1 - inclusion, inclusion], -1)
        scales = torch.stack([spread(spike, dim), spread(slab, dim)], -1)
        return pyro.sample("a", _LagMixture(weights, scales))


class _LagMixture(dist.Independent):
    """Mixtures of centred normals, as one ``(p, m, m)`` event on the support ``LagMatrices``."""

    def __init__(self, weights: Tensor, scales: Tensor) -> None:
        self._weights, self._scales = weights, scales
        mixture = dist.MixtureSameFamily(
            dist.Categorical(weights, validate_args=False),
            dist.Normal(constant(0.0, scales), scales.expand_as(weights), validate_args=False),
            validate_args=False,
        )
        super().__init__(mixture, 3, validate_args=False)

    @property
    def support(self) -> LagMatrices:
        return LagMatrices(dim=self.event_shape[-1], lags=self.event_shape[0])

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "_LagMixture":
        return _LagMixture(self._weights.expand(*batch_shape, *self.event_shape, 2), self._scales)
