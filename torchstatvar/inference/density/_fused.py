"""The whole log density in kernels, for priors that have a compiled twin."""

import math

import numpy as np

from ..._dispatch import as_array, can_compile
from ...kernels import covariance, likelihood, reverse, reverse_adjoint
from ...maps import SAFE_STRAIN
from ...models.var import ObservedModel
from ...priors import SigmaTwin, Twin, twins_of
from ._fused_varma import varma_potential
from ._potential import TracedPotential, finite_or_rejected

_EPS = float(np.finfo(np.float64).eps)


def make_potential(model: ObservedModel) -> TracedPotential:
    """The fastest potential that ``model`` admits. All have the same coordinates and values."""
    if model.ma_lags:
        return varma_potential(model)
    fits = model.compressed is not None and can_compile(model.dim, model.y)
    if fits and (found := twins_of(model.prior, model.dim, [model.lags])):
        (twin,), sigma_twin = found
        return FusedPotential(model, twin, sigma_twin)
    return TracedPotential(model)


class FusedPotential(TracedPotential):
    """Mirrors ``TracedPotential`` without running the model, in buffers that it allocates once."""

    def __init__(self, model: ObservedModel, twin: Twin, sigma_twin: SigmaTwin) -> None:
        super().__init__(model, batched=True)
        assert model.compressed is not None
        p, m = model.lags, model.dim
        self.twin, self.layout = twin, tuple(model.compressed.layout)
        self.sigma_twin = sigma_twin
        self.y, self.x = as_array(model.compressed.y), as_array(model.compressed.x)
        self.coef_loc, self.coef_precision = (
            as_array(model.coef_loc),
            as_array(model.coef_scale**-2),
        )
        self.rows = self.y[None].copy()
        self.a, self.cov, self.factor = (
            np.empty((1, p, m, m)),
            np.empty((1, m, m)),
            np.empty((m, m)),
        )
        self.results, self.tape = reverse.allocate(1, p, m), reverse.allocate_tape(1, p, m)
        self.bars = reverse_adjoint.allocate_bars(p, m)
        self.scratch = np.empty((reverse.SCRATCH, m, m))
        self.row_scratch = likelihood.allocate_scratch(m)
        self.single = np.zeros((1, 2), np.int64), np.ones(1), np.empty(1)
        self._allocate_adjoints()
        self.constant = 0.0
        self.constant = super().__call__(self.start)[0] - self(self.start)[0]

    def _allocate_adjoints(self) -> None:
        """Carve every adjoint from one block, so that one call clears them."""
        rows = self.rows if self.x.shape[1] else self.rows[:, :0]
        arrays = (*self.results, self.a, self.cov, rows)
        self.block = np.zeros(sum(x.size for x in arrays))
        parts = np.split(self.block, np.cumsum([x.size for x in arrays[:-1]]))
        self.adjoints = [part.reshape(x.shape) for part, x in zip(parts, arrays, strict=True)]

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._allocate_adjoints()  # pickling turns views into copies

    @np.errstate(all="ignore")  # a divergent trajectory overflows, and is then rejected
    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        a, span = self.a, self.sites["sigma"].span
        coefs, scales, pacf, gamma = self.results
        covariance.covariance_from_free(z[span], self.factor, self.cov[0])
        self.twin.fill(z, a[0], self.cov[0])
        strain = reverse.reverse_map(
            a, self.cov, True, True, False, _EPS, *self.results, self.tape, self.scratch
        )
        if strain == math.inf:
            return -math.inf, np.zeros_like(z)
        if strain >= SAFE_STRAIN:  # near the edge of the range, which only the model can judge
            return super().__call__(z)

        self.block.fill(0.0)
        *seeds, a_bar, cov_bar, rows_bar = self.adjoints
        grad = np.empty_like(z)
        if has_mean := "coef" in self.sites:
            coef = z[self.sites["coef"].span].reshape(self.coef_loc.shape)
            np.subtract(self.y, self.x.dot(coef), out=self.rows[0])
        likelihood.log_likelihood(
            coefs, scales, self.rows, *self.layout, *self.single, *seeds[:2], rows_bar,
            self.row_scratch,
        )  # fmt: skip
        reverse_adjoint.reverse_map_adjoint(
            a, True, True, False, coefs, pacf, gamma, self.tape, *seeds, a_bar, cov_bar, self.bars,
            self.scratch,
        )  # fmt: skip
        total = self.constant + float(self.single[2][0])
        total += self.twin.finish(z, a[0], a_bar[0], grad, cov_bar[0])
        total += self.sigma_twin.finish(z, span, self.factor, cov_bar[0], grad)
        if has_mean:
            pull = (self.coef_loc - coef) * self.coef_precision
            total += 0.5 * float(np.vdot(pull, coef - self.coef_loc))
            grad[self.sites["coef"].span] = (pull - self.x.T.dot(rows_bar[0])).ravel()
        return finite_or_rejected(total, grad)
