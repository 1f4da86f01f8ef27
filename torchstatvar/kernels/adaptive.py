"""The adaptive prior's matrices and log density. Mirrors ``priors.Adaptive.sample_a``.

The unconstrained vector holds log global_scale and decay (2 each), log lag_scale ``(p, 2)``, mu
``(p,)``, the raw diagonal ``(p, m)`` and the raw off-diagonal entries ``(p, m, m - 1)``.
"""

import math
from typing import NamedTuple

import numpy as np

from ._entries import entry_adjoint, entry_value, standardized
from ._jit import entry, kernel
from ._linalg import Array

_DECAY, _LAG_SCALE = 2, 4
# What ``fill`` leaves for ``finish``, for each lag and series.
_TANH, _COSH, _ROOM, _ROOM_BAR = range(4)


class Form(NamedTuple):
    """The prior's constants. Medians are logarithms."""

    diagonal_median: float
    off_diagonal_median: float
    global_sd: float
    decay: float
    decay_sd: float
    lag_sd: float
    coupling: float
    df: float
    knee: float
    diagonal_unit: float
    off_diagonal_unit: float


# An array of these costs less to pass to a kernel than the tuple does.
_FORM = np.dtype([(name, np.float64) for name in Form._fields])


class AdaptiveTwin:
    """A ``priors._base.Twin``."""

    def __init__(self, form: Form, dim: int, lags: int) -> None:
        self._form, self._kept = np.array([tuple(form)], _FORM), np.empty((4, lags, dim))

    def fill(self, z: Array, a: Array, cov: Array) -> None:
        _fill(self._form, z, a, self._kept)

    def finish(self, z: Array, a: Array, a_bar: Array, grad: Array, cov_bar: Array) -> float:
        return _finish(self._form, z, a_bar, grad, self._kept)


@kernel
def _offsets(p: int, m: int) -> tuple[int, int, int]:
    """Where mu, the diagonal and the other entries begin."""
    mu = _LAG_SCALE + 2 * p
    return mu, mu + p, mu + p + p * m


@entry
def _fill(forms: Array, z: Array, a: Array, kept: Array) -> None:
    form, p, m = forms[0], a.shape[0], a.shape[1]
    mu, diagonal, at = _offsets(p, m)
    for s in range(p):
        scale = math.exp(z[_LAG_SCALE + 2 * s])
        for i in range(m):
            raw = form.diagonal_unit * z[diagonal + s * m + i]
            a[s, i, i] = sinh = math.sinh(entry_value(raw, z[mu + s], scale, form.knee))
            cosh = math.sqrt(1.0 + sinh * sinh)
            kept[_COSH, s, i], kept[_TANH, s, i] = cosh, sinh / cosh
            kept[_ROOM, s, i] = cosh**form.coupling
        shared = math.exp(z[_LAG_SCALE + 2 * s + 1])
        for i in range(m):
            for j in range(m):
                if i != j:
                    scale = shared * kept[_ROOM, s, i] * kept[_ROOM, s, j]
                    a[s, i, j] = entry_value(form.off_diagonal_unit * z[at], 0.0, scale, form.knee)
                    at += 1


@kernel
def _normal(z: Array, grad: Array, at: int, loc: float, sd: float) -> float:
    """Start ``grad[at]`` from a normal prior on ``z[at]``, and return its log density."""
    grad[at] = (loc - z[at]) / (sd * sd)
    return 0.5 * grad[at] * (z[at] - loc)


@kernel
def _hyperprior(form: Form, z: Array, grad: Array, p: int, m: int) -> float:
    mu = _offsets(p, m)[0]
    total = _normal(z, grad, 0, form.diagonal_median, form.global_sd)
    total += _normal(z, grad, 1, form.off_diagonal_median, form.global_sd)
    for kind in range(2):
        total += _normal(z, grad, _DECAY + kind, form.decay, form.decay_sd)
        for s in range(p):
            at, log_lag = _LAG_SCALE + 2 * s + kind, math.log(s + 1.0)
            total += _normal(z, grad, at, z[kind] - z[_DECAY + kind] * log_lag, form.lag_sd)
            grad[kind] -= grad[at]
            grad[_DECAY + kind] += grad[at] * log_lag
    for s in range(p):
        total += _normal(z, grad, mu + s, 0.0, 1.0 / (s + 1.0))
    return total


@kernel
def _off_diagonal(form: Form, z: Array, a_bar: Array, grad: Array, kept: Array, s: int) -> float:
    p, m = a_bar.shape[0], a_bar.shape[1]
    at, shared = _offsets(p, m)[2] + s * m * (m - 1), math.exp(z[_LAG_SCALE + 2 * s + 1])
    df, unit, room_bar = form.df, form.off_diagonal_unit, kept[_ROOM_BAR, s]
    # Logarithms are the dear part, so they are taken of running products.
    total, narrows, tails = 0.0, 1.0, 1.0
    for i in range(m):
        row_bar = 0.0
        for j in range(m):
            if i == j:
                continue
            raw, scale = unit * z[at], shared * kept[_ROOM, s, i] * kept[_ROOM, s, j]
            u, narrow, q = standardized(raw, 0.0, scale, form.knee)
            slope = -(df + 1.0) * u / (df + u * u)
            raw_bar, _, scale_bar = entry_adjoint(raw, 0.0, u, narrow, q, slope, a_bar[s, i, j])
            grad[at] = unit * raw_bar
            row_bar += scale_bar
            room_bar[j] += scale_bar
            at += 1
            narrows *= narrow
            tails *= 1.0 + u * u * (1.0 / df)
            if not (1e-100 < narrows < 1e100 and tails < 1e100):
                total += math.log(narrows) - 0.5 * (df + 1.0) * math.log(tails)
                narrows = tails = 1.0
        grad[_LAG_SCALE + 2 * s + 1] += row_bar
        room_bar[i] += row_bar
    return total + math.log(narrows) - 0.5 * (df + 1.0) * math.log(tails)


@entry
def _finish(forms: Array, z: Array, a_bar: Array, grad: Array, kept: Array) -> float:
    form, p, m = forms[0], a_bar.shape[0], a_bar.shape[1]
    mu, diagonal = _offsets(p, m)[:2]
    total = _hyperprior(form, z, grad, p, m)
    for s in range(p):
        for i in range(m):
            kept[_ROOM_BAR, s, i] = 0.0
        total += _off_diagonal(form, z, a_bar, grad, kept, s)
        scale, loc = math.exp(z[_LAG_SCALE + 2 * s]), z[mu + s]
        for i in range(m):
            x_bar = a_bar[s, i, i] * kept[_COSH, s, i]
            x_bar += kept[_ROOM_BAR, s, i] * form.coupling * kept[_TANH, s, i]
            at = diagonal + s * m + i
            raw = form.diagonal_unit * z[at]
            u, narrow, q = standardized(raw, loc, scale, form.knee)
            decayed = math.exp(-2.0 * abs(u))
            total += math.log(narrow / (1.0 + decayed)) - abs(u)
            slope = math.copysign((1.0 - decayed) / (1.0 + decayed), -u)
            raw_bar, loc_bar, scale_bar = entry_adjoint(raw, loc, u, narrow, q, slope, x_bar)
            grad[at] = form.diagonal_unit * raw_bar
            grad[mu + s] += loc_bar
            grad[_LAG_SCALE + 2 * s] += scale_bar
    return total
