"""The adjoint of ``reverse.reverse_map``: its steps in the opposite order.

``bars`` has the slots of the tape. The adjoint of a root's inverse is folded into that of the root
as it arises.
"""

import numpy as np

from ._jit import entry, kernel
from ._linalg import (
    Array,
    Arrays,
    add,
    copy,
    mul,
    mul_add,
    mul_t,
    mul_t_add,
    set_diagonal,
    symmetrize,
)
from .reverse import FORWARD, GAMMA, INNER, PACF, S_INV, SCALE, SHRINK, STAR, VARIANCE, B, S
from .roots import root_adjoint


@kernel
def _autocovariances(tape: Array, bars: Array) -> None:
    for s in range(len(tape) - 1, 0, -1):
        for i in range(s):
            mul_add(bars[s - 1 - i, GAMMA], bars[s, GAMMA], tape[s, FORWARD + i], 1.0)
            mul_add(bars[s, FORWARD + i], bars[s, GAMMA].T, tape[s - 1 - i, GAMMA], 1.0)
    add(bars[0, VARIANCE], bars[0, GAMMA])


@kernel
def _coefficients(
    a: Array, tape: Array, symmetric: bool, a_bar: Array, bars: Array, scratch: Array
) -> None:
    p, backward = len(a), FORWARD + len(a)
    t, u, v = scratch[0], scratch[1], scratch[2]
    for s in range(p - 1, -1, -1):
        rung, after, bar, after_bar = tape[s], tape[s + 1], bars[s], bars[s + 1]
        if s < p - 1:
            # Sigma*_{s+1} = W (I + A'A) W', with W = S* (I + A'A)^-1.
            set_diagonal(v, 0.0)
            root_adjoint(v, after[STAR:], after_bar[STAR], symmetric, t)
            mul(t, rung[STAR], rung[SHRINK])
            mul(u, v, t)
            mul(v, t.T, u)
            mul_add(a_bar[s], a[s], v, -2.0)
            add(bar[STAR], u)
            add(bar[STAR], u)
            # phi*_{s+1,s+1} = S* P' S^-1.
            _update(rung, after, bar, after_bar, s, backward, np.intp(FORWARD))
            mul_t(t, after_bar[backward + s], rung[S_INV])
            mul_add(bar[STAR], t, rung[PACF], 1.0)
            mul_add(bar[PACF], t.T, rung[STAR], 1.0)
            mul_add(bar[S], after[backward + s].T, t, -1.0)
        # phi_{s+1,s+1} = S P S*^-1.
        _update(rung, after, bar, after_bar, s, np.intp(FORWARD), backward)
        mul_t(t, after_bar[FORWARD + s], rung[STAR + 1])
        mul_t_add(bar[S], t, rung[PACF], 1.0)
        mul_add(bar[PACF], rung[S].T, t, 1.0)
        mul_add(bar[STAR], after[FORWARD + s].T, t, -1.0)
    add(bars[0, S], bars[0, STAR])


@kernel
def _update(
    rung: Array, after: Array, bar: Array, after_bar: Array, s: int, own: int, other: int
) -> None:
    """Back through the update of one direction's coefficients by the other's."""
    for i in range(s):
        g = after_bar[own + i]
        add(bar[own + i], g)
        mul_t_add(after_bar[own + s], g, rung[other + s - 1 - i], -1.0)
        mul_add(bar[other + s - 1 - i], after[own + s].T, g, -1.0)


