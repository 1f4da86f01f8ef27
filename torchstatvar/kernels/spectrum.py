"""The eigenvectors of a large symmetric matrix, by the method of ``_roots.py`` on panels.

LAPACK's divide and conquer takes fewer operations, but up to some hundreds of rows most of its
time is in scalar code. Here every loop over a matrix runs on whole strips.
"""

import math

import numpy as np

from ._jit import entry, kernel
from ._linalg import Array
from ._roots import _BETA, _COS, _DIAGONAL, _EPS, _OFF, _SIN, _sweep
from ._simd import aligned
from ._strips import STRIP_BYTES, axpy, get, load, put, scale, store, zeros

WIDTH = STRIP_BYTES // 8
_SWEEPS = 16  # that are applied together, while a panel is in the first cache
_MAX_SWEEPS = 30  # for each eigenvalue, on average, as in LAPACK


def scratch(m: int) -> tuple[Array, ...]:
    """The last arguments of ``eigh``, for ``m`` rows."""
    count = -(-m // WIDTH)
    panels = aligned((count, m, WIDTH))
    mirrors, pushes = np.empty((m + 1, count * WIDTH)), np.empty((2, count * WIDTH))
    turns, spans = np.empty((_SWEEPS, m, 2)), np.empty((_SWEEPS, 2), np.intp)
    return panels, mirrors, pushes, np.empty((4, m)), turns, spans


@kernel
def _reflect(v: Array, i: int, rows: Array) -> None:
    """Turn row i into the v of ``I - beta v v'``, which clears all but its last two entries."""
    rows[_DIAGONAL, i] = v[i]
    pivot, tail = v[i - 1] if i else 0.0, 0.0
    for j in range(i - 1):
        tail += v[j] * v[j]
    off, rows[_BETA, i] = pivot, 0.0
    if tail >= 1e-280:  # the entries are scaled to sum to one, so below that nothing is left
        off = -math.copysign(math.sqrt(tail + pivot * pivot), pivot)
        v[i - 1], rows[_BETA, i] = pivot - off, 1.0 / (off * (off - pivot))
    rows[_OFF, i - 1] = off  # that of row 0 is the zero at the other end
    for j in range(np.uintp(i), np.uintp(len(v))):
        v[j] = 0.0


@kernel
def _tridiagonalize(panels: Array, mirrors: Array, pushes: Array, rows: Array) -> None:
    """Householder's reduction. One pass subtracts ``v w' + w v'``, and multiplies by the next v."""
    m = panels.shape[1]
    for j in range(mirrors.shape[1]):
        mirrors[m, j] = pushes[0, j] = pushes[1, j] = 0.0
    w, product = pushes[0], pushes[1]
    for i in range(m - 1, -1, -1):
        v, after = mirrors[i + 1], mirrors[i]
        for p in range(i // WIDTH + 1):
            row = axpy(-v[i], load(pushes, 0, p * WIDTH), get(panels[p], i))
            store(mirrors, i, p * WIDTH, axpy(-w[i], load(mirrors, i + 1, p * WIDTH), row))
        _reflect(after, i, rows)
        for col in range(0, i, WIDTH):
            panel, total = panels[col // WIDTH], zeros(panels)
            v_strip, w_strip = load(mirrors, i + 1, col), load(pushes, 0, col)
            for k in range(i):
                row = axpy(-w[k], v_strip, axpy(-v[k], w_strip, get(panel, k)))
                put(panel, k, row)
                total = axpy(after[k], row, total)
            store(pushes, 1, col, scale(rows[_BETA, i], total))
        overlap = 0.0
        for j in range(i):
            overlap += after[j] * product[j]
        overlap *= 0.5 * rows[_BETA, i]
        for j in range(i):
            w[j] = product[j] - overlap * after[j]


@kernel
def _accumulate(panel: Array, col: int, mirrors: Array, rows: Array) -> None:
    """The identity's columns from ``col``, reflected in turn by each of ``mirrors``."""
    m = len(panel)
    for k in range(m):
        put(panel, k, zeros(panel))
    for k in range(col, min(col + WIDTH, m)):
        panel[k, k - col] = 1.0
    total = load(mirrors, m - 1, col)
    for i in range(m - 1, 1, -1):
        v, after = mirrors[i], mirrors[i - 1]
        push, total = scale(-rows[_BETA, i], total), zeros(panel)
        for k in range(i):
            row = axpy(v[k], push, get(panel, k))
            put(panel, k, row)
            total = axpy(after[k], row, total)


@kernel
def _rotate(panels: Array, turns: Array, spans: Array, count: int) -> None:
    for p in range(len(panels)):
        panel = panels[p]
        for sweep in range(count):
            top, end = spans[sweep, 0], spans[sweep, 1]
            lower, turn = get(panel, end), turns[sweep]
            for step in range(end - top):
                i = end - 1 - step
                sin, cos, upper = turn[np.uintp(i), 0], turn[np.uintp(i), 1], get(panel, i)
                put(panel, i + 1, axpy(cos, lower, scale(sin, upper)))
                lower = axpy(-sin, lower, scale(cos, upper))
            put(panel, top, lower)


@kernel
def _diagonalize(rows: Array, panels: Array, turns: Array, spans: Array) -> bool:
    """QL sweeps, whose rotations are applied to ``panels``; and whether they converged."""
    d, e, m = rows[_DIAGONAL], rows[_OFF], rows.shape[1]
    top = done = 0
    while top < m - 1 and done < _MAX_SWEEPS * m:
        end = top
        while end < m - 1 and abs(e[end]) > _EPS * (abs(d[end]) + abs(d[end + 1])) + 1e-40:
            end += 1
        if end == top:
            top += 1
            continue
        _sweep(rows, top, end)
        at = done % _SWEEPS
        spans[at, 0], spans[at, 1] = top, end
        for i in range(np.uintp(top), np.uintp(end)):
            turns[at, i, 0], turns[at, i, 1] = rows[_SIN, i], rows[_COS, i]
        done += 1
        if at == _SWEEPS - 1:
            _rotate(panels, turns, spans, _SWEEPS)
    _rotate(panels, turns, spans, done % _SWEEPS)
    return top == m - 1


@entry
def eigh(
    x: Array,
    values: Array,
    vectors: Array,
    panels: Array,
    mirrors: Array,
    pushes: Array,
    rows: Array,
    turns: Array,
    spans: Array,
) -> None:
    """``torch.linalg.eigh`` of ``(n, m, m)``, in no order, and with the vectors as rows.

    It reads both triangles. The values are NaN for a matrix that is zero or not finite.
    """
    m = x.shape[1]
    for n in range(len(x)):
        size = 0.0
        for i in range(m):
            for j in range(m):
                size += abs(x[n, i, j])
        for p in range(len(panels)):
            for i in range(m):
                put(panels[p], i, scale(1.0 / size, load(x[n], i, p * WIDTH)))
        _tridiagonalize(panels, mirrors, pushes, rows)
        for p in range(len(panels)):
            _accumulate(panels[p], p * WIDTH, mirrors, rows)
        if not _diagonalize(rows, panels, turns, spans):
            size = math.nan
        for i in range(m):
            values[n, i] = rows[_DIAGONAL, i] * size
            for p in range(len(panels)):
                store(vectors[n], i, p * WIDTH, get(panels[p], i))
