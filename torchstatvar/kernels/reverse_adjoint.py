"""The adjoint of ``kernels._reverse.reverse_map``: its steps in the opposite order.

``bars[s]`` gathers the adjoints of step s in the slots named below. The adjoint of a root's inverse
is folded into that of the root as it arises.
"""

import numpy as np

from ._jit import entry, kernel
from ._linalg import Array, add, copy, mul, mul_add, mul_t, mul_t_add, set_diagonal, symmetrize
from ._roots import root_adjoint
from .reverse import BACKWARD, INNER, S_INV, SCALE, SHRINK, STAR, B, S

_VARIANCE, _S, _STAR, _B, _BACKWARD = range(5)


def allocate_bars(p: int, m: int) -> Array:
    """Working space, which serves a whole batch."""
    return np.empty((p + 1, _BACKWARD + p, m, m))


@kernel
def _autocovariances(
    gamma: Array,
    pacf: Array,
    coefs: Array,
    tape: Array,
    gamma_bar: Array,
    pacf_bar: Array,
    coefs_bar: Array,
    bars: Array,
    t: Array,
) -> None:
    for s in range(pacf.shape[0] - 1, -1, -1):
        g = gamma_bar[s + 1]
        for i in range(s):
            mul_add(gamma_bar[s - i], g, coefs[s, i], 1.0)
            mul_add(coefs_bar[s, i], g.T, gamma[s - i], 1.0)
        mul(t, tape[s, S], pacf[s])
        mul_add(bars[s, _STAR], g, t, 1.0)
        mul(t, g.T, tape[s, STAR])
        mul_t_add(bars[s, _S], t, pacf[s], 1.0)
        mul_add(pacf_bar[s], tape[s, S].T, t, 1.0)
    add(bars[0, _VARIANCE], gamma_bar[0])


@kernel
def _coefficients(
    a: Array,
    pacf: Array,
    coefs: Array,
    tape: Array,
    symmetric: bool,
    a_bar: Array,
    pacf_bar: Array,
    coefs_bar: Array,
    bars: Array,
    scratch: Array,
) -> None:
    p = a.shape[0]
    t, u, v = scratch[0], scratch[1], scratch[2]
    for s in range(p - 1, -1, -1):
        rung, after, bar, after_bar = tape[s], tape[s + 1], bars[s], bars[s + 1]
        if s < p - 1:
            # Sigma*_{s+1} = W (I + A'A) W', with W = S* (I + A'A)^-1.
            set_diagonal(v, 0.0)
            root_adjoint(v, after[STAR:], after_bar[_STAR], symmetric, t)
            mul(t, rung[STAR], rung[SHRINK])
            mul(u, v, t)
            mul(v, t.T, u)
            mul_add(a_bar[s], a[s], v, -2.0)
            add(bar[_STAR], u)
            add(bar[_STAR], u)
            # phi*_{s+1,s+1} = S* P' S^-1, and the update of the backward coefficients.
            last, last_bar = after[BACKWARD + s], after_bar[_BACKWARD + s]
            for i in range(s):
                g = after_bar[_BACKWARD + i]
                add(bar[_BACKWARD + i], g)
                mul_t_add(last_bar, g, coefs[s, s - 1 - i], -1.0)
                mul_add(coefs_bar[s, s - 1 - i], last.T, g, -1.0)
            mul_t(t, last_bar, rung[S_INV])
            mul_add(bar[_STAR], t, pacf[s], 1.0)
            mul_add(pacf_bar[s], t.T, rung[STAR], 1.0)
            mul_add(bar[_S], last.T, t, -1.0)
        # phi_{s+1,s+1} = S P S*^-1, and the update of the forward coefficients.
        last, last_bar = coefs[s + 1, s], coefs_bar[s + 1, s]
        for i in range(s):
            g = coefs_bar[s + 1, i]
            add(coefs_bar[s, i], g)
            mul_t_add(last_bar, g, rung[BACKWARD + s - 1 - i], -1.0)
            mul_add(bar[_BACKWARD + s - 1 - i], last.T, g, -1.0)
        mul_t(t, last_bar, rung[STAR + 1])
        mul_t_add(bar[_S], t, pacf[s], 1.0)
        mul_add(pacf_bar[s], rung[S].T, t, 1.0)
        mul_add(bar[_STAR], last.T, t, -1.0)
    add(bars[0, _S], bars[0, _STAR])


