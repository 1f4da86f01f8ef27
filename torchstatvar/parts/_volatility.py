"""Stochastic volatility: ``eps[t] = Sigma^(1/2) diag(exp(h[t] / 2)) z[t]``.

The root is the symmetric one, so the order of the series plays no part. Each h is a stationary
AR(1) with mean ``-h_sd^2 / 2``, so that exp(h) has a mean of one and Sigma stays the variance.
"""

import math
from typing import ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal
from torch.nn.functional import pad, softplus

from ..priors import HalfNormal
from ._innovations import Evidence, Innovations
from ._part import Array, Parameters

_A_PRIOR = (math.log(2), 0.7)  # log-normal: nine tenths of h_phi lie from 0.53 to 0.99
_SD_PRIOR = 1.0  # half-normal: at this h_sd, an error's sd varies fivefold in nine rows of ten
_INFORMATION = 0.5  # what one normal error says of the log of its variance


class StochasticVolatility(Innovations, noise="stochastic_volatility"):
    """``h_phi = a / sqrt(1 + a^2)`` is the map of one series at one lag."""

    arrays: ClassVar = {"h_phi": Array(("state",)), "h_sd": Array(("state",))}
    sites = ("h_a_raw",)
    path, path_array = "h", Array(("time", "state"), internal=True)
    root = "symmetric"
    per_series = persistent = True
    needs_small_steps = True  # a very calm spell pins the coefficients, and so makes a funnel

    def sample(self, values: Parameters) -> Parameters:
        ones = torch.ones_like(self.data.paths[0])
        a_prior = dist.LogNormal(_A_PRIOR[0] * ones, _A_PRIOR[1] * ones)
        a = pyro.sample("h_a_raw", a_prior.to_event(1))
        sd = pyro.sample("h_sd", HalfNormal(_SD_PRIOR * ones).to_event(1))
        return {"h_phi": a * (1 + a.square()).rsqrt(), "h_sd": sd}

    @staticmethod
    def scales(values: Parameters, last: Tensor | None) -> Distribution:
        phi, sd = values["h_phi"], values["h_sd"]
        if last is None:
            return LogNormal(-sd.square() / 2, sd, validate_args=False)
        mean = phi * last.log() - (1 - phi) * sd.square() / 2
        return LogNormal(mean, sd * (1 - phi.square()).sqrt(), validate_args=False)

    @classmethod
    def propose(cls, values: Parameters, prior: Distribution, evidence: Evidence) -> Distribution:
        """The prior, moved to the posterior's mode, so that it can follow a gross outlier."""
        assert isinstance(prior, LogNormal)
        half_variance = prior.scale.square() / 2
        low = prior.loc - evidence.counts * half_variance
        # The mode is low + W(x), for Lambert's function; this is within 2% of that.
        log1p_x = softplus((half_variance * evidence.squares).log() - low)
        mode = low + log1p_x * (1 - log1p_x.log1p() / (2 + log1p_x))
        return LogNormal(mode, prior.scale, validate_args=False)

    @classmethod
    def place(cls, values: Parameters, raw: Tensor, level: Tensor) -> Tensor:
        """h, from coordinates in which its posterior is near a standard normal.

        The data fix the slow swings of h, and leave the quick ones to the prior. So neither h nor
        its innovations are good coordinates. Were each row a normal observation of h, the
        posterior would be an AR(1) of less persistence, whose innovations these are. Its level
        moves against Sigma, since the data fix only their product.
        """
        phi, sd = values["h_phi"][..., None, :], values["h_sd"][..., None, :]
        (slow, quick), mean = _root_precisions(phi, sd), -sd.square() / 2
        first, later = raw[..., :1, :] / (slow * quick).sqrt(), 2 * raw[..., 1:, :] / (slow + quick)
        swings = _autoregress((quick - slow) / (quick + slow), torch.cat([first, later], -2))
        return mean + _INFORMATION / slow.square() * (level[..., None, :] - mean) + swings

    @classmethod
    def log_prior(cls, values: Parameters, logs: Tensor) -> Tensor:
        h, phi, sd = logs.movedim(-2, 0), values["h_phi"], values["h_sd"]
        x, share, later = (h + sd.square() / 2) / sd, 1 - phi.square(), len(h) - 1
        squares = x[0].square() + (x[1:] - phi * x[:-1]).square().sum(0) / share
        path = -squares / 2 - len(h) * (math.sqrt(2 * math.pi) * sd).log() - later * share.log() / 2
        slow, quick = _root_precisions(phi, sd)
        return (path - (slow * quick).log() / 2 - later * ((slow + quick) / 2).log()).sum(-1)


def _root_precisions(phi: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """About one over the posterior sd of h, at the lowest frequency and at the highest."""
    ratio = (1 - phi) / (1 + phi)
    slow, quick = ((x / sd.square() + _INFORMATION).sqrt() for x in (ratio, 1 / ratio))
    return slow, quick


def _autoregress(phi: Tensor, shocks: Tensor) -> Tensor:
    """``x[t] = phi * x[t-1] + shocks[t]`` from zero, by doubling the reach of each sum."""
    x, reach = shocks, 1
    while reach < x.shape[-2]:
        x = x + phi * pad(x[..., :-reach, :], (0, 0, reach, 0))
        phi, reach = phi.square(), 2 * reach
    return x
