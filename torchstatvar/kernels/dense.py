"""What a captured graph needs besides plain loops. Each kernel mirrors one operator of torch.

Arrays have one leading batch dimension, and the result comes last.
"""

import math

from ._jit import entry
from ._linalg import Array, cholesky, mul

_ASYMPTOTIC = 10.0  # from here the series for digamma is exact to rounding
_DIGAMMA_SERIES = (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12)


@entry
def multiply(a: Array, b: Array, out: Array) -> None:
    """``torch.bmm``."""
    for n in range(len(out)):
        mul(out[n], a[n], b[n])


@entry
def factorize(x: Array, out: Array) -> None:
    """``torch.linalg.cholesky`` of the upper triangle; NaN from where it fails."""
    for n in range(len(out)):
        cholesky(out[n], x[n])


@entry
def solve_lower(lower: Array, sides: Array, out: Array) -> None:
    """``torch.linalg.solve_triangular``."""
    for n in range(len(out)):
        for i in range(out.shape[1]):
            row, given = out[n, i], sides[n, i]
            for k in range(len(row)):
                row[k] = given[k]
            for j in range(i):
                factor, earlier = lower[n, i, j], out[n, j]
                for k in range(len(row)):
                    row[k] -= factor * earlier[k]
            scale = 1.0 / lower[n, i, i]
            for k in range(len(row)):
                row[k] *= scale


@entry
def running_sum(x: Array, out: Array) -> None:
    """``torch.cumsum`` along the second of three axes."""
    for n in range(len(out)):
        for t in range(out.shape[1]):
            for k in range(out.shape[2]):
                out[n, t, k] = x[n, t, k] + out[n, t - 1, k] if t else x[n, t, k]


@entry
def running_product(x: Array, out: Array) -> None:
    """``torch.cumprod`` along the second of three axes."""
    for n in range(len(out)):
        for t in range(out.shape[1]):
            for k in range(out.shape[2]):
                out[n, t, k] = x[n, t, k] * out[n, t - 1, k] if t else x[n, t, k]


@entry
def digamma(x: Array, out: Array) -> None:
    """``torch.digamma`` of a vector, by reflection, recurrence and the asymptotic series."""
    for n in range(len(out)):
        at, total = x[n], 0.0
        if at <= 0.0:
            total = -math.pi / math.tan(math.pi * (at % 1.0))
            at = 1.0 - at
        while at < _ASYMPTOTIC:
            total -= 1.0 / at
            at += 1.0
        series = 0.0
        for coefficient in _DIGAMMA_SERIES:
            series = (series + coefficient) / (at * at)
        out[n] = total + math.log(at) - 0.5 / at - series
