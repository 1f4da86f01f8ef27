"""One chain: its start, its warm-up and its draws."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._errors import DomainError
from ._metric import Whitened, diagonal_scale
from ._potential import TracedPotential
from ._pyro_nuts import Stats, Tuning, run_pyro

_FIRST_WINDOW = 10
_EARLY_DEPTH = 6  # until the scales are roughly known, long trajectories are wasted


class ChainJob(NamedTuple):
    """All that a chain needs, in whichever process it runs."""

    potential: TracedPotential
    warmup: int
    draws: int
    tuning: Tuning
    sampler: str
    seed: np.random.SeedSequence

    def __call__(self) -> Iterator[tuple[np.ndarray, Stats] | None]:
        """Yield None for each transition of warm-up, and then each draw."""
        rng = np.random.default_rng(self.seed)
        z = dispersed_start(self.potential, rng)
        if self.sampler == "nutpie":
            from ._nutpie import run_nutpie

            seed = int(rng.integers(2**63))
            run = run_nutpie(self.potential, z, self.warmup, self.draws, self.tuning, seed)
            yield from (draw if i >= self.warmup else None for i, draw in enumerate(run))
            return
        scale = 1 / np.sqrt(np.abs(self.potential(z)[1]) + 1)
        *windows, last = _windows(self.warmup)
        for length in windows:
            depth = min(_EARLY_DEPTH, self.tuning.max_tree_depth)
            tuning = self.tuning._replace(max_tree_depth=depth) if length < 40 else self.tuning
            points = []
            for z, _ in self._run(z, scale, length, 0, tuning, rng):  # noqa: B020
                points.append(z)
                yield None
            settled = np.array(points[length // 5 :])
            scale = diagonal_scale(
                settled, np.array([self.potential(x)[1] for x in settled]), scale
            )
        for i, draw in enumerate(self._run(z, scale, last, self.draws, self.tuning, rng)):
            yield draw if i >= last else None

    def _run(
        self,
        z: np.ndarray,
        scale: np.ndarray,
        warmup: int,
        draws: int,
        tuning: Tuning,
        rng: np.random.Generator,
    ) -> Iterator[tuple[np.ndarray, Stats]]:
        density = Whitened(self.potential, z, scale)
        for u, stats in run_pyro(density, len(z), warmup, draws, tuning, int(rng.integers(2**63))):
            yield density.position(u), stats


def _windows(warmup: int) -> list[int]:
    """Doubling windows, after each of which the scales are set; then one for the step size."""
    last = min(warmup, max(warmup // 4, _FIRST_WINDOW))
    windows, left, length = [], warmup - last, _FIRST_WINDOW
    while left >= length:
        windows.append(length if left >= 3 * length else left)
        left, length = left - windows[-1], 2 * length
    return [*windows, last + left]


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
