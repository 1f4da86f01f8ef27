"""The default sampler: NUTS with Pyro's dual averaging of the step size, and two integrators."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from pyro.ops.dual_averaging import DualAveraging

from ..._checks import check_count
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


@dataclass(frozen=True)
class Tuning:
    """What a sampler aims for."""

    target_accept: float
    max_tree_depth: int

    def __post_init__(self) -> None:
        check_count("max_tree_depth", self.max_tree_depth)
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie in (0, 1), not {self.target_accept!r}.")


Transitions = Iterator[tuple[np.ndarray, Stats]]
Sampler = Callable[[LogDensity, int, int, int, Tuning, int], Transitions]
"""As :func:`run_nuts`."""


def run_nuts(
    density: LogDensity, size: int, warmup: int, draws: int, tuning: Tuning, seed: int
) -> Transitions:
    """From the origin, ``warmup`` transitions that adapt the step size and then ``draws`` more.

    Each position is valid only until the next is asked for.

    With many parameters, small errors of energy add up and force short steps. There warm-up tries
    both integrators, and keeps the three-stage one if it goes clearly further for each gradient.
    """
    particle = Particle(density, size, seed)

    def run(step: _StepSize, count: int, *, adapt: bool = True) -> Transitions:
        particle.integrator = step.integrator
        for _ in range(count):
            stats = particle.transition(
                step.latest if adapt else step.settled, tuning.max_tree_depth
            )
            if adapt:
                step.adapt(tuning.target_accept - stats.acceptance_rate)
            yield particle.position, stats

    step = _StepSize(LEAPFROG, particle.first_step_size())
    promising = size >= _MIN_TRIAL_SIZE and tuning.target_accept < _MAX_TRIAL_ACCEPT
    if promising and draws and warmup >= 4 * _TRIAL:
        yield from run(step, _TRIAL)
        warmup, to_beat = warmup - _TRIAL, _MIN_GAIN * step.settled
        if to_beat < _LONGEST[THREE_STAGE]:
            yield from run(rival := _StepSize(THREE_STAGE, step.settled), _TRIAL)
            warmup, step = warmup - _TRIAL, rival if rival.settled > to_beat else step
    yield from run(step, warmup)
    yield from run(step, draws, adapt=False)


class _StepSize:
    """The step size of one integrator.

    Attributes:
        latest: the one to try next.
        settled: the one to draw with, were warm-up to end now.
    """

    def __init__(self, integrator: Integrator, step: float) -> None:
        self.integrator, self.longest = integrator, _LONGEST[integrator]
        self.averaging = DualAveraging(prox_center=math.log(2 * step), gamma=_STEP_DAMPING)
        self.latest = self.settled = min(step, self.longest)

    def adapt(self, shortfall: float) -> None:
        """Take in by how much a transition missed the acceptance rate that is aimed for."""
        self.averaging.step(shortfall)
        logs = self.averaging.get_state()
        self.latest, self.settled = (min(math.exp(x), self.longest) for x in logs)
