"""Matrix square roots and their adjoints. Mirrors ``maps._roots.matrix_root``.

A root is kept as a record of ``RECORD`` matrices: the root, its inverse and, for a symmetric root,
the eigenvectors (as rows) and the table of 1 / (r_i + r_j) that its derivative needs.
"""

import math

import numpy as np

from ._jit import entry, kernel
from ._linalg import (
    MAX_DIM,
    Array,
    add,
    cholesky,
    copy,
    invert_lower,
    mul,
    mul_add,
    mul_t,
    set_diagonal,
)
from ._simd import LANES, axpy, load, stack_matrix, store, zeros

RECORD = 4
_EPS = float(np.finfo(np.float64).eps)
_VECTORS = 4 * MAX_DIM
_DIAGONAL, _OFF, _BETA, _WORK = range(4)
_SIN, _COS = _BETA, _WORK  # free again once the matrix is tridiagonal


@kernel
def _tridiagonalize(x: Array, vectors: Array, rows: Array) -> None:
    """Householder reduction ``x = vectors.T @ T @ vectors``; T goes to ``rows``, x is lost."""
    m = x.shape[0]
    for i in range(m - 1, 0, -1):
        # The reflection I - beta v v' clears x[i, :i - 1]; v overwrites row i.
        rows[_DIAGONAL, i] = x[i, i]
        pivot, tail = x[i, i - 1], 0.0
        for j in range(i - 1):
            tail += x[i, j] * x[i, j]
        rows[_OFF, i - 1], rows[_BETA, i] = pivot, 0.0
        if tail < 1e-280:  # x has unit trace, so nothing is left to clear
            continue
        norm = math.copysign(math.sqrt(tail + pivot * pivot), pivot)
        beta = 1.0 / (norm * (norm + pivot))
        rows[_OFF, i - 1], rows[_BETA, i] = -norm, beta
        x[i, i - 1] = pivot + norm
        for j in range(i, m):
            x[i, j] = 0.0
        for col in range(0, i, LANES):
            product = zeros()
            for k in range(i):
                product = axpy(x[i, k], load(x, k, col), product)
            store(rows, _WORK, col, axpy(beta, product, zeros()))
        overlap = 0.0
        for j in range(i):
            overlap += x[i, j] * rows[_WORK, j]
        for col in range(0, i, LANES):
            v = load(x, i, col)
            store(rows, _WORK, col, axpy(-0.5 * beta * overlap, v, load(rows, _WORK, col)))
        for col in range(0, i, LANES):
            v, w = load(x, i, col), load(rows, _WORK, col)
            for k in range(i):
                store(x, k, col, axpy(-x[i, k], w, axpy(-rows[_WORK, k], v, load(x, k, col))))
    rows[_DIAGONAL, 0], rows[_OFF, m - 1] = x[0, 0], 0.0

    set_diagonal(vectors, 1.0)
    for i in range(2, m):
        if rows[_BETA, i] != 0.0:
            for col in range(0, i, LANES):
                product = zeros()
                for k in range(i):
                    product = axpy(x[i, k], load(vectors, k, col), product)
                for k in range(i):
                    weight = -rows[_BETA, i] * x[i, k]
                    store(vectors, k, col, axpy(weight, product, load(vectors, k, col)))
    for i in range(m):
        for j in range(i):
            vectors[i, j], vectors[j, i] = vectors[j, i], vectors[i, j]


@kernel
def _sweep(rows: Array, top: int, end: int) -> None:
    """One QL step with Wilkinson's shift, on rows ``top..end``; it records its rotations.

    Each rotation waits for the last one's square root and division in the usual recurrence. Here
    ``pivot`` and ``before`` are carried times ``norm``, the product of the rotations' lengths, so
    that only multiplications stand between one step and the next.
    """
    d, e = rows[_DIAGONAL], rows[_OFF]
    half = 0.5 * (d[top + 1] - d[top])
    square = e[top] * e[top]
    shift = d[top] - square / (half + math.copysign(math.sqrt(half * half + square), half))
    pivot, before = d[end] - shift, 1.0
    norm = norm_square = inverse = cos = 1.0
    sin = 0.0
    for step in range(end - top):
        i, below = np.uintp(end - 1 - step), np.uintp(end - step)
        off, diagonal = e[i], d[i] - shift
        g, h = cos * off, cos * pivot * inverse
        norm_square = pivot * pivot + off * off * norm_square
        length, leg = math.sqrt(norm_square), off * norm
        e[below] = sin * length * inverse
        norm, inverse = length, 1.0 / length
        sin, cos = leg * inverse, pivot * inverse
        rows[_SIN, i], rows[_COS, i] = sin, cos
        d[below] = shift + h + sin * (cos * g + sin * diagonal)
        pivot, before = pivot * diagonal - off * off * before, pivot
        if norm_square < 1e-100:
            pivot, before = pivot * inverse, before * inverse
            norm = norm_square = inverse = 1.0
    d[top], e[top] = shift + cos * pivot * inverse, sin * pivot * inverse


