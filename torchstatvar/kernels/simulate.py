"""A path from its innovations, and the adjoint. Mirrors ``process._simulate.drive``.

``path[n]`` holds the known rows, and after them one row for each of ``noise[n]``. Its dynamics are
``coefs[which[n]]`` and ``scales[which[n]]``.
"""

from ._jit import entry
from ._linalg import Array


@entry
def drive(coefs: Array, scales: Array, which: Array, noise: Array, path: Array) -> None:
    """Fill in the rows of ``path`` after the known ones."""
    p, m, start = coefs.shape[2], path.shape[2], path.shape[1] - noise.shape[1]
    for n in range(len(path)):
        for t in range(start, path.shape[1]):
            coef, scale = coefs[which[n], min(t, p)], scales[which[n], min(t, p)]
            for i in range(m):
                total = 0.0
                for j in range(m):
                    total += scale[i, j] * noise[n, t - start, j]
                for lag in range(min(t, p)):
                    past = path[n, t - 1 - lag]
                    for j in range(m):
                        total += coef[lag, i, j] * past[j]
                path[n, t, i] = total


@entry
def drive_adjoint(
    coefs: Array,
    scales: Array,
    which: Array,
    noise: Array,
    path: Array,
    coefs_bar: Array,
    scales_bar: Array,
    noise_bar: Array,
    path_bar: Array,
) -> None:
    """Carry ``path_bar`` back to the known rows, adding to the other adjoints on the way."""
    p, m, start = coefs.shape[2], path.shape[2], path.shape[1] - noise.shape[1]
    for n in range(len(path)):
        for t in range(path.shape[1] - 1, start - 1, -1):
            d, s = which[n], min(t, p)
            shock, shock_bar = noise[n, t - start], noise_bar[n, t - start]
            for i in range(m):
                bar = path_bar[n, t, i]
                for j in range(m):
                    scales_bar[d, s, i, j] += bar * shock[j]
                    shock_bar[j] += bar * scales[d, s, i, j]
                for lag in range(s):
                    past, past_bar = path[n, t - 1 - lag], path_bar[n, t - 1 - lag]
                    for j in range(m):
                        coefs_bar[d, s, lag, i, j] += bar * past[j]
                        past_bar[j] += bar * coefs[d, s, lag, i, j]
