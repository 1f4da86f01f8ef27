"""A recurrence whose blocks are mapped anew at each step. Mirrors ``process._selective``.

Each lane of a vector is one block, so every array has the blocks as its last axis, and a block's
entries, row after row, as the axis before. Arrays may be float32. The size n of a block comes as
the length of a tuple, which makes it a constant: the loops over a block are then unrolled.
"""

from typing import Any

from ._jit import entry, inlined, merged
from ._linalg import Array
from ._simd import (
    LANES,
    axpy,
    flush,
    load,
    load_whole,
    padded,
    prefetch,
    rsqrt,
    stack_matrix,
    store,
    store_whole,
    zeros,
)

MAX_BLOCK = 16
_AHEAD = 4  # steps by which the adjoint asks for memory, since processors foresee little backwards
_VECTOR, _MATRIX = 2 * MAX_BLOCK * LANES, 2 * MAX_BLOCK**2 * LANES  # capacities on the stack


def allocate(n: int, blocks: int) -> Array:
    """The kernels' ``work``."""
    return padded(n, blocks)


@merged
def _times(x: Any, y: Any) -> Any:
    return axpy(x, y, zeros())


@merged
def _read(out: Array, at: int, rows: int, x: Array, first: int) -> None:
    """Copy the blocks from ``first`` on into ``out[at : at + rows]``. The last pads the lanes."""
    last = x.shape[1] - 1
    if first + LANES <= x.shape[1]:
        for i in range(rows):
            store(out, at + i, 0, load_whole(x, i, first))
    else:
        for i in range(rows):
            for lane in range(LANES):
                out[at + i, lane] = x[i, min(first + lane, last)]


@merged
def _write(out: Array, first: int, x: Array, at: int, rows: int) -> None:
    """The reverse of ``_read``."""
    if first + LANES <= out.shape[1]:
        for i in range(rows):
            store_whole(out, i, first, load(x, at + i, 0))
    else:
        for i in range(rows):
            for lane in range(out.shape[1] - first):
                out[i, first + lane] = x[at + i, lane]


@merged
def _dot(x: Array, i: int, y: Array, j: int, count: int) -> Any:
    total = zeros()
    for k in range(count):
        total = axpy(load(x, i + k, 0), load(y, j + k, 0), total)
    return total


@inlined
def _step(q: Array, a: Array, z: Array, x: Array, n: int, floor: float) -> Any:
    """Set ``q = [phi, root]`` from A and the leak that follows it, and ``x = q @ z``.

    Returns the inverse of the leak, with its floor.
    """
    square = axpy(floor, _dot(a, 0, a, 0, n * n), _dot(a, n * n, a, n * n, 1))
    inverse = rsqrt(square)
    for i in range(n):
        for j in range(n):
            store(q, 2 * n * i + j, 0, load(a, n * i + j, 0))
            store(q, 2 * n * i + n + j, 0, _times(square, inverse) if i == j else zeros())
    for i in range(n):
        row, length = 2 * n * i, n + i + 1  # the root is lower triangular
        scale = rsqrt(_dot(q, row, q, row, length))
        for j in range(length):
            store(q, row + j, 0, _times(scale, load(q, row + j, 0)))
        for k in range(i + 1, n):
            share = _times(-1.0, _dot(q, 2 * n * k, q, row, length))
            for j in range(length):
                at = 2 * n * k + j
                store(q, at, 0, axpy(share, load(q, row + j, 0), load(q, at, 0)))
        store(x, i, 0, _dot(q, row, z, 0, length))
    return inverse


@entry
def recur(size: Any, inputs: Any, floor: float, tiny: float, work: Array, x: Array) -> None:
    """Set the states x from the ``inputs``: A, the leak, the drive and the start.

    ``work`` holds one state in float64, with its blocks padded to whole vectors. What has faded
    below ``tiny`` becomes zero, since subnormal numbers slow all later arithmetic.
    """
    (matrices, leak, drive, start), n = inputs, len(size)
    q, a = stack_matrix(_MATRIX, 2 * n * n, LANES), stack_matrix(_MATRIX, n * n + 1, LANES)
    z, new = stack_matrix(_VECTOR, 2 * n, LANES), stack_matrix(_VECTOR, n, LANES)
    for b in range(len(x)):
        for t in range(x.shape[1]):
            for first in range(0, x.shape[3], LANES):
                _read(a, 0, n * n, matrices[b, t], first)
                _read(a, n * n, 1, leak[b, t], first)
                _read(z, n, n, drive[b, t], first)
                if t:
                    _read(z, 0, n, work, first)
                else:
                    _read(z, 0, n, start[b], first)
                _step(q, a, z, new, n, floor)
                for i in range(n):
                    store(new, i, 0, flush(load(new, i, 0), tiny))
                _write(x[b, t], first, new, 0, n)
                _write(work, first, new, 0, n)


