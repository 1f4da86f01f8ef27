"""Pyro's families, for shapes that are plain numbers: they upload nothing, and do less work."""

import math
from collections.abc import Sequence

import pyro.distributions as dist
from torch import Tensor
from torch.distributions import AbsTransform, TransformedDistribution
from torch.nn.functional import softplus

from .._device import constant
from ..distributions import StudentT

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class _Normal(dist.Normal):
    sd: float | None = None

    def log_prob(self, value: Tensor) -> Tensor:
        if self.sd is None:
            return super().log_prob(value)
        return _normal_log_prob(value - self.loc, self.sd)


class _LogNormal(dist.LogNormal):
    sd: float | None = None

    def log_prob(self, value: Tensor) -> Tensor:
        if self.sd is None:
            return super().log_prob(value)
        log = value.log()
        return _normal_log_prob(log - self.loc, self.sd) - log


class _HalfCauchy(dist.HalfCauchy):
    def __init__(self, scale: Tensor) -> None:
        whole = dist.Cauchy(constant(0.0, scale), scale, validate_args=False)
        TransformedDistribution.__init__(self, whole, AbsTransform(), validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "_HalfCauchy":
        return _HalfCauchy(self.scale.expand(batch_shape))


class _CentredT(StudentT):
    def __init__(self, df: float, scale: Tensor) -> None:
        super().__init__(constant(df, scale), constant(0.0, scale), scale)
        self.number = df

    def log_prob(self, value: Tensor) -> Tensor:
        df = self.number
        norm = math.lgamma(df / 2) - math.lgamma((df + 1) / 2) + math.log(df * math.pi) / 2
        tails = ((value / self.scale).square() / df).log1p()
        return -norm - self.scale.log().add(tails, alpha=(df + 1) / 2)


class _SoftLaplace(dist.SoftLaplace):
    def log_prob(self, value: Tensor) -> Tensor:
        z = (value - self.loc) / self.scale
        # Twice this softplus, less z, is log(2 cosh z). Beyond the threshold it is z to rounding.
        cost = self.scale.log().add(softplus(z, beta=2, threshold=40), alpha=2)
        return z - cost + math.log(2 / math.pi)


class _CentredNormal(dist.Normal):
    def log_prob(self, value: Tensor) -> Tensor:
        return -_LOG_ROOT_TWO_PI - self.scale.log().add((value / self.scale).square(), alpha=0.5)


def _normal_log_prob(deviation: Tensor, sd: float) -> Tensor:
    return deviation.square() * (-0.5 / sd**2) - (math.log(sd) + _LOG_ROOT_TWO_PI)


# ``expand`` keeps a family's tensors and drops its number, which only costs the short cut.
def normal(loc: Tensor, sd: float) -> dist.Normal:
    """``Normal(loc, sd)``."""
    law = _Normal(loc, constant(sd, loc), validate_args=False)
    law.sd = sd
    return law


def log_normal(loc: Tensor, sd: float) -> dist.LogNormal:
    """``LogNormal(loc, sd)``."""
    law = _LogNormal(loc, constant(sd, loc), validate_args=False)
    law.sd = sd
    return law


def centred_normal(scale: Tensor) -> dist.Normal:
    """``Normal(0, scale)``."""
    return _CentredNormal(constant(0.0, scale), scale, validate_args=False)


def soft_laplace(loc: Tensor, scale: Tensor) -> dist.SoftLaplace:
    """``SoftLaplace(loc, scale)``."""
    return _SoftLaplace(loc, scale, validate_args=False)


def half_cauchy(scale: Tensor) -> dist.HalfCauchy:
    """``HalfCauchy(scale)``."""
    return _HalfCauchy(scale)


def centred_t(df: float, scale: Tensor) -> dist.StudentT:
    """``StudentT(df, 0, scale)``, which needs no gamma function of every entry."""
    return _CentredT(df, scale)
