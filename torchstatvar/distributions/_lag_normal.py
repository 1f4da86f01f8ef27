"""The normal distribution that priors give to A."""

from collections.abc import Sequence

import pyro.distributions as dist
from torch import Tensor

from ._constraints import LagMatrices


class LagNormal(dist.Independent):
    """Independent normal entries, as one ``(p, m, m)`` event on the support ``LagMatrices``."""

    def __init__(self, loc: Tensor | float, scale: Tensor) -> None:
        # A scale that underflows far out in a trajectory is a divergence, not an exception.
        super().__init__(dist.Normal(loc, scale, validate_args=False), 3, validate_args=False)

    @property
    def support(self) -> LagMatrices:
        return LagMatrices(dim=self.event_shape[-1], lags=self.event_shape[0])

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "LagNormal":
        base = self.base_dist.expand((*batch_shape, *self.event_shape))
        return LagNormal(base.loc, base.scale)
