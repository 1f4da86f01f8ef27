"""Pyro's families in forms that upload no constant to a device, and take fewer operations.

None validates its arguments: far out in a trajectory a scale may underflow, which is a divergence.
"""

import math
from collections.abc import Sequence

import pyro.distributions as dist
from torch import Tensor
from torch.distributions import AbsTransform, TransformedDistribution

from .._device import constant
from ..distributions import StudentT

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class _Normal(dist.Normal):
    def log_prob(self, value: Tensor) -> Tensor:
        squares = ((value - self.loc) / self.scale).square()
        return -_LOG_ROOT_TWO_PI - self.scale.log().add(squares, alpha=0.5)


def normal(scale: Tensor, loc: float = 0.0) -> dist.Normal:
    """``Normal(loc, scale)``."""
    return _Normal(constant(loc, scale), scale, validate_args=False)


class LogNormal(dist.LogNormal):
    """``LogNormal(loc, sd)``, for an ``sd`` that is a plain number."""

    def __init__(self, loc: Tensor, sd: float) -> None:
        super().__init__(loc, constant(sd, loc), validate_args=False)
        self.sd = sd

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "LogNormal":
        return LogNormal(self.loc.expand(batch_shape), self.sd)

    def log_prob(self, value: Tensor) -> Tensor:
        log, norm = value.log(), math.log(self.sd) + _LOG_ROOT_TWO_PI
        return -norm - log.add((log - self.loc).square(), alpha=0.5 / self.sd**2)


class HalfCauchy(dist.HalfCauchy):
    """``HalfCauchy(scale)``."""

    def __init__(self, scale: Tensor) -> None:
        whole = dist.Cauchy(constant(0.0, scale), scale, validate_args=False)
        TransformedDistribution.__init__(self, whole, AbsTransform(), validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "HalfCauchy":
        return HalfCauchy(self.scale.expand(batch_shape))


class HalfNormal(dist.HalfNormal):
    """``HalfNormal(scale)``."""

    def __init__(self, scale: Tensor) -> None:
        TransformedDistribution.__init__(self, normal(scale), AbsTransform(), validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "HalfNormal":
        return HalfNormal(self.scale.expand(batch_shape))


class CentredT(StudentT):
    """``StudentT(df, 0, scale)`` for a plain ``df``, with no gamma function of every entry."""

    def __init__(self, df: float, scale: Tensor) -> None:
        super().__init__(constant(df, scale), constant(0.0, scale), scale)
        self.number = df

    def log_prob(self, value: Tensor) -> Tensor:
        df = self.number
        norm = math.lgamma(df / 2) - math.lgamma((df + 1) / 2) + math.log(df * math.pi) / 2
        tails = ((value / self.scale).square() / df).log1p()
        return -norm - self.scale.log().add(tails, alpha=(df + 1) / 2)
