"""The sequential Kalman filter and smoother, with adjoints. Mirrors ``process._kalman_scan``.

A row is absorbed a block of cells at a time: all at once under full noise, and a few at a time
under diagonal noise, which keeps the cost linear in their number. No state variance is inverted.
Products with F and C skip their zeros, so that a companion matrix, or blocks on a diagonal, cost
n^2 operations a row and not n^3.

The smoothed mean x, with multipliers r and u, solves one symmetric linear system::

    x[t] = F x[t-1] + Q r[t] + drive[t]
    r[t] = F' r[t+1] + C' u[t] + tilt[t]
    y[t] = C x[t] + R u[t]

So its adjoint is a second solve, tilted by ``x_bar``, and gradients are products of solutions. That
of the likelihood also has terms in the variances N of r and D of u (Durbin and Koopman's smoother).

A model is F, Q, the first state's variance, C and R, each with a time axis that may have length
one. An array without rows stands for one that is zero, or is not wanted.
"""

import math
from typing import NamedTuple

import numpy as np

from ._jit import entry, inlined, kernel, merged
from ._linalg import (
    Array,
    Arrays,
    add,
    add_scaled,
    cholesky,
    copy,
    invert_lower,
    mul,
    mul_add,
    panel,
    pick,
    set_diagonal,
)
from ._simd import (
    LANES,
    WIDE,
    keep_loops_plain,
    load,
    padded,
    store,
    zeros,
)
from ._sparse import add_row, apply, dot_rows, find_patterns, mirror, turn

_MAX_CANCELLATION = 2.0**48  # a variance this much smaller than its terms is only rounding
_SPAN = 64  # rows whose outer products are summed at once, so that they stay in the cache


class Space(NamedTuple):
    """The tape of one series, and working space, for n states and blocks of b cells."""

    covs: Array  # the filtered variances P
    whiteners: Array  # W, the inverse of the Cholesky factor of a block's variance
    gains: Array  # W C P, from the P before the block
    errors: Array  # standardised
    log_norms: Array  # of each row
    n_n: Array
    b_n: Array
    b_b: Array
    n_b: Array
    vectors: Array
    patterns: Array  # of F, F', C and C'
    corner: tuple[int, int]  # the rows and columns of F whose gradient is taken as one product
    entries: Array  # the further entries whose gradient is taken


