"""Products with a strictly upper triangular matrix of small integers, in float32.

A large matrix is limited by the memory that it reads, so its entries take a byte or two. Columns
are packed four at a time, each padded with zeros to the ``_length`` of its group.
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


@entry
def times(packed: Array, x: Array, out: Array) -> None:
    """``out = matrix @ x``. It reads backwards, to meet what the other product left cached."""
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


@entry
def transposed_times(packed: Array, x: Array, out: Array) -> None:
    """``out = matrix.T @ x``."""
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
