"""The likelihood of a VAR beside drifting coefficients. Mirrors ``DriftModel.state_space``.

It is the filter of ``kalman``, with its names. The state is the VAR's last p rows, and then each
regressor's m coefficients. F is a companion matrix beside a diagonal one, and a row of C adds one
state from each block, so neither is formed: a row costs m n^2 operations, and not n^3.

A tape of every P would be as dear to move as to compute. Only the decays' gradient needs
it, as ``tr(E N P)`` for the variance N of r and the projection E on a mode. That trace is carried
back instead: a row adds ``tr(E C' (D C - K' N) P)`` to it, where D is the variance of u, and a step
takes ``tr(E N Q)`` from it.
"""

import math
from typing import NamedTuple

import numpy as np

from ._jit import entry, kernel
from ._linalg import Array, cholesky, copy, invert_lower, set_diagonal
from ._simd import LANES, aligned, axpy, load, store, zeros
from ._tiles import (
    DENSE,
    LOWER,
    UPPER,
    mirror,
    multiply_add,
    padded,
    prefetch,
    product,
    symmetrize,
    transpose,
)
from .kalman import MAX_STRAIN, Arrays


class Tape(NamedTuple):
    """What is kept of each row. Only the cells that were seen have a place."""

    parts: Array  # C E P for each mode, before the row
    carried: Array  # the VAR's rows of P F', after it
    gains: Array  # K'
    precisions: Array  # S^-1
    pulls: Array  # S^-1 times the errors
    r: Array


class Work(NamedTuple):
    """Working space, for n states of which the VAR has s, and for b cells."""

    n_n: Array
    n_b: Array
    b_n: Array
    b_b: Array
    s_n: Array
    s_b: Array
    sigma: Array  # padded with zeros to the width of the state
    traces: Array  # for each mode, as the sum of a vector
    vectors: Array  # the diagonal of F, which is zero for the VAR, and then four more
    cells: Array


def allocate(steps: int, m: int, size: int, regressors: int, modes: int) -> tuple[Tape, Work]:
    """For a VAR of m series and ``size`` states."""
    n, b = padded(size + regressors * m), padded(m)
    tape = (modes, m, n), (size, n), (m, n), (m, b), (b,), (n,)
    work = (n, n), (n, b), (2, b, n), (3, b, b), (2, size, n), (size, b), (m, n)
    return (
        Tape._make(aligned((steps, *shape)) for shape in tape),
        Work._make([*map(aligned, (*work, (modes, LANES), (5, n))), np.empty(m, np.intp)]),
    )


@kernel
def _list_cells(seen: Array, cells: Array) -> int:
    count = 0
    for i in range(len(seen)):
        if seen[i]:
            cells[count] = i
            count += 1
    return count


@kernel
def _observe(
    out: Array,
    parts: Array,
    x: Array,
    end: int,
    cells: Array,
    z: Array,
    firsts: Array,
    size: int,
    m: int,
) -> None:
    """``out = C @ x`` before the column ``end``, and each mode's part of it if that is wanted.

    Rows of zeros fill the last square of ``out``.
    """
    for a in range(len(cells)):
        for col in range(0, end, LANES):
            store(out, a, col, load(x, cells[a], col))
        for mode in range(len(firsts) - 1):
            first, part = firsts[mode], parts[mode] if len(parts) else out[:0]
            for j in range(first, firsts[mode + 1]):
                row, weight = size + j * m + cells[a], z[j]
                for col in range(0, end, LANES):
                    term = load(x, row, col)
                    store(out, a, col, axpy(weight, term, load(out, a, col)))
                    if len(part):
                        old = load(part, a, col) if j > first else zeros()
                        store(part, a, col, axpy(weight, term, old))
    set_diagonal(out[len(cells) : len(cells) + -len(cells) % LANES], 0.0)


@kernel
def _add_traces(traces: Array, alpha: float, parts: Array, x: Array) -> None:
    for mode in range(len(traces)):
        part, total = parts[mode], load(traces, mode, 0)
        for a in range(len(x)):
            row = zeros()
            for col in range(0, x.shape[1], LANES):
                row = multiply_add(load(part, a, col), load(x, a, col), row)
            total = axpy(alpha, row, total)
        store(traces, mode, 0, total)


