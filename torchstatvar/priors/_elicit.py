"""From beliefs about partial autocorrelations to hyperparameters (sections 2.2, 3.2 and 3.6)."""

import math

import numpy as np
import scipy

from .._checks import as_size, check_positive


def exchangeable_means(diagonal: float, off_diagonal: float, *, dim: int) -> tuple[float, float]:
    """The entries of A, on the diagonal and off it, for a P with these two values.

    Such a P has the eigenvalues ``diagonal - off_diagonal`` and ``diagonal + (dim - 1) *
    off_diagonal``, and A has ``r / sqrt(1 - r^2)`` in place of each r. The pair is one lag's ``e``.

    Args:
        diagonal: each diagonal entry of P.
        off_diagonal: each other entry.
        dim: the number of series, m.

    Returns:
        The diagonal entry of A, and the other.

    >>> [round(x, 3) for x in exchangeable_means(0.6, 0.1, dim=3)]
    [0.829, 0.252]
    """
    dim = as_size("dim", dim)
    if dim == 1 and off_diagonal:
        raise ValueError(f"off_diagonal must be 0 for one series, not {off_diagonal!r}.")
    values = diagonal - off_diagonal, diagonal + (dim - 1) * off_diagonal
    if not all(abs(r) < 1 for r in values):
        raise ValueError(
            f"No stationary process of {dim} series has this P: diagonal - off_diagonal and "
            f"diagonal + {dim - 1} * off_diagonal must lie in (-1, 1), but are "
            f"{values[0]:.4g} and {values[1]:.4g}."
        )
    contrast, common = (r / math.sqrt(1 - r * r) for r in values)
    off = (common - contrast) / dim
    return contrast + off, off


def exchangeable_hyperparameters(
    variance: float, correlation: float, *, g: float = 2.1
) -> dict[str, float]:
    """``f2``, ``g`` and ``h`` that give entries of A this marginal variance and correlation.

    They solve ``variance = f2 + h / (g - 1)`` and ``correlation = f2 / variance``. The nearer ``g``
    is to 1, the heavier the tails.

    Args:
        variance: of one entry of A.
        correlation: between two entries of one kind at one lag, in (0, 1).
        g: the shape of the precision, above 1.

    Returns:
        The three numbers by name, as keywords for :class:`Exchangeable`.

    >>> {k: round(x, 6) for k, x in exchangeable_hyperparameters(0.65, 0.7, g=1.365).items()}
    {'f2': 0.455, 'g': 1.365, 'h': 0.071175}
    """
    check_positive("variance", variance)
    if not 0 < correlation < 1:
        raise ValueError(f"correlation must lie in (0, 1), not {correlation!r}.")
    if not 1 < g < math.inf:
        raise ValueError(f"g must be finite and above 1 for the variance to exist, not {g!r}.")
    return {"f2": correlation * variance, "g": g, "h": (1 - correlation) * variance * (g - 1)}


def unimodal_limit(dim: int) -> float:
    """The largest sd of independent normal entries of A at which the prior on P has one mode.

    With x the squared singular values of A, those of P have the log density::

        sum_i [1.5 log(1 + x_i) - x_i / (2 sd^2)] + sum_{i<j} log |x_i - x_j|

    The limit is the sd at which its maximum leaves the boundary, where the smallest x is zero.

    Args:
        dim: the number of series, m.

    Returns:
        The sd, as one number.

    >>> round(unimodal_limit(3), 3)
    0.812
    """
    dim = as_size("dim", dim)

    def slope_at_zero(sd: float) -> float:
        return 1.5 - 0.5 / sd**2 - (1 / _mode_on_boundary(dim, sd)).sum()

    return scipy.optimize.brentq(slope_at_zero, 0.5, math.sqrt(dim), xtol=1e-10)


def _mode_on_boundary(dim: int, sd: float) -> np.ndarray:
    """The other x, when the smallest is zero. Damped Newton steps keep them in order."""
    x = 2 * sd**2 * np.arange(1.0, dim) ** 2 / dim
    while True:
        gaps = x[:, None] - x
        np.fill_diagonal(gaps, np.inf)
        slope = 1.5 / (1 + x) + 1 / x - 0.5 / sd**2 + (1 / gaps).sum(1)
        curvature = np.diag(1.5 / (1 + x) ** 2 + x**-2 + (gaps**-2).sum(1)) - gaps**-2
        step = np.linalg.solve(curvature, slope)
        if (decrement := math.sqrt(abs(slope @ step))) < 1e-9:
            return x
        x = x + step / (1 + decrement)
