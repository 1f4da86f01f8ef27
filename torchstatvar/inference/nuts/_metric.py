"""Linear changes of variable that make a posterior round, so that NUTS takes few, long steps."""

import numpy as np
from scipy.linalg import lapack

from ..density import LogDensity, curvature
from ._factors import Factor, cheapest

# Thirty series at four lags, where finding a dense factor takes each chain about 600 MB.
MAX_DENSE_SIZE = 4200
# The curvature averaged over the posterior exceeds that at its centre where the latter is small.
_RIDGES = (0.05, 0.15, 0.5, 1.5)


class Whitened:
    """A log density in the coordinates u of ``z = origin + factor @ u``.

    Without a ``factor``, which includes it, the diagonal ``scale`` serves.
    """

    def __init__(
        self,
        density: LogDensity,
        origin: np.ndarray,
        scale: np.ndarray,
        factor: Factor | None = None,
    ) -> None:
        self.density, self.origin, self.scale, self.factor = density, origin, scale, factor

    def position(self, u: np.ndarray) -> np.ndarray:
        """z, for u."""
        return self.origin + (self.scale * u if self.factor is None else self.factor.times(u))

    def __call__(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = self.density(self.position(u))
        return value, self.scale * grad if self.factor is None else self.factor.transposed_times(
            grad
        )


def diagonal_scale(points: np.ndarray, grads: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """``(var(z) / var(gradient))^(1/4)``, which is exact from two draws of independent normals."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(points.std(0) / grads.std(0))
    moved = np.ptp(points, axis=0) > 0
    return np.where(moved & np.isfinite(scale) & (scale > 0), scale, previous)


def dense_factor(density: LogDensity, centre: np.ndarray, scale: np.ndarray) -> Factor | None:
    """The factor that whitens the curvature at ``centre``; None if that is far from a bowl."""
    precision = curvature(density, centre, scale)
    if precision is None:
        return None
    for ridge in _RIDGES:
        # With half the ridge to spare, no direction is left nearly flat.
        if _cholesky(precision, ridge / 2) is not None:
            root = _cholesky(precision, ridge)
            return None if root is None else cheapest(scale, lapack.dtrtri(root)[0], root)
    return None


def _cholesky(precision: np.ndarray, ridge: float) -> np.ndarray | None:
    """The upper factor of ``precision + ridge I``, if that is positive definite."""
    shifted = precision.copy().T  # symmetric, and now in LAPACK's order
    np.fill_diagonal(shifted, precision.diagonal() + ridge)
    upper, failed = lapack.dpotrf(shifted, overwrite_a=True)
    return None if failed else upper
