"""One chain: its start, its warm-up and its draws."""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from ..density import AnyDensity
from ._metric import MAX_DENSE_SIZE, Whitened, dense_factor, diagonal_scale
from ._sampler import Sampler, Tuning, run_nuts
from ._starts import is_far_below, narrow_start, wide_start
from ._trajectory import Stats

_FIRST_WINDOW = 10  # transitions: a first estimate of the scales, before many steps are wasted
_PILOT_SHARE = 0.45  # of warm-up; the step size needs the larger part
_PILOT_DEPTH = 6  # until the scales are roughly known, long trajectories are wasted
_MIN_DENSE_PILOT = 50  # transitions; fewer do not find the centre of the posterior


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


class Stuck(NamedTuple):
    """The chain has settled far below a better place, and begins its warm-up again from there."""


Event = Tuned | Draw | Restarted | Stuck


class ChainJob(NamedTuple):
    """All that a chain needs, in whichever process it runs.

    The first 45% of warm-up is a pilot, which finds the centre of the posterior and the scale of
    each coordinate. The curvature at that centre then whitens it, and the rest tunes ``sampler``
    in those coordinates. Given a ``fallback`` acceptance rate, the first divergent draw sends the
    chain back to tune for that rate, and to draw afresh.

    The chain begins at ``start``, or else at random around the density's own. For a model with no
    estimate of its own, ``wide`` spreads it as Stan does. If the pilot ends far below the mode
    ``rival``, the chain begins again from there.

    The pilot always builds its own trees: nutpie would discard the scales at every window.
    """

    density: AnyDensity
    warmup: int
    draws: int
    tuning: Tuning
    sampler: Sampler
    seed: np.random.SeedSequence
    fallback: float | None = None
    start: np.ndarray | None = None
    wide: bool = False
    rival: np.ndarray | None = None

    def __call__(self) -> Iterator[Event]:
        rng = np.random.default_rng(self.seed)
        disperse = wide_start if self.wide else narrow_start
        z = disperse(self.density, rng) if self.start is None else self.start
        density, settled = yield from self._pilot(z, rng)
        if (
            self.rival is not None
            and settled
            and is_far_below(self.density, settled, self.rival, is_mode=True)
        ):
            yield Stuck()
            density, settled = yield from self._pilot(self.rival, rng)
        piloted = sum(_pilot_windows(self.warmup))
        if piloted >= _MIN_DENSE_PILOT and len(z) <= MAX_DENSE_SIZE:
            density.factor = dense_factor(self.density, np.mean(settled, 0), density.scale)
        for event in self._run(density, self.warmup - piloted, self.draws, self.tuning, rng):
            yield event
            if self.fallback is not None and isinstance(event, Draw) and event.stats.diverging:
                break
        else:
            return
        yield Restarted()
        density = Whitened(self.density, event.position, density.scale, density.factor)
        cautious = self.tuning._replace(target_accept=self.fallback)
        yield from self._run(density, self.warmup, self.draws, cautious, rng)

    def _pilot(
        self, z: np.ndarray, rng: np.random.Generator
    ) -> Generator[Event, None, tuple[Whitened, list[np.ndarray]]]:
        """Returns the density in the scales found, and the points at which the chain settled."""
        whitened = Whitened(self.density, z, 1 / np.sqrt(np.abs(self.density(z)[1]) + 1))
        shallow = min(self.tuning.max_tree_depth, _PILOT_DEPTH)
        tuning, settled = self.tuning._replace(max_tree_depth=shallow), []
        for window in _pilot_windows(self.warmup):
            points = []
            for z, stats in _transitions(run_nuts, whitened, window, 0, tuning, rng):
                points.append(z)
                yield Tuned(z, stats)
            settled, tuning = points[window // 5 :], self.tuning
            grads = np.array([self.density(z)[1] for z in settled])
            scale = diagonal_scale(np.array(settled), grads, whitened.scale)
            whitened = Whitened(self.density, z, scale)
        return whitened, settled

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
