"""``periods=``: a wandering level and damped rotations in the state, beside a VAR or alone.

The bands here were chosen on the training and validation rows of ETTh1 and ETTh2.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import scipy.linalg
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data import Scaling
from ..maps import Root
from ..priors import HalfNormal
from ..process import LinearGaussian
from ._data import Data, root_mean_square
from ._errors import sample_softly
from ._model import Values
from ._part import Array, Arrays, Parameters, Part
from ._seasons import HARMONICS, distinct, multiples
from ._spec import Spec

_LEVEL_MEMORY = 10  # the level's half-life, in lengths of the data: all but a random walk
_FLEETING = 1.0  # the shortest half-life; below it a mode trades with noise, and a fit crawls
_DRIFT = 0.3  # the prior's scale for a level or a rotation, in sds of a series about its mean


class Mode(NamedTuple):
    """A decay, or a rotation of this frequency in cycles a row, and the band of its half-life."""

    name: str
    frequency: float
    shortest: float
    longest: float


def modes_of(spec: Spec, rows: int) -> list[Mode]:
    """The level, and then the others. A VAR does the work of the short-lived ones itself.

    Modes of one frequency have bands that do not overlap, and so cannot change places. The slow
    decay stops well short of the longest period, beyond which it would do the level's work again.
    """
    first, last, endless = min(spec.periods), max(spec.periods), float(_LEVEL_MEMORY * rows)
    level = Mode("level", 0.0, endless, endless)
    frequencies = [f for period in spec.periods for f in multiples(period, 1)]
    frequencies += [] if spec.order else multiples(first, HARMONICS)
    cycles = [
        Mode(f"cycle {1 / f:g}", f, max(first, 1 / f), endless) for f in distinct(frequencies)
    ]
    if spec.order:
        return [level, *cycles]
    main = min(cycles, key=lambda cycle: abs(cycle.frequency - multiples(first, 1)[0]))
    middle = math.sqrt(main.shortest * endless)
    return [
        level,
        Mode("fast", 0.0, _FLEETING, last**0.5),
        Mode("slow", 0.0, last**0.5, last**0.75),
        Mode(f"brief {first:g}", main.frequency, _FLEETING, first),
        Mode(f"lasting {first:g}", main.frequency, middle, endless),
        *(cycle._replace(longest=middle) if cycle is main else cycle for cycle in cycles),
    ]


def fading(half_life: Tensor, rows: float = 1) -> Tensor:
    """The share of a mode's variance that is new after so many rows, ``1 - r^(2 rows)``."""
    return -torch.expm1(-2 * math.log(2) * rows / half_life)


def mode_spectra(half_life: Tensor, frequency: Tensor, grid: Tensor) -> Tensor:
    """``(..., grid, mode)`` spectral densities at unit variance, for these half-lives."""
    half_life = half_life[..., None, None, :]
    r, cosines = (
        0.5 ** (1 / half_life),
        (2 * math.pi * torch.stack([grid[:, None] - frequency, grid[:, None] + frequency])).cos(),
    )
    return (fading(half_life) / ((1 - r).square() + 2 * r * (1 - cosines))).mean(-3)


class ModeStates:
    """The n states of the modes of one series: one for a decay, and two for a rotation."""

    def __init__(self, frequencies: Sequence[float], like: Tensor) -> None:
        pairs = [(math.cos(2 * math.pi * f), math.sin(2 * math.pi * f)) for f in frequencies]
        blocks = [[[c, -s], [s, c]] if s else [[c]] for c, s in pairs]
        owners = [mode for mode, block in enumerate(blocks) for _ in block]
        turn = scipy.linalg.block_diag(*blocks)
        self.size, self.free, self.turn = len(turn), turn != 0, like.new_tensor(turn)
        self.owner = like.new_tensor(np.eye(len(blocks))[:, owners])
        self.seen = like.new_tensor([[[i == 0 for block in blocks for i in range(len(block))]]])

    def model(self, half_life: Tensor, mode_sd: Tensor) -> LinearGaussian:
        """A ``(..., m)`` batch of models of one series each, with no noise on top.

        Args:
            half_life: ``(..., mode)``.
            mode_sd: ``(..., mode, m)`` stationary sds.
        """
        half_life = half_life[..., None, :] @ self.owner
        variance = mode_sd.mT.square() @ self.owner
        transition = (0.5 ** (1 / half_life))[..., None] * self.turn
        noise = (variance * fading(half_life)).diag_embed()
        exactly = self.seen.new_zeros(1, 1, 1)
        return LinearGaussian(
            transition.unsqueeze(-3),
            noise.unsqueeze(-3),
            variance.diag_embed(),
            self.seen,
            exactly,
            free=self.free,
        )


