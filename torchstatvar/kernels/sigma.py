"""The log densities of the priors for Sigma. Mirrors ``priors._sigma``."""

import math

import numpy as np

from ._jit import entry, kernel
from ._linalg import Array
from .covariance import inverse_wishart


class InverseWishartTwin:
    """A ``priors._sigma.SigmaTwin`` for fixed ``df`` and a fixed Cholesky factor of the scale."""

    def __init__(self, df: float, scale_factor: Array) -> None:
        self._df, self._scale_factor = df, scale_factor
        self._scratch = np.empty((3, *scale_factor.shape))

    def finish(self, z: Array, span: slice, factor: Array, cov_bar: Array, grad: Array) -> float:
        return inverse_wishart(
            self._df, self._scale_factor, factor, cov_bar, grad[span], self._scratch
        )


class HierarchicalTwin(InverseWishartTwin):
    """The same, where log sigma_weight and log sigma_scale ``(m,)`` come just before ``span``.

    ``form`` holds the mean and sd of the first, those of the second, and the floor of the scale.
    """

    def __init__(self, dim: int, form: tuple[float, ...]) -> None:
        super().__init__(math.nan, np.zeros((dim, dim)))
        self._form = np.array(form)

    def finish(self, z: Array, span: slice, factor: Array, cov_bar: Array, grad: Array) -> float:
        at = span.start - len(factor) - 1
        self._df = _set_scale(self._form, z, at, self._scale_factor)
        total = super().finish(z, span, factor, cov_bar, grad)
        return total + _hyperprior(
            self._form, z, at, self._scale_factor, factor, self._scratch[0], grad
        )


class LKJTwin(InverseWishartTwin):
    """A power of the determinant, as an inverse Wishart of no scale; and terms in the variances."""

    def __init__(self, dim: int, concentration: float, scale: float) -> None:
        super().__init__(1.0 - 2.0 * concentration - dim, np.zeros((dim, dim)))
        self._power, self._rate = 1.0 - concentration - dim / 2, 0.5 / scale**2

    def finish(self, z: Array, span: slice, factor: Array, cov_bar: Array, grad: Array) -> float:
        variance = (factor * factor).sum(1)
        cov_bar.flat[:: len(factor) + 1] += self._power / variance - self._rate
        total = float((self._power * np.log(variance) - self._rate * variance).sum())
        return total + super().finish(z, span, factor, cov_bar, grad)


@entry
def _set_scale(form: Array, z: Array, at: int, scale_factor: Array) -> float:
    """Fill the root of the diagonal scale, and return df."""
    m = scale_factor.shape[0]
    for i in range(m):
        scale_factor[i, i] = math.sqrt(math.exp(z[at] + z[at + 1 + i]) + form[4])
    return m + 1.0 + math.exp(z[at])


@kernel
def _digamma(x: float) -> float:
    total = 0.0
    while x < 12.0:
        total -= 1.0 / x
        x += 1.0
    r = 1.0 / (x * x)
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return total + math.log(x) - 0.5 / x - series


@entry
def _hyperprior(
    form: Array, z: Array, at: int, scale_factor: Array, factor: Array, inverse: Array, grad: Array
) -> float:
    """The normalising terms that ``inverse_wishart`` omits, and the two sites' own density.

    ``inverse`` is that of ``factor``, as ``inverse_wishart`` leaves it in its scratch.
    """
    m, weight = factor.shape[0], math.exp(z[at])
    df = m + 1.0 + weight
    grad[at] = (form[0] - z[at]) / form[1] ** 2
    total = 0.5 * grad[at] * (z[at] - form[0])
    for i in range(m):
        precision = 0.0
        for k in range(i, m):
            precision += inverse[k, i] * inverse[k, i]
        scale, here = scale_factor[i, i] ** 2, at + 1 + i
        scale_bar = 0.5 * (df / scale - precision) * (scale - form[4])
        pull = (form[2] - z[here]) / form[3] ** 2
        grad[here] = pull + scale_bar
        half, log_half_scale = 0.5 * (df - i), 0.5 * math.log(0.5 * scale)
        total += 0.5 * pull * (z[here] - form[2]) + df * log_half_scale - math.lgamma(half)
        df_bar = log_half_scale - math.log(factor[i, i]) - 0.5 * _digamma(half)
        grad[at] += scale_bar + weight * df_bar
    return total