@kernel
def _variances_from_sigma(tape: Array, symmetric: bool, bars: Array, scratch: Array) -> None:
    t, u, v = scratch[0], scratch[1], scratch[2]
    for s in range(tape.shape[0] - 1):
        rung, bar, next_bar = tape[s], bars[s], bars[s + 1, _VARIANCE]
        symmetrize(bar[_VARIANCE])
        mul_add(bar[_S], bar[_VARIANCE], rung[S], 2.0)
        if symmetric:
            # S = B R B, where R is the root of X = B^-1 Sigma_{s+1} B^-1. All are symmetric, so
            # only the symmetric part of each adjoint counts.
            symmetrize(bar[_S])
            mul(t, bar[_S], rung[B])
            mul_add(bar[_B], t, rung[INNER], 2.0)
            mul(u, rung[B], t)
            set_diagonal(v, 0.0)
            root_adjoint(v, rung[INNER:], u, symmetric, t)
            mul(t, rung[B + 1], v)
            mul_add(next_bar, t, rung[B + 1], 1.0)
            mul(u, t, rung[INNER])
            mul_add(bar[_B], u, rung[INNER], -2.0)
        else:
            mul_add(bar[_B], rung[INNER].T, bar[_S], 1.0)
            mul_t(u, bar[_S], rung[B])
            root_adjoint(next_bar, rung[INNER:], u, symmetric, t)


@kernel
def _variances_from_gamma0(tape: Array, symmetric: bool, bars: Array, scratch: Array) -> None:
    t, u, v = scratch[0], scratch[1], scratch[2]
    for s in range(tape.shape[0] - 2, -1, -1):
        # Sigma_{s+1} = W W', with W = S B^-1.
        rung, bar = tape[s], bars[s]
        symmetrize(bars[s + 1, _VARIANCE])
        mul(t, rung[S], rung[B + 1])
        mul(u, bars[s + 1, _VARIANCE], t)
        set_diagonal(v, 0.0)
        mul_t_add(v, u, rung[B + 1], 2.0)
        add(bar[_S], v)
        mul_add(bar[_B], t.T, v, -1.0)
        root_adjoint(bar[_VARIANCE], rung[INNER:], bar[_S], symmetric, t)


@entry
def reverse_map_adjoint(
    a: Array,
    symmetric: bool,
    from_sigma: bool,
    with_gamma: bool,
    coefs: Array,
    pacf: Array,
    gamma: Array,
    tapes: Array,
    coefs_bar: Array,
    scales_bar: Array,
    pacf_bar: Array,
    gamma_bar: Array,
    a_bar: Array,
    cov_bar: Array,
    bars: Array,
    scratch: Array,
) -> None:
    """Add to ``a_bar``; turn ``cov_bar`` from the adjoint of Sigma into that of the input.

    The adjoints of the other results are lost.
    """
    p = a.shape[1]
    t, u = scratch[0], scratch[1]
    for n in range(a.shape[0]):
        tape, p_bar, c_bar = tapes[n], pacf_bar[n], coefs_bar[n]
        for s in range(p + 1):
            for slot in range(_BACKWARD + s):
                set_diagonal(bars[s, slot], 0.0)
            root_adjoint(bars[s, _VARIANCE], tape[s][SCALE:], scales_bar[n, s], np.bool_(False), t)
        add(bars[p, _VARIANCE], cov_bar[n])
        if with_gamma:
            _autocovariances(gamma[n], pacf[n], coefs[n], tape, gamma_bar[n], p_bar, c_bar, bars, t)
        _coefficients(
            a[n], pacf[n], coefs[n], tape, symmetric, a_bar[n], p_bar, c_bar, bars, scratch
        )
        if from_sigma:
            _variances_from_sigma(tape, symmetric, bars, scratch)
        else:
            _variances_from_gamma0(tape, symmetric, bars, scratch)
        copy(cov_bar[n], bars[p if from_sigma else 0, _VARIANCE])
        symmetrize(cov_bar[n])
        for s in range(p):
            # P = B^-1 A, where B is the root of I + A A'.
            mul(t, tape[s, B + 1].T, p_bar[s])
            add(a_bar[n, s], t)
            mul_t_add(bars[s, _B], t, pacf[n, s], -1.0)
            set_diagonal(u, 0.0)
            root_adjoint(u, tape[s][B:], bars[s, _B], symmetric, t)
            mul_add(a_bar[n, s], u, a[n, s], 2.0)