@kernel
def _spread(
    out: Array, alpha: float, x: Array, end: int, cells: Array, z: Array, size: int, m: int
) -> None:
    """``out += alpha * C.T @ x``, before the column ``end``."""
    for j in range(-1, len(z)):
        first, weight = (0, alpha) if j < 0 else (size + j * m, alpha * z[j])
        for a in range(len(cells)):
            row = first + cells[a]
            for col in range(0, end, LANES):
                store(out, row, col, axpy(weight, load(x, a, col), load(out, row, col)))


@kernel
def _decay(out: Array, x: Array, i: int, weight: float, vectors: Array, first: int) -> None:
    """``out[i] = weight * vectors[0] * x[i]``, from the column ``first``."""
    for col in range(first, out.shape[1], LANES):
        decayed = multiply_add(load(vectors, 0, col), load(x, i, col), zeros())
        store(out, i, col, axpy(weight, decayed, zeros()))


@kernel
def _advance(out: Array, x: Array, phi: Array, decays: Array) -> None:
    """``out = F @ x``, for vectors."""
    m, size = phi.shape
    for i in range(len(out)):
        out[i] = decays[i] * x[i]
    for i in range(m):
        total = 0.0
        for j in range(size):
            total += phi[i, j] * x[j]
        out[i] = total
    for i in range(size - m):
        out[m + i] = x[i]


@kernel
def _whiten(whitener: Array, s: Array, lower: Array, sizes: Array) -> float:
    """Set the inverse of the Cholesky factor of ``s``, and return its log determinant."""
    cholesky(lower, s)
    invert_lower(whitener, lower)
    total = 0.0
    for i in range(len(s)):
        strain = 0.0
        for j in range(i + 1):
            strain += whitener[i, j] * whitener[i, j] * sizes[j]
        total += math.nan if strain > MAX_STRAIN else math.log(whitener[i, i])
    return total


@kernel
def _filter(model: Arrays, design: Arrays, seen: Array, y: Array, tape: Tape, work: Work) -> float:
    """Fill the tape, but for r, and return the log likelihood."""
    phi, sigma, start, rates, noise, variances, obs_var = model
    (z, firsts), (parts, carried, gains, precisions, pulls, _), p = design, tape, work.n_n
    cp, gain, pc, phi_t, vectors = work.b_n[0], work.b_n[1], work.n_b, work.s_b, work.vectors
    decays, x, filtered, sizes, errors = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    (m, size), n, zero = phi.shape, len(x), cp[:0]
    for blank in (p, work.sigma, phi_t, vectors):
        set_diagonal(blank, 0.0)
    for i in range(size):
        for j in range(size):
            p[i, j] = 0.5 * (start[i, j] + start[j, i])
        for j in range(m):
            phi_t[i, j] = phi[j, i]
            if i < m:
                work.sigma[i, j] = 0.5 * (sigma[i, j] + sigma[j, i])
    for mode in range(len(rates)):
        for i in range(firsts[mode] * m, firsts[mode + 1] * m):
            decays[size + i], p[size + i, size + i] = math.exp(rates[mode]), variances[i]
    total = 0.0
    for t in range(len(y)):
        b = _list_cells(seen[t], work.cells)
        cells = work.cells[:b]
        s, lower, whitener = work.b_b[0][:b], work.b_b[1][:b], work.b_b[2][:b]
        _observe(cp, parts[t], p, n, cells, z[t], firsts, size, m)
        transpose(pc, cp, b, n)
        _observe(work.b_b[0], parts[t][:0], pc, b, cells, z[t], firsts, size, m)
        for a in range(b):
            i = cells[a]
            s[a, a] += obs_var[i]
            errors[a], sizes[a] = y[t, i] - x[i], s[a, a] + p[i, i]
            for j in range(z.shape[1]):
                at = size + j * m + i
                errors[a] -= z[t, j] * x[at]
                sizes[a] += z[t, j] * z[t, j] * p[at, at]
        prefetch(gains[t][:b])
        prefetch(precisions[t][:b])
        total += _whiten(whitener, s, lower, sizes) - 0.5 * b * math.log(2.0 * math.pi)
        prefetch(carried[t])
        product(gain[:b], zero, 1.0, whitener, LOWER, cp[:b], n, b)
        product(gains[t][:b], zero, 1.0, whitener.T, UPPER, gain[:b], n, b)
        product(precisions[t][:b], zero, 1.0, whitener.T, UPPER, whitener, b, b)
        for col in range(0, b, LANES):
            pull = zeros()
            for a in range(b):
                pull = axpy(errors[a], load(precisions[t], a, col), pull)
            store(pulls, t, col, pull)
        for a in range(b):
            white = 0.0
            for j in range(a + 1):
                white += whitener[a, j] * errors[j]
            total -= 0.5 * white * white
        if t + 1 == len(y):
            break
        for col in range(0, n, LANES):
            mean = load(vectors, 1, col)
            for a in range(b):
                mean = axpy(errors[a], load(gains[t], a, col), mean)
            store(vectors, 2, col, mean)
        _advance(x, filtered, phi, decays)

        pf = carried[t]
        for mode in range(len(rates)):
            prefetch(parts[t + 1, mode])
        product(p, p, -1.0, gain.T, DENSE, gain[:b], n, size)
        for i in range(size):
            _decay(pf, p, i, 1.0, vectors, 0)
            for j in range(size - m):
                pf[i, m + j] = p[i, j]
        product(pf, pf, 1.0, p, DENSE, phi_t, m, size)
        product(p[:m], work.sigma, 1.0, phi, DENSE, pf, n, m)
        copy(p[m:size], pf)
        for i in range(size, size + len(noise)):
            _decay(p, p, i, vectors[0, i], vectors, i - i % LANES)
            p[i, i] += noise[i - size]
        mirror(p, n)
    return total


