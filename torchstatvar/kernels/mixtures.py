"""Twins (``priors._base.Twin``) of the priors that are scale mixtures of normals.

Each mirrors the ``sample_a`` of the prior of the same name. Positive sites are logarithms here, so
a Gamma(g, h) site has the log density ``g z - h exp(z)``, Jacobian included.
"""

import numpy as np

from ._entries import Entries
from ._linalg import Array


def _kinds(dim: int) -> Array:
    """``(2, m * m)`` indicators of the diagonal and the rest: ``pairs @ kinds`` spreads pairs."""
    eye = np.eye(dim).ravel()
    return np.stack([eye, 1 - eye])


def _gamma(z: Array, shape: Array | float, rate: Array | float, grad: Array) -> float:
    """Start ``grad`` from a gamma prior on ``exp(z)``, and return its log density."""
    pull = rate * np.exp(z)
    grad[:] = shape - pull
    return float((shape * z - pull).sum())


class HorseshoeTwin:
    """For log global_scale ``(p, 2)``, log local_scale ``(p, m, m)``, log slab_variance, a_raw."""

    def __init__(
        self, scale: Array, slab: tuple[float, float], dim: int, unit: float, knee: float
    ) -> None:
        self._shape, self._rate = slab
        self._kinds, self._pairs = _kinds(dim), scale.size
        self._medians = np.r_[np.log(scale).ravel(), np.zeros(len(scale) * dim * dim)]
        self._slab = len(self._medians)
        self._entries = Entries(self._slab + 1, (len(scale), dim * dim), unit, knee)

    def fill(self, z: Array, a: Array, cov: Array) -> None:
        log_scale = z[: self._pairs].reshape(-1, 2).dot(self._kinds)
        log_scale += z[self._pairs : self._slab].reshape(log_scale.shape)
        precision = np.exp(-2 * log_scale)
        variance = 1 / (precision + np.exp(-z[self._slab]))
        self._share = precision * variance
        np.sqrt(variance, out=self._entries.scale)
        self._entries.fill(z, a)

    def finish(self, z: Array, a: Array, a_bar: Array, grad: Array, cov_bar: Array) -> float:
        total, slab = self._entries.finish(z, a_bar, grad), self._slab
        gap = z[:slab] - self._medians  # the logarithm of a half-Cauchy has the density sech
        grad[:slab] = -np.tanh(gap)
        local_bar = self._entries.log_scale_bar * self._share
        grad[: self._pairs] += local_bar.dot(self._kinds.T).ravel()
        grad[self._pairs : slab] += local_bar.ravel()
        pull = self._rate * np.exp(-z[slab])
        grad[slab] = pull - self._shape + (self._entries.log_scale_bar - local_bar).sum() / 2
        return total - float(np.log(np.cosh(gap)).sum() + self._shape * z[slab] + pull)


class SpikeSlabTwin:
    """For the logit of inclusion ``(p, 2)``, and A in units of ``unit``.

    ``hyper`` is the ``(4, p, 2)`` table of spike, slab, alpha and beta.
    """

    def __init__(self, hyper: Array, dim: int, unit: float) -> None:
        self._kinds, self._unit = _kinds(dim), unit
        spike, slab = hyper[:2].dot(self._kinds)
        self._loose, self._extra = slab**-2, spike**-2 - slab**-2
        self._log_ratio = np.log(slab / spike)
        self._span = slice(hyper[0].size, hyper[0].size + slab.size)
        self._alpha, self._beta = hyper[2] + self._kinds.sum(1), hyper[3]

    def fill(self, z: Array, a: Array, cov: Array) -> None:
        np.multiply(z[self._span], self._unit, out=a.reshape(-1))

    def finish(self, z: Array, a: Array, a_bar: Array, grad: Array, cov_bar: Array) -> float:
        # Each entry's density is inclusion * slab(a) * (1 + odds), the odds being on the spike.
        logit, x = z[: self._span.start].reshape(-1, 2), a.reshape(len(a), -1)
        odds = np.exp(self._log_ratio - logit.dot(self._kinds) - 0.5 * self._extra * x * x)
        spiked, exclusion = odds / (1 + odds), 1 / (1 + np.exp(logit))
        pull = (self._loose + self._extra * spiked) * x
        grad[self._span] = self._unit * (a_bar.ravel() - pull.ravel())
        weight = self._alpha + self._beta
        logit_bar = weight * exclusion - self._beta - spiked.dot(self._kinds.T)
        grad[: self._span.start] = logit_bar.ravel()
        total = (self._alpha * logit + weight * np.log(exclusion)).sum()
        return float(total + (np.log1p(odds) - 0.5 * self._loose * x * x).sum())


