"""A VAR with stochastic volatility: ``eps[t] = Sigma^(1/2) diag(exp(h[t] / 2)) z[t]``.

The root is the symmetric one, so the order of the series plays no part. Each h is a stationary
AR(1) with mean ``-h_sd^2 / 2``, so that exp(h) has a mean of one and Sigma stays the variance.
"""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal
from torch.nn.functional import pad, softplus

from .._device import constant
from .._limits import check_memory
from ..maps import matrix_root
from ._model import Values
from ._series import Spec
from .laws import Evidence, NoiseLaw, relevant_from
from .var import NoiseVAR, Parameters

_A_PRIOR = (math.log(2), 0.7)  # log-normal: nine tenths of h_phi lie from 0.53 to 0.99
_SD_PRIOR = 1.0  # half-normal: at this h_sd, an error's sd varies fivefold in nine rows of ten
_INFORMATION = 0.5  # what one normal error says of the log of its variance
_REFILTERED = 30  # fitted rows whose volatility later rows may still revise


class VolatilityLaw(NoiseLaw):
    """The draws hold h for the fitted rows. Later rows update it by the particle filter."""

    kind = "volatility_var"
    dims: ClassVar = NoiseLaw.dims | {
        "h_phi": ("series",),
        "h_sd": ("series",),
        "h": ("time", "series"),
    }
    internal = (*NoiseLaw.internal, "h")
    root = "symmetric"
    persistent = True

    @cached_property
    def h_dynamics(self) -> tuple[Tensor, Tensor]:
        return self.read("h_phi"), self.read("h_sd")

    def first_scales(self) -> Distribution:
        sd = self.h_dynamics[1]
        return LogNormal(-sd.square() / 2, sd, validate_args=False)

    def next_scales(self, scales: Tensor, white: Tensor) -> Distribution:
        phi, sd = self.h_dynamics
        mean = phi * scales.log() - (1 - phi) * sd.square() / 2
        return LogNormal(mean, sd * (1 - phi.square()).sqrt(), validate_args=False)

    def propose(self, prior: Distribution, evidence: Evidence) -> Distribution:
        """The prior, moved to the posterior's mode, so that it can follow a gross outlier."""
        assert isinstance(prior, LogNormal)
        half_variance = prior.scale.square() / 2
        low = prior.loc - evidence.counts * half_variance
        # The mode is low + W(x), for Lambert's function; this is within 2% of that.
        log1p_x = softplus((half_variance * evidence.squares).log() - low)
        mode = low + log1p_x * (1 - log1p_x.log1p() / (2 + log1p_x))
        return LogNormal(mode, prior.scale, validate_args=False)

    def known_scales(self, first: int, x: Tensor) -> Tensor:
        fitted = self.arrays["h"].shape[1]
        news = not x[:, fitted - first :].isnan().all()
        return self.read("h")[:, first : self._settled if news else fitted].exp()

    def relevant_from(self, values: np.ndarray) -> int:
        return relevant_from(values[: self._settled], self.lags)

    @property
    def _settled(self) -> int:
        return max(self.arrays["h"].shape[1] - _REFILTERED, 0)

    def volatility(self) -> Tensor:
        root = matrix_root(self.sigma, self.root)[0]
        return (self.read("h").exp() @ root.square().mT).sqrt() * self.unit


class VolatilityVAR(NoiseVAR):
    """``h_phi = a / sqrt(1 + a^2)`` is the map of one series at one lag."""

    law = VolatilityLaw
    requires = ("noise=stochastic_volatility",)
    engines = ("nuts", "svi")
    needs_small_steps = True  # a very calm spell pins the coefficients, and so makes a funnel
    refusals: ClassVar = NoiseVAR.refusals | {
        "method": "The volatilities cannot be integrated out exactly: use method='nuts' or 'svi'."
    }

    def __init__(self, y: Tensor, exog: Tensor, spec: Spec) -> None:
        super().__init__(y, exog, spec)
        self.own_sites |= {"h_a_raw", "h_raw"}
        self.size += y.numel()

    @classmethod
    def check_size(cls, shape: tuple[int, int], spec: Spec, engine: str, draws: int) -> None:
        super().check_size(shape, spec, engine, draws)
        if engine == "nuts":
            size = 4 * draws * math.prod(shape)
            check_memory("The volatilities", size, "Take fewer draws, use SVI (method='svi')")

    def sample_own(self) -> Values:
        ones = torch.ones_like(self.rough_variance)
        a_prior = dist.LogNormal(_A_PRIOR[0] * ones, _A_PRIOR[1] * ones)
        a = pyro.sample("h_a_raw", a_prior.to_event(1))
        sd = pyro.sample("h_sd", dist.HalfNormal(_SD_PRIOR * ones).to_event(1))
        flat = dist.Normal(torch.zeros_like(self.y), constant(1.0, ones)).mask(False)
        raw = pyro.sample("h_raw", flat.to_event(2))  # its density is in ``log_density``
        return {"h_phi": a * (1 + a.square()).rsqrt(), "h_sd": sd, "h_raw": raw}

    def sample_parameters(self) -> Parameters:
        """With h, from coordinates in which its posterior is near a standard normal.

        The data fix the slow swings of h, and leave the quick ones to the prior. So neither h nor
        its innovations are good coordinates. Were each row a normal observation of h, the
        posterior would be an AR(1) of less persistence, whose innovations these are. Its level
        moves against Sigma, since the data fix only their product.
        """
        dyn, coef, own = super().sample_parameters()
        phi, sd = own["h_phi"][..., None, :], own["h_sd"][..., None, :]
        slow, quick = _root_precisions(phi, sd)
        raw, mean = own["h_raw"], -sd.square() / 2
        first, later = raw[..., :1, :] / (slow * quick).sqrt(), 2 * raw[..., 1:, :] / (slow + quick)
        swings = _autoregress((quick - slow) / (quick + slow), torch.cat([first, later], -2))
        level = (self.rough_variance / dyn.sigma.diagonal(0, -2, -1)).log()[..., None, :]
        h = mean + _INFORMATION / slow.square() * (level - mean) + swings
        return Parameters(dyn, coef, own | {"h": h})

    def log_density(self, white: Tensor, own: Values) -> Tensor:
        """Jointly with "h_raw"."""
        h, phi, sd, later = own["h"], own["h_phi"], own["h_sd"], len(white) - 1
        errors = -(white.square() * (-h).exp() + h).sum() / 2
        x, share = (h + sd.square() / 2) / sd, 1 - phi.square()
        squares = x[0].square() + (x[1:] - phi * x[:-1]).square().sum(0) / share
        path = -squares / 2 - len(h) * sd.log() - later * share.log() / 2
        slow, quick = _root_precisions(phi, sd)
        jacobian = -(slow * quick).log() / 2 - later * ((slow + quick) / 2).log()
        return errors + (path + jacobian).sum() - h.numel() * math.log(2 * math.pi)

    def own_start(self) -> Values:
        return super().own_start() | {"h_raw": torch.zeros_like(self.y)}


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
