"""The whole log density of a Gaussian VAR or VARMA in kernels, in buffers allocated once."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ... import priors
from ..._dispatch import as_array
from ...kernels import covariance, gaps, likelihood, reverse, reverse_adjoint
from ...maps import SAFE_STRAIN, solve_arrays
from ...process import Compressed, CompressedGaps
from ...process.bridges import KalmanProblem
from .._model import Site
from ._base import RegressionModel
from ._moving_average import PREFIX

_EPS = float(np.finfo(np.float64).eps)


class _Polynomial:
    """phi or -theta, from the prior's sites that start at ``offset``; and the way back.

    A likelihood reads ``results``, the outputs of the reverse map, and writes their ``seeds``.
    """

    def __init__(self, prior: priors.Twin, offset: int, order: int, m: int) -> None:
        self.prior, self.offset, self.a = prior, offset, np.empty((1, order, m, m))
        self.results, self.tape = reverse.allocate(1, order, m), reverse.allocate_tape(1, order, m)
        self.bars = reverse_adjoint.allocate_bars(order, m)
        self.scratch = np.empty((reverse.SCRATCH, m, m))
        self._allocate_adjoints()

    def _allocate_adjoints(self) -> None:
        """Carve every adjoint from one block, so that one call clears them."""
        arrays = (*self.results, self.a)
        self.block = np.zeros(sum(x.size for x in arrays))
        parts = np.split(self.block, np.cumsum([x.size for x in arrays[:-1]]))
        *self.seeds, self.a_bar = (y.reshape(x.shape) for y, x in zip(parts, arrays, strict=True))
        # At three series, indexing and packing these at every call would cost a twentieth of it.
        coefs, _, pacf, gamma = self.results
        self.matrices, self.matrices_bar = self.a[0], self.a_bar[0]
        self.there = True, True, False, _EPS, *self.results, self.tape, self.scratch
        self.back = (
            self.a,
            True,
            True,
            False,
            coefs,
            pacf,
            gamma,
            self.tape,
            *self.seeds,
            self.a_bar,
        )

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._allocate_adjoints()  # pickling turns views into copies

    def forward(self, z: np.ndarray, cov: np.ndarray) -> float:
        """Fill ``results`` for the ``(1, m, m)`` Sigma, and return their strain."""
        self.block.fill(0.0)
        self.prior.fill(z[self.offset :], self.matrices, cov[0])
        return reverse.reverse_map(self.a, cov, *self.there)

    def backward(self, z: np.ndarray, grad: np.ndarray, cov_bar: np.ndarray) -> float:
        """Carry the ``seeds`` back, and return the sites' log density."""
        reverse_adjoint.reverse_map_adjoint(*self.back, cov_bar, self.bars, self.scratch)
        if self.offset:
            z, grad = z[self.offset :], grad[self.offset :]
        return self.prior.finish(z, self.matrices, self.matrices_bar, grad, cov_bar[0])


