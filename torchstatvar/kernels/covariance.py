"""An inverse Wishart covariance from unconstrained numbers, and the adjoint.

Mirrors ``maps._covariance`` and ``distributions.InverseWishart.log_prob``.
"""

import math

from ._jit import entry
from ._linalg import Array, invert_lower, mul, mul_add, mul_t, set_diagonal


@entry
def covariance_from_free(free: Array, factor: Array, cov: Array) -> None:
    """Fill the Cholesky ``factor`` and ``cov``."""
    m = cov.shape[0]
    set_diagonal(factor, 0.0)
    for i in range(m):
        factor[i, i] = math.exp(free[i])
        for j in range(i):
            factor[i, j] = factor[i, i] * free[m + i * (i - 1) // 2 + j] / math.sqrt(m)
    mul_t(cov, factor, factor)


@entry
def inverse_wishart(
    df: float, scale_factor: Array, factor: Array, cov_bar: Array, free_bar: Array, scratch: Array
) -> float:
    """The log density of the free numbers, less a constant; ``free_bar`` takes the gradient.

    ``cov_bar`` is the symmetric adjoint from the likelihood, which is carried back too.
    """
    m = factor.shape[0]
    inverse, t, u = scratch[0], scratch[1], scratch[2]
    invert_lower(inverse, factor)
    mul(t, inverse, scale_factor)
    mul_t(u, t, t)
    factor_bar = t
    mul(factor_bar, inverse.T, u)
    mul_add(factor_bar, cov_bar, factor, 2.0)
    total = 0.0
    for i in range(m):
        # The Jacobian cancels all of the determinant's power but df.
        total -= df * math.log(factor[i, i]) + 0.5 * u[i, i]
        free_bar[i] = factor_bar[i, i] * factor[i, i] - df
        for j in range(i):
            free_bar[i] += factor_bar[i, j] * factor[i, j]
            free_bar[m + i * (i - 1) // 2 + j] = factor_bar[i, j] * factor[i, i] / math.sqrt(m)
    return total
