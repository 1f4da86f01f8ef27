"""A linear recurrence in blocks. Mirrors ``process._scan.linear_scan``.

Its adjoint is itself, run backwards with each block transposed.
"""

from ._jit import entry
from ._linalg import Array
from ._simd import LANES, axpy, load, store


@entry
def recur(
    columns: Array, drive: Array, start: Array, reverse: bool, tiny: float, x: Array, work: Array
) -> None:
    """``x[n, t] = phi @ x[n, t-1] + drive[n, t]``, after ``start[n]``; or from the end backwards.

    ``columns[k]`` is the transpose of block k of phi, and ``work`` is ``(2, blocks, block)``.
    ``drive``, ``start`` and ``x`` may be float32, which spares long sequences a copy. A state that
    has faded below ``tiny`` becomes zero, since subnormal numbers slow all later arithmetic.
    """
    steps, (count, size) = x.shape[1], columns.shape[:2]
    old, new = work[0], work[1]
    old_flat, new_flat = old.reshape(count * size), new.reshape(count * size)
    for n in range(len(x)):
        for i in range(len(old_flat)):
            old_flat[i] = start[n, i]
        for step in range(steps):
            t = steps - 1 - step if reverse else step
            given, out = drive[n, t], x[n, t]
            for i in range(len(new_flat)):
                new_flat[i] = given[i]
            for k in range(count):
                block = columns[k]
                for col in range(0, size, LANES):
                    total = load(new, k, col)
                    for j in range(size):
                        total = axpy(old[k, j], load(block, j, col), total)
                    store(new, k, col, total)
            for i in range(len(new_flat)):
                value = 0.0 if abs(new_flat[i]) < tiny else new_flat[i]
                old_flat[i], out[i] = value, value
