"""Products and triangular solves of large matrices, a panel of columns at a time.

The arrays have any strides, and are all float32 or all float64. ``panel`` comes from ``scratch``.
"""

import threading
from typing import Any

import numpy as np

from ._jit import kernel, strided_entry
from ._linalg import Array
from ._simd import aligned
from ._strips import STRIP_BYTES, axpy, get, load, prefetch, put, scale, store, zeros

_ROWS = 8  # of a tile, whose strips are all in registers
_CACHED = 2**19  # bytes of a matrix that the second cache holds beside another


class _Kept(threading.local):
    memory = np.empty(0, np.uint8)


_KEPT = _Kept()


def scratch(b: Array) -> Array:
    """A panel for the right-hand matrix ``b``, in memory that this thread keeps."""
    rows, width = b.shape[-2], STRIP_BYTES // b.itemsize
    if len(_KEPT.memory) < rows * STRIP_BYTES:
        _KEPT.memory = aligned((rows * STRIP_BYTES,), np.uint8)
    return np.ndarray((rows, width), b.dtype, _KEPT.memory)


@kernel
def _fetch(x: Array) -> None:
    """Memory comes sooner in its own order than in that of the tiles."""
    if x.size * x.itemsize <= _CACHED:
        rows = x if x.strides[1] == x.itemsize else x.T
        for i in range(len(rows)):
            for j in range(0, rows.shape[1], STRIP_BYTES // x.itemsize):
                prefetch(rows, i, j)


@kernel
def _pack(panel: Array, x: Array, col: int) -> None:
    if x.strides[1] == x.itemsize:
        for k in range(len(x)):
            put(panel, k, load(x, k, col))
        return
    columns = x[:, col : col + panel.shape[1]]
    for k in range(len(x)):
        if columns.shape[1] < panel.shape[1]:
            put(panel, k, zeros(panel))
        row = panel[k]
        for j in range(columns.shape[1]):
            row[j] = columns[k, j]


@kernel
def _tile(a: Array, panel: Array, depth: int) -> Any:
    """The first rows of ``a[:, :depth] @ panel[:depth]``. Past the end, the last row repeats."""
    last = len(a) - 1
    a0, a1, a2, a3 = a[0], a[min(1, last)], a[min(2, last)], a[min(3, last)]
    a4, a5, a6, a7 = a[min(4, last)], a[min(5, last)], a[min(6, last)], a[min(7, last)]
    c0 = c1 = c2 = c3 = c4 = c5 = c6 = c7 = zeros(panel)
    for k in range(depth):
        b, at = get(panel, k), np.uintp(k)
        c0, c1, c2 = axpy(a0[at], b, c0), axpy(a1[at], b, c1), axpy(a2[at], b, c2)
        c3, c4, c5 = axpy(a3[at], b, c3), axpy(a4[at], b, c4), axpy(a5[at], b, c5)
        c6, c7 = axpy(a6[at], b, c6), axpy(a7[at], b, c7)
    return c0, c1, c2, c3, c4, c5, c6, c7


@strided_entry
def multiply(
    out: Array, a: Array, b: Array, alpha: float, add: bool, symmetric: bool, panel: Array
) -> None:
    """``out.baddbmm_(a, b, beta=add, alpha=alpha)``, where the rows of ``out`` are contiguous.

    Of a square result that is said to be ``symmetric``, only the lower triangle is computed.
    """
    for n in range(len(out)):
        _fetch(a[n])
        _fetch(b[n])
        for col in range(0, out.shape[2], panel.shape[1]):
            _pack(panel, b[n], col)
            for top in range(col if symmetric else 0, out.shape[1], _ROWS):
                rows = out[n, top:]
                for i in range(_ROWS):
                    prefetch(rows, i, col)
                tile = _tile(a[n, top:], panel, b.shape[1])
                for i in range(min(_ROWS, len(rows))):
                    old = load(rows, i, col) if add else zeros(panel)
                    store(rows, i, col, axpy(alpha, tile[i], old))
        if symmetric:
            for i in range(out.shape[1]):
                row, column = out[n, i, i:], out[n, i:, i]
                for j in range(len(row)):
                    row[j] = column[j]


@strided_entry
def solve_lower(out: Array, lower: Array, b: Array, unit: bool, panel: Array) -> None:
    """``torch.linalg.solve_triangular`` of one matrix, where the rows of ``out`` are contiguous."""
    for col in range(0, out.shape[1], panel.shape[1]):
        _pack(panel, b, col)
        for top in range(0, len(out), _ROWS):
            tile = _tile(lower[top:], panel, top)
            for i in range(top, min(top + _ROWS, len(out))):
                rest = axpy(-1.0, tile[i - top], get(panel, i))
                for k in range(top, i):
                    rest = axpy(-lower[i, k], get(panel, k), rest)
                rest = rest if unit else scale(1.0 / lower[i, i], rest)
                put(panel, i, rest)
                store(out, i, col, rest)
