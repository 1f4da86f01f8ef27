"""The exact log likelihood and its adjoint. Mirrors ``process._likelihood._log_density``.

Data come as one matrix of ``rows``. Its first p rows start the series. After them come ``length``
regressions: the one at row t has its lag-i regressor at row t + i * step. A plain series has
``step = -1``; ``process._likelihood.Compressed`` describes the other layout.
"""

import math

import numpy as np

from ._jit import entry, kernel
from ._linalg import Array, Arrays, copy, invert_lower, mul, mul_add, mul_t, mul_t_add, pick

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
    inputs: Arrays,
    spacing: tuple[int, int, int],
    weights: Array,
    out: Array,
    bars: Arrays,
    scratch: Array,
) -> None:
    """Set ``out`` for the ``inputs`` phi, predictors, scales and rows.

    ``weights[n]`` times its gradient is added to the ``bars``. They are left alone where the weight
    is zero, and that of the rows also when it has none.
    """
    count, p = len(out), inputs[0].shape[1]
    for n in range(count):
        scales, rows = pick(inputs[2], n, count), pick(inputs[3], n, count)
        out[n] = 0.0
        for s in range(min(p + 1, len(rows))):
            out[n] += _regressions(
                pick(inputs[1], n, count)[s][:s] if s < p else pick(inputs[0], n, count),
                scales[s],
                rows,
                (s, 1, -1, 1) if s < p else (s, *spacing),
                weights[n],
                pick(bars[1], n, count)[s] if s < p else pick(bars[0], n, count),
                pick(bars[2], n, count)[s],
                pick(bars[3], n, count),
                scratch,
            )
