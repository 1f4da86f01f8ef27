"""Pyro's families, for shapes that are plain numbers: they upload nothing, and do less work."""

import math

import pyro.distributions as dist
from torch import Tensor

from .._device import constant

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


class _StudentT(dist.StudentT):
    number: float | None = None

    def log_prob(self, value: Tensor) -> Tensor:
        if (df := self.number) is None:
            return super().log_prob(value)
        norm = math.lgamma(df / 2) - math.lgamma((df + 1) / 2) + math.log(df * math.pi) / 2
        tails = ((value / self.scale).square() / df).log1p()
        return (-norm - self.scale.log()).sub(tails, alpha=(df + 1) / 2)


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


def centred_t(df: float, scale: Tensor) -> dist.StudentT:
    """``StudentT(df, 0, scale)``, which needs no gamma function of every entry."""
    law = _StudentT(constant(df, scale), constant(0.0, scale), scale, validate_args=False)
    law.number = df
    return law
