"""Integrating out the missing cells of a VAR. Mirrors ``process._gaps._eliminate``.

Cells more than p rows apart share no regression, so their precision matrix is banded. Row a of
``band`` holds its entries from the diagonal on: first of the precision, then of its upper Cholesky
factor, and last of its inverse, of which the gradient needs only the band.
"""

import math

import numpy as np

from ._jit import entry, kernel
from ._linalg import Array, Arrays, add_scaled, dot, pick


def allocate(missing: Array, lags: int) -> Arrays:
    """Working space for ``eliminate``, given its ``(series, time, m)`` mask."""
    before = missing.sum(-1).cumsum(-1)
    count = int(before[:, -1].max())
    before[:, lags + 1 :] -= before[:, : -lags - 1].copy()
    width = int(before.max())
    cells, starts = np.empty((2, count), np.intp), np.empty(missing.shape[1] + 1, np.intp)
    return cells, starts, np.empty((count, width)), np.empty(count), np.empty(width)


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
    total = 0.0
    for a in range(len(z)):
        row = band[a][: widths[a]]
        scale = 1.0 / math.sqrt(row[0]) if row[0] > 0.0 else math.nan
        total -= math.log(scale)
        z[a] *= scale
        for d in range(len(row)):
            row[d] *= scale
        for d in range(1, len(row)):
            add_scaled(band[a + d], -row[d], row[d:])
            z[a + d] -= row[d] * z[a]
    return total


@kernel
def _invert(band: Array, widths: Array, product: Array) -> None:
    """Replace U by the band of (U'U)^-1, from the last row up."""
    for a in range(len(widths) - 1, -1, -1):
        row = band[a][: widths[a]]
        for d in range(len(row)):
            product[d] = 0.0
        for d in range(1, len(row)):
            product[d] += dot(row[d:], band[a + d])
            add_scaled(product[d + 1 :], row[d], band[a + d][1 : len(row) - d])
        scale = 1.0 / row[0]
        row[0] = scale * scale * (1.0 + dot(row[1:], product[1:]))
        for d in range(1, len(row)):
            row[d] = -scale * product[d]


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
    places, starts, band, solution, product = work
    p, (steps, m) = len(columns) - 1, errors.shape
    count = _locate(missing, p, places[0], places[1], starts)
    cells, widths, z = places[0][:count], places[1][:count], solution[:count]
    for a in range(count):
        z[a] = 0.0
        for d in range(widths[a]):
            band[a, d] = 0.0
    for t in range(steps):
        column, shift = columns[min(t, p)], (p - t) * m
        for a in range(starts[max(t - p, 0)], starts[t + 1]):
            z[a] -= dot(column[cells[a] + shift], errors[t])
            for b in range(a, starts[t + 1]):
                band[a, b - a] += dot(column[cells[a] + shift], column[cells[b] + shift])
    total = 0.5 * count * math.log(2.0 * math.pi) - _factor(band, widths, z)
    for a in range(count - 1, -1, -1):
        t, i = divmod(cells[a], m)
        z[a] = (z[a] + fill[t, i] - dot(band[a][1 : widths[a]], z[a + 1 :])) / band[a, 0]
        fill[t, i] = z[a]
    if len(columns_bar):
        _invert(band, widths, product)
    for t in range(steps):
        column, shift, error = columns[min(t, p)], (p - t) * m, errors[t]
        for a in range(starts[max(t - p, 0)], starts[t + 1]):
            add_scaled(error, z[a], column[cells[a] + shift])
        total -= 0.5 * dot(error, error)
        if len(columns_bar):
            for a in range(starts[max(t - p, 0)], starts[t + 1]):
                bar = columns_bar[min(t, p), cells[a] + shift]
                add_scaled(bar, -z[a], error)
                for b in range(starts[max(t - p, 0)], starts[t + 1]):
                    add_scaled(bar, -band[min(a, b), abs(a - b)], column[cells[b] + shift])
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