class Modes(Part):
    """Each series has its own copy of every mode, with its own sd. The half-lives are shared::

        half_life_raw ~ Beta(2, 2)    the place of each log half-life in its band
        mode_sd_raw ~ HalfNormal      the sd of what a mode adds anew over the length of the data

    Under factors the modes are the factors', which share the sds too and so stay free to rotate.

    Attributes:
        modes: the level first, whose half-life is fixed.
        spread: the sd of each series about its least-squares mean.
        scale: ``(mode, series)``, of the half-normal prior.
    """

    arrays: ClassVar = {
        "half_life": Array(("mode",)),
        "mode_sd": Array(("mode", "state"), (0, 1)),
        "mode_frequency": Array(("mode",), internal=True, derived=True),
    }
    sites = ("half_life_raw", "mode_sd_raw")

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self.modes, like = modes_of(self.spec, data.rows), data.y
        self.spread = like.new_ones(1) if self.spec.factors else root_mean_square(data.deviations)
        self.bands = like.new_tensor([(mode.shortest, mode.longest) for mode in self.modes]).log()
        drifts = [_DRIFT if x.frequency or x is self.modes[0] else 1.0 for x in self.modes]
        self.scale = like.new_tensor(drifts)[:, None] * self.spread
        self.size = self.scale.numel()

    def half_lives(self, places: Tensor) -> Tensor:
        """Of every mode, from the places in their bands of all but the level."""
        return self.bands[:, 0].lerp(self.bands[:, 1], pad(places, (1, 0))).exp()

    def sample_half_lives(self) -> Tensor:
        """Of every mode."""
        shape = torch.full_like(self.bands[1:, 0], 2.0)
        return self.half_lives(pyro.sample("half_life_raw", dist.Beta(shape, shape).to_event(1)))

    def sample_added(self) -> Tensor:
        """The sd of what each mode adds over the length of the data."""
        knee = self.scale / 2
        return sample_softly("mode_sd_raw", HalfNormal(self.scale), knee, 0.0, knee)

    def sample(self, values: Parameters) -> Parameters:
        half_life = self.sample_half_lives()
        sd = self.sample_added() * fading(half_life[..., None], self.data.rows).rsqrt()
        return {
            "half_life": half_life,
            "mode_sd": sd.expand(*sd.shape[:-1], self.data.paths.shape[1]),
        }

    def start(self, guess: Values) -> Values:
        middle = torch.full_like(self.bands[1:, 0], 0.5)
        return {"half_life_raw": middle, "mode_sd_raw": torch.ones_like(self.scale)}

    def complete(self, arrays: Arrays, scaling: Scaling) -> Arrays:
        frequencies = [mode.frequency for mode in self.modes]
        return arrays | {"mode_frequency": np.ones_like(arrays["half_life"]) * frequencies}

    def coordinates(self) -> Mapping[str, Any]:
        return {"mode": np.array([mode.name for mode in self.modes], dtype=object)}

    def without_prior(self, root: Root) -> Part:
        return _FreeModes(self.data)


class _FreeModes(Modes):
    """The sds on the log scale, on which an optimiser is quicker."""

    peaks = 2  # a drift may be the VAR's or the level's

    def sample_added(self) -> Tensor:
        return pyro.sample("mode_sd_raw", HalfNormal(self.scale).to_event(2))

    def start(self, guess: Values) -> Values:
        return super().start(guess) | {"mode_sd_raw": 2 / 3 * self.scale}  # the prior's median

    def restart(self, guess: Values, attempt: int, rng: np.random.Generator) -> Values:
        if attempt != 1:
            return self.start(guess)
        wandered = 2 * self.spread  # about how far a random walk of that spread has moved
        return {"mode_sd_raw": torch.cat([wandered[None], self.scale[1:]])}