def allocate(steps: int, k: int, free: Array, diagonal: bool) -> Space:
    """For k series, and a transition whose ``free`` entries need a gradient."""
    n = len(free)
    blocks = -(-k // LANES) if diagonal and k > n else 1
    b, size = -(-k // blocks), max(n, -(-k // blocks))
    rows = int(np.flatnonzero(free.sum(1) > 2).max(initial=-1)) + 1
    cols = int(np.flatnonzero(free[:rows].any(0)).max(initial=-1)) + 1
    tape = (steps, n, n), (steps, blocks, b, b), (steps, blocks, b, n), (steps, blocks, b), (steps,)
    work = (5, n, n), (3, b, n), (3, b, b), (n, b), (3, size)
    patterns = np.empty((4, size // 4 + 1, size + 1), np.intp)
    entries = np.argwhere(free)[free[:rows].sum() :].copy()
    return Space._make([*(padded(*x) for x in tape + work), patterns, (rows, cols), entries])


@inlined
def _at(x: Array, t: int) -> Array:
    return x[min(t, len(x) - 1)]


@kernel
def _pick_all(x: Arrays, i: int, count: int) -> Arrays:
    f, q, p0 = pick(x[0], i, count), pick(x[1], i, count), pick(x[2], i, count)
    return f, q, p0, pick(x[3], i, count), pick(x[4], i, count)


@merged
def _gather(out: Array, c: Array, seen: Array, first: int) -> None:
    """One block of C, in which a missing cell loads on nothing."""
    keep_loops_plain()
    for i in range(len(out)):
        for col in range(0, out.shape[1], LANES):
            store(out, i, col, load(c, first + i, col) if _is_seen(seen, first + i) else zeros())


@merged
def _is_seen(seen: Array, i: int) -> bool:
    return i < len(seen) and seen[np.uintp(i)]


@merged
def _predict(model: Arrays, t: int, space: Space) -> None:
    """Set ``covs[t]`` to the variance of the state before its row."""
    keep_loops_plain()
    f, q, p = _at(model[0], t), model[1], space.covs[t]
    noise, fp, pf = space.n_n[0], space.n_n[1], space.n_n[2]
    if t < 2 or len(q) > 1:
        copy(noise, _at(q, t) if t else model[2][0])
        mirror(noise, np.bool_(True))
    copy(p, noise)
    if t:
        mul(fp, f, space.covs[t - 1], space.patterns[0])
        turn(pf, fp)
        mul_add(p, f, pf, 1.0, space.patterns[0])
    for j in range(len(p)):
        space.vectors[0, j] = p[j, j]


@merged
def _observe(r: Array, seen: Array, t: int, block: int, space: Space) -> float:
    """Condition ``covs[t]`` on the gathered block, and return the log density of no error."""
    keep_loops_plain()
    p, whitener, gain = space.covs[t], space.whiteners[t, block], space.gains[t, block]
    c, cp, s, lower = space.b_n[0], space.b_n[1], space.b_b[0], space.b_b[1]
    before, sizes, total, first = space.vectors[0], space.vectors[1], 0.0, block * len(s)
    mul(cp, c, p, space.patterns[2])
    turn(space.n_b, cp)
    mul(s, c, space.n_b, space.patterns[2])
    for i in range(len(s)):
        if not _is_seen(seen, first + i):
            s[i, i] = 1.0
        elif r.shape[1] == 1:
            s[i, i] += r[first + i, 0]
        else:
            for j in range(i, len(s)):
                s[i, j] += 0.5 * (r[i, j] + r[j, i]) if seen[j] else 0.0
    cholesky(lower, s)
    invert_lower(whitener, lower)
    for i in range(len(s)):
        size, cancellation = s[i, i], 0.0
        for j in range(len(p)):
            size += c[i, j] * c[i, j] * before[j]
        sizes[i] = size
        for j in range(i + 1):
            cancellation += whitener[i, j] * whitener[i, j] * sizes[j]
        if cancellation > _MAX_CANCELLATION:
            whitener[i, i] = math.nan
        if _is_seen(seen, first + i):
            total += math.log(whitener[i, i]) - 0.5 * math.log(2.0 * math.pi)
        else:
            whitener[i, i] = 0.0
    mul(gain, whitener, cp)
    for col in range(0, len(p), WIDE):
        panel(p[: col + WIDE], col, np.bool_(True), -1.0, gain.T, None, gain, col)
    mirror(p, np.bool_(False))
    return total


@kernel
def _filter(
    model: Arrays, seen: Array, sides: Arrays, fresh: bool, x: Array, rows: Array, space: Space
) -> None:
    """Set the filtered means, and each row's log density; and the tape too, if it is ``fresh``."""
    keep_loops_plain()
    (y, drive, tilt), c, cells = sides, space.b_n[0], space.vectors[2]
    columns = x.reshape(*x.shape, 1)
    for t in range(len(x)):
        f = _at(model[0], t)
        if fresh:
            _predict(model, t, space)
            space.log_norms[t] = 0.0
        for j in range(len(f)):
            x[t, j] = drive[t, j] if len(drive) else 0.0
        if t:
            apply(columns[t], f, space.patterns[0], columns[t - 1])
        squares = 0.0
        for block in range(space.gains.shape[1]):
            first, error = block * len(c), space.errors[t, block]
            _gather(c, _at(model[3], t), seen[t], first)
            if fresh:
                space.log_norms[t] += _observe(_at(model[4], t), seen[t], t, block, space)
            for i in range(len(c)):
                given = len(y) > 0 and _is_seen(seen[t], first + i)
                cells[i] = (y[t, first + i] if given else 0.0) - dot_rows(x, t, c, i)
                total = 0.0
                for j in range(i + 1):
                    total += space.whiteners[t, block, i, j] * cells[j]
                error[i] = total
                squares += error[i] * error[i]
            add_row(x, t, error, space.gains[t, block])
        rows[t] = space.log_norms[t] - 0.5 * squares
        if len(tilt):
            add_row(x, t, tilt[t], space.covs[t])


@merged
def _observe_back(t: int, block: int, c_bar: Array, r_bar: Array, space: Space) -> None:
    """Carry N back over the gathered block, whose rows of the two adjoints are given."""
    keep_loops_plain()
    whitener, gain, var, p = (
        space.whiteners[t, block],
        space.gains[t, block],
        space.n_n[0],
        space.n_n[3],
    )
    c, moved, rows = space.b_n[0], space.b_n[1], space.b_n[2]
    inner, half, d = space.b_b[0], space.b_b[1], space.b_b[2]
    mul(moved, gain, var)
    turn(space.n_b, moved)
    set_diagonal(inner, 1.0)
    mul_add(inner, gain, space.n_b, 1.0)
    mul(half, inner, whitener)
    mul(d, whitener.T, half)
    for i in range(len(r_bar)):
        add_scaled(r_bar[i], -0.5, d[i] if r_bar.shape[1] > 1 else d[i][i:])
    if len(c_bar):
        copy(rows, gain)
        mul_add(rows, moved, p, -1.0)
        mul_add(c_bar, whitener.T, rows, -1.0)
        if block:
            mul_add(p, gain.T, gain, 1.0)
    # N loses C' H + H' C, which is the symmetric part of twice the first.
    mul(rows, whitener.T, moved)
    mul_add(rows, d, c, -0.5)
    mul_add(var, c.T, rows, -2.0, space.patterns[3])
    mirror(var, np.bool_(True))


@merged
def _predict_back(f: Array, t: int, bars: Arrays, space: Space) -> None:
    """Carry N back to the state before, and add its terms to the adjoints of F and the noise."""
    keep_loops_plain()
    var, fn, nf, total = space.n_n[0], space.n_n[1], space.n_n[2], space.n_n[4]
    add(total, var)
    if t < 2 or len(bars[1]) > 1:
        out = _at(bars[1], t) if t else bars[2][0]
        for i in range(len(out)):
            add_scaled(out[i], -0.5, total[i])
        set_diagonal(total, 0.0)
    if t:
        f_bar, p = _at(bars[0], t), space.covs[t - 1]
        mul(fn, f.T, var, space.patterns[1])
        turn(nf, fn)
        mul(var, f.T, nf, space.patterns[1])
        for col in range(0, space.corner[1], WIDE):
            panel(f_bar[: space.corner[0]], col, np.bool_(True), -1.0, nf, None, p, col)
        for e in range(len(space.entries)):
            i, j = space.entries[e, 0], space.entries[e, 1]
            f_bar[i, j] -= dot_rows(nf[:, : len(p)], i, p, j)


@kernel
def _smooth(
    model: Arrays,
    seen: Array,
    tilt: Array,
    solution: Arrays,
    curved: bool,
    covs: Array,
    bars: Arrays,
    space: Space,
) -> None:
    """Turn x into the smoothed means, and set r and u.

    If ``curved``, it also carries N back, which smooths ``covs`` and adds to ``bars``.
    """
    keep_loops_plain()
    (x, r, u), c, var = solution, space.b_n[0], space.n_n[0]
    columns = r.reshape(*r.shape, 1)
    for blank in (r, var, space.n_n[4]):
        set_diagonal(blank, 0.0)
    for t in range(len(x) - 1, -1, -1):
        p, f = space.covs[t], _at(model[0], t)
        add_row(x, t, r[t], p)
        if len(tilt):
            add_scaled(r[t], 1.0, tilt[t])
        if curved and len(covs):
            mul(space.n_n[1], var, p)
            mul_add(covs[t], p, space.n_n[1], -1.0)
            mirror(covs[t], np.bool_(True))
        if curved and len(bars[3]):
            copy(space.n_n[3], p)
        for block in range(space.gains.shape[1] - 1, -1, -1):
            first, error, pull = block * len(c), space.errors[t, block], space.vectors[0]
            own = slice(first, first + len(c))
            _gather(c, _at(model[3], t), seen[t], first)
            for i in range(len(c)):
                error[i] -= dot_rows(r, t, space.gains[t, block], i)
            set_diagonal(space.vectors[:1], 0.0)
            add_row(space.vectors, np.intp(0), error, space.whiteners[t, block])
            add_row(r, t, pull, c)
            for i in range(min(len(c), u.shape[1] - first)):
                u[t, first + i] = pull[i]
            if curved:
                c_bar = _at(bars[3], t)[own] if len(bars[3]) else c[:0]
                _observe_back(t, block, c_bar, _at(bars[4], t)[own], space)
        if t:
            apply(columns[t - 1], f.T, space.patterns[1], columns[t])
        if curved:
            _predict_back(f, t, bars, space)


@kernel
def _add_outer(bar: Array, first: int, alpha: float, left: Array, right: Array) -> None:
    """Add ``alpha * outer(left[t], right[t])`` to the adjoint at the time ``first + t``."""
    span = _SPAN if len(bar) == 1 else 1
    for t in range(0, len(left) if len(bar) else 0, span):
        mul_add(_at(bar, first + t), left[t : t + span].T, right[t:], alpha)


@kernel
def _add_products(bars: Arrays, one: Arrays, other: Arrays) -> None:
    """Add to the model's adjoints the terms that are products of two solutions."""
    (_, r, u), (x2, r2, u2), start, later = one, other, np.intp(0), np.intp(1)
    _add_outer(bars[0], later, 1.0, r[1:], x2)
    _add_outer(bars[1], later, 0.5, r[1:], r2[1:])
    _add_outer(bars[2], start, 0.5, r[:1], r2)
    _add_outer(bars[3], start, 1.0, u, x2)
    if bars[4].shape[2] > 1:
        _add_outer(bars[4], start, 0.5, u, u2)
    else:
        for t in range(len(u)):
            out = _at(bars[4], t)
            for i in range(len(out)):
                out[i, 0] += 0.5 * u[t, i] * u2[t, i]


@kernel
def _differ(x: Array, y: Array) -> bool:
    found = False
    for i in range(x.size):
        found |= x.flat[i] != y.flat[i]
    return found


@kernel
def _pick_three(x: Arrays, i: int, count: int) -> Arrays:
    return pick(x[0], i, count), pick(x[1], i, count), pick(x[2], i, count)


@entry
def infer(
    models: Arrays,
    masks: Array,
    sides: Arrays,
    smooth: bool,
    rows: Array,
    solutions: Arrays,
    covs: Array,
    primal: Arrays,
    bars: Arrays,
    shared: Arrays,
    space: Space,
) -> None:
    """Set each series' log density by ``rows``, and its filtered or smoothed moments.

    The ``sides`` are y, the drive and the tilt, and the ``solutions`` x, r and u. Given a tilt, the
    adjoint of the solve that gave ``primal`` is added to ``bars``. Otherwise the likelihood's
    gradient is, if they have rows. Neighbours with the same model and gaps share their variances,
    whose terms of that gradient are kept in ``shared``. ``covs`` may have only the last rows.
    """
    count, distinct = len(rows), 1
    for field in models:
        distinct = max(distinct, len(field))
    tilted, learn = sides[2].shape[1] > 0, bars[0].shape[1] > 0
    for i in range(count):
        model, seen, own = (
            _pick_all(models, i, count),
            pick(masks, i, count),
            _pick_all(bars, i, count),
        )
        side, solution, cov = (
            _pick_three(sides, i, count),
            _pick_three(solutions, i, count),
            covs[i],
        )
        fresh = i % (count // distinct) == 0 or _differ(seen, pick(masks, i - 1, count))
        if fresh:
            find_patterns(space.patterns, model[0], space.n_n[0])
            find_patterns(space.patterns[2:], model[3], space.b_n[0])
            for part in shared:
                for t in range(len(part)):
                    set_diagonal(part[t], 0.0)
        _filter(model, seen, side, fresh, solution[0], rows[i], space)
        for t in range(len(cov)):
            copy(cov[t], space.covs[len(space.covs) - len(cov) + t] if fresh else covs[i - 1, t])
        if smooth:
            curved = fresh and not tilted and (learn or len(cov) > 0)
            _smooth(model, seen, side[2], solution, curved, cov, shared, space)
        if tilted:
            _add_products(own, solution, _pick_three(primal, i, count))
            _add_products(own, _pick_three(primal, i, count), solution)
        elif learn:
            _add_products(own, solution, solution)
            for j in range(len(own)):
                add(own[j], shared[j])