class UnknownOrderTwin:
    """For log delta ``(p,)``, whose gamma priors have these ``shapes``, and a_raw."""

    def __init__(self, shapes: Array, df: float, dim: int, unit: float, knee: float) -> None:
        self._shapes, self._lags = shapes, len(shapes)
        self._entries = Entries(self._lags, (self._lags, dim * dim), unit, knee, df)

    def fill(self, z: Array, a: Array, cov: Array) -> None:
        self._entries.scale[:] = np.exp(-0.5 * z[: self._lags].cumsum())[:, None]
        self._entries.fill(z, a)

    def finish(self, z: Array, a: Array, a_bar: Array, grad: Array, cov_bar: Array) -> float:
        total = self._entries.finish(z, a_bar, grad)
        total += _gamma(z[: self._lags], self._shapes, 1.0, grad[: self._lags])
        grad[: self._lags] -= 0.5 * self._entries.log_scale_bar.sum(1)[::-1].cumsum()[::-1]
        return total


class DiagonalTwin:
    """For mu and log diagonal_omega (p each), unless a ``normal`` (mean, precision) is given; then
    diagonal_raw ``(p, m)``, log omega ``(p,)`` and off_diagonal_raw ``(p, m, m - 1)``.

    ``hyper`` is the ``(4, p, 2)`` table of e, f2, g and h; ``units`` are those of the raw sites.
    """

    def __init__(
        self,
        hyper: Array,
        normal: tuple[Array, Array] | None,
        dim: int,
        units: tuple[float, float],
        knee: float,
    ) -> None:
        self._hyper, self._normal, self._unit, p = hyper, normal, units[0], hyper.shape[1]
        start = 0 if normal else 2 * p
        self._diagonal = slice(start, start + p * dim)
        self._omega = slice(self._diagonal.stop, self._diagonal.stop + p)
        self._on = np.broadcast_to(np.eye(dim, dtype=bool), (p, dim, dim)).copy()
        self._off, self._others = ~self._on, np.empty(p * dim * (dim - 1))
        self._entries = Entries(self._omega.stop, (p, dim * (dim - 1)), units[1], knee)

    def fill(self, z: Array, a: Array, cov: Array) -> None:
        self._entries.scale[:] = np.exp(-0.5 * z[self._omega])[:, None]
        self._entries.fill(z, self._others)
        a[self._on], a[self._off] = self._unit * z[self._diagonal], self._others

    def finish(self, z: Array, a: Array, a_bar: Array, grad: Array, cov_bar: Array) -> float:
        (p, m), (e, f2, g, h) = a.shape[:2], self._hyper
        total = self._entries.finish(z, a_bar[self._off], grad)
        total += _gamma(z[self._omega], g[:, 1], h[:, 1], grad[self._omega])
        grad[self._omega] -= 0.5 * self._entries.log_scale_bar.sum(1)
        if self._normal:
            gap = a.diagonal(0, 1, 2) - self._normal[0]
            pull = (self._normal[1] @ gap[..., None])[..., 0]
        else:
            mu, log_omega = z[:p], z[p : 2 * p]
            gap, mu_pull = a.diagonal(0, 1, 2) - mu[:, None], (mu - e[:, 0]) / f2[:, 0]
            pull = np.exp(log_omega)[:, None] * gap
            total += _gamma(log_omega, g[:, 0] + m / 2, h[:, 0], grad[p : 2 * p])
            total -= 0.5 * float(mu_pull.dot(mu - e[:, 0]))
            grad[p : 2 * p] -= 0.5 * (pull * gap).sum(1)
            grad[:p] = pull.sum(1) - mu_pull
        grad[self._diagonal] = self._unit * (a_bar[self._on] - pull.ravel())
        return total - 0.5 * float(np.vdot(pull, gap))
