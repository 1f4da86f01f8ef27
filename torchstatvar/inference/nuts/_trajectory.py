"""A point that moves by NUTS on a flat, whitened log density. ``kernels.nuts`` builds its trees."""

import ctypes
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...kernels import nuts
from ..density import LogDensity

_FIRST_STEP = 0.5  # about right for a density that comes whitened
_STEP_SEARCHES = 60  # doublings or halvings, which span any scale that a pilot can meet
_DEEPEST = 40  # no tree of this depth would ever be finished
_NO_GRAPH = np.empty(0, np.int64), np.empty(0), np.empty((0, 0)), np.empty(0), np.empty(0)
_as_array = cache(np.array)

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


class Particle:
    """A point that moves from the origin. The mass matrix is the identity.

    A ``density`` that has a ``graph``, as ``kernels.nuts.move`` takes it, is run without Python.

    Attributes:
        position: where it is, until it next moves.
    """

    def __init__(self, density: LogDensity, size: int, seed: int) -> None:
        self.density, self.rng, self.integrator = density, np.random.default_rng(seed), LEAPFROG
        trees, facts = np.zeros((_DEEPEST + 2, 5, size)), np.zeros((_DEEPEST + 2, 3))
        ends, self.state, self.facts = np.zeros((2, 3, size)), np.zeros(8), facts[0]
        (self.position, self.momentum, grad), (self.end, _, self.grad) = trees[0, :3], ends[0]
        self.facts[nuts.VALUE], grad[:] = density(np.zeros(size))
        bits = self.rng.bit_generator.ctypes
        rng = np.array([ctypes.cast(bits.next_double, ctypes.c_void_p).value, bits.state_address])
        graph = getattr(density, "graph", None) or _NO_GRAPH
        self.move = partial(nuts.move, trees, facts, ends, self.state, rng, graph)

    def transition(self, step: float, max_depth: int) -> Stats:
        """Move to the next draw."""
        self.rng.standard_normal(out=self.momentum)
        settings = _as_array(self.integrator), 2 ** min(int(max_depth), _DEEPEST) - 1
        if self.move(*settings, step):
            with np.errstate(all="ignore"):  # overflow is how a trajectory diverges
                while True:
                    self.state[nuts.VALUE], self.grad[:] = self.density(self.end.copy())
                    if not self.move(*settings, 0.0):
                        break
        (value, energy, _), found = self.facts.tolist(), self.state.tolist()
        steps, diverged = int(found[nuts.STEPS]), found[nuts.DIVERGED] > 0
        rate, gradients = found[nuts.ACCEPTED] / steps, steps * len(self.integrator)
        return Stats(value, energy, rate, step, gradients, steps.bit_length(), diverged)

    def first_step_size(self) -> float:
        """Double or halve it until the chance of accepting one step crosses a half."""

        def is_accepted(step: float) -> bool:
            return self.transition(step, 1).acceptance_rate > 0.5

        step, grow = _FIRST_STEP, is_accepted(_FIRST_STEP)
        for _ in range(_STEP_SEARCHES):
            step *= 2.0 if grow else 0.5
            if is_accepted(step) != grow:
                break
        return step / 2 if grow else step