@kernel
def _variances_from_sigma(tape: Array, symmetric: bool, bars: Array, scratch: Array) -> None:
    t, u, v = scratch[0], scratch[1], scratch[2]
    for s in range(tape.shape[0] - 1):
        rung, bar, next_bar = tape[s], bars[s], bars[s + 1, VARIANCE]
        symmetrize(bar[VARIANCE])
        mul_add(bar[S], bar[VARIANCE], rung[S], 2.0)
        if symmetric:
            # S = B R B, where R is the root of X = B^-1 Sigma_{s+1} B^-1. All are symmetric, so
            # only the symmetric part of each adjoint counts.
            symmetrize(bar[S])
            mul(t, bar[S], rung[B])
            mul_add(bar[B], t, rung[INNER], 2.0)
            mul(u, rung[B], t)
            set_diagonal(v, 0.0)
            root_adjoint(v, rung[INNER:], u, symmetric, t)
            mul(t, rung[B + 1], v)
            mul_add(next_bar, t, rung[B + 1], 1.0)
            mul(u, t, rung[INNER])
            mul_add(bar[B], u, rung[INNER], -2.0)
        else:
            mul_add(bar[B], rung[INNER].T, bar[S], 1.0)
            mul_t(u, bar[S], rung[B])
            root_adjoint(next_bar, rung[INNER:], u, symmetric, t)


@kernel
def _variances_from_gamma0(tape: Array, symmetric: bool, bars: Array, scratch: Array) -> None:
    t, u, v = scratch[0], scratch[1], scratch[2]
    for s in range(tape.shape[0] - 2, -1, -1):
        # Sigma_{s+1} = W W', with W = S B^-1.
        rung, bar = tape[s], bars[s]
        symmetrize(bars[s + 1, VARIANCE])
        mul(t, rung[S], rung[B + 1])
        mul(u, bars[s + 1, VARIANCE], t)
        set_diagonal(v, 0.0)
        mul_t_add(v, u, rung[B + 1], 2.0)
        add(bar[S], v)
        mul_add(bar[B], t.T, v, -1.0)
        root_adjoint(bar[VARIANCE], rung[INNER:], bar[S], symmetric, t)


@entry
def reverse_map_adjoint(
    matrices: Array,
    symmetric: bool,
    from_sigma: bool,
    with_gamma: bool,
    tapes: Array,
    seeds: Arrays,
    a_bar: Array,
    cov_bar: Array,
    bars: Array,
    scratch: Array,
) -> None:
    """Add to ``a_bar`` and set ``cov_bar``, given the adjoints of the fields as ``seeds``."""
    phi_bar, pacf_bar, sigma_bar, gamma_bar, predictors_bar, scales_bar = seeds
    p, t, u = a_bar.shape[1], scratch[0], scratch[1]
    for n in range(len(tapes)):
        a, tape = matrices[n], tapes[n]
        for s in range(p + 1):
            bar = bars[s]
            for slot in (VARIANCE, S, STAR, B):
                set_diagonal(bar[slot], 0.0)
            for i in range(s):
                copy(bar[FORWARD + i], predictors_bar[n, s, i] if s < p else phi_bar[n, i])
                set_diagonal(bar[FORWARD + p + i], 0.0)
            copy(bar[PACF], pacf_bar[n, min(s, p - 1)])
            copy(bar[GAMMA], gamma_bar[n, s])
            copy(u, scales_bar[n, s])
            root_adjoint(bar[VARIANCE], tape[s][SCALE:], u, np.bool_(False), t)
        add(bars[p, VARIANCE], sigma_bar[n])
        if with_gamma:
            _autocovariances(tape, bars)
        _coefficients(a, tape, symmetric, a_bar[n], bars, scratch)
        if from_sigma:
            _variances_from_sigma(tape, symmetric, bars, scratch)
        else:
            _variances_from_gamma0(tape, symmetric, bars, scratch)
        copy(cov_bar[n], bars[p if from_sigma else 0, VARIANCE])
        symmetrize(cov_bar[n])
        for s in range(p):
            # P = B^-1 A, where B is the root of I + A A'.
            mul(t, tape[s, B + 1].T, bars[s, PACF])
            add(a_bar[n, s], t)
            mul_t_add(bars[s, B], t, tape[s, PACF], -1.0)
            set_diagonal(u, 0.0)
            root_adjoint(u, tape[s][B:], bars[s, B], symmetric, t)
            mul_add(a_bar[n, s], u, a[s], 2.0)
