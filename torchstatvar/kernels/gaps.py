"""Integrating out the missing cells of a VAR. Mirrors ``process._gaps.eliminate``.

Cells more than p rows apart share no regression, so their precision matrix is banded. Row a of
``band`` holds its entries from the diagonal on: first of the precision, then of its upper Cholesky
factor, and last of its inverse, of which the gradient needs only the band.
"""

import math

import numpy as np

from ._jit import entry, kernel
from ._linalg import Array


def allocate(missing: Array, lags: int) -> tuple[Array, ...]:
    """Working space for ``eliminate``, given its ``(series, time, m)`` mask."""
    before = missing.sum(-1).cumsum(-1)
    count = int(before[:, -1].max())
    before[:, lags + 1 :] -= before[:, : -lags - 1].copy()
    width = int(before.max())
    cells, starts = np.empty((2, count), np.intp), np.empty(missing.shape[1] + 1, np.intp)
    return cells, starts, np.empty((count, width)), np.empty(count), np.empty(width)


@kernel
def _dot(x: Array, y: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@kernel
def _axpy(out: Array, alpha: float, x: Array) -> None:
    for i in range(len(x)):
        out[i] += alpha * x[i]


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
            _axpy(band[a + d], -row[d], row[d:])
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
            product[d] += _dot(row[d:], band[a + d])
            _axpy(product[d + 1 :], row[d], band[a + d][1 : len(row) - d])
        scale = 1.0 / row[0]
        row[0] = scale * scale * (1.0 + _dot(row[1:], product[1:]))
        for d in range(1, len(row)):
            row[d] = -scale * product[d]


@entry
def eliminate(
    columns: Array,
    errors: Array,
    missing: Array,
    fill: Array,
    out: Array,
    columns_bar: Array,
    work: tuple[Array, ...],
) -> None:
    """Set ``out``, and replace the standard normal ``fill`` by a draw where cells are missing.

    ``errors`` become those of the filled series. With a ``fill`` of zeros they are minus their own
    adjoint, and each series' gradient is added to its ``columns_bar``, unless that is empty.
    """
    places, starts, band, solution, product = work
    p, (steps, m) = columns.shape[1] - 1, errors.shape[1:]
    for n in range(len(out)):
        count = _locate(missing[n], p, places[0], places[1], starts)
        cells, widths, z = places[0][:count], places[1][:count], solution[:count]
        for a in range(count):
            z[a] = 0.0
            for d in range(widths[a]):
                band[a, d] = 0.0
        for t in range(steps):
            column, shift = columns[n, min(t, p)], (p - t) * m
            for a in range(starts[max(t - p, 0)], starts[t + 1]):
                z[a] -= _dot(column[cells[a] + shift], errors[n, t])
                for b in range(a, starts[t + 1]):
                    band[a, b - a] += _dot(column[cells[a] + shift], column[cells[b] + shift])
        out[n] = 0.5 * count * math.log(2.0 * math.pi) - _factor(band, widths, z)
        for a in range(count - 1, -1, -1):
            t, i = divmod(cells[a], m)
            z[a] = (z[a] + fill[n, t, i] - _dot(band[a][1 : widths[a]], z[a + 1 :])) / band[a, 0]
            fill[n, t, i] = z[a]
        if len(columns_bar):
            _invert(band, widths, product)
        for t in range(steps):
            column, shift, error = columns[n, min(t, p)], (p - t) * m, errors[n, t]
            for a in range(starts[max(t - p, 0)], starts[t + 1]):
                _axpy(error, z[a], column[cells[a] + shift])
            out[n] -= 0.5 * _dot(error, error)
            if len(columns_bar):
                for a in range(starts[max(t - p, 0)], starts[t + 1]):
                    bar = columns_bar[n, min(t, p), cells[a] + shift]
                    _axpy(bar, -z[a], error)
                    for b in range(starts[max(t - p, 0)], starts[t + 1]):
                        _axpy(bar, -band[min(a, b), abs(a - b)], column[cells[b] + shift])
