"""What samplers and optimisers both ask of a log density: its curvature, and the way up."""

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize

from ._density import LogDensity

_NO_BLOCKS = np.empty((0, 0), int)


def curvature(
    density: LogDensity, z: np.ndarray, scale: np.ndarray, blocks: np.ndarray = _NO_BLOCKS
) -> np.ndarray | None:
    """Minus the second derivatives in units of ``scale``, by differences of gradients.

    Each row of ``blocks`` lists coordinates that have no curvature with those of another row. One
    gradient then serves a coordinate of every block.
    """
    step, rows, shared = 1e-4, np.empty((len(z), len(z))), np.setdiff1d(range(len(z)), blocks)
    for i in [*shared, *blocks.T]:
        moved = z.copy()
        moved[i] += step * scale[i]
        value, rows[i] = density(moved)
        if not math.isfinite(value):
            return None
    rows -= density(z)[1]
    rows *= -scale / (2 * step)
    for block in blocks:
        own = rows[np.ix_(block, block)]
        rows[block] = 0
        rows[np.ix_(block, block)], rows[np.ix_(block, shared)] = own, rows[np.ix_(shared, block)].T
    return rows + rows.T


class Climb:
    """A search by L-BFGS from one start.

    Attributes:
        z: the highest point so far.
        value: the log density there.
        slope: the largest entry of its gradient.
        steps: how many L-BFGS has taken.
        gradients: how many it has asked for.
    """

    def __init__(self, density: LogDensity, z: np.ndarray) -> None:
        self.density, self.z, self.steps, self.gradients = density, z, 0, 0
        self.value, self.slope = -math.inf, math.inf
        self._loss(z)

    def _loss(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = self.density(z)
        self.gradients += 1
        if value > self.value:
            self.z, self.value, self.slope = z.copy(), value, float(np.abs(grad).max())
        # The line search interpolates, so it needs a finite wall.
        return -value if value > -math.inf else 100 - self.value, -grad

    def run(self, on_step: Callable[[], object], **options: float) -> None:
        """Go on under SciPy's ``options``, or until ``on_step`` raises ``StopIteration``."""

        def count(_: np.ndarray) -> None:
            self.steps += 1
            on_step()

        scipy.optimize.minimize(
            self._loss, self.z, method="L-BFGS-B", jac=True, callback=count, options=options
        )
