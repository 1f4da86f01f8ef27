"""Linear recurrences. Mirrors the scans of ``process._scan``, and ``process._simulate._path``.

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
def run(coefs: Array, x: Array) -> None:
    """Add to each row of ``x`` after its first p the products of the p before it with ``coefs``.

    ``coefs`` are ``(batch, time, p, m, m)``, and their last time serves all later rows.
    """
    count, (times, p, m) = len(x), coefs.shape[1:4]
    for n in range(count):
        own = pick(coefs, n, count)
        for t in range(p, x.shape[1]):
            for lag in range(p):
                step, old = own[min(t - p, times - 1), lag], x[n, t - 1 - lag]
                for i in range(m):
                    x[n, t, i] += dot(old, step[i])


@entry
def run_adjoint(coefs: Array, x: Array, coefs_bar: Array, x_bar: Array) -> None:
    """Add to ``coefs_bar``, and turn ``x_bar`` into the adjoint of the rows that ``run`` took."""
    count, (times, p, m) = len(x), coefs.shape[1:4]
    for n in range(count):
        own, bars = pick(coefs, n, count), pick(coefs_bar, n, count)
        for t in range(x.shape[1] - 1, p - 1, -1):
            at = min(t - p, times - 1)
            for lag in range(p):
                for i in range(m):
                    add_scaled(bars[at, lag, i], x_bar[n, t, i], x[n, t - 1 - lag])
                    add_scaled(x_bar[n, t - 1 - lag], x_bar[n, t, i], own[at, lag, i])
