"""The Kalman filter's own linear algebra: patterns of zeros, vectors, and symmetric matrices."""

import numpy as np

from ._jit import kernel, merged
from ._linalg import Array, mul_add, set_diagonal, symmetrize, transpose, transpose_square
from ._simd import LANES, add_lanes, axpy, keep_loops_plain, load, store, zeros

_TINY = 4  # rows, up to which single entries are moved sooner than a whole square


@kernel
def _find_pattern(pattern: Array, a: Array) -> None:
    """For each four rows of ``a``, list the columns that are not all zero, after their count."""
    for first in range(0, len(a), 4):
        found, count = pattern[first // 4], 0
        for k in range(a.shape[1]):
            total = 0.0
            for i in range(first, min(first + 4, len(a))):
                total += abs(a[i, k])
            if total != 0.0:
                count += 1
                found[count] = k
        found[0] = count


@merged
def add_row(out: Array, i: int, x: Array, a: Array) -> None:
    """``out[i] += x @ a``."""
    keep_loops_plain()
    for col in range(0, min(out.shape[1], a.shape[1]), LANES):
        total = load(out, i, col)
        for k in range(len(a)):
            total = axpy(x[k], load(a, k, col), total)
        store(out, i, col, total)


@merged
def turn(out: Array, x: Array) -> None:
    """``out = x.T``, where ``out`` may have further columns, which already hold numbers."""
    keep_loops_plain()
    if max(len(out), len(x)) > _TINY:
        transpose(out, x)
        return
    for i in range(len(out)):
        for j in range(len(x)):
            out[i, j] = x[j, i]


@kernel
def mirror(x: Array, average: bool) -> None:
    """Make ``x`` symmetric: from its upper squares alone, or as the average of both halves."""
    keep_loops_plain()
    if len(x) <= _TINY:
        symmetrize(x)
        return
    for row in range(0, len(x), LANES):
        for col in range(row, len(x), LANES):
            if average or col == row:
                transpose_square(x, x, col, row, np.bool_(True))
            if col > row:
                transpose_square(x, x, row, col, np.bool_(False))


@kernel
def find_patterns(patterns: Array, x: Array, sums: Array) -> None:
    """Those of a matrix and of its transpose, which hold at all times and for all its blocks."""
    set_diagonal(sums, 0.0)
    for t in range(len(x)):
        for i in range(x.shape[1]):
            row = sums[i % len(sums)]
            for j in range(x.shape[2]):
                row[j] += abs(x[t, i, j])
    _find_pattern(patterns[0], sums[:, : x.shape[2]])
    _find_pattern(patterns[1], sums[:, : x.shape[2]].T)


@merged
def dot_rows(a: Array, i: int, b: Array, j: int) -> float:
    """``a[i] @ b[j]``, over the width of ``a``."""
    keep_loops_plain()
    total = zeros()
    for col in range(0, a.shape[1], LANES):
        total = axpy(load(a, i, col), load(b, j, col), total)
    return add_lanes(total)


@merged
def apply(out: Array, a: Array, pattern: Array, x: Array) -> None:
    """``out += a @ x``, for columns. A call would cost a small matrix more than its products."""
    keep_loops_plain()
    if len(out) > LANES:
        mul_add(out, a, x, 1.0, pattern)
        return
    for i in range(len(out)):
        total = out[i, 0]
        for k in range(len(x)):
            total += a[i, k] * x[k, 0]
        out[i, 0] = total
