"""The curvature of a log density, for a sampler's metric and for standard errors."""

import math

import numpy as np

from ._density import LogDensity


def curvature(density: LogDensity, z: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
    """Minus the second derivatives in units of ``scale``, by differences of gradients."""
    step, base = 1e-4, density(z)[1]
    rows = np.empty((len(z), len(z)))
    for i in range(len(z)):
        moved = z.copy()
        moved[i] += step * scale[i]
        value, rows[i] = density(moved)
        if not math.isfinite(value):
            return None
    rows -= base
    rows *= -scale / (2 * step)
    return rows + rows.T
