"""The whole log density of a Gaussian VAR in kernels, in buffers allocated once.

Its captured graph is no slower, but takes half a second to make: as long as a small fit.
"""

import math
from collections.abc import Mapping

import numpy as np

from ... import priors
from ..._dispatch import as_array
from ...kernels import covariance, gaps, likelihood, reverse, reverse_adjoint
from ...maps import SAFE_STRAIN
from ...process import Compressed, CompressedGaps
from .._model import Site
from ._base import RegressionModel

_EPS = float(np.finfo(np.float64).eps)


class _Polynomial:
    """phi, from the prior's sites; and the way back.

    A likelihood reads ``results``, the outputs of the reverse map, and writes their ``seeds``.
    """

    def __init__(self, prior: priors.Twin, order: int, m: int) -> None:
        self.prior, self.a = prior, np.empty((1, order, m, m))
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
        self.prior.fill(z, self.matrices, cov[0])
        return reverse.reverse_map(self.a, cov, *self.there)

    def backward(self, z: np.ndarray, grad: np.ndarray, cov_bar: np.ndarray) -> float:
        """Carry the ``seeds`` back, and return the sites' log density."""
        reverse_adjoint.reverse_map_adjoint(*self.back, cov_bar, self.bars, self.scratch)
        return self.prior.finish(z, self.matrices, self.matrices_bar, grad, cov_bar[0])


class CompressedLikelihood:
    """Mirrors ``Compressed.log_likelihood``."""

    def __init__(self, data: Compressed) -> None:
        self.y, self.x, self.out = as_array(data.y), as_array(data.x), np.empty(1)
        self.rows_bar = np.zeros((1, len(self.y) if self.x.size else 0, self.y.shape[1]))
        self.scratch = likelihood.allocate_scratch(self.y.shape[1])
        self.fixed = *data.layout, np.zeros((1, 2), np.int64), np.ones(1), self.out

    def __call__(self, polynomial: _Polynomial, rows: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient of the centred ``rows``; the other gradients are added."""
        self.rows_bar.fill(0.0)
        (coefs, scales, _, _), (coefs_bar, scales_bar, _, _) = polynomial.results, polynomial.seeds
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

    def __call__(self, polynomial: _Polynomial, rows: np.ndarray) -> tuple[float, np.ndarray]:
        split, rows_bar = (
            len(self.untouched.y),
            np.zeros(rows.shape if self.x.size else (0, rows.shape[1])),
        )
        total, rows_bar[:split] = self.untouched(polynomial, rows[:split])
        (coefs, scales, _, _), (coefs_bar, scales_bar, _, _) = polynomial.results, polynomial.seeds
        total += gaps.touched_rows(
            coefs[0], scales[0], rows[split:].reshape(self.shape), self.missing, coefs_bar[0],
            scales_bar[0], rows_bar[split:].reshape(-1, self.shape[1]), *self.space,
        )  # fmt: skip
        return total, rows_bar


class GaussianTwin:
    """Mirrors the model's program, for a prior that has compiled twins itself."""

    def __init__(
        self,
        model: RegressionModel,
        sites: Mapping[str, Site],
        likelihood: CompressedLikelihood | GapsLikelihood,
    ) -> None:
        m, self.likelihood = model.dim, likelihood
        twins = priors.twins_of(model.prior, m, [model.lags])
        assert twins is not None
        self.polynomial = _Polynomial(twins[0][0], model.lags, m)
        self.sigma_prior, self.sigma_at = twins[1], sites["sigma"].span
        self.coef_at = sites["coef"].span if "coef" in sites else None
        self.coef_loc, self.coef_precision = map(as_array, (model.coef_loc, model.coef_scale**-2))
        self.factor, self.cov = np.empty((m, m)), np.empty((1, m, m))

    @np.errstate(all="ignore")  # a divergent trajectory overflows, and is then rejected
    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray] | None:
        cov, cov_bar, rows = self.cov, np.zeros(self.cov.shape), self.likelihood.y
        sigma, sigma_bar = cov[0], cov_bar[0]
        covariance.covariance_from_free(z[self.sigma_at], self.factor, sigma)
        strain = self.polynomial.forward(z, cov)
        if strain == math.inf:
            return -math.inf, np.zeros_like(z)
        if not strain < SAFE_STRAIN:  # near the edge of the range, which only the model can judge
            return None

        if self.coef_at:
            coef = z[self.coef_at].reshape(self.coef_loc.shape)
            rows = rows - self.likelihood.x.dot(coef)
        total, rows_bar = self.likelihood(self.polynomial, rows)
        grad = np.empty(len(z))
        total += self.polynomial.backward(z, grad, cov_bar)
        total += self.sigma_prior.finish(z, self.sigma_at, self.factor, sigma_bar, grad)
        if self.coef_at:
            pull = (self.coef_loc - coef) * self.coef_precision
            total += 0.5 * float(np.vdot(pull, coef - self.coef_loc))
            grad[self.coef_at] = (pull - self.likelihood.x.T.dot(rows_bar)).ravel()
        return total, grad
