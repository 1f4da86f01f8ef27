"""A path from its innovations, and the adjoint. Mirrors ``process._simulate.drive_path``.

The first ``known`` of the ``rows`` are the path's own, and the others are its innovations.
"""

from ._jit import entry
from ._linalg import Array, add_scaled, dot, pick


@entry
def drive(coefs: Array, scales: Array, rows: Array, known: int, paths: Array) -> None:
    """Fill in ``paths``, with the known rows first."""
    p, (count, steps, m) = coefs.shape[2], paths.shape
    for n in range(count):
        coef, scale, given = pick(coefs, n, count), pick(scales, n, count), pick(rows, n, count)
        for t in range(steps):
            s = min(t, p)
            for i in range(m):
                total = dot(scale[s, i], given[t])
                for lag in range(s):
                    total += dot(coef[s, lag, i], paths[n, t - 1 - lag])
                paths[n, t, i] = given[t, i] if t < known else total


@entry
def drive_adjoint(
    coefs: Array,
    scales: Array,
    rows: Array,
    known: int,
    paths: Array,
    coefs_bar: Array,
    scales_bar: Array,
    rows_bar: Array,
    work: Array,
) -> None:
    """Turn ``rows_bar`` from the adjoint of the paths into that of the rows; add to the rest."""
    p, (count, steps, m) = coefs.shape[2], paths.shape
    for n in range(count):
        coef, scale, given = pick(coefs, n, count), pick(scales, n, count), pick(rows, n, count)
        coef_bar, scale_bar = pick(coefs_bar, n, count), pick(scales_bar, n, count)
        for t in range(steps - 1, known - 1, -1):
            s, bar = min(t, p), rows_bar[n, t]
            for i in range(m):
                work[i], bar[i] = bar[i], 0.0
            for i in range(m):
                add_scaled(scale_bar[s, i], work[i], given[t])
                add_scaled(bar, work[i], scale[s, i])
                for lag in range(s):
                    add_scaled(coef_bar[s, lag, i], work[i], paths[n, t - 1 - lag])
                    add_scaled(rows_bar[n, t - 1 - lag], work[i], coef[s, lag, i])
