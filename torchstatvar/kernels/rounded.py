"""Products with ``diag(scale) @ (diag(diagonal) + integers @ diag(unit))``.

A large matrix is limited by the memory that it reads, so the strictly upper triangular ``integers``
take a byte or two each, and are summed in float32. Their columns are packed four at a time, each
padded with zeros to the ``_length`` of its group. ``vectors`` holds scale, diagonal and unit, and
``work`` is two float32 rows of the padded size, of which the first starts as zeros.
"""

import numpy as np

from ._jit import entry, kernel
from ._linalg import Array

PADDING = 64  # entries: a whole turn of the vectorised loops, which then have no remainder


def pack(columns: Array) -> Array:
    """From a square matrix whose rows are the columns, and whose size ``PADDING`` divides."""
    groups = range(0, len(columns), 4)
    return np.concatenate(
        [columns[j : j + 4, : (j // PADDING + 1) * PADDING] for j in groups], None
    )


@kernel
def _length(j: int) -> int:
    return (j // PADDING + 1) * PADDING


@kernel
def _times(packed: Array, x: Array, out: Array) -> None:
    """``out = integers @ x``. It reads backwards, to meet what the other product left cached."""
    for i in range(len(out)):
        out[i] = 0.0
    at = len(packed)
    for j in range(len(x) - 4, -1, -4):
        n = _length(j)
        at -= 4 * n
        a, b, c, d = packed[at:], packed[at + n :], packed[at + 2 * n :], packed[at + 3 * n :]
        xa, xb, xc, xd = x[j], x[j + 1], x[j + 2], x[j + 3]
        for i in range(n):
            first = xa * np.float32(a[i]) + xb * np.float32(b[i])
            out[i] += first + xc * np.float32(c[i]) + xd * np.float32(d[i])


@kernel
def _transposed_times(packed: Array, x: Array, out: Array) -> None:
    """``out = integers.T @ x``."""
    at = 0
    for j in range(0, len(x), 4):
        n = _length(j)
        a, b, c, d = packed[at:], packed[at + n :], packed[at + 2 * n :], packed[at + 3 * n :]
        at += 4 * n
        sa = sb = sc = sd = np.float32(0.0)
        for i in range(n):
            sa += x[i] * np.float32(a[i])
            sb += x[i] * np.float32(b[i])
            sc += x[i] * np.float32(c[i])
            sd += x[i] * np.float32(d[i])
        out[j], out[j + 1], out[j + 2], out[j + 3] = sa, sb, sc, sd


@entry
def times(packed: Array, vectors: Array, work: Array, u: Array, out: Array) -> None:
    """``out = matrix @ u``."""
    scale, diagonal, unit = vectors[0], vectors[1], vectors[2]
    given, found = work[0], work[1]
    for i in range(len(u)):
        given[i] = unit[i] * u[i]
    _times(packed, given, found)
    for i in range(len(u)):
        out[i] = scale[i] * (diagonal[i] * u[i] + found[i])


@entry
def transposed_times(packed: Array, vectors: Array, work: Array, grad: Array, out: Array) -> None:
    """``out = matrix.T @ grad``."""
    scale, diagonal, unit = vectors[0], vectors[1], vectors[2]
    given, found = work[0], work[1]
    for i in range(len(grad)):
        given[i] = scale[i] * grad[i]
    _transposed_times(packed, given, found)
    for i in range(len(grad)):
        out[i] = diagonal[i] * scale[i] * grad[i] + unit[i] * found[i]
