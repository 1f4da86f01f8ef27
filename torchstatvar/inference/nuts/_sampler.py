"""The default sampler: NUTS with Pyro's dual averaging of the step size, and two integrators."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from pyro.ops.dual_averaging import DualAveraging

from ..density import LogDensity
from ._trajectory import LEAPFROG, THREE_STAGE, Integrator, Particle, Stats

# Pyro's default swings so widely that the averaged step size comes out too small.
_STEP_DAMPING = 0.12
_TRIAL = 30  # transitions of each integrator
_MIN_TRIAL_SIZE = 100  # parameters; with fewer, stability limits the step, and accuracy does not
_MAX_TRIAL_ACCEPT = 0.9  # whoever aims this high is after stability
_MIN_GAIN = 1.15  # of the step size, for which the less stable integrator is worth taking
# On a round normal the three stages stay accurate up to half an orbit a step, which would only
# mirror the point. Three such steps of this size already make a U-turn.
_LONGEST = {LEAPFROG: math.inf, THREE_STAGE: 0.42}


class Tuning(NamedTuple):
    """What a sampler aims for."""

    target_accept: float
    max_tree_depth: int


Transitions = Iterator[tuple[np.ndarray, Stats]]
Sampler = Callable[[LogDensity, int, int, int, Tuning, int], Transitions]
"""As :func:`run_nuts`."""


class _Tuner:
    """Moves ``particle`` by one integrator, and adapts its step size.

    Attributes:
        settled: the step size to draw with, were warm-up to end now.
    """

    def __init__(
        self, particle: Particle, tuning: Tuning, integrator: Integrator, step: float
    ) -> None:
        self.particle, self.tuning, self.integrator = particle, tuning, integrator
        self.averaging = DualAveraging(prox_center=math.log(2 * step), gamma=_STEP_DAMPING)
        self.latest = self.settled = min(step, _LONGEST[integrator])

    def _move(self, step: float) -> tuple[np.ndarray, Stats]:
        self.particle.integrator = self.integrator
        stats = self.particle.transition(step, self.tuning.max_tree_depth)
        return self.particle.point[0], stats

    def tune(self, count: int) -> Transitions:
        for _ in range(count):
            position, stats = self._move(self.latest)
            self.averaging.step(self.tuning.target_accept - stats.acceptance_rate)
            self.latest, self.settled = (
                min(math.exp(x), _LONGEST[self.integrator]) for x in self.averaging.get_state()
            )
            yield position, stats

    def draw(self, count: int) -> Transitions:
        return (self._move(self.settled) for _ in range(count))


def run_nuts(
    density: LogDensity, size: int, warmup: int, draws: int, tuning: Tuning, seed: int
) -> Transitions:
    """From the origin, ``warmup`` transitions that adapt the step size and then ``draws`` more.

    With many parameters, small errors of energy add up and force short steps. There warm-up tries
    both integrators, and keeps the three-stage one if it goes clearly further for each gradient.
    """
    particle = Particle(density, size, seed)
    tuner = _Tuner(particle, tuning, LEAPFROG, particle.first_step_size())
    promising = size >= _MIN_TRIAL_SIZE and tuning.target_accept < _MAX_TRIAL_ACCEPT
    if promising and draws and warmup >= 4 * _TRIAL:
        yield from tuner.tune(_TRIAL)
        warmup, to_beat = warmup - _TRIAL, _MIN_GAIN * tuner.settled
        if to_beat < _LONGEST[THREE_STAGE]:
            rival = _Tuner(particle, tuning, THREE_STAGE, tuner.settled)
            yield from rival.tune(_TRIAL)
            warmup, tuner = warmup - _TRIAL, rival if rival.settled > to_beat else tuner
    yield from tuner.tune(warmup)
    yield from tuner.draw(draws)
