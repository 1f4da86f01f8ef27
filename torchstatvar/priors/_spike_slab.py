"""A continuous spike and slab (the paper's section 3.4)."""

from dataclasses import dataclass
from typing import ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..distributions import LagEntries
from ._base import Prior
from ._families import normal
from ._hyper import Hyper, as_table, spread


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
    _tables = "spike", "slab", "alpha", "beta"
    _broadcasts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        spike = as_table("spike", self.spike)
        if (spike >= as_table("slab", self.slab, len(spike) if len(spike) > 1 else None)).any():
            raise ValueError(f"spike must be below slab, but {self.spike!r} >= {self.slab!r}.")

    def sample_a(self, dim: int, lags: int, like: Tensor) -> Tensor:
        """Sample the sites above, and give A, as :meth:`Prior.sample_a` describes."""
        spike, slab, alpha, beta = self._by_lag(lags, like)
        law = dist.Beta(alpha, beta, validate_args=False)
        inclusion = spread(pyro.sample("inclusion", law.to_event(2)), dim)
        weights = torch.stack([1 - inclusion, inclusion], -1)
        scales = torch.stack([spread(spike, dim), spread(slab, dim)], -1).expand_as(weights)
        choice = dist.Categorical(weights, validate_args=False)
        mixture = dist.MixtureSameFamily(choice, normal(scales), validate_args=False)
        return pyro.sample("a", LagEntries(mixture, 3))