@kernel
def _run_back_variances(
    model: Arrays, design: Arrays, seen: Array, bars: Arrays, tape: Tape, work: Work
) -> None:
    """Set the adjoints to those of the log determinant, by way of the variance of r."""
    phi, noise = model[0], model[4]
    phi_bar, sigma_bar, start_bar, rates_bar, noise_bar, variances_bar, obs_var_bar = bars
    (z, firsts), (parts, carried, gains, precisions, _, _), traces = design, tape, work.traces
    var, moved, moved_t, inner, vectors = work.n_n, work.b_n[0], work.n_b, work.b_b[0], work.vectors
    back, wide_phi, phi_bar_t = work.s_n[0], work.s_n[1][: len(phi)], work.s_b
    (m, size), n, zero = phi.shape, len(var), var[:0]
    for blank in (var, wide_phi, phi_bar_t, traces):
        set_diagonal(blank, 0.0)
    for i in range(m):
        for j in range(size):
            wide_phi[i, j] = phi[i, j]
    for t in range(len(z) - 1, -1, -1):
        b = _list_cells(seen[t], work.cells)
        cells = work.cells[:b]
        for mode in range(len(traces)):
            prefetch(parts[t, mode][:b])
        product(moved[:b], zero, 1.0, gains[t], DENSE, var, n, b)
        set_diagonal(moved[b : b + -b % LANES], 0.0)
        _add_traces(traces, 1.0, parts[t], moved[:b])
        transpose(moved_t, moved, b, n)
        prefetch(carried[max(t - 1, 0)])
        product(inner[:b], precisions[t], 1.0, gains[t], DENSE, moved_t, b, b)
        for a in range(b):
            obs_var_bar[cells[a]] -= 0.5 * inner[a, a]
        # The update is C' H + H' C, which is the symmetric part of twice the first.
        _spread(moved_t, -0.5, inner, b, cells, z[t], size, m)
        transpose(moved, moved_t, n, b)
        _add_traces(traces, -2.0, parts[t], moved[:b])
        _spread(var, -2.0, moved, n, cells, z[t], size, m)
        symmetrize(var)
        out, own = (sigma_bar, noise_bar) if t else (start_bar, variances_bar)
        for i in range(len(out)):
            for col in range(0, len(out), LANES):
                store(out, i, col, axpy(-0.5, load(var, i, col), load(out, i, col)))
        for i in range(len(own)):
            own[i] -= 0.5 * var[size + i, size + i]
        if not t:
            break
        prefetch(gains[t - 1])
        prefetch(precisions[t - 1])
        product(phi_bar_t, phi_bar_t, -1.0, carried[t - 1], DENSE, var, m, size)
        product(back, zero, 1.0, phi.T, DENSE, var[:m], n, size)
        for i in range(size - m):
            for col in range(0, n, LANES):
                store(back, i, col, axpy(1.0, load(var, m + i, col), load(back, i, col)))
        for mode in range(len(traces)):
            for i in range(firsts[mode] * m, firsts[mode + 1] * m):
                traces[mode, 0] -= noise[i] * var[size + i, size + i]
            for lane in range(LANES):
                rates_bar[mode] -= traces[mode, lane]
        for i in range(size, size + len(noise)):
            _decay(var, var, i, vectors[0, i], vectors, 0)
        for i in range(size):
            _decay(var, back, i, 1.0, vectors, 0)
            for j in range(size - m):
                var[i, j] = back[i, m + j]
        product(var[:size], var, 1.0, back, DENSE, wide_phi, size, size)
        mirror(var, size)
    for i in range(m):
        for j in range(size):
            phi_bar[i, j] = phi_bar_t[j, i]


