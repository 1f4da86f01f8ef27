"""One chain: its start, its warm-up and its draws."""

from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..density import Density
from ._metric import MAX_DENSE_SIZE, Factor, Whitened, dense_factor, diagonal_factor, diagonal_scale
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


class Restart(NamedTuple):
    """The chain begins its warm-up again.

    Either it is ``stuck`` far below a better place, and goes there; or it has diverged, and tunes
    for smaller steps. Its draws so far are then set aside.
    """

    stuck: bool


Event = Tuned | Draw | Restart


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

    density: Density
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
        z, scale, settled = yield from self._pilot(z, rng)
        if self.rival is not None and is_far_below(self.density, settled, self.rival, is_mode=True):
            yield Restart(stuck=True)
            z, scale, settled = yield from self._pilot(self.rival, rng)
        piloted, factor = sum(_pilot_windows(self.warmup)), diagonal_factor(scale)
        if piloted >= _MIN_DENSE_PILOT and len(z) <= MAX_DENSE_SIZE:
            centre = np.mean(settled, 0)
            factor = dense_factor(self.density, centre, scale, probe=self.wide) or factor
        for event in self._replace(warmup=self.warmup - piloted)._run(z, factor, rng):
            yield event
            if self.fallback and isinstance(event, Draw) and event.stats.diverging:
                break
        else:
            return
        yield Restart(stuck=False)
        cautious = self._replace(tuning=Tuning(self.fallback, self.tuning.max_tree_depth))
        yield from cautious._run(event.position, factor, rng)

    def _pilot(self, z: np.ndarray, rng: np.random.Generator) -> Generator[Event, None, Any]:
        """Returns where it ended, the scales found, and the points at which it settled."""
        scale, settled = 1 / np.sqrt(np.abs(self.density(z)[1]) + 1), []
        tuning = Tuning(self.tuning.target_accept, min(self.tuning.max_tree_depth, _PILOT_DEPTH))
        for window in _pilot_windows(self.warmup):
            job, points = self._replace(warmup=window, draws=0, tuning=tuning, sampler=run_nuts), []
            for event in job._run(z, diagonal_factor(scale), rng):
                points.append(z := event.position)
                yield event
            settled, tuning = points[window // 5 :], self.tuning
            grads = np.array([self.density(x)[1] for x in settled])
            scale = diagonal_scale(np.array(settled), grads, scale)
        return z, scale, settled

    def _run(
        self, origin: np.ndarray, factor: Factor, rng: np.random.Generator
    ) -> Iterator[Tuned | Draw]:
        """The sampler's warm-up and draws, in the coordinates u of ``z = origin + factor @ u``."""
        whitened, seed = Whitened(self.density, origin, factor), int(rng.integers(2**63))
        run = self.sampler(whitened, len(origin), self.warmup, self.draws, self.tuning, seed)
        for i, (u, stats) in enumerate(run):
            yield (Tuned if i < self.warmup else Draw)(origin + factor.times(u), stats)


def _pilot_windows(warmup: int) -> list[int]:
    """Doubling windows, after each of which the scales are set anew."""
    windows, left, length = [], int(_PILOT_SHARE * warmup), _FIRST_WINDOW
    while left >= length:
        windows.append(length if left >= 3 * length else left)
        left, length = left - windows[-1], 2 * length
    return windows
