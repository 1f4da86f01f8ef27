"""``periods=`` with ``lags=0``: modes and white noise, with no VAR to link the series.

Whittle's approximate likelihood costs a hundredth of the exact one. Its maximum is where every
engine starts, and its curvature gives an optimiser round coordinates.
"""

import math
from typing import ClassVar

import numpy as np
import pyro
import scipy
import torch
from torch import Tensor

from ..maps import Root
from ..priors import HalfNormal
from ._data import Data, interpolate
from ._model import GuidePlan, Values
from ._modes import Modes, fading, mode_spectra
from ._part import Array, Parameters, Part, sample_flat

# In this many of the longest period, the level drifts as far as the two decays' sd. Left to the
# likelihood, which looks one row ahead, its speed gave worse long forecasts on validation rows.
_LEVEL_PERIODS = 2
_STEPS = 400  # of L-BFGS; the exact likelihood finishes the climb
_FIRST_SHARE = 0.3  # of a series' sd, for each mode at the outset
_INSIDE = 0.05  # how far a sampler starts from an edge, where its coordinates are infinite
_SCATTER = 3.0  # standard errors between an optimiser's further starts and its first


class ModesAlone(Modes):
    """A level, two decays, rotations and white noise. The series share only the half-lives."""

    arrays: ClassVar = Modes.arrays | {"measurement_sd": Array(("series",), (1,))}

    def sample(self, values: Parameters) -> Parameters:
        half_life = self.sample_half_lives()
        added = pyro.sample("mode_sd_raw", HalfNormal(self.scale[1:]).to_event(2))
        noise_sd = pyro.sample("measurement_sd", HalfNormal(self.spread).to_event(1))
        sd = added * fading(half_life[..., 1:, None], self.data.rows).rsqrt()
        return self.with_level(half_life, sd, noise_sd)

    def with_level(self, half_life: Tensor, sd: Tensor, noise_sd: Tensor) -> Values:
        """The part's values, given the sds of all modes but the level."""
        step = sd[..., :2, :].square().sum(-2, True) / (_LEVEL_PERIODS * max(self.spec.periods))
        mode_sd = torch.cat([(step / fading(half_life[..., :1, None])).sqrt(), sd], -2)
        return {"half_life": half_life, "mode_sd": mode_sd, "measurement_sd": noise_sd}

    def start(self, guess: Values) -> Values:
        return Whittle(self).sites()

    def guide_plan(self) -> GuidePlan:
        """A guide begins at Whittle's maximum, with the mean's own standard errors."""
        plan = GuidePlan((whittle := Whittle(self)).sites())
        plan.sds["coef"] = whittle.coef_steps().norm(dim=-1).T
        return plan


