"""One chain: its start, its warm-up and its draws."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._errors import DomainError
from ..density import TracedPotential
from ._metric import MAX_DENSE_SIZE, Whitened, dense_factor, diagonal_scale
from ._pyro_nuts import Stats, Tuning, run_pyro

_FIRST_WINDOW = 10
_PILOT_DEPTH = 6  # until the scales are roughly known, long trajectories are wasted
_MIN_DENSE_PILOT = 50  # transitions; fewer do not find the centre of the posterior

Draw = tuple[np.ndarray, Stats]
RETUNED = "retuned"
"""A chain's word that its draws so far count as warm-up."""


class ChainJob(NamedTuple):
    """All that a chain needs, in whichever process it runs.

    The first 45% of warm-up is a pilot, which finds the centre of the posterior and the scale of
    each coordinate. The curvature at that centre then whitens it, and the rest tunes the sampler
    in those coordinates. Given a ``fallback`` acceptance rate, the first divergent draw sends the
    chain back to tune for that rate, and to draw afresh.
    """

    potential: TracedPotential
    warmup: int
    draws: int
    tuning: Tuning
    sampler: str
    seed: np.random.SeedSequence
    fallback: float | None = None

    def __call__(self) -> Iterator[Draw | str | None]:
        """Yield None for each transition of warm-up, and then each draw."""
        rng = np.random.default_rng(self.seed)
        z = dispersed_start(self.potential, rng)
        density = Whitened(self.potential, z, 1 / np.sqrt(np.abs(self.potential(z)[1]) + 1))
        left = self.warmup
        for window in _pilot_windows(self.warmup):
            depth = self.tuning.max_tree_depth
            depth = min(depth, _PILOT_DEPTH) if left == self.warmup else depth
            points, tuning = [], self.tuning._replace(max_tree_depth=depth)
            for z, _ in self._run(density, window, 0, tuning, rng):
                points.append(z)
                yield None
            settled, left = np.array(points[window // 5 :]), left - window
            grads = np.array([self.potential(z)[1] for z in settled])
            density = Whitened(self.potential, z, diagonal_scale(settled, grads, density.scale))
        if self.warmup - left >= _MIN_DENSE_PILOT and len(z) <= MAX_DENSE_SIZE:
            density.factor = dense_factor(self.potential, settled.mean(0), density.scale)
        for i, (z, stats) in enumerate(self._run(density, left, self.draws, self.tuning, rng)):
            yield (z, stats) if i >= left else None
            if i >= left and stats.diverging and self.fallback is not None:
                yield RETUNED
                density = Whitened(self.potential, z, density.scale, density.factor)
                tuning = self.tuning._replace(target_accept=self.fallback)
                break
        else:
            return
        run = self._run(density, self.warmup, self.draws, tuning, rng)
        yield from (draw if i >= self.warmup else None for i, draw in enumerate(run))

    def _run(
        self, density: Whitened, warmup: int, draws: int, tuning: Tuning, rng: np.random.Generator
    ) -> Iterator[Draw]:
        run = run_pyro
        if self.sampler == "nutpie":
            from ._nutpie import run_nutpie as run
        seed = int(rng.integers(2**63))
        for u, stats in run(density, len(density.origin), warmup, draws, tuning, seed):
            yield density.position(u), stats


def _pilot_windows(warmup: int) -> list[int]:
    """Doubling windows, after each of which the scales are set anew."""
    windows, left, length = [], warmup * 9 // 20, _FIRST_WINDOW
    while left >= length:
        windows.append(length if left >= 3 * length else left)
        left, length = left - windows[-1], 2 * length
    return windows


def dispersed_start(potential: TracedPotential, rng: np.random.Generator) -> np.ndarray:
    """The data's guess, moved at random by several posterior sds so that R-hat means something."""
    spread = np.full(len(potential.start), 0.5)
    if "coef" in potential.sites:
        spread[potential.sites["coef"].span] *= potential.model.coef_scale.numpy(force=True).ravel()
    for shrink in 0.7 ** np.arange(20):
        z = potential.start + shrink * spread * rng.standard_normal(len(spread))
        if math.isfinite(potential(z)[0]):
            return z
    raise DomainError(
        "No starting point has a finite log density and gradient. Check that the prior allows "
        "small matrices A, and keep standardize=True unless the series are of order one."
    )
