"""Integrating out the missing cells of a VAR. Mirrors ``process._gaps.eliminate``.

Cells more than p rows apart share no regression, so their precision matrix is banded. Row a of
``band`` holds its entries from the diagonal on: first of the precision, then of its upper Cholesky
factor, and last of its inverse, of which the gradient needs only the band.
"""

import math

import numpy as np

from ._jit import entry, kernel
from ._linalg import Array, invert_lower, mul, mul_add, mul_t_add, set_diagonal


def allocate(missing: Array, lags: int) -> tuple[Array, ...]:
    """Working space for ``eliminate``, given its ``(series, time, m)`` mask."""
    before = missing.sum(-1).cumsum(-1)
    count = int(before[:, -1].max())
    before[:, lags + 1 :] -= before[:, : -lags - 1].copy()
    width = int(before.max())
    cells, starts = np.empty((2, count), np.intp), np.empty(missing.shape[1] + 1, np.intp)
    return cells, starts, np.empty((count, width)), np.empty(count), np.empty(width)


def allocate_space(rows: int, lags: int, m: int) -> tuple[Array, ...]:
    """Further working space, for ``touched_rows``."""
    columns = np.zeros((2, lags + 1, (lags + 1) * m, m))
    return *columns, *np.empty((2, rows, m)), np.empty((lags + 2, m, m))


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


@kernel
def _transpose(out: Array, x: Array) -> None:
    for i in range(len(x)):
        for j in range(len(x)):
            out[i, j] = x[j, i]


@kernel
def _eliminate(
    columns: Array,
    errors: Array,
    missing: Array,
    fill: Array,
    learn: bool,
    columns_bar: Array,
    work: tuple[Array, ...],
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
            z[a] -= _dot(column[cells[a] + shift], errors[t])
            for b in range(a, starts[t + 1]):
                band[a, b - a] += _dot(column[cells[a] + shift], column[cells[b] + shift])
    total = 0.5 * count * math.log(2.0 * math.pi) - _factor(band, widths, z)
    for a in range(count - 1, -1, -1):
        t, i = divmod(cells[a], m)
        z[a] = (z[a] + fill[t, i] - _dot(band[a][1 : widths[a]], z[a + 1 :])) / band[a, 0]
        fill[t, i] = z[a]
    if learn:
        _invert(band, widths, product)
    for t in range(steps):
        column, shift, error = columns[min(t, p)], (p - t) * m, errors[t]
        for a in range(starts[max(t - p, 0)], starts[t + 1]):
            _axpy(error, z[a], column[cells[a] + shift])
        total -= 0.5 * _dot(error, error)
        if learn:
            for a in range(starts[max(t - p, 0)], starts[t + 1]):
                bar = columns_bar[min(t, p), cells[a] + shift]
                _axpy(bar, -z[a], error)
                for b in range(starts[max(t - p, 0)], starts[t + 1]):
                    _axpy(bar, -band[min(a, b), abs(a - b)], column[cells[b] + shift])
    return total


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
    learn = len(columns_bar) > 0
    for n in range(len(out)):
        bar = columns_bar[n] if learn else columns[n]
        out[n] = _eliminate(columns[n], errors[n], missing[n], fill[n], learn, bar, work)


@entry
def touched_rows(
    coefs: Array,
    scales: Array,
    windows: Array,
    missing: Array,
    coefs_bar: Array,
    scales_bar: Array,
    windows_bar: Array,
    space: tuple[Array, ...],
    work: tuple[Array, ...],
) -> float:
    """The log integral for one model's ``(rows, (p + 1) m)`` windows. Mirrors ``CompressedGaps``.

    There are at least p rows. The gradient is added to the adjoints; to ``windows_bar`` only if
    that has rows.
    """
    columns, columns_bar, errors, fill, scratch = space
    p, (steps, m) = len(scales) - 1, missing.shape
    t, whiteners = scratch[0], scratch[1:]
    for s in range(p + 1):
        invert_lower(whiteners[s], scales[s])
        for lag in range(s + 1):
            if lag:
                set_diagonal(t, 0.0)
                mul_add(t, whiteners[s], coefs[s, lag - 1], -1.0)
            _transpose(columns[s][(p - lag) * m :], t if lag else whiteners[s])
        last = steps if s == p else s + 1
        mul(errors[s:last], windows[s:last], columns[s])
        set_diagonal(columns_bar[s], 0.0)
    set_diagonal(fill, 0.0)
    total = _eliminate(columns, errors, missing, fill, np.bool_(True), columns_bar, work)
    for s in range(p + 1):
        last, bar = steps if s == p else s + 1, columns_bar[s]
        mul_add(bar, windows[s:last].T, errors[s:last], -1.0)
        if len(windows_bar):
            mul_t_add(windows_bar[s:last], errors[s:last], columns[s], -1.0)
        for lag in range(1, s + 1):
            block = bar[(p - lag) * m : (p - lag + 1) * m]
            mul_t_add(coefs_bar[s, lag - 1], whiteners[s].T, block, -1.0)
        mul(t, bar.T, columns[s])
        mul_add(scales_bar[s], whiteners[s].T, t, -1.0)
        for i in range(m):
            for j in range(i + 1, m):
                scales_bar[s, i, j] = 0.0
    return total
