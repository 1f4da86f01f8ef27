"""The exact log likelihood and its adjoint. Mirrors ``process._likelihood.log_density``.

Data come as one matrix of ``rows``. Its first p rows start the series. After them come ``length``
regressions: the one at row t has its lag-i regressor at row t + i * step. A plain series has
``step = -1``; ``process._likelihood.Compressed`` describes the other layout.
"""

import math

import numpy as np

from ._jit import entry, kernel
from ._linalg import Array, copy, invert_lower, mul, mul_add, mul_t, mul_t_add

_CHUNK = 128  # rows at a time, so that the residuals stay in the cache


def allocate_scratch(m: int) -> Array:
    """Working space for ``log_likelihood``."""
    return np.empty((3, max(_CHUNK, m), m))


@kernel
def _regressions(
    coefs: Array,
    scale: Array,
    rows: Array,
    span: tuple[int, int, int, int],
    weight: float,
    coefs_bar: Array,
    scale_bar: Array,
    rows_bar: Array,
    scratch: Array,
) -> float:
    """The log density of regressions that share ``coefs`` and stand for ``count`` time steps."""
    start, length, step, count = span
    m = scale.shape[0]
    whitener = scratch[2][:m]
    invert_lower(whitener, scale)
    total = -0.5 * count * m * math.log(2.0 * math.pi)
    for i in range(m):
        total -= count * math.log(scale[i, i])
        if weight != 0.0:
            scale_bar[i, i] -= weight * count / scale[i, i]
    for t in range(start, start + length, _CHUNK):
        size = min(_CHUNK, start + length - t)
        error, white = scratch[0][:size], scratch[1][:size]
        copy(error, rows[t:])
        for i in range(coefs.shape[0]):
            mul_t_add(error, rows[t + (i + 1) * step :], coefs[i], -1.0)
        mul_t(white, error, whitener)
        for j in range(size * m):
            total -= 0.5 * scratch[1].flat[j] ** 2
        if weight == 0.0:
            continue
        pull = error  # Sigma^-1 times the error
        mul(pull, white, whitener)
        mul_add(scale_bar, pull.T, white, weight)
        for i in range(coefs.shape[0]):
            lagged = t + (i + 1) * step
            mul_add(coefs_bar[i], pull.T, rows[lagged:], weight)
            if rows_bar.shape[0]:
                mul_add(rows_bar[lagged : lagged + size], pull, coefs[i], weight)
        if rows_bar.shape[0]:
            mul_add(rows_bar[t : t + size], white, whitener, -weight)
    if weight != 0.0:
        for i in range(m):
            for j in range(i + 1, m):
                scale_bar[i, j] = 0.0
    return total


@entry
def log_likelihood(
    coefs: Array,
    scales: Array,
    rows: Array,
    length: int,
    step: int,
    count: int,
    pairs: Array,
    weights: Array,
    out: Array,
    coefs_bar: Array,
    scales_bar: Array,
    rows_bar: Array,
    scratch: Array,
) -> None:
    """Set ``out[n]`` for the dynamics ``pairs[n, 0]`` and the data ``pairs[n, 1]``.

    ``weights[n]`` times its gradient is added to the adjoints. They are left alone where the weight
    is zero, and ``rows_bar`` also when it has no rows.
    """
    p = coefs.shape[2]
    for n in range(out.shape[0]):
        d, y = pairs[n, 0], pairs[n, 1]
        out[n] = 0.0
        for s in range(min(p + 1, rows.shape[1])):
            out[n] += _regressions(
                coefs[d, s][:s],
                scales[d, s],
                rows[y],
                (s, 1, -1, 1) if s < p else (s, length, step, count),
                weights[n],
                coefs_bar[d, s],
                scales_bar[d, s],
                rows_bar[y],
                scratch,
            )
