"""The sequential Kalman filter and smoother, with adjoints. Mirrors ``process._kalman_scan``.

A row is absorbed a block of cells at a time: all at once under full noise, and a few at a time
under diagonal noise, which keeps the cost linear in their number. No state variance is inverted.

The smoothed mean x, with multipliers r and u, solves one symmetric linear system::

    x[t] = F x[t-1] + Q r[t] + drift[t]
    r[t] = F' r[t+1] + C' u[t] + tilt[t]
    y[t] = C x[t] + R u[t]

So its adjoint is a second solve, tilted by ``x_bar``, and gradients are products of solutions.
"""

import math

import numpy as np

from ._jit import entry, kernel
from ._linalg import (
    Array,
    cholesky,
    copy,
    invert_lower,
    mul,
    mul_add,
    mul_t_add,
    set_diagonal,
    symmetrize,
)
from ._simd import LANES

Arrays = tuple[Array, ...]
MAX_STRAIN = 2.0**48  # a variance this much smaller than the terms it came from is only rounding


def allocate(steps: int, k: int, n: int, diagonal: bool) -> tuple[Arrays, Arrays]:
    """The tape of one series, and working space."""
    blocks = -(-k // LANES) if diagonal else 1
    b = -(-k // blocks)
    rows = (steps, blocks, b)
    tape = (steps, n, n), (*rows, b), (*rows, n), (*rows, n)
    work = (3, n, n), (3, b, n), (3, b, b), (2, max(n, b)), rows
    return tuple(map(np.empty, tape)), tuple(map(np.empty, work))


@kernel
def _pick(arrays: Arrays, i: int) -> Arrays:
    return arrays[0][i], arrays[1][i], arrays[2][i], arrays[3][i], arrays[4][i]


@kernel
def _apply(out: Array, a: Array, x: Array, alpha: float) -> None:
    """``out += alpha * a @ x``, where ``a`` may be a transposed view."""
    for i in range(a.shape[0]):
        total = 0.0
        for j in range(a.shape[1]):
            total += a[i, j] * x[j]
        out[i] += alpha * total


@kernel
def _gather(c: Array, r: Array, seen: Array, first: int, c_out: Array, r_out: Array) -> None:
    """One block of C and R, in which a missing cell is unit noise that loads on nothing."""
    size = min(c_out.shape[0], len(seen) - first)
    set_diagonal(c_out, 0.0)
    set_diagonal(r_out, 1.0)
    for i in range(size):
        if seen[first + i]:
            for j in range(c.shape[1]):
                c_out[i, j] = c[first + i, j]
            r_out[i, i] = r[first + i, 0]
            if r.shape[1] > 1:
                for j in range(size):
                    r_out[i, j] = r[i, j] if seen[j] else 0.0


@kernel
def _variances(model: Arrays, seen: Array, tape: Arrays, work: Arrays) -> float:
    """Record the filtered variances and, for S = L L' of each block, L^-1, L^-1 C and L^-1 C P.

    Returns the log density of zeros.
    """
    f, q, p0, c, r = model
    covs, whiteners, loads, gains = tape
    fp, c_block, s, lower = work[0][0], work[1][0], work[2][0], work[2][1]
    before, sizes = work[3][0], work[3][1]
    b, n = c_block.shape
    total = 0.0
    for t in range(len(covs)):
        p = covs[t]
        copy(p, q if t else p0)
        if t:
            mul(fp, f, covs[t - 1])
            mul_t_add(p, fp, f, 1.0)
        symmetrize(p)
        for j in range(n):
            before[j] = p[j, j]
        for block in range(gains.shape[1]):
            whitener, gain, cp = whiteners[t, block], gains[t, block], work[1][1]
            _gather(c[min(t, len(c) - 1)], r[min(t, len(r) - 1)], seen[t], block * b, c_block, s)
            mul(cp, c_block, p)
            mul_t_add(s, cp, c_block, 1.0)
            symmetrize(s)
            cholesky(lower, s)
            invert_lower(whitener, lower)
            for i in range(min(b, seen.shape[1] - block * b)):
                sizes[i], strain = s[i, i], 0.0
                for j in range(n):
                    sizes[i] += c_block[i, j] * c_block[i, j] * before[j]
                for j in range(i + 1):
                    strain += whitener[i, j] * whitener[i, j] * sizes[j]
                if strain > MAX_STRAIN:
                    whitener[i, i] = math.nan
                if seen[t, block * b + i]:
                    total += math.log(whitener[i, i]) - 0.5 * math.log(2.0 * math.pi)
            mul(loads[t, block], whitener, c_block)
            mul(gain, whitener, cp)
            mul_add(p, gain.T, gain, -1.0)
    return total


@kernel
def _filter(
    f: Array, seen: Array, y: Array, drift: Array, tilt: Array, x: Array, tape: Arrays, work: Arrays
) -> float:
    """Set x to the filtered means, and return the sum of the squared standardised errors.

    Here and below, an array without rows stands for one that is zero or not wanted.
    """
    covs, whiteners, loads, gains = tape
    cells, errors, b = work[3][0], work[4], gains.shape[2]
    total = 0.0
    for t in range(len(x)):
        for j in range(x.shape[1]):
            x[t, j] = drift[t, j] if len(drift) else 0.0
        if t:
            _apply(x[t], f, x[t - 1], 1.0)
        for block in range(gains.shape[1]):
            error = errors[t, block]
            for i in range(b):
                at = block * b + i
                cells[i] = y[t, at] if len(y) and at < y.shape[1] and seen[t, at] else 0.0
                error[i] = 0.0
            _apply(error, whiteners[t, block], cells, 1.0)
            _apply(error, loads[t, block], x[t], -1.0)
            _apply(x[t], gains[t, block].T, error, 1.0)
            for i in range(b):
                total += error[i] * error[i]
        if len(tilt):
            _apply(x[t], covs[t], tilt[t], 1.0)
    return total


@kernel
def _smooth(
    f: Array, tilt: Array, x: Array, r: Array, u: Array, tape: Arrays, work: Arrays
) -> None:
    """After ``_filter``, turn x into the smoothed means, and set r and u."""
    covs, whiteners, loads, gains = tape
    errors, b = work[4], gains.shape[2]
    set_diagonal(r, 0.0)
    for t in range(len(x) - 1, -1, -1):
        if t + 1 < len(x):
            _apply(r[t], f.T, r[t + 1], 1.0)
        _apply(x[t], covs[t], r[t], 1.0)
        if len(tilt):
            for j in range(x.shape[1]):
                r[t, j] += tilt[t, j]
        for block in range(gains.shape[1] - 1, -1, -1):
            error = errors[t, block]
            _apply(error, gains[t, block], r[t], -1.0)
            _apply(r[t], loads[t, block].T, error, 1.0)
            for i in range(min(b, u.shape[1] - block * b)):
                total = 0.0
                for j in range(i, b):
                    total += whiteners[t, block, j, i] * error[j]
                u[t, block * b + i] = total


@kernel
def _add_products(bars: Arrays, r: Array, u: Array, x2: Array, r2: Array, u2: Array) -> None:
    """Add to the model's adjoints the terms that are products of two solutions."""
    f_bar, q_bar, p0_bar, c_bar, r_bar = bars
    mul_add(f_bar, r[1:].T, x2, 1.0)
    mul_add(q_bar, r[1:].T, r2[1:], 0.5)
    mul_add(p0_bar, r[:1].T, r2, 0.5)
    span = len(u) // len(c_bar)
    for t in range(len(c_bar)):
        mul_add(c_bar[t], u[t : t + span].T, x2[t:], 1.0)
    for t in range(len(u)):
        out = r_bar[min(t, len(r_bar) - 1)]
        for i in range(out.shape[0]):
            for j in range(out.shape[1]):
                out[i, j] += 0.5 * u[t, i] * u2[t, j if out.shape[1] > 1 else i]


@kernel
def _smooth_variances(
    f: Array, seen: Array, smoothed: Array, bars: Arrays, tape: Arrays, work: Arrays
) -> None:
    """Run back the variance of r, for the smoothed variances and the log determinant's gradient."""
    f_bar, q_bar, p0_bar, c_bar, r_bar = bars
    covs, whiteners, loads, gains = tape
    var, p, product = work[0][0], work[0][1], work[0][2]
    moved, rows, result = work[1][0], work[1][1], work[1][2]
    inner, half, outer = work[2][0], work[2][1], work[2][2]
    b, n = moved.shape
    set_diagonal(var, 0.0)
    for t in range(len(covs) - 1, -1, -1):
        copy(p, covs[t])
        if len(smoothed):
            mul(product, var, p)
            copy(smoothed[t], p)
            mul_add(smoothed[t], p, product, -1.0)
            symmetrize(smoothed[t])
        c_out, r_out = c_bar[min(t, len(c_bar) - 1)], r_bar[min(t, len(r_bar) - 1)]
        for block in range(gains.shape[1] - 1, -1, -1):
            whitener, load, gain = whiteners[t, block], loads[t, block], gains[t, block]
            mul(moved, gain, var)
            set_diagonal(inner, 1.0)
            mul_t_add(inner, moved, gain, 1.0)
            copy(rows, gain)
            mul_add(rows, moved, p, -1.0)
            mul(result, whitener.T, rows)
            mul(half, inner, whitener)
            mul(outer, whitener.T, half)
            for i in range(min(b, seen.shape[1] - block * b)):
                at = block * b + i
                if seen[t, at]:
                    for j in range(n):
                        c_out[at, j] -= result[i, j]
                    for j in range(r_out.shape[1]):
                        r_out[at, j] -= 0.5 * outer[i, j if r_out.shape[1] > 1 else i]
            copy(rows, moved)
            mul_add(rows, inner, load, -1.0)
            mul_add(var, load.T, rows, -1.0)
            mul_add(var, moved.T, load, -1.0)
            if block:
                mul_add(p, gain.T, gain, 1.0)
        symmetrize(var)
        out = q_bar if t else p0_bar
        for i in range(n):
            for j in range(n):
                out[i, j] -= 0.5 * var[i, j]
        if t:
            mul(product, var, f)
            mul_add(f_bar, product, covs[t - 1], -1.0)
            mul(var, f.T, product)


@entry
def infer(
    models: Arrays,
    seen: Array,
    groups: Array,
    y: Array,
    backward: bool,
    out: Array,
    solutions: Arrays,
    covs: Array,
    group_bars: Arrays,
    bars: Arrays,
    tape: Arrays,
    work: Arrays,
) -> None:
    """Set the log likelihoods ``out``, and the filtered means x and variances ``covs``.

    Series i has the model, gaps and variances ``groups[i]``, which neighbours may share. With
    ``backward`` the moments are smoothed, and a series' gradient is its ``bars`` plus its group's,
    and -u for ``y``. Solutions of length one are overwritten by series after series.
    """
    log_norm = 0.0
    for i in range(len(out)):
        g, at = groups[i], min(i, len(solutions[0]) - 1)
        model, x, r, u = _pick(models, g), solutions[0][at], solutions[1][at], solutions[2][i]
        if i == 0 or g != groups[i - 1]:
            log_norm = _variances(model, seen[g], tape, work)
            for t in range(covs.shape[1]):
                copy(covs[g, t], tape[0][t])
            if backward:
                _smooth_variances(model[0], seen[g], covs[g], _pick(group_bars, g), tape, work)
        out[i] = log_norm - 0.5 * _filter(model[0], seen[g], y[i], x[:0], x[:0], x, tape, work)
        if backward:
            _smooth(model[0], x[:0], x, r, u, tape, work)
            _add_products(_pick(bars, i), r, u, x, r, u)


@entry
def solve(
    models: Arrays,
    seen: Array,
    sides: Arrays,
    solutions: Arrays,
    primal: Arrays,
    bars: Arrays,
    tape: Arrays,
    work: Arrays,
) -> None:
    """Solve for the ``sides`` y, drift and tilt, each ``(draws, series, time, size)``.

    Given a tilt, this is the adjoint of the solve that gave ``primal``, and adds to ``bars``.
    """
    for i in range(len(seen)):
        model = _pick(models, i)
        _variances(model, seen[i], tape, work)
        for s in range(len(solutions[0])):
            y, drift, tilt = sides[0][s, i], sides[1][s, i], sides[2][s, i]
            x, r, u = solutions[0][s, i], solutions[1][s, i], solutions[2][s, i]
            _filter(model[0], seen[i], y, drift, tilt, x, tape, work)
            _smooth(model[0], tilt, x, r, u, tape, work)
            if len(tilt):
                x0, r0, u0 = primal[0][s, i], primal[1][s, i], primal[2][s, i]
                _add_products(_pick(bars, i), r, u, x0, r0, u0)
                _add_products(_pick(bars, i), r0, u0, x, r, u)