class Whittle:
    """The maximum, in coordinates for which an edge is an ordinary point.

    Attributes:
        angles: ``(mode - 1,)``, whose squared sines are the half-lives' places in their bands.
        shocks: ``(mode, m)`` signed sds of the white noise and of each further mode's innovation,
            in units of the series' spread.
    """

    def __init__(self, part: ModesAlone) -> None:
        self.part, self.data, rows = part, (data := part.data), len(part.data.y)
        self.grid = torch.fft.rfftfreq(rows, device=data.device).double()
        self.frequency = data.y.new_tensor([mode.frequency for mode in part.modes])
        # Of the differences, so that a wandering level does not leak into every frequency.
        rest = interpolate(data.deviations)
        power = torch.fft.rfft(rest.diff(dim=0, prepend=rest[:1]), dim=0)[1:].abs().square()
        self.periodogram = power / (rows * (2 - 2 * (2 * math.pi * self.grid[1:, None]).cos()))
        self.angles, self.shocks = self._climb()

    def arrays(self, angles: Tensor, shocks: Tensor) -> Values:
        """The part's values at a point."""
        half_life, sd = self.part.half_lives(angles.sin().square()), shocks * self.part.spread
        # Not abs, whose slope of zero at zero would hide the curvature there.
        sd = torch.where(sd < 0, -sd, sd)
        return self.part.with_level(half_life, sd[1:] * fading(half_life[1:, None]).rsqrt(), sd[0])

    def spectrum(self, angles: Tensor, shocks: Tensor) -> Tensor:
        """``(frequency, m)``."""
        own = self.arrays(angles, shocks)
        return (
            mode_spectra(own["half_life"], self.frequency, self.grid) @ own["mode_sd"].square()
            + own["measurement_sd"].square()
        )

    def loss(self, angles: Tensor, shocks: Tensor) -> Tensor:
        """Minus the log likelihood, up to a constant."""
        spectrum = self.spectrum(angles, shocks)[1:]
        return (spectrum.log() + self.periodogram / spectrum).sum()

    @torch.enable_grad()
    def _climb(self) -> tuple[Tensor, Tensor]:
        part, count = self.part, len(self.part.modes) - 1
        angles = part.scale.new_full((count,), math.pi / 4)
        half_life = part.half_lives(angles.sin().square())
        sizes = torch.cat([angles[:1] ** 0, fading(half_life[1:]).sqrt()])[:, None]
        first = _FIRST_SHARE * sizes * (part.scale / part.spread)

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
        x = torch.view_as_real(torch.fft.rfft(self.data.x, dim=0)).mT
        weights = 2 / (len(self.data.y) * self.spectrum(self.angles, self.shocks))
        spread = self.part.spread[:, None, None]
        information = torch.stack(
            [torch.einsum("fpi,fpj->ij", x * w[:, None, None], x) for w in weights.T]
        )
        return spread * _inverse_root(information * spread**2)

    def sites(self) -> Values:
        """The maximum as values of the part's sites, moved off any edge."""
        part, own = self.part, self.arrays(self.angles, self.shocks)
        added = own["mode_sd"] * fading(own["half_life"][:, None], self.data.rows).sqrt()
        return {
            "half_life_raw": self.angles.sin().square().clamp(_INSIDE, 1 - _INSIDE),
            "mode_sd_raw": added.maximum(_INSIDE * part.scale)[1:],
            "measurement_sd": own["measurement_sd"].maximum(_INSIDE * part.spread),
        }


class RoundedModes(Part):
    """The modes for an optimiser, in standard errors from Whittle's maximum."""

    def __init__(self, data: Data, root: Root) -> None:
        super().__init__(data)
        self.whittle = whittle = Whittle(ModesAlone(data))
        self.steps = dict(zip(("angles", "shocks"), whittle.steps(), strict=True))
        self.coef_steps = whittle.coef_steps()

    def move_mean(self, shift: Tensor) -> Tensor:
        """From standard errors to the mean's coefficients."""
        return (self.coef_steps @ shift.T[..., None])[..., 0].T

    def sample(self, values: Parameters) -> Parameters:
        angles, shocks = ((x @ sample_flat(k, x[..., :1]))[..., 0] for k, x in self.steps.items())
        return self.whittle.arrays(self.whittle.angles + angles, self.whittle.shocks + shocks.T)

    def start(self, guess: Values) -> Values:
        # Not zero, where a mode that Whittle leaves out would have no slope to come back by.
        return {name: torch.full_like(x[..., :1], 0.1) for name, x in self.steps.items()}

    def restart(self, guess: Values, attempt: int, rng: np.random.Generator) -> Values:
        first = self.start(guess)
        if not attempt:
            return first
        return {name: x.new_tensor(rng.normal(0, _SCATTER, x.shape)) for name, x in first.items()}


def _inverse_root(curvature: Tensor) -> Tensor:
    """No step is longer than one, however flat its direction."""
    values, axes = torch.linalg.eigh(curvature)
    return axes * values.abs().clamp(min=1).rsqrt()[..., None, :]
