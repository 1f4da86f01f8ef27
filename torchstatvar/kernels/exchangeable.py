"""The exchangeable prior's log density. Mirrors ``priors.Exchangeable.sample_a``.

The unconstrained vector holds mu and log omega, each ``(p, 2)``, and then A in units of ``unit``.
"""

import math

import numpy as np

from ._jit import entry
from ._linalg import Array


class ExchangeableTwin:
    """A ``priors._base.Twin``, for the ``(4, p, 2)`` table of e, f2, g and h."""

    def __init__(self, hyper: Array, unit: float) -> None:
        self._hyper, self._unit, self._start = hyper, unit, hyper[:2].size

    def fill(self, z: Array, a: Array, cov: Array) -> None:
        np.multiply(z[self._start : self._start + a.size], self._unit, out=a.reshape(-1))

    def finish(self, z: Array, a: Array, a_bar: Array, grad: Array, cov_bar: Array) -> float:
        return _log_density(self._hyper, self._unit, z, a, a_bar, grad)


@entry
def _log_density(hyper: Array, unit: float, z: Array, a: Array, a_bar: Array, grad: Array) -> float:
    p, m = a.shape[0], a.shape[1]
    total = a.size * math.log(unit)
    for s in range(p):
        for kind in range(2):
            e, f2 = hyper[0, s, kind], hyper[1, s, kind]
            g, h = hyper[2, s, kind], hyper[3, s, kind]
            at_mu, at_omega = 2 * s + kind, 2 * (p + s) + kind
            mu, omega = z[at_mu], math.exp(z[at_omega])
            count = m * (m - 1) if kind else m
            first = second = 0.0
            for i in range(m):
                for j in range(m) if kind else range(i, i + 1):
                    if kind == 0 or i != j:
                        gap = a[s, i, j] - mu
                        first += gap
                        second += gap * gap
                        grad[4 * p + (s * m + i) * m + j] = unit * (a_bar[s, i, j] - omega * gap)
            shape, rate = g + 0.5 * count, h + 0.5 * second
            total += shape * z[at_omega] - rate * omega + g * math.log(h) - math.lgamma(g)
            total -= 0.5 * ((mu - e) * (mu - e) / f2 + math.log(f2))
            total -= 0.5 * (count + 1) * math.log(2.0 * math.pi)
            grad[at_mu] = omega * first - (mu - e) / f2
            grad[at_omega] = shape - rate * omega
    return total