class CompressedLikelihood:
    """Mirrors ``Compressed.log_likelihood``."""

    def __init__(self, data: Compressed) -> None:
        self.y, self.x, self.out = as_array(data.y), as_array(data.x), np.empty(1)
        self.rows_bar = np.zeros((1, len(self.y) if self.x.size else 0, self.y.shape[1]))
        self.scratch = likelihood.allocate_scratch(self.y.shape[1])
        self.fixed = *data.layout, np.zeros((1, 2), np.int64), np.ones(1), self.out

    def __call__(
        self, parts: list[_Polynomial], cov: np.ndarray, cov_bar: np.ndarray, rows: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The value and the gradient of the centred ``rows``; the other gradients are added."""
        self.rows_bar.fill(0.0)
        (coefs, scales, _, _), (coefs_bar, scales_bar, _, _) = parts[0].results, parts[0].seeds
        likelihood.log_likelihood(
            coefs, scales, rows[None], *self.fixed, coefs_bar, scales_bar, self.rows_bar,
            self.scratch,
        )  # fmt: skip
        return self.out.item(), self.rows_bar[0]


class GapsLikelihood:
    """Mirrors ``CompressedGaps.log_likelihood``. Its rows are the compressed ones, then windows."""

    def __init__(self, data: CompressedGaps) -> None:
        self.untouched, self.missing = CompressedLikelihood(data.untouched), data.missing.numpy()
        self.y = np.vstack([self.untouched.y, as_array(data.y)])
        self.x = np.vstack([self.untouched.x, as_array(data.x)])
        rows, m = self.missing.shape
        lags = len(data.y) // rows - 1
        self.shape = rows, (lags + 1) * m
        self.space = gaps.allocate_space(rows, lags, m), gaps.allocate(self.missing[None], lags)

    def __call__(
        self, parts: list[_Polynomial], cov: np.ndarray, cov_bar: np.ndarray, rows: np.ndarray
    ) -> tuple[float, np.ndarray]:
        split, rows_bar = (
            len(self.untouched.y),
            np.zeros(rows.shape if self.x.size else (0, len(cov))),
        )
        total, rows_bar[:split] = self.untouched(parts, cov, cov_bar, rows[:split])
        (coefs, scales, _, _), (coefs_bar, scales_bar, _, _) = parts[0].results, parts[0].seeds
        total += gaps.touched_rows(
            coefs[0], scales[0], rows[split:].reshape(self.shape), self.missing, coefs_bar[0],
            scales_bar[0], rows_bar[split:].reshape(-1, self.shape[1]), *self.space,
        )  # fmt: skip
        return total, rows_bar


class FilteredLikelihood:
    """Mirrors ``varma_log_likelihood``, and is called as :class:`CompressedLikelihood` is."""

    def __init__(self, y: Tensor, x: Tensor) -> None:
        self.y, self.x, self.seen = as_array(y), as_array(x), ~y.isnan()

    def __call__(
        self, parts: list[_Polynomial], cov: np.ndarray, cov_bar: np.ndarray, rows: np.ndarray
    ) -> tuple[float, np.ndarray]:
        m, (*ar, ma) = len(cov), parts
        phi = ar[0].results[0][0, -1].reshape(-1, m) if ar else cov[:0]
        theta = -ma.results[0][0, -1].reshape(-1, m)
        n, theta_rows = max(len(phi), m + len(theta)), slice(m, m + len(theta))
        transition, loadings = np.eye(n, k=m), np.eye(n, m)
        transition[: len(phi), :m], loadings[theta_rows] = phi, theta
        weighted = loadings.dot(cov)
        noise = weighted.dot(loadings.T)
        variance = solve_arrays(transition, noise)
        model = transition, noise, variance, np.eye(m, n)[None], np.zeros((1, m, 1))
        problem = KalmanProblem([torch.from_numpy(x) for x in model], self.seen, torch.Size())
        (total, *_), bars = problem.infer(torch.from_numpy(rows), True, False)

        rows_bar, transition_bar, noise_bar, variance_bar = (x[0] for x in bars[:4])
        adjoint = solve_arrays(transition.T, (variance_bar + variance_bar.T) / 2)
        transition_bar += 2 * adjoint.dot(transition).dot(variance)
        noise_bar = adjoint + (noise_bar + noise_bar.T) / 2
        cov_bar += loadings.T.dot(noise_bar).dot(loadings)
        ma.seeds[0][0, -1] = -2 * noise_bar[theta_rows].dot(weighted).reshape(-1, m, m)
        if ar:
            ar[0].seeds[0][0, -1] = transition_bar[: len(phi), :m].reshape(-1, m, m)
        return float(total[0]), rows_bar


class GaussianTwin:
    """Mirrors the model's program, for a prior that has compiled twins itself."""

    def __init__(
        self,
        model: RegressionModel,
        sites: Mapping[str, Site],
        likelihood: CompressedLikelihood | GapsLikelihood | FilteredLikelihood,
    ) -> None:
        m, self.likelihood = model.dim, likelihood
        places = [(0, model.lags)] if model.lags else []
        if model.ma_lags:
            first = min(site.span.start for name, site in sites.items() if name.startswith(PREFIX))
            places.append((first, model.ma_lags))
        twins = priors.twins_of(model.prior, m, [order for _, order in places])
        assert twins is not None
        self.parts = [_Polynomial(x, *at, m) for x, at in zip(twins[0], places, strict=True)]
        self.sigma_prior, self.sigma_at = twins[1], sites["sigma"].span
        self.coef_at = sites["coef"].span if "coef" in sites else None
        self.coef_loc, self.coef_precision = map(as_array, (model.coef_loc, model.coef_scale**-2))
        self.factor, self.cov = np.empty((m, m)), np.empty((1, m, m))

    @np.errstate(all="ignore")  # a divergent trajectory overflows, and is then rejected
    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray] | None:
        cov, cov_bar, rows = self.cov, np.zeros(self.cov.shape), self.likelihood.y
        sigma, sigma_bar = cov[0], cov_bar[0]
        covariance.covariance_from_free(z[self.sigma_at], self.factor, sigma)
        strain = 0.0
        for part in self.parts:
            strain += part.forward(z, cov)
        if strain == math.inf:
            return -math.inf, np.zeros_like(z)
        if not strain < SAFE_STRAIN:  # near the edge of the range, which only the model can judge
            return None

        if self.coef_at:
            coef = z[self.coef_at].reshape(self.coef_loc.shape)
            rows = rows - self.likelihood.x.dot(coef)
        total, rows_bar = self.likelihood(self.parts, sigma, sigma_bar, rows)
        grad = np.empty(len(z))
        for part in reversed(self.parts):
            total += part.backward(z, grad, cov_bar)
        total += self.sigma_prior.finish(z, self.sigma_at, self.factor, sigma_bar, grad)
        if self.coef_at:
            pull = (self.coef_loc - coef) * self.coef_precision
            total += 0.5 * float(np.vdot(pull, coef - self.coef_loc))
            grad[self.coef_at] = (pull - self.likelihood.x.T.dot(rows_bar)).ravel()
        return total, grad
