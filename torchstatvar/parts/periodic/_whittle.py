"""Whittle's approximate likelihood of the modes, which costs a hundredth of the exact one.

Its maximum is where every engine starts, and its curvature gives an optimiser round coordinates.
"""

import math
from collections.abc import Callable

import numpy as np
import pyro
import pyro.distributions as dist
import scipy.optimize
import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from .._model import GuidePlan, Model, Values
from ..var import Parameters
from ._base import SeasonalModel
from ._design import fading

_STEPS = 400  # of L-BFGS; the exact likelihood finishes the climb
_FIRST_SHARE = 0.3  # of a series' sd, for each mode at the outset
_INSIDE = 0.05  # how far a sampler starts from an edge, where its coordinates are infinite
_SCATTER = 3.0  # standard errors between an optimiser's further starts and its first


class Whittle:
    """The maximum, in coordinates for which an edge is an ordinary point.

    Args:
        model: whose series to fit.
        complete: gives the law's arrays from the half-lives and all sds but the level's.

    Attributes:
        angles: ``(mode - 1,)``, whose squared sines are the half-lives' places in their bands.
        shocks: ``(mode, m)`` signed sds of the white noise and of each further mode's innovation,
            in units of the series' spread.
    """

    def __init__(self, model: SeasonalModel, complete: Callable[..., Values]) -> None:
        self.model, self.complete, rows = model, complete, len(model.y)
        self.grid = 2 * math.pi * torch.fft.rfftfreq(rows, device=model.device).double()
        turns = 2 * math.pi * model.y.new_tensor([mode.frequency for mode in model.modes])
        self.cosines = torch.stack([self.grid[:, None] - turns, self.grid[:, None] + turns]).cos()
        # Of the differences, so that a wandering level does not leak into every frequency.
        rest = _interpolate(model.deviations(model.coef_loc))
        power = torch.fft.rfft(rest.diff(dim=0, prepend=rest[:1]), dim=0)[1:].abs().square()
        self.periodogram = power / (rows * (2 - 2 * self.grid[1:, None].cos()))
        self.angles, self.shocks = self._climb()

    def arrays(self, angles: Tensor, shocks: Tensor) -> Values:
        """The law's arrays at a point."""
        half_life, sd = self.model.half_lives(angles.sin().square()), shocks * self.model.spread
        # Not abs, whose slope of zero at zero would hide the curvature there.
        sd = torch.where(sd < 0, -sd, sd)
        return self.complete(half_life, sd[1:] * fading(half_life[1:, None]).rsqrt(), sd[0])

    def spectrum(self, angles: Tensor, shocks: Tensor) -> Tensor:
        """``(frequency, m)``."""
        own = self.arrays(angles, shocks)
        r = 0.5 ** (1 / own["half_life"])
        shapes = fading(own["half_life"]) / ((1 - r).square() + 2 * r * (1 - self.cosines))
        return shapes.mean(0) @ own["mode_sd"].square() + own["measurement_sd"].square()

    def loss(self, angles: Tensor, shocks: Tensor) -> Tensor:
        """Minus the log likelihood, up to a constant."""
        spectrum = self.spectrum(angles, shocks)[1:]
        return (spectrum.log() + self.periodogram / spectrum).sum()

    @torch.enable_grad()
    def _climb(self) -> tuple[Tensor, Tensor]:
        model, count = self.model, len(self.model.modes) - 1
        angles = model.y.new_full((count,), math.pi / 4)
        half_life = model.half_lives(angles.sin().square())
        sizes = torch.cat([angles[:1] ** 0, fading(half_life[1:]).sqrt()])[:, None]
        first = _FIRST_SHARE * sizes * (model.mode_scale / model.spread)

        def unpack(z: Tensor) -> tuple[Tensor, Tensor]:
            return angles + z[:count], first * (1 + z[count:].view_as(first))

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            value = self.loss(*unpack(point := angles.new_tensor(z).requires_grad_()))
            return value.item(), torch.autograd.grad(value, point)[0].numpy(force=True)

        start, options = (
            np.zeros(count + first.numel()),
            {"maxiter": _STEPS, "maxcor": 40, "ftol": 1e-12},
        )
        found = scipy.optimize.minimize(
            objective, start, method="L-BFGS-B", jac=True, options=options
        )
        return unpack(angles.new_tensor(found.x))

    @torch.enable_grad()
    def steps(self) -> tuple[Tensor, Tensor]:
        """Matrices from round coordinates to moves of the angles, and of each series' shocks."""
        angles, shocks = (x.clone().requires_grad_() for x in (self.angles, self.shocks))
        slopes = torch.autograd.grad(self.loss(angles, shocks), (angles, shocks), create_graph=True)
        # Given the angles the series are apart, so one pass gives a row of every one's Hessian.
        first, second = (
            torch.stack([torch.autograd.grad(row.sum(), x, retain_graph=True)[0] for row in slope])
            for slope, x in zip(slopes, (angles, shocks), strict=True)
        )
        return _inverse_root(first), _inverse_root(second.permute(2, 0, 1))

    def coef_steps(self) -> Tensor:
        """``(m, k, k)``: the same for each series' mean."""
        x = torch.view_as_real(torch.fft.rfft(self.model.x, dim=0)).mT
        weights = 2 / (len(self.model.y) * self.spectrum(self.angles, self.shocks))
        spread = self.model.spread[:, None, None]
        information = torch.stack(
            [torch.einsum("fpi,fpj->ij", x * w[:, None, None], x) for w in weights.T]
        )
        return spread * _inverse_root(information * spread**2)

    def sites(self) -> Values:
        """The maximum as values of the model's sites, moved off any edge."""
        model, own = self.model, self.arrays(self.angles, self.shocks)
        added = own["mode_sd"] * fading(own["half_life"][:, None], len(model.y)).sqrt()
        return {
            "half_life_raw": self.angles.sin().square().clamp(_INSIDE, 1 - _INSIDE),
            "mode_sd_raw": added.maximum(_INSIDE * model.mode_scale)[1:],
            "measurement_sd": own["measurement_sd"].maximum(_INSIDE * model.spread),
            "coef": model.coef_loc.clone(),
        }


