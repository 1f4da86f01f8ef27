"""Linear changes of variable that make a posterior round, so that NUTS takes few, long steps."""

import math

import numpy as np
import scipy.linalg

from ._potential import LogDensity

MAX_DENSE_SIZE = 2600  # beyond it, applying a dense factor costs more steps than it saves


class Whitened:
    """A log density in the coordinates u of ``z = origin + scale * (factor @ u)``."""

    def __init__(
        self,
        density: LogDensity,
        origin: np.ndarray,
        scale: np.ndarray,
        factor: np.ndarray | None = None,
    ) -> None:
        self.density, self.origin, self.scale, self.factor = density, origin, scale, factor

    def position(self, u: np.ndarray) -> np.ndarray:
        """z, for u."""
        return self.origin + self.scale * (u if self.factor is None else self.factor.dot(u))

    def __call__(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = self.density(self.position(u))
        grad *= self.scale
        return value, grad if self.factor is None else grad.dot(self.factor)


def diagonal_scale(points: np.ndarray, grads: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """``(var(z) / var(gradient))^(1/4)``, which is exact from two draws of independent normals."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(points.std(0) / grads.std(0))
    moved = np.ptp(points, axis=0) > 0
    return np.where(moved & np.isfinite(scale) & (scale > 0), scale, previous)


def hessian(density: LogDensity, z: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
    """Minus the second derivatives at ``z`` in units of ``scale``, by differences of gradients."""
    step, base = 1e-4, density(z)[1]
    rows = np.empty((len(z), len(z)))
    for i in range(len(z)):
        moved = z.copy()
        moved[i] += step * scale[i]
        value, rows[i] = density(moved)
        if not math.isfinite(value):
            return None
    rows = (base - rows) * (scale / step)
    return (rows + rows.T) / 2


def dense_factor(precision: np.ndarray) -> np.ndarray:
    values, vectors = scipy.linalg.eigh(precision)
    return vectors / np.sqrt(np.maximum(np.abs(values), 0.02))
