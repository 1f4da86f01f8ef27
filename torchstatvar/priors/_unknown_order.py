"""The multiplicative gamma prior of Binks, Heaps et al., for a VAR of unknown order."""

from dataclasses import dataclass
from typing import ClassVar

import pyro
import pyro.distributions as dist
from torch import Tensor

from .._device import constant
from ._entries import ScaleMixture, record, sample_entries


@dataclass(frozen=True, kw_only=True)
class UnknownOrder(ScaleMixture):
    """Shrinks each lag harder than the last, so that lags beyond the true order vanish::

        delta[1] ~ Gamma(first_shape, 1), and later deltas Gamma(later_shape, 1)
        tau[s] = delta[1] ... delta[s]
        lambda[s, i, j] ~ Gamma(df / 2, df / 2)
        a[s, i, j] ~ Normal(0, variance 1 / (lambda[s, i, j] tau[s]))

    Fit with more ``lags`` than you expect to need, and read ``fit.order()``. Each lambda is
    integrated out, which leaves Student's t. The sites are "delta", "a_raw" and "sigma".

    Args:
        first_shape: the mean of the first lag's precision.
        later_shape: the mean factor by which each further lag multiplies it.
        df: the degrees of freedom of the entries' t distribution.
        sigma: the prior for the variance of the noise; IW(m + 4, I) by default.

    >>> UnknownOrder()(dim=3, lags=8).phi.shape
    torch.Size([8, 3, 3])
    """

    first_shape: float = 2.5
    later_shape: float = 3.0
    df: float = 6.0

    dims: ClassVar = {"delta": ("lag",)}
    _positive = "first_shape", "later_shape", "df"
    _broadcasts = True

    def sample_a(self, dim: int, lags: int, like: Tensor) -> Tensor:
        """Sample the sites above, and give A, as :meth:`Prior.sample_a` describes."""
        shapes = constant([self.first_shape] + [self.later_shape] * (lags - 1), like)
        law = dist.Gamma(shapes, constant(1.0, like), validate_args=False)
        log_tau = pyro.sample("delta", law.to_event(1)).log().cumsum(-1)
        scale = (-log_tau / 2).exp()[..., None, None].expand(*log_tau.shape, dim, dim)
        return record(sample_entries("a_raw", scale, self.df))
