"""One chain: its start, its warm-up and its draws."""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from ..._errors import DomainError
from ..density import AnyDensity
from ._metric import MAX_DENSE_SIZE, Whitened, dense_factor, diagonal_scale
from ._sampler import Sampler, Tuning, run_nuts
from ._trajectory import Stats

_FIRST_WINDOW = 10  # transitions: a first estimate of the scales, before many steps are wasted
_PILOT_SHARE = 0.45  # of warm-up; the step size needs the larger part
_PILOT_DEPTH = 6  # until the scales are roughly known, long trajectories are wasted
_MIN_DENSE_PILOT = 50  # transitions; fewer do not find the centre of the posterior
_DISPERSAL = 0.5  # of a start, in the model's units: several posterior sds


class Draw(NamedTuple):
    """The chain has made a draw."""

    position: np.ndarray
    stats: Stats


class Tuned(NamedTuple):
    """The chain has made a transition of warm-up."""

    position: np.ndarray
    stats: Stats


class Restarted(NamedTuple):
    """The chain has diverged, and tunes again: its draws so far are set aside."""


Event = Tuned | Draw | Restarted


class ChainJob(NamedTuple):
    """All that a chain needs, in whichever process it runs.

    The first 45% of warm-up is a pilot, which finds the centre of the posterior and the scale of
    each coordinate. The curvature at that centre then whitens it, and the rest tunes ``sampler``
    in those coordinates. Given a ``fallback`` acceptance rate, the first divergent draw sends the
    chain back to tune for that rate, and to draw afresh.

    The pilot always builds its own trees: nutpie would discard the scales at every window.
    """

    density: AnyDensity
    warmup: int
    draws: int
    tuning: Tuning
    sampler: Sampler
    seed: np.random.SeedSequence
    fallback: float | None = None
    start: np.ndarray | None = None  # by default, at random near the model's own

    def __call__(self) -> Iterator[Event]:
        rng = np.random.default_rng(self.seed)
        density, left = yield from self._pilot(rng)
        for event in self._run(density, left, self.draws, self.tuning, rng):
            yield event
            if self.fallback is not None and isinstance(event, Draw) and event.stats.diverging:
                break
        else:
            return
        yield Restarted()
        density = Whitened(self.density, event.position, density.scale, density.factor)
        cautious = self.tuning._replace(target_accept=self.fallback)
        yield from self._run(density, self.warmup, self.draws, cautious, rng)

    def _pilot(self, rng: np.random.Generator) -> Generator[Event, None, tuple[Whitened, int]]:
        """Returns the whitened density, and how much of the warm-up is left."""
        z = dispersed_start(self.density, rng) if self.start is None else self.start
        whitened = Whitened(self.density, z, 1 / np.sqrt(np.abs(self.density(z)[1]) + 1))
        shallow = min(self.tuning.max_tree_depth, _PILOT_DEPTH)
        tuning, windows = self.tuning._replace(max_tree_depth=shallow), _pilot_windows(self.warmup)
        for window in windows:
            points = []
            for z, stats in _transitions(run_nuts, whitened, window, 0, tuning, rng):
                points.append(z)
                yield Tuned(z, stats)
            settled, tuning = np.array(points[window // 5 :]), self.tuning
            grads = np.array([self.density(z)[1] for z in settled])
            whitened = Whitened(self.density, z, diagonal_scale(settled, grads, whitened.scale))
        if sum(windows) >= _MIN_DENSE_PILOT and len(z) <= MAX_DENSE_SIZE:
            whitened.factor = dense_factor(self.density, settled.mean(0), whitened.scale)
        return whitened, self.warmup - sum(windows)

    def _run(
        self, density: Whitened, warmup: int, draws: int, tuning: Tuning, rng: np.random.Generator
    ) -> Iterator[Event]:
        for i, draw in enumerate(_transitions(self.sampler, density, warmup, draws, tuning, rng)):
            yield Tuned(*draw) if i < warmup else draw


def _transitions(
    sampler: Sampler,
    density: Whitened,
    warmup: int,
    draws: int,
    tuning: Tuning,
    rng: np.random.Generator,
) -> Iterator[Draw]:
    seed = int(rng.integers(2**63))
    for u, stats in sampler(density, len(density.origin), warmup, draws, tuning, seed):
        yield Draw(density.position(u), stats)


def _pilot_windows(warmup: int) -> list[int]:
    """Doubling windows, after each of which the scales are set anew."""
    windows, left, length = [], int(_PILOT_SHARE * warmup), _FIRST_WINDOW
    while left >= length:
        windows.append(length if left >= 3 * length else left)
        left, length = left - windows[-1], 2 * length
    return windows


def dispersed_start(density: AnyDensity, rng: np.random.Generator) -> np.ndarray:
    """The model's start, moved at random so that R-hat means something."""
    spread = _DISPERSAL * density.units
    for shrink in 0.7 ** np.arange(20):
        z = density.start + shrink * spread * rng.standard_normal(len(spread))
        if math.isfinite(density(z)[0]):
            return z
    raise DomainError(
        "No starting point has a finite log density and gradient. Check that the prior allows "
        "small matrices A, and keep standardize=True unless the series are of order one. In a "
        "model of your own, check that the data are finite and lie in their sites' supports."
    )
