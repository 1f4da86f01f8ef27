"""The reverse map, from (A, Sigma or Gamma_0) to phi. Mirrors ``maps._recursions.reverse_map``.

``tape[s]`` keeps, in the slots named below, all that step s finds. ``fields`` are those of
``Dynamics``.
"""

import math

import numpy as np

from ._jit import entry, kernel
from ._linalg import (
    Array,
    Arrays,
    cholesky,
    copy,
    invert_lower,
    mul,
    mul_add,
    mul_t,
    mul_t_add,
    pick,
    set_diagonal,
    symmetrize,
)
from .roots import RECORD, root

# Records: B_{s+1}; the root taken at this rung of step 1; S*_s; the Cholesky factor of Sigma_s.
B, INNER, STAR, SCALE = range(0, 4 * RECORD, RECORD)
# Sigma_s; S_s and its inverse; (I + A'A)^-1; P_{s+1}; Gamma_s. From FORWARD on come the p
# coefficients phi_{s,i+1}, and then the p backward ones.
VARIANCE, S, S_INV, SHRINK, PACF, GAMMA, FORWARD = range(SCALE + 2, SCALE + 9)
SCRATCH = 3


def tape_shape(p: int, m: int) -> tuple[int, ...]:
    """That of one element's tape."""
    return p + 1, FORWARD + 2 * p, m, m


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
def _coefficients(a: Array, tape: Array, symmetric: bool, t: Array, u: Array) -> None:
    p, backward = len(a), FORWARD + len(a)
    copy(tape[0, STAR], tape[0, S])
    copy(tape[0, STAR + 1], tape[0, S_INV])
    copy(tape[0, GAMMA], tape[0, VARIANCE])
    for s in range(p):
        rung, after = tape[s], tape[s + 1]
        mul(t, rung[S], rung[PACF])
        mul(after[FORWARD + s], t, rung[STAR + 1])
        mul_t(after[GAMMA], tape[0, GAMMA], after[FORWARD + s])
        for i in range(s):
            copy(after[FORWARD + i], rung[FORWARD + i])
            mul_add(after[FORWARD + i], after[FORWARD + s], rung[backward + s - 1 - i], -1.0)
            mul_t_add(after[GAMMA], tape[s - i, GAMMA], after[FORWARD + i], 1.0)
        if s == p - 1:
            break
        mul(t, rung[PACF].T, rung[S_INV])
        mul(after[backward + s], rung[STAR], t)
        for i in range(s):
            copy(after[backward + i], rung[backward + i])
            mul_add(after[backward + i], after[backward + s], rung[FORWARD + s - 1 - i], -1.0)
        set_diagonal(t, 1.0)
        mul_add(t, a[s].T, a[s], 1.0)
        cholesky(u, t)
        invert_lower(t, u)
        mul(rung[SHRINK], t.T, t)
        mul_t(u, t, rung[STAR])
        mul(t, u.T, u)
        root(after[STAR:], t, symmetric)


@kernel
def _rounding_bound(gamma0: Array, whitener: Array, eps: float) -> float:
    """Mirrors ``maps._range.rounding_bound``."""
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
    matrices: Array,
    covs: Array,
    symmetric: bool,
    from_sigma: bool,
    eps: float,
    fields: Arrays,
    tapes: Array,
    scratch: Array,
) -> float:
    """Fill the fields, and return the largest rounding bound: infinite if anything broke down."""
    phi, pacf, sigma, gamma, predictors, scales = fields
    (count, p), t, u, worst = phi.shape[:2], scratch[0], scratch[1], 0.0
    for n in range(count):
        a, cov, tape = matrices[n], covs[n], pick(tapes, n, count)
        for s in range(p):
            set_diagonal(t, 1.0)
            mul_t_add(t, a[s], a[s], 1.0)
            root(tape[s][B:], t, symmetric)
            mul(tape[s, PACF], tape[s, B + 1], a[s])
        given = tape[p if from_sigma else 0, VARIANCE]
        copy(given, cov)
        symmetrize(given)
        if from_sigma:
            _variances_from_sigma(tape, symmetric, t, u)
        else:
            _variances_from_gamma0(tape, symmetric, t)
        _coefficients(a, tape, symmetric, t, u)
        copy(sigma[n], tape[p, VARIANCE])
        for s in range(p):
            copy(phi[n, s], tape[p, FORWARD + s])
            copy(pacf[n, s], tape[s, PACF])
            for i in range(s):
                copy(predictors[n, s, i], tape[s, FORWARD + i])
        # A NaN from any earlier step reaches the last pivot or the first coefficient.
        canary = phi[n, 0, 0, 0]
        for s in range(p + 1):
            root(tape[s][SCALE:], tape[s, VARIANCE], np.bool_(False))
            copy(scales[n, s], tape[s, SCALE])
            copy(gamma[n, s], tape[s, GAMMA])
            canary += scales[n, s, -1, -1]
        bound = _rounding_bound(tape[0, VARIANCE], tape[p, SCALE + 1], eps)
        sound = abs(canary + bound) < math.inf and _is_symmetric(cov)
        worst = max(worst, bound if sound else math.inf)
    return worst
