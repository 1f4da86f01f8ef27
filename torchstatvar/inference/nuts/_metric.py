"""Linear changes of variable that make a posterior round, so that NUTS takes few, long steps."""

import math

import numpy as np
from scipy.linalg import blas, lapack

from ..density import LogDensity

# Beyond this size, applying a dense factor costs more than the steps that it saves.
MAX_DENSE_SIZE = 2600
# The curvature averaged over the posterior exceeds that at its centre where the latter is small.
_RIDGES = (0.05, 0.15, 0.5, 1.5)


class Whitened:
    """A log density in the coordinates u of ``z = origin + scale * (factor @ u)``.

    The upper triangular ``factor`` is float32, which halves the memory that each step reads. That
    moves z by 1e-7 posterior sds; the density is still evaluated in float64, at the z reported.
    """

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
        return self.origin + self.scale * (u if self.factor is None else blas.strmv(self.factor, u))

    def __call__(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = self.density(self.position(u))
        grad *= self.scale
        if self.factor is not None:
            grad[:] = blas.strmv(self.factor, grad, trans=1)
        return value, grad


def diagonal_scale(points: np.ndarray, grads: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """``(var(z) / var(gradient))^(1/4)``, which is exact from two draws of independent normals."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(points.std(0) / grads.std(0))
    moved = np.ptp(points, axis=0) > 0
    return np.where(moved & np.isfinite(scale) & (scale > 0), scale, previous)


def dense_factor(density: LogDensity, centre: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
    """The factor that whitens the curvature at ``centre``; None if that is far from a bowl."""
    precision = _curvature(density, centre, scale)
    if precision is None:
        return None
    for ridge in _RIDGES:
        upper, failed = lapack.dpotrf(precision + ridge * np.eye(len(centre)), overwrite_a=True)
        # With half the ridge to spare, no direction is left nearly flat.
        if not failed and not lapack.dpotrf(precision + ridge / 2 * np.eye(len(centre)))[1]:
            return np.asfortranarray(lapack.dtrtri(upper)[0], dtype=np.float32)
    return None


def _curvature(density: LogDensity, z: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
    """Minus the second derivatives in units of ``scale``, by differences of gradients."""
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
