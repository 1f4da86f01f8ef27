"""The reverse map, from (A, Sigma or Gamma_0) to phi. Mirrors ``maps._recursions.reverse_map``.

Every array has one leading batch dimension. The results, for s = 0..p, are

    coefs[s, i]  phi_{s,i+1}, for i < s        scales[s]  the Cholesky factor of Sigma_s
    pacf[s]      P_{s+1}, for s < p            gamma[s]   Gamma_s

and ``tape[s]`` keeps, in the slots named below, what the adjoint needs of step s.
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
    mul_t,
    mul_t_add,
    set_diagonal,
    symmetrize,
)
from ._roots import RECORD, root

# Records: B_{s+1}; the root taken at this rung of step 1; S*_s; the Cholesky factor of Sigma_s.
B, INNER, STAR, SCALE = range(0, 4 * RECORD, RECORD)
# Sigma_s; S_s and its inverse; (I + A'A)^-1; then phi*_{s,i+1} at BACKWARD + i.
VARIANCE, S, S_INV, SHRINK, BACKWARD = range(SCALE + 2, SCALE + 7)
SCRATCH = 3


def allocate(batch: int, p: int, m: int) -> tuple[Array, Array, Array, Array]:
    """Zeroed ``coefs``, ``scales``, ``pacf`` and ``gamma``, or their adjoints."""
    coefs, scales = np.zeros((batch, p + 1, p, m, m)), np.zeros((batch, p + 1, m, m))
    return coefs, scales, np.zeros((batch, p, m, m)), np.zeros((batch, p + 1, m, m))


def allocate_tape(batch: int, p: int, m: int) -> Array:
    """Tapes for ``batch`` elements. Where no adjoint will follow, one can serve them all."""
    return np.empty((batch, p + 1, BACKWARD + p, m, m))


@kernel
def _variances_from_sigma(tape: Array, symmetric: bool, t: Array, u: Array) -> None:
    for s in range(tape.shape[0] - 2, -1, -1):
        rung = tape[s]
        if symmetric:
            mul(t, rung[B + 1], tape[s + 1, VARIANCE])
            mul(u, t, rung[B + 1])
            root(rung[INNER:], u, symmetric)
            for inverse in range(2):
                mul(t, rung[B + inverse], rung[INNER + inverse])
                mul(rung[S + inverse], t, rung[B + inverse])
        else:
            copy(u, tape[s + 1, VARIANCE])
            root(rung[INNER:], u, symmetric)
            mul(rung[S], rung[INNER], rung[B])
            mul(rung[S_INV], rung[B + 1], rung[INNER + 1])
        mul_t(rung[VARIANCE], rung[S], rung[S])


@kernel
def _variances_from_gamma0(tape: Array, symmetric: bool, t: Array) -> None:
    for s in range(tape.shape[0] - 1):
        rung = tape[s]
        copy(t, rung[VARIANCE])
        root(rung[INNER:], t, symmetric)
        copy(rung[S], rung[INNER])
        copy(rung[S_INV], rung[INNER + 1])
        mul(t, rung[S], rung[B + 1])
        mul_t(tape[s + 1, VARIANCE], t, t)


@kernel
def _coefficients(
    a: Array, pacf: Array, coefs: Array, tape: Array, symmetric: bool, t: Array, u: Array
) -> None:
    p = a.shape[0]
    copy(tape[0, STAR], tape[0, S])
    copy(tape[0, STAR + 1], tape[0, S_INV])
    for s in range(p):
        rung, after = tape[s], tape[s + 1]
        mul(t, rung[S], pacf[s])
        mul(coefs[s + 1, s], t, rung[STAR + 1])
        for i in range(s):
            copy(coefs[s + 1, i], coefs[s, i])
            mul_add(coefs[s + 1, i], coefs[s + 1, s], rung[BACKWARD + s - 1 - i], -1.0)
        if s == p - 1:
            break
        mul(t, pacf[s].T, rung[S_INV])
        mul(after[BACKWARD + s], rung[STAR], t)
        for i in range(s):
            copy(after[BACKWARD + i], rung[BACKWARD + i])
            mul_add(after[BACKWARD + i], after[BACKWARD + s], coefs[s, s - 1 - i], -1.0)
        set_diagonal(t, 1.0)
        mul_add(t, a[s].T, a[s], 1.0)
        cholesky(u, t)
        invert_lower(t, u)
        mul(rung[SHRINK], t.T, t)
        mul_t(u, t, rung[STAR])
        mul(t, u.T, u)
        root(after[STAR:], t, symmetric)


@kernel
def _autocovariances(gamma: Array, pacf: Array, coefs: Array, tape: Array, t: Array) -> None:
    copy(gamma[0], tape[0, VARIANCE])
    for s in range(pacf.shape[0]):
        mul(t, tape[s, S], pacf[s])
        mul_t(gamma[s + 1], tape[s, STAR], t)
        for i in range(s):
            mul_t_add(gamma[s + 1], gamma[s - i], coefs[s, i], 1.0)


@kernel
def _strain(gamma0: Array, whitener: Array, eps: float) -> float:
    """Mirrors ``maps._range.strain``."""
    gain = trace = inverse_trace = 0.0
    for j in range(gamma0.shape[0]):
        precision = 0.0
        for i in range(j, gamma0.shape[0]):
            precision += whitener[i, j] * whitener[i, j]
        gain += gamma0[j, j] * precision
        trace += gamma0[j, j]
        inverse_trace += precision
    return eps * gain + 1e-12 * trace * inverse_trace


@kernel
def _is_symmetric(x: Array) -> bool:
    """Mirrors ``_checks.is_symmetric``."""
    for i in range(x.shape[0]):
        for j in range(i):
            if not (x[i, j] - x[j, i]) ** 2 <= 1e-6 * x[i, i] * x[j, j]:
                return False
    return True


@entry
def reverse_map(
    a: Array,
    cov: Array,
    symmetric: bool,
    from_sigma: bool,
    with_gamma: bool,
    eps: float,
    coefs: Array,
    scales: Array,
    pacf: Array,
    gamma: Array,
    tapes: Array,
    scratch: Array,
) -> float:
    """Fill the results, and return the largest strain: infinite if anything broke down."""
    p = a.shape[1]
    t, u = scratch[0], scratch[1]
    worst = 0.0
    for n in range(a.shape[0]):
        tape = tapes[n % tapes.shape[0]]
        for s in range(p):
            set_diagonal(t, 1.0)
            mul_t_add(t, a[n, s], a[n, s], 1.0)
            root(tape[s][B:], t, symmetric)
            mul(pacf[n, s], tape[s, B + 1], a[n, s])
        given = tape[p if from_sigma else 0, VARIANCE]
        copy(given, cov[n])
        symmetrize(given)
        if from_sigma:
            _variances_from_sigma(tape, symmetric, t, u)
        else:
            _variances_from_gamma0(tape, symmetric, t)
        _coefficients(a[n], pacf[n], coefs[n], tape, symmetric, t, u)
        if with_gamma:
            _autocovariances(gamma[n], pacf[n], coefs[n], tape, t)
        # A NaN from any earlier step reaches the last pivot or the first coefficient.
        canary = coefs[n, p, 0, 0, 0]
        for s in range(p + 1):
            root(tape[s][SCALE:], tape[s, VARIANCE], np.bool_(False))
            copy(scales[n, s], tape[s, SCALE])
            canary += scales[n, s, -1, -1]
        strain = _strain(tape[0, VARIANCE], tape[p, SCALE + 1], eps)
        sound = abs(canary + strain) < math.inf and _is_symmetric(cov[n])
        worst = max(worst, strain if sound else math.inf)
    return worst