class WhittlePlan(GuidePlan):
    """A guide begins at that maximum, with the mean's own standard errors."""

    def __init__(self, whittle: Whittle) -> None:
        super().__init__(whittle.sites())
        self.coef_sd = whittle.coef_steps().norm(dim=-1).T

    def sd(self, name: str, support: Constraint, value: Tensor) -> Tensor | float:
        return self.coef_sd if name == "coef" else self.target_sd


class RoundedModel(Model):
    """The exact likelihood, with one flat site, "point", in standard errors from that maximum."""

    def __init__(self, whittle: Whittle) -> None:
        self.whittle, self.model, self.device = whittle, whittle.model, whittle.model.device
        self.steps = (*whittle.steps(), whittle.coef_steps())
        self.zero = self.model.y.new_zeros(sum(x[..., 0].numel() for x in self.steps))

    def sample_parameters(self) -> Parameters:
        flat = dist.Normal(self.zero, 1.0).to_event(1)  # only its support counts
        parts = pyro.sample("point", flat).split([x[..., 0].numel() for x in self.steps])
        angles, shocks, coef = (
            (x @ z.view(*x.shape[:-1], 1))[..., 0] for x, z in zip(self.steps, parts, strict=True)
        )
        own = self.whittle.arrays(self.whittle.angles + angles, self.whittle.shocks + shocks.T)
        return Parameters(None, self.model.coef_loc + coef.T, own)

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        return self.model.log_likelihood(parameters)

    def describe(self, parameters: Parameters, sites: Values) -> Values:
        return self.model.describe(parameters, sites)

    def start(self) -> Values:
        # Not zero, where a mode that Whittle leaves out would have no slope to come back by.
        return {"point": self.zero + 0.1}

    def starts(self, count: int | None, rng: np.random.Generator) -> list[Values]:
        others = rng.normal(0, _SCATTER, ((count or 1) - 1, len(self.zero)))
        return [self.start(), *({"point": self.zero.new_tensor(z)} for z in others)]


def _inverse_root(curvature: Tensor) -> Tensor:
    """No step is longer than one, however flat its direction."""
    values, axes = torch.linalg.eigh(curvature)
    return axes * values.abs().clamp(min=1).rsqrt()[..., None, :]


def _interpolate(y: Tensor) -> Tensor:
    """With straight lines across the gaps, which is good enough for a start."""
    times = np.arange(len(y))
    columns = [np.interp(times, times[x == x], x[x == x]) for x in y.T.numpy(force=True)]
    return y.new_tensor(np.stack(columns, 1))
