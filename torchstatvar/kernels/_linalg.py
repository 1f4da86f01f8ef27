"""Linear algebra at sizes where a call to BLAS or LAPACK costs more than its arithmetic.

A result's shape says how much is computed, so an operand may be larger than needed.
"""

import math
from typing import Any

import numpy as np

from ._jit import inlined, kernel, merged
from ._simd import (
    LANES,
    WIDE,
    axpy,
    keep_loops_plain,
    load,
    load_columns,
    load_like,
    stack_matrix,
    store,
    wide_zeros,
    zeros,
)

Array = np.ndarray
Arrays = tuple[Array, ...]
MAX_DIM = 128  # of what is held on the stack: a root's eigenvalues, and the inner axis of mul_t
_PANEL = MAX_DIM * WIDE


@inlined
def pick(x: Array, i: int, count: int) -> Array:
    """The row of ``x`` for element i of a batch of ``count``, whose neighbours may share one."""
    return x[i * len(x) // count]


@kernel
def dot(x: Array, y: Array) -> float:
    """The inner product over the length of ``x``."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@kernel
def add_scaled(out: Array, alpha: float, x: Array) -> None:
    """``out += alpha * x`` for vectors, as far as the shorter goes."""
    for i in range(min(len(out), len(x))):
        out[i] += alpha * x[i]


@kernel
def _tiles(
    out: Array,
    col: int,
    add: bool,
    alpha: float,
    a: Array,
    pattern: Any,
    b: Array,
    b_col: int,
    zero: Any,
) -> None:
    """A ``panel`` as wide as the vector ``zero``, four rows at a time in registers."""
    keep_loops_plain()
    last, inner = len(out) - 1, min(a.shape[1], len(b))
    for i0 in range(0, last + 1, 4):
        # Past the end, the last row is computed again and stored again.
        i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
        c0 = c1 = c2 = c3 = old0 = old1 = old2 = old3 = zero
        for step in range(inner if pattern is None else pattern[i0 >> 2, 0]):
            k = np.uintp(step if pattern is None else pattern[i0 >> 2, step + 1])
            row = load_like(b, k, b_col, zero)
            c0 = axpy(a[np.uintp(i0), k], row, c0)
            c1 = axpy(a[np.uintp(i1), k], row, c1)
            c2 = axpy(a[np.uintp(i2), k], row, c2)
            c3 = axpy(a[np.uintp(i3), k], row, c3)
        if add:
            old0, old1 = load_like(out, i0, col, zero), load_like(out, i1, col, zero)
            old2, old3 = load_like(out, i2, col, zero), load_like(out, i3, col, zero)
        store(out, i0, col, axpy(alpha, c0, old0))
        store(out, i1, col, axpy(alpha, c1, old1))
        store(out, i2, col, axpy(alpha, c2, old2))
        store(out, i3, col, axpy(alpha, c3, old3))


@merged
def panel(
    out: Array, col: int, add: bool, alpha: float, a: Array, pattern: Any, b: Array, b_col: int
) -> None:
    """Set one strip of ``WIDE`` columns of ``alpha * a @ b``, or ``add`` it.

    Unless the ``pattern`` of ``a`` is None, each four rows read only the columns that it lists.
    """
    if out.shape[1] - col > LANES:
        _tiles(out, col, add, alpha, a, pattern, b, b_col, wide_zeros())
    else:
        _tiles(out, col, add, alpha, a, pattern, b, b_col, zeros())


@kernel
def mul_add(out: Array, a: Array, b: Array, alpha: float, pattern: Any = None) -> None:
    """``out += alpha * a @ b``, where ``a`` may be a transposed view."""
    keep_loops_plain()
    for col in range(0, out.shape[1], WIDE):
        panel(out, col, np.bool_(True), alpha, a, pattern, b, col)


@kernel
def mul(out: Array, a: Array, b: Array, pattern: Any = None) -> None:
    """``out = a @ b``, where ``a`` may be a transposed view."""
    keep_loops_plain()
    for col in range(0, out.shape[1], WIDE):
        panel(out, col, np.bool_(False), 1.0, a, pattern, b, col)


@merged
def transpose_square(out: Array, x: Array, row: int, col: int, average: bool) -> None:
    """Transpose the square at ``x[row, col]`` to ``out[col, row]``, or average it with that."""
    columns = load_columns(x, row, col)
    for i in range(LANES):
        if col + i < len(out):
            column = columns[i]
            if average:
                column = axpy(0.5, column, axpy(0.5, load(out, col + i, row), zeros()))
            store(out, col + i, row, column)


@merged
def transpose(out: Array, x: Array) -> None:
    """``out = x.T``."""
    keep_loops_plain()
    for col in range(0, len(out), LANES):
        for row in range(0, min(len(x), out.shape[1]), LANES):
            transpose_square(out, x, row, col, np.bool_(False))


@kernel
def _product_t(out: Array, a: Array, b: Array, alpha: float, add: bool) -> None:
    strip = stack_matrix(_PANEL, a.shape[1], WIDE if out.shape[1] > LANES else LANES)
    for col in range(0, out.shape[1], WIDE):
        transpose(strip, b[col : out.shape[1]])
        panel(out, col, add, alpha, a, None, strip, np.intp(0))


@kernel
def mul_t(out: Array, a: Array, b: Array) -> None:
    """``out = a @ b.T``."""
    _product_t(out, a, b, 1.0, np.bool_(False))


@kernel
def mul_t_add(out: Array, a: Array, b: Array, alpha: float) -> None:
    """``out += alpha * a @ b.T``."""
    _product_t(out, a, b, alpha, np.bool_(True))


@merged
def copy(out: Array, x: Array) -> None:
    """``out = x``."""
    keep_loops_plain()
    for i in range(out.shape[0]):
        for col in range(0, out.shape[1], LANES):
            store(out, i, col, load(x, i, col))


@kernel
def add(out: Array, x: Array) -> None:
    """``out += x``, of one shape. Row by row, each load would wait for the last masked store."""
    for i in range(out.size):
        out.flat[i] += x.flat[i]


@merged
def set_diagonal(out: Array, value: float) -> None:
    """``out = value * I``; a value of zero clears a matrix of any shape."""
    keep_loops_plain()
    for i in range(out.shape[0]):
        for col in range(0, out.shape[1], LANES):
            store(out, i, col, zeros())
    for i in range(min(out.shape[0], out.shape[1])):
        out[i, i] = value


@kernel
def symmetrize(x: Array) -> None:
    """``x = (x + x.T) / 2``."""
    keep_loops_plain()
    for i in range(x.shape[0]):
        for j in range(i):
            x[i, j] = x[j, i] = 0.5 * (x[i, j] + x[j, i])


@kernel
def cholesky(out: Array, x: Array) -> None:
    """The lower Cholesky factor of ``x``, with NaN from the first pivot that is not positive."""
    keep_loops_plain()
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
    keep_loops_plain()
    set_diagonal(out, 1.0)
    for i in range(out.shape[0]):
        scale = 1.0 / lower[i, i]
        for col in range(0, i + 1, LANES):
            rest = load(out, i, col)
            for k in range(col, i):
                rest = axpy(-lower[i, k], load(out, k, col), rest)
            store(out, i, col, axpy(scale, rest, zeros()))