@kernel
def _diagonalize(rows: Array, vectors: Array) -> None:
    """Turn the tridiagonal matrix in ``rows`` diagonal, and rotate ``vectors`` with it."""
    d, e, m = rows[_DIAGONAL], rows[_OFF], rows.shape[1]
    for top in range(m - 1):
        for _ in range(60):
            end = top
            while end < m - 1 and abs(e[end]) > _EPS * (abs(d[end]) + abs(d[end + 1])) + 1e-40:
                end += 1
            if end == top:
                break
            _sweep(rows, top, end)
            for col in range(0, m, LANES):
                lower = load(vectors, end, col)
                for i in range(end - 1, top - 1, -1):
                    sin, cos = rows[_SIN, np.uintp(i)], rows[_COS, np.uintp(i)]
                    upper = load(vectors, i, col)
                    store(vectors, i + 1, col, axpy(cos, lower, axpy(sin, upper, zeros())))
                    lower = axpy(-sin, lower, axpy(cos, upper, zeros()))
                store(vectors, top, col, lower)
        else:
            d[top] = math.nan


@kernel
def root(record: Array, x: Array, symmetric: bool) -> None:
    """Fill ``record`` for the positive definite ``x``, which is lost."""
    if not symmetric:
        cholesky(record[0], x)
        invert_lower(record[1], record[0])
        return
    m = x.shape[0]
    vectors, table = record[2], record[3]
    rows = stack_matrix(_VECTORS, 4, m)
    trace = 0.0
    for i in range(m):
        trace += x[i, i]
    shrink = 1.0 / trace if trace > 0.0 else math.nan  # squares then never overflow
    for i in range(m):
        for col in range(0, m, LANES):
            store(x, i, col, axpy(shrink, load(x, i, col), zeros()))
    _tridiagonalize(x, vectors, rows)
    r = rows[_DIAGONAL]
    _diagonalize(rows, vectors)
    for i in range(m):
        r[i] = math.sqrt(r[i] * trace) if r[i] > 0.0 else math.nan
        for col in range(0, m, LANES):
            store(x, i, col, axpy(r[i], load(vectors, i, col), zeros()))
            store(table, i, col, axpy(1.0 / r[i], load(vectors, i, col), zeros()))
    mul(record[0], vectors.T, x)
    mul(record[1], vectors.T, table)
    for i in range(m):
        for j in range(m):
            table[i, j] = 1.0 / (r[i] + r[j])


@kernel
def root_adjoint(x_bar: Array, record: Array, root_bar: Array, symmetric: bool, t: Array) -> None:
    """Add to ``x_bar`` the symmetric adjoint of x. ``root_bar`` and the scratch ``t`` are lost."""
    m = t.shape[0]
    basis = record[2] if symmetric else record[1]
    if symmetric:
        mul(t, basis, root_bar)
        mul_t(root_bar, t, basis)
        for i in range(m):
            for j in range(i + 1):
                t[i, j] = t[j, i] = 0.5 * (root_bar[i, j] + root_bar[j, i]) * record[3, i, j]
    else:
        mul(t, record[0].T, root_bar)
        for i in range(m):
            for j in range(i + 1):
                t[i, j] = t[j, i] = 0.5 * t[i, j]
    mul(root_bar, t, basis)
    mul(t, basis.T, root_bar)
    add(x_bar, t)


@entry
def symmetric_roots(x: Array, records: Array, scratch: Array) -> None:
    """Fill the record of each of a batch. There are two matrices of ``scratch``."""
    for n in range(len(x)):
        copy(scratch[0], x[n])
        root(records[n], scratch[0], np.bool_(True))


@entry
def symmetric_roots_adjoint(
    records: Array, root_bar: Array, inverse_bar: Array, x_bar: Array, scratch: Array
) -> None:
    """Add to ``x_bar``, given the adjoints of each root and of its inverse."""
    total, t = scratch[0], scratch[1]
    for n in range(len(records)):
        copy(total, root_bar[n])
        mul(t, records[n, 1], inverse_bar[n])
        mul_add(total, t, records[n, 1], -1.0)
        root_adjoint(x_bar[n], records[n], total, np.bool_(True), t)