@entry
def recur_adjoint(
    size: Any,
    inputs: Any,
    floor: float,
    tiny: float,
    work: Array,
    x: Array,
    x_bar: Array,
    bars: Any,
) -> None:
    """Set the adjoints of the ``inputs``. Each step's map is made again, and not stored."""
    (matrices, leak, drive, start), n = inputs, len(size)
    q, a = stack_matrix(_MATRIX, 2 * n * n, LANES), stack_matrix(_MATRIX, n * n + 1, LANES)
    z, new = stack_matrix(_VECTOR, 2 * n, LANES), stack_matrix(_VECTOR, n, LANES)
    z_bar, g = stack_matrix(_VECTOR, 2 * n, LANES), stack_matrix(_VECTOR, n, LANES)
    a_bar, column = stack_matrix(_MATRIX, n * n + 1, LANES), stack_matrix(_VECTOR, n, LANES)
    for b in range(len(x)):
        for t in range(x.shape[1] - 1, -1, -1):
            for first in range(0, x.shape[3], LANES):
                _read(a, 0, n * n, matrices[b, t], first)
                _read(a, n * n, 1, leak[b, t], first)
                _read(z, 0, n, x[b, t - 1] if t else start[b], first)
                _read(z, n, n, drive[b, t], first)
                _read(g, 0, n, x_bar[b, t], first)
                soon = max(t - _AHEAD, 0)
                for i in range(n * n):
                    prefetch(matrices[b, soon], i, first)
                    prefetch(bars[0][b, soon], i, first)
                for i in range(n):
                    for part in (drive, x, x_bar, bars[2]):
                        prefetch(part[b, soon], i, first)
                inverse = _step(q, a, z, new, n, floor)
                for i in range(n):
                    later = load_whole(work, i, first) if t < x.shape[1] - 1 else zeros()
                    store(g, i, 0, flush(axpy(1.0, later, load(g, i, 0)), tiny))
                for j in range(2 * n):
                    total = zeros()
                    for i in range(n):
                        total = axpy(load(q, 2 * n * i + j, 0), load(g, i, 0), total)
                    store(z_bar, j, 0, total)
                for j in range(n):
                    _column_adjoint(column, q, z, new, g, j, n)
                    for i in range(n):
                        total = zeros()
                        for k in range(i, n):
                            total = axpy(load(q, 2 * n * k + n + i, 0), load(column, k, 0), total)
                        store(a_bar, n * i + j, 0, _times(inverse, total))
                pull = _times(_times(-1.0, _dot(a_bar, 0, a, 0, n * n)), _times(inverse, inverse))
                store(a_bar, n * n, 0, _times(pull, load(a, n * n, 0)))
                for i in range(n * n):
                    store(a_bar, i, 0, axpy(_times(floor, pull), load(a, i, 0), load(a_bar, i, 0)))
                _write(bars[0][b, t], first, a_bar, 0, n * n)
                _write(bars[1][b, t], first, a_bar, n * n, 1)
                _write(bars[2][b, t], first, z_bar, n, n)
                _write(work, first, z_bar, 0, n)
                if not t:
                    _write(bars[3][b], first, z_bar, 0, n)


@merged
def _column_adjoint(out: Array, q: Array, z: Array, x: Array, g: Array, j: int, n: int) -> None:
    """Column j of ``g z' - K phi``, where ``K[i, k] = g[max(i, k)] x[min(i, k)]``."""
    left, later = load(z, j, 0), zeros()
    for i in range(n):
        left = axpy(_times(-1.0, load(x, i, 0)), load(q, 2 * n * i + j, 0), left)
        store(out, i, 0, _times(load(g, i, 0), left))
    for i in range(n - 1, -1, -1):
        store(out, i, 0, axpy(load(x, i, 0), later, load(out, i, 0)))
        later = axpy(_times(-1.0, load(g, i, 0)), load(q, 2 * n * i + j, 0), later)
