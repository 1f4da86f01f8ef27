"""Which harmonics and modes some periods call for, and the state-space system that they make.

The counts and bands here were chosen on the training and validation rows of ETTh1 and ETTh2.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...maps import Dynamics
from ...process import Design, StateSpace
from ..laws import System

_IN_FULL = 24  # a period of up to this many rows has a mean of any shape
_HARMONICS = 6  # in the mean of a longer one, and among the rotations of the shortest
_LEVEL_MEMORY = 10  # the level's half-life, in lengths of the data: all but a random walk
_FLEETING = 1.0  # the shortest half-life; below it a mode trades with noise, and a fit crawls
_SAME = 1e-9  # frequencies this close are one


class Mode(NamedTuple):
    """A decay, or a rotation of this frequency in cycles a row, and the band of its half-life."""

    name: str
    frequency: float
    shortest: float
    longest: float


def harmonics_of(periods: Sequence[float]) -> list[float]:
    """The frequencies of the seasonal mean."""
    counts = {period: _IN_FULL if period <= _IN_FULL else _HARMONICS for period in periods}
    return _distinct(f for period, count in counts.items() for f in _harmonics(period, count))


def modes_of(periods: Sequence[float], rows: int, *, beside_var: bool) -> list[Mode]:
    """The level, and then the others. A VAR does the work of the short-lived ones itself.

    Modes of one frequency have bands that do not overlap, and so cannot change places. The slow
    decay stops well short of the longest period, beyond which it would do the level's work again.
    """
    first, last, endless = min(periods), max(periods), float(_LEVEL_MEMORY * rows)
    level = Mode("level", 0.0, endless, endless)
    frequencies = [f for period in periods for f in _harmonics(period, 1)]
    frequencies += [] if beside_var else _harmonics(first, _HARMONICS)
    cycles = [
        Mode(f"cycle {1 / f:g}", f, max(first, 1 / f), endless) for f in _distinct(frequencies)
    ]
    if beside_var:
        return [level, *cycles]
    main = min(cycles, key=lambda cycle: abs(cycle.frequency - _harmonics(first, 1)[0]))
    middle = math.sqrt(main.shortest * endless)
    return [
        level,
        Mode("fast", 0.0, _FLEETING, last**0.5),
        Mode("slow", 0.0, last**0.5, last**0.75),
        Mode(f"brief {first:g}", main.frequency, _FLEETING, first),
        Mode(f"lasting {first:g}", main.frequency, middle, endless),
        *(cycle._replace(longest=middle) if cycle is main else cycle for cycle in cycles),
    ]


def _harmonics(period: float, count: int) -> list[float]:
    """A period below two rows looks the same as a longer one."""
    if period < 2:
        return [1 - 1 / period]
    return [k / period for k in range(1, min(count, int(period / 2)) + 1)]


def _distinct(frequencies: Iterable[float]) -> list[float]:
    ordered = sorted(frequencies)
    return [f for f, before in zip(ordered, [-1.0, *ordered], strict=False) if f - before > _SAME]


def waves(frequencies: Tensor, rows: Sequence[float] | np.ndarray) -> tuple[Tensor, Tensor]:
    """The ``(row, harmonic)`` cosines and sines at these times, which are counted in rows."""
    times = frequencies.new_tensor(np.asarray(rows))[:, None]
    # Rounded, so that rows of one season are equal, and a season never observed shows in the rank.
    angles = 2 * math.pi * (times * frequencies).remainder(1).round(decimals=9)
    return angles.cos(), angles.sin()


def design_of(frequencies: Tensor, rows: int) -> Design:
    """Modes as regressors: a rotation is a cosine and a sine, whose coefficients are AR(1)."""
    cos, sin = waves(frequencies, np.arange(rows))
    counts = [2 if 0 < f < 0.5 - _SAME else 1 for f in frequencies.tolist()]
    columns = [x[:, i] for i, count in enumerate(counts) for x in (cos, sin)[:count]]
    return Design(torch.stack(columns, 1), np.cumsum([0, *counts], dtype=np.intp))


def fading(half_life: Tensor, rows: float = 1) -> Tensor:
    """The share of a mode's variance that is new after so many rows, ``1 - r^(2 rows)``."""
    return -torch.expm1(-2 * math.log(2) * rows / half_life)


class Layout(NamedTuple):
    """The n states of one series: each one's mode, their ``(n, n)`` turn, and which are seen."""

    owner: Tensor
    turn: Tensor
    seen: Tensor

    @classmethod
    def of(cls, frequencies: Sequence[float], like: Tensor) -> "Layout":
        """One state for a decay and two for a rotation, as ``StationaryModes`` has them."""
        pairs = [(math.cos(2 * math.pi * f), math.sin(2 * math.pi * f)) for f in frequencies]
        blocks = [[[c, -s], [s, c]] if s else [[c]] for c, s in pairs]
        owner = [mode for mode, block in enumerate(blocks) for _ in block]
        seen = [i == 0 for block in blocks for i in range(len(block))]
        turn = like.new_tensor(scipy.linalg.block_diag(*blocks))
        return cls(torch.tensor(owner, device=like.device), turn, like.new_tensor(seen))

    def system(
        self, half_life: Tensor, mode_sd: Tensor, noise_sd: Tensor | None, dyn: Dynamics | None
    ) -> System:
        """Each series as a group of its own; or, with a VAR, all as one.

        Args:
            half_life: ``(..., mode)``.
            mode_sd: ``(..., mode, m)`` stationary sds.
            noise_sd: ``(..., m)``, of white noise on top, if there is any.
            dyn: the VAR, if there is one.
        """
        half_life = half_life[..., None, self.owner]
        variance = mode_sd.mT[..., self.owner].square()
        transition = (0.5 ** (1 / half_life))[..., None] * self.turn
        noise = torch.zeros_like(variance[..., 0]) if noise_sd is None else noise_sd.square()
        apart = System(
            transition.expand(*variance.shape, -1),
            (variance * fading(half_life)).diag_embed(),
            variance.diag_embed(),
            self.seen.expand_as(variance)[..., None, :],
            noise[..., None],
        )
        return apart if dyn is None else _beside(StateSpace.of(dyn), apart)


def _beside(var: StateSpace, apart: System) -> System:
    """One group, whose state is the VAR's and then each series' modes."""
    (m, n), size = apart.transition.shape[-3:-1], var.transition.shape[-1]
    own = torch.eye(m, dtype=var.transition.dtype, device=var.transition.device)[:, None, :, None]

    def diagonal(blocks: Tensor) -> Tensor:
        return (blocks[..., None, :] * own).flatten(-2).flatten(-3, -2)

    matrices = [
        pad(first, (0, m * n, 0, m * n)) + pad(diagonal(blocks), (size, 0, size, 0))
        for first, blocks in zip(var[:3], apart[:3], strict=True)
    ]
    loadings = pad(var.obs_matrix[..., 0, :, :], (0, m * n)) + pad(
        diagonal(apart.loadings), (size, 0)
    )
    return System._make([*(x[..., None, :, :] for x in (*matrices, loadings)), apart.obs_var.mT])
