"""Linear recurrences. Mirrors ``linear_scan`` and ``affine_scan`` of ``process._scan``.

The adjoint of ``recur`` is itself, run backwards with each block transposed.
"""

from ._jit import entry
from ._linalg import Array, add_scaled, dot, pick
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


@entry
def scan(phi: Array, inputs: Array, start: Array, x: Array) -> None:
    """``x[n, t] = phi[n, t] @ x[n, t-1] + inputs[n, t]``, after ``start[n]``."""
    count = len(x)
    for n in range(count):
        steps, given, old = pick(phi, n, count), pick(inputs, n, count), pick(start, n, count)
        for t in range(x.shape[1]):
            step = steps[min(t, len(steps) - 1)]
            for i in range(len(old)):
                x[n, t, i] = given[t, i] + dot(old, step[i])
            old = x[n, t]


@entry
def scan_adjoint(
    phi: Array, start: Array, x: Array, phi_bar: Array, x_bar: Array, start_bar: Array
) -> None:
    """Add to ``phi_bar`` and ``start_bar``, and turn ``x_bar`` into the adjoint of the inputs."""
    count = len(x)
    for n in range(count):
        steps, bars = pick(phi, n, count), pick(phi_bar, n, count)
        for t in range(x.shape[1] - 1, -1, -1):
            old = x[n, t - 1] if t else pick(start, n, count)
            old_bar, at = x_bar[n, t - 1] if t else start_bar[n], min(t, len(steps) - 1)
            for i in range(len(old)):
                add_scaled(bars[at, i], x_bar[n, t, i], old)
                add_scaled(old_bar, x_bar[n, t, i], steps[at, i])
