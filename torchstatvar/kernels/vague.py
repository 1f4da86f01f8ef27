"""The vague prior's map from (C, Sigma) to A, and its adjoint. Mirrors ``priors._vague._to_a``."""

import numpy as np

from ._jit import entry, kernel
from ._linalg import Array, add, copy, mul, mul_add, mul_t, mul_t_add, set_diagonal, symmetrize
from ._roots import RECORD, root, root_adjoint

# For each lag, the records of the roots of Sigma_{s-1} and of I - P P'; then P and S^-1 Sigma_s.
_OUTER, _INNER, _PACF, _HALF = 0, RECORD, 2 * RECORD, 2 * RECORD + 1


class VagueTwin:
    """A ``priors._base.Twin``. The unconstrained vector starts with C, in units of ``unit``."""

    def __init__(self, dim: int, lags: int, unit: float) -> None:
        self._unit, self._c, self._c_bar = unit, *np.empty((2, lags, dim, dim))
        self._tape, self._scratch = np.empty((lags, _HALF + 1, dim, dim)), np.empty((5, dim, dim))

    def fill(self, z: Array, a: Array, cov: Array) -> None:
        np.multiply(z[: a.size], self._unit, out=self._c.reshape(-1))
        _to_a(self._c, cov, a, self._tape, self._scratch)

    def finish(self, z: Array, a: Array, a_bar: Array, grad: Array, cov_bar: Array) -> float:
        _adjoint(self._c, a_bar, self._c_bar, cov_bar, self._tape, self._scratch)
        grad[: a.size] = self._unit * (self._c_bar - self._c).ravel()
        return -0.5 * float(np.vdot(self._c, self._c))


@entry
def _to_a(c: Array, cov: Array, a: Array, tape: Array, scratch: Array) -> None:
    later, earlier, t = scratch[0], scratch[1], scratch[2]
    copy(earlier, cov)
    for s in range(c.shape[0] - 1, -1, -1):
        rung = tape[s]
        copy(later, earlier)
        mul_t_add(earlier, c[s], c[s], 1.0)
        copy(t, earlier)
        root(rung[_OUTER:], t, np.bool_(True))
        mul(rung[_PACF], rung[_OUTER + 1], c[s])
        mul(rung[_HALF], rung[_OUTER + 1], later)
        mul(t, rung[_HALF], rung[_OUTER + 1])
        symmetrize(t)
        root(rung[_INNER:], t, np.bool_(True))
        mul(a[s], rung[_INNER + 1], rung[_PACF])


@kernel
def _inverse_root_adjoint(x_bar: Array, record: Array, inverse_bar: Array, t: Array) -> None:
    """Add the adjoint of x to ``x_bar``. ``inverse_bar`` and the scratch ``t`` are lost."""
    mul(t, record[1], inverse_bar)
    set_diagonal(inverse_bar, 0.0)
    mul_add(inverse_bar, t, record[1], -1.0)
    root_adjoint(x_bar, record, inverse_bar, np.bool_(True), t)


@entry
def _adjoint(
    c: Array, a_bar: Array, c_bar: Array, cov_bar: Array, tape: Array, scratch: Array
) -> None:
    variance_bar, inner_bar, pacf_bar = scratch[0], scratch[1], scratch[2]
    inverse_bar, t = scratch[3], scratch[4]
    set_diagonal(variance_bar, 0.0)
    for s in range(c.shape[0]):
        rung = tape[s]
        mul(pacf_bar, rung[_INNER + 1], a_bar[s])
        mul_t(inverse_bar, a_bar[s], rung[_PACF])
        set_diagonal(inner_bar, 0.0)
        _inverse_root_adjoint(inner_bar, rung[_INNER:], inverse_bar, t)
        mul_t(inverse_bar, pacf_bar, c[s])
        mul_add(inverse_bar, inner_bar, rung[_HALF], 2.0)
        _inverse_root_adjoint(variance_bar, rung[_OUTER:], inverse_bar, t)
        mul(c_bar[s], rung[_OUTER + 1], pacf_bar)
        mul_add(c_bar[s], variance_bar, c[s], 2.0)
        mul(t, rung[_OUTER + 1], inner_bar)
        mul_add(variance_bar, t, rung[_OUTER + 1], 1.0)
    add(cov_bar, variance_bar)
