"""Integrating out the missing cells of a VAR. Mirrors ``process._gaps._eliminate``.

Cells more than p rows apart share no regression, so their precision matrix is banded. Row a of
``band`` holds its entries from the diagonal on: first of the precision, then of its upper Cholesky
factor. Row a of ``inverse`` holds the band of the inverse, which is all that the gradient needs, on
both sides of the diagonal.
"""

import math

import numpy as np

from ._jit import entry, kernel
from ._linalg import Array, Arrays, pick, set_diagonal
from ._simd import LANES, add_lanes, axpy, keep_loops_plain, load, store, zeros
from ._sparse import dot_rows


def allocate(missing: Array, lags: int) -> Arrays:
    """Working space for ``eliminate``, given its ``(series, time, m)`` mask."""
    before = missing.sum(-1).cumsum(-1)
    count = int(before[:, -1].max())
    before[:, lags + 1 :] -= before[:, : -lags - 1].copy()
    width = int(before.max())
    cells, starts = np.empty((2, count), np.intp), np.empty(missing.shape[1] + 1, np.intp)
    return cells, starts, np.empty((count, width)), np.empty(count), np.zeros((count, 2 * width))


@kernel
def _locate(missing: Array, p: int, cells: Array, widths: Array, starts: Array) -> int:
    """List the gaps by flat index, with the length of each one's band and each row's first gap."""
    steps, m = missing.shape
    count = 0
    for t in range(steps):
        starts[t] = count
        for i in range(m):
            if missing[t, i]:
                cells[count] = t * m + i
                count += 1
    starts[steps] = count
    for a in range(count):
        widths[a] = starts[min(cells[a] // m + p + 1, steps)] - a
    return count


@kernel
def _factor(band: Array, widths: Array, z: Array) -> float:
    """Factor the band as U'U, and replace z by U^-T z. Returns the log determinant of U."""
    keep_loops_plain()
    total = 0.0
    for a in range(len(z)):
        scale = 1.0 / math.sqrt(band[a, 0]) if band[a, 0] > 0.0 else math.nan
        total -= math.log(scale)
        z[a] *= scale
        for d in range(1, widths[a]):
            share = -band[a, d] * scale
            z[a + d] += share * z[a]
            for col in range(0, widths[a] - d, LANES):
                old = load(band, a + d, col)
                store(band, a + d, col, axpy(share * scale, load(band, a, d + col), old))
        for col in range(0, widths[a], LANES):
            store(band, a, col, axpy(scale, load(band, a, col), zeros()))
    return total


@kernel
def _invert(band: Array, widths: Array, inverse: Array) -> None:
    """Set the band of (U'U)^-1, from the last row up. Its diagonal is in the middle column."""
    keep_loops_plain()
    middle = band.shape[1]
    for a in range(len(widths) - 1, -1, -1):
        scale = 1.0 / band[a, 0]
        for col in range(1, widths[a], LANES):
            total = zeros()
            for d in range(1, widths[a]):
                total = axpy(-scale * band[a, d], load(inverse, a + d, middle + col - d), total)
            store(inverse, a, middle + col, total)
        own = scale
        for d in range(1, widths[a]):
            own -= band[a, d] * inverse[a, middle + d]
            inverse[a + d, middle - d] = inverse[a, middle + d]
        inverse[a, middle] = scale * own


@kernel
def _eliminate(
    columns: Array,
    errors: Array,
    missing: Array,
    fill: Array,
    columns_bar: Array,
    work: Arrays,
) -> float:
    """One series of ``eliminate``."""
    keep_loops_plain()
    places, starts, band, solution, inverse = work
    p, (steps, m), middle = len(columns) - 1, errors.shape, band.shape[1]
    count = _locate(missing, p, places[0], places[1], starts)
    cells, widths, z = places[0][:count], places[1][:count], solution[:count]
    set_diagonal(band[:count], 0.0)
    for a in range(count):
        z[a] = 0.0
    for t in range(steps):
        column, shift = columns[min(t, p)], (p - t) * m
        for a in range(starts[max(t - p, 0)], starts[t + 1]):
            z[a] -= dot_rows(column, cells[a] + shift, errors, t)
            for b in range(a, starts[t + 1]):
                band[a, b - a] += dot_rows(column, cells[a] + shift, column, cells[b] + shift)
    total = 0.5 * count * math.log(2.0 * math.pi) - _factor(band, widths, z)
    for a in range(count - 1, -1, -1):
        t, i = divmod(cells[a], m)
        rest = z[a] + fill[t, i]
        for d in range(1, widths[a]):
            rest -= band[a, d] * z[a + d]
        fill[t, i] = z[a] = rest / band[a, 0]
    if len(columns_bar):
        _invert(band, widths, inverse)
    for t in range(steps):
        column, shift, first = columns[min(t, p)], (p - t) * m, starts[max(t - p, 0)]
        for col in range(0, m, LANES):
            error = load(errors, t, col)
            for a in range(first, starts[t + 1]):
                error = axpy(z[a], load(column, cells[a] + shift, col), error)
            store(errors, t, col, error)
            total -= 0.5 * add_lanes(axpy(error, error, zeros()))
            for a in range(first, starts[t + 1] if len(columns_bar) else 0):
                bars = columns_bar[min(t, p)]
                bar = axpy(-z[a], error, load(bars, cells[a] + shift, col))
                for b in range(first, starts[t + 1]):
                    bar = axpy(
                        -inverse[a, middle + b - a], load(column, cells[b] + shift, col), bar
                    )
                store(bars, cells[a] + shift, col, bar)
    return total


@entry
def eliminate(
    columns: Array,
    errors: Array,
    missing: Array,
    fill: Array,
    out: Array,
    columns_bar: Array,
    work: Arrays,
) -> None:
    """Set ``out``, and replace the standard normal ``fill`` by a draw where cells are missing.

    ``errors`` become those of the filled series. With a ``fill`` of zeros they are minus their own
    adjoint, and each series' gradient is added to its ``columns_bar``, unless that has no rows.
    """
    for n in range(len(out)):
        own, mask = pick(columns, n, len(out)), pick(missing, n, len(out))
        out[n] = _eliminate(own, errors[n], mask, fill[n], columns_bar[n], work)
