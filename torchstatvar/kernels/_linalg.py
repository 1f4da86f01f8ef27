"""Dense linear algebra for matrices of up to ``MAX_DIM`` columns.

At these sizes a call to BLAS or LAPACK costs more than its arithmetic.
"""

import math

import numpy as np

from ._jit import kernel
from ._simd import (
    LANES,
    WIDE,
    axpy,
    load,
    load_column,
    load_wide,
    stack_matrix,
    store,
    wide_zeros,
    zeros,
)

Array = np.ndarray
MAX_DIM = 128
_PANEL = MAX_DIM * WIDE


@kernel
def _panel(out: Array, col: int, a: Array, b: Array, b_col: int, alpha: float, add: bool) -> None:
    """One strip of ``WIDE`` columns of a product, four rows at a time in registers."""
    last = out.shape[0] - 1
    for i0 in range(0, last + 1, 4):
        # Past the end, the last row is computed again and stored again.
        i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
        c0 = c1 = c2 = c3 = old0 = old1 = old2 = old3 = wide_zeros()
        for k in range(a.shape[1]):
            row = load_wide(b, k, b_col)
            c0 = axpy(a[np.uintp(i0), k], row, c0)
            c1 = axpy(a[np.uintp(i1), k], row, c1)
            c2 = axpy(a[np.uintp(i2), k], row, c2)
            c3 = axpy(a[np.uintp(i3), k], row, c3)
        if add:
            old0, old1 = load_wide(out, i0, col), load_wide(out, i1, col)
            old2, old3 = load_wide(out, i2, col), load_wide(out, i3, col)
        store(out, i0, col, axpy(alpha, c0, old0))
        store(out, i1, col, axpy(alpha, c1, old1))
        store(out, i2, col, axpy(alpha, c2, old2))
        store(out, i3, col, axpy(alpha, c3, old3))


@kernel
def mul_add(out: Array, a: Array, b: Array, alpha: float) -> None:
    """``out += alpha * a @ b``, where ``a`` may be a transposed view."""
    for col in range(0, out.shape[1], WIDE):
        _panel(out, col, a, b, col, alpha, np.bool_(True))


@kernel
def mul(out: Array, a: Array, b: Array) -> None:
    """``out = a @ b``, where ``a`` may be a transposed view."""
    for col in range(0, out.shape[1], WIDE):
        _panel(out, col, a, b, col, 1.0, np.bool_(False))


@kernel
def _product_t(out: Array, a: Array, b: Array, alpha: float, add: bool) -> None:
    width = WIDE if out.shape[1] > LANES else LANES
    strip = stack_matrix(_PANEL, a.shape[1], width)
    for col in range(0, out.shape[1], WIDE):
        for first in range(col, min(col + WIDE, out.shape[1]), LANES):
            for k in range(a.shape[1]):
                store(strip, k, first - col, load_column(b, first, k))
        _panel(out, col, a, strip, np.intp(0), alpha, add)


@kernel
def mul_t(out: Array, a: Array, b: Array) -> None:
    """``out = a @ b.T``."""
    _product_t(out, a, b, 1.0, np.bool_(False))


@kernel
def mul_t_add(out: Array, a: Array, b: Array, alpha: float) -> None:
    """``out += alpha * a @ b.T``."""
    _product_t(out, a, b, alpha, np.bool_(True))


@kernel
def copy(out: Array, x: Array) -> None:
    """``out = x``."""
    for i in range(out.shape[0]):
        for col in range(0, out.shape[1], LANES):
            store(out, i, col, load(x, i, col))


@kernel
def add(out: Array, x: Array) -> None:
    """``out += x``, of one shape. Row by row, each load would wait for the last masked store."""
    for i in range(out.size):
        out.flat[i] += x.flat[i]


@kernel
def set_diagonal(out: Array, value: float) -> None:
    """``out = value * I``; a value of zero clears a matrix of any shape."""
    for i in range(out.shape[0]):
        for col in range(0, out.shape[1], LANES):
            store(out, i, col, zeros())
    for i in range(min(out.shape[0], out.shape[1])):
        out[i, i] = value


@kernel
def symmetrize(x: Array) -> None:
    """``x = (x + x.T) / 2``."""
    for i in range(x.shape[0]):
        for j in range(i):
            x[i, j] = x[j, i] = 0.5 * (x[i, j] + x[j, i])


@kernel
def cholesky(out: Array, x: Array) -> None:
    """The lower Cholesky factor of ``x``, with NaN from the first pivot that is not positive."""
    m = x.shape[0]
    for j in range(m):
        # Row j of the upper factor, which has contiguous updates; transposed at the end.
        for col in range(j - j % LANES, m, LANES):
            rest = load(x, j, col)
            for k in range(j):
                rest = axpy(-out[k, j], load(out, k, col), rest)
            store(out, j, col, rest)
        scale = 1.0 / math.sqrt(out[j, j]) if out[j, j] > 0.0 else math.nan
        for col in range(j - j % LANES, m, LANES):
            store(out, j, col, axpy(scale, load(out, j, col), zeros()))
    for i in range(m):
        for j in range(i):
            out[i, j], out[j, i] = out[j, i], 0.0


@kernel
def invert_lower(out: Array, lower: Array) -> None:
    """The inverse of a lower triangular matrix."""
    set_diagonal(out, 1.0)
    for i in range(out.shape[0]):
        scale = 1.0 / lower[i, i]
        for col in range(0, i + 1, LANES):
            rest = load(out, i, col)
            for k in range(col, i):
                rest = axpy(-lower[i, k], load(out, k, col), rest)
            store(out, i, col, axpy(scale, rest, zeros()))
