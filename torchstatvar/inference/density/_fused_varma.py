"""The whole log density of a VARMA in kernels, for priors that have a compiled twin."""

import math

import numpy as np
import torch

from ..._dispatch import as_array, can_compile
from ...kernels import covariance, reverse, reverse_adjoint
from ...maps import MAX_COMPILED_STATES, SAFE_STRAIN, solve_arrays
from ...models.var import PREFIX, ObservedModel
from ...priors import SigmaTwin, Twin, twins_of
from ...process.bridges import KalmanProblem
from ._potential import TracedPotential, finite_or_rejected

_EPS = float(np.finfo(np.float64).eps)


def varma_potential(model: ObservedModel) -> TracedPotential:
    """The fastest potential that a ``model`` with a moving-average part admits."""
    states = model.dim * max(model.lags, model.ma_lags + 1)
    orders = [order for order in (model.lags, model.ma_lags) if order]
    fits = states <= MAX_COMPILED_STATES and can_compile(model.dim, model.y)
    if fits and (found := twins_of(model.prior, model.dim, orders)):
        return FusedVARMA(model, *found)
    return TracedPotential(model)


class _Polynomial:
    """phi or -theta, from the prior's sites that start at ``offset``; and the way back."""

    def __init__(self, twin: Twin, offset: int, order: int, m: int) -> None:
        self.twin, self.offset, self.a = twin, offset, np.empty((1, order, m, m))
        self.results, self.tape = (
            reverse.allocate(1, order, m),
            reverse.allocate_tape(1, order, m),
        )
        self.bars = reverse_adjoint.allocate_bars(order, m)
        self.scratch = np.empty((reverse.SCRATCH, m, m))

    def forward(self, z: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, float]:
        """The coefficients, stacked as ``(order * m, m)``, and their strain."""
        self.twin.fill(z[self.offset :], self.a[0], cov)
        strain = reverse.reverse_map(
            self.a, cov[None], True, True, False, _EPS, *self.results, self.tape, self.scratch
        )
        return self.results[0][0, -1].reshape(-1, len(cov)), strain

    def backward(
        self, z: np.ndarray, bar: np.ndarray, grad: np.ndarray, cov_bar: np.ndarray
    ) -> float:
        """Carry the coefficients' adjoint ``bar`` back, and return the sites' log density."""
        coefs, _, pacf, gamma = self.results
        seeds, a_bar = reverse.allocate(*self.a.shape[:3]), np.zeros_like(self.a)
        seeds[0][0, -1] = bar.reshape(self.a.shape[1:])
        reverse_adjoint.reverse_map_adjoint(
            self.a, True, True, False, coefs, pacf, gamma, self.tape, *seeds, a_bar, cov_bar[None],
            self.bars, self.scratch,
        )  # fmt: skip
        own = slice(self.offset, None)
        return self.twin.finish(z[own], self.a[0], a_bar[0], grad[own], cov_bar)


class FusedVARMA(TracedPotential):
    """Mirrors ``TracedPotential``, and ``maps._varma.state_form``, without running the model."""

    def __init__(self, model: ObservedModel, twins: list[Twin], sigma_twin: SigmaTwin) -> None:
        super().__init__(model, batched=True)
        first = min(site.span.start for name, site in self.sites.items() if name.startswith(PREFIX))
        self.ar = _Polynomial(twins[0], 0, model.lags, model.dim) if model.lags else None
        self.ma = _Polynomial(twins[-1], first, model.ma_lags, model.dim)
        self.sigma_twin, self.seen = sigma_twin, ~model.y.isnan()
        self.y, self.x = as_array(model.y), as_array(model.x)
        self.centre, self.spread = as_array(model.coef_loc), as_array(model.coef_scale)
        self.constant = 0.0
        self.constant = super().__call__(self.start)[0] - self(self.start)[0]

    @np.errstate(all="ignore")  # a divergent trajectory overflows, and is then rejected
    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        m, sigma_at = self.model.dim, self.sites["sigma"].span
        factor, cov, grad = np.empty((m, m)), np.empty((m, m)), np.empty_like(z)
        covariance.covariance_from_free(z[sigma_at], factor, cov)
        phi, strain = self.ar.forward(z, cov) if self.ar else (cov[:0], 0.0)
        minus_theta, ma_strain = self.ma.forward(z, cov)
        if math.inf in (strain, ma_strain):
            return -math.inf, np.zeros_like(z)
        if not strain + ma_strain < SAFE_STRAIN:  # only the model can judge the edge of the range
            return super().__call__(z)

        coef_at = self.sites["coef"].span if self.x.size else slice(0)
        coef = z[coef_at].reshape(self.centre.shape)
        total, bars = self._likelihood(phi, -minus_theta, cov, self.y - self.x.dot(coef))
        phi_bar, theta_bar, cov_bar, y_bar = bars
        total += self.ma.backward(z, -theta_bar, grad, cov_bar)
        total += self.ar.backward(z, phi_bar, grad, cov_bar) if self.ar else 0.0
        total += self.sigma_twin.finish(z, sigma_at, factor, cov_bar, grad)
        gap = (coef - self.centre) / self.spread
        grad[coef_at] = -(gap / self.spread + self.x.T.dot(y_bar)).ravel()
        return finite_or_rejected(self.constant + total - float(np.vdot(gap, gap)) / 2, grad)

    def _likelihood(
        self, phi: np.ndarray, theta: np.ndarray, cov: np.ndarray, y: np.ndarray
    ) -> tuple[float, tuple[np.ndarray, ...]]:
        """The log likelihood, and its gradient in each argument."""
        m = len(cov)
        n, rows = max(len(phi), m + len(theta)), slice(m, m + len(theta))
        transition, loadings = np.eye(n, k=m), np.eye(n, m)
        transition[: len(phi), :m], loadings[rows] = phi, theta
        weighted = loadings.dot(cov)
        noise = weighted.dot(loadings.T)
        variance = solve_arrays(transition, noise)
        model = transition, noise, variance, np.eye(m, n)[None], np.zeros((1, m, 1))
        problem = KalmanProblem([torch.from_numpy(x) for x in model], self.seen, torch.Size())
        (total, *_), bars = problem.infer(torch.from_numpy(y), True, False)
        y_bar, transition_bar, noise_bar, variance_bar = (x[0] for x in bars[:4])
        adjoint = solve_arrays(transition.T, (variance_bar + variance_bar.T) / 2)
        transition_bar += 2 * adjoint.dot(transition).dot(variance)
        noise_bar = adjoint + (noise_bar + noise_bar.T) / 2
        theta_bar, cov_bar = (
            2 * noise_bar[rows].dot(weighted),
            loadings.T.dot(noise_bar).dot(loadings),
        )
        return float(total[0]), (transition_bar[: len(phi), :m], theta_bar, cov_bar, y_bar)
