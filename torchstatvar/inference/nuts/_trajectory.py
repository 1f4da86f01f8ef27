"""One transition of multinomial NUTS (Betancourt 2017), on a flat, whitened log density.

Pyro builds its trees from dicts of tensors, at several times the cost of a compiled gradient, so
they are built here from arrays. A step costs about 5 microseconds besides its gradients.
"""

import math
import random
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy, ddot

from ..density import LogDensity

_FIRST_STEP = 0.5  # about right for a density that comes whitened
_STEP_SEARCHES = 60  # doublings or halvings, which span any scale that a pilot can meet
_MAX_ERROR = 1000.0  # of the energy; beyond it a trajectory has diverged, as in Pyro and Stan

Integrator = tuple[tuple[float, float], ...]
"""For each gradient of a step, the kick and the drift that lead to it, in units of the step size.

The first kick is made again at the end. Every such palindrome is reversible and keeps volume, so
the choice changes only the error of the energy, and never the posterior.
"""
LEAPFROG: Integrator = ((0.5, 1.0),)
_KICK, _DRIFT = 3 * 0.11888, 3 * 0.296195
THREE_STAGE: Integrator = ((_KICK, _DRIFT), (1.5 - _KICK, 3 - 2 * _DRIFT), (1.5 - _KICK, _DRIFT))
"""That of Blanes, Casas and Sanz-Serna (2014): more accurate than three leapfrogs, less stable."""


class Stats(NamedTuple):
    """One transition, under ArviZ's names. ``n_steps`` counts gradients."""

    lp: float
    energy: float
    acceptance_rate: float
    step_size: float
    n_steps: int
    tree_depth: int
    diverging: bool


# Plain tuples, since named ones would add a fifth to the cost of a step.
_Point = tuple[np.ndarray, np.ndarray, np.ndarray, float, float]
"""Position, momentum, gradient, log density and energy."""
_Tree = tuple[_Point, _Point, np.ndarray, float, _Point]
"""A stretch of trajectory: its first and last points, the sum of its momenta, the logarithm of its
weight, and the point that it proposes."""


def _turns(start: _Point, end: _Point, momenta: np.ndarray) -> bool:
    return ddot(start[1], momenta) <= 0 or ddot(end[1], momenta) <= 0


def _opposed(a: np.ndarray, b: np.ndarray) -> bool:
    """Over 120 degrees apart: on a round orbit, no sooner than the ends of four points turn."""
    overlap = ddot(a, b)
    return overlap < 0 and 4 * overlap * overlap > ddot(a, a) * ddot(b, b)


def _turns_when_joined(old: _Tree, new: _Tree, momenta: np.ndarray) -> bool:
    """A round posterior can hide a whole orbit from the ends, so the halves are compared too.

    Stan's two tests across the seam leave a band of step sizes at which a tree circles until it
    reaches its greatest depth. Halves that travel in opposite directions close that band.
    """
    return _turns(old[0], new[1], momenta) or (
        old[0] is not old[1]
        and (
            _opposed(old[2], new[2])
            or _turns(old[0], new[0], old[2] + new[0][1])
            or _turns(old[1], new[1], new[2] + old[1][1])
        )
    )


def _log_sum(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


class Particle:
    """A point that moves from the origin. The mass matrix is the identity."""

    def __init__(self, density: LogDensity, size: int, seed: int) -> None:
        self.density, self.size = density, size
        self.normal, self.uniform = np.random.default_rng(seed), random.Random(seed).random
        self.integrator, origin = LEAPFROG, np.zeros(size)
        value, grad = density(origin)
        self.point: _Point = origin, origin, grad, value, -value

    def _launch(self) -> _Point:
        """Draw a momentum, and begin a trajectory."""
        position, _, grad, value, _ = self.point
        momentum = self.normal.standard_normal(self.size)
        self.energy = 0.5 * ddot(momentum, momentum) - value
        self.steps, self.accepted, self.diverged = 0, 0.0, False
        return position, momentum, grad, value, self.energy

    def _advance(self, point: _Point, step: float) -> _Tree | None:
        size, position, momentum, grad = self.size, point[0], point[1].copy(), point[2]
        for kick, drift in self.integrator:
            momentum = daxpy(grad, momentum, size, kick * step)
            position = daxpy(momentum, position.copy(), size, drift * step)
            value, grad = self.density(position)
        momentum = daxpy(grad, momentum, size, self.integrator[0][0] * step)
        energy = 0.5 * ddot(momentum, momentum) - value
        error = energy - self.energy
        self.steps += 1
        if not error <= _MAX_ERROR:
            self.diverged = True
            return None
        self.accepted += math.exp(-error) if error > 0 else 1.0
        point = position, momentum, grad, value, energy
        return point, point, momentum, -error, point

    def _build(self, point: _Point, step: float, depth: int) -> _Tree | None:
        """The ``2^depth`` steps after ``point``; None if any part of them turns or diverges."""
        if depth == 0:
            return self._advance(point, step)
        if (old := self._build(point, step, depth - 1)) is None:
            return None
        if (new := self._build(old[1], step, depth - 1)) is None:
            return None
        momenta, weight = old[2] + new[2], _log_sum(old[3], new[3])
        if _turns_when_joined(old, new, momenta):
            return None
        chosen = new if self.uniform() < math.exp(new[3] - weight) else old
        return old[0], new[1], momenta, weight, chosen[4]

    @np.errstate(all="ignore")  # overflow is how a trajectory diverges
    def transition(self, step: float, max_depth: int) -> Stats:
        """Move to the next draw."""
        self.point = self._launch()
        ends, momenta, weight = [self.point, self.point], self.point[1], 0.0
        for depth in range(max_depth):
            forward = self.uniform() < 0.5
            if (new := self._build(ends[forward], step if forward else -step, depth)) is None:
                break
            # The newer half is favoured, which carries a draw further from the last.
            if new[3] > weight or self.uniform() < math.exp(new[3] - weight):
                self.point = new[4]
            old = ends[not forward], ends[forward], momenta, weight, self.point
            ends[forward], momenta, weight = new[1], momenta + new[2], _log_sum(weight, new[3])
            if _turns_when_joined(old, new, momenta):
                break
        (value, energy), steps = self.point[3:], self.steps
        rate, gradients = self.accepted / steps, steps * len(self.integrator)
        return Stats(value, energy, rate, step, gradients, steps.bit_length(), self.diverged)

    @np.errstate(all="ignore")
    def first_step_size(self) -> float:
        """Double or halve it until the chance of accepting one step crosses a half."""

        def is_accepted(step: float) -> bool:
            self._advance(self._launch(), step)
            return self.accepted > 0.5

        step, grow = _FIRST_STEP, is_accepted(_FIRST_STEP)
        for _ in range(_STEP_SEARCHES):
            step *= 2.0 if grow else 0.5
            if is_accepted(step) != grow:
                break
        return step / 2 if grow else step