@kernel
def _add_squares(
    model: Arrays, design: Arrays, seen: Array, bars: Arrays, u: Array, tape: Tape, work: Work
) -> None:
    """Add the adjoints of the squared errors, from r and u, and the smoothed means x."""
    phi, _, start, _, noise, variances, _ = model
    phi_bar, sigma_bar, start_bar, rates_bar, noise_bar, variances_bar, obs_var_bar = bars
    (z, firsts), gains, pulls, r = design, tape.gains, tape.pulls, tape.r
    decays, x, before = work.vectors[0], work.vectors[1], work.vectors[2]
    (m, size), n = phi.shape, len(x)
    set_diagonal(r[len(r) - 1 :], 0.0)
    for t in range(len(r) - 1, -1, -1):
        prefetch(gains[max(t - 1, 0)])
        a = 0
        for i in range(m):
            total = 0.0
            if seen[t, i]:
                for j in range(n):
                    total -= gains[t, a, j] * r[t, j]
                total += pulls[t, a]
                a += 1
            u[t, i] = total
        for i in range(m):
            obs_var_bar[i] += 0.5 * u[t, i] * u[t, i]
            r[t, i] += u[t, i]
            for j in range(z.shape[1]):
                r[t, size + j * m + i] += z[t, j] * u[t, i]
        if t:
            for j in range(n):
                r[t - 1, j] = decays[j] * r[t, j]
            for j in range(size - m):
                r[t - 1, j] = r[t, m + j]
            for col in range(0, size, LANES):
                back = load(r, t - 1, col)
                for i in range(m):
                    back = axpy(r[t, i], load(phi, i, col), back)
                store(r, t - 1, col, back)
    # F is stable, so the smoothed means can be run forward, and need no filtered variance.
    set_diagonal(work.vectors[1:], 0.0)
    for t in range(len(r)):
        out, own = (sigma_bar, noise_bar) if t else (start_bar, variances_bar)
        for i in range(len(out)):
            for col in range(0, len(out), LANES):
                store(out, i, col, axpy(0.5 * r[t, i], load(r, t, col), load(out, i, col)))
        for i in range(len(own)):
            own[i] += 0.5 * r[t, size + i] * r[t, size + i]
        _advance(x, before, phi, decays)
        for mode in range(len(rates_bar)):
            for i in range(firsts[mode] * m, firsts[mode + 1] * m):
                rates_bar[mode] += r[t, size + i] * x[size + i]
                x[size + i] += (noise[i] if t else variances[i]) * r[t, size + i]
        for i in range(m):
            for col in range(0, size, LANES):
                moved = axpy(r[t, i], load(work.vectors, 2, col), load(phi_bar, i, col))
                store(phi_bar, i, col, moved)
        for i in range(len(out)):
            total = x[i]
            if t:
                for j in range(m):
                    total += work.sigma[i, j] * r[t, j]
            else:
                for j in range(size):
                    total += 0.5 * (start[i, j] + start[j, i]) * r[t, j]
            x[i] = total
        for i in range(n):
            before[i] = x[i]


@entry
def log_likelihood(
    model: Arrays,
    design: Arrays,
    seen: Array,
    y: Array,
    bars: Arrays,
    u: Array,
    tape: Tape,
    work: Work,
) -> float:
    """The log density of the ``seen`` cells of y.

    The model is phi side by side, Sigma, and the variance of the VAR's first state; each mode's log
    decay; the variances of each coefficient's noise and first value; and those of the series'
    errors. The design is the regressors, and each mode's first one, with their count at the end.
    Unless ``u`` has no rows, ``bars``, which must be zeros, become the gradient; that of y is -u.
    """
    total = _filter(model, design, seen, y, tape, work)
    if len(u):
        _run_back_variances(model, design, seen, bars, tape, work)
        _add_squares(model, design, seen, bars, u, tape, work)
    return total
