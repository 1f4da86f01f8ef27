"""The exact likelihood of complete data (the paper's section 4).

The reverse map already gives ``y[s] | y[:s]`` for s < p, so the block Toeplitz variance of the
first p rows is never factored.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from .._checks import check_rows, result_dtype
from .._device import defer, ranges_are_wanted
from .._dispatch import MAX_COMPILED_DIM, Buffer, Launch, Operator
from ..maps import (
    SAFE_BOUND,
    Dynamics,
    Root,
    check_dynamics,
    cholesky,
    gaussian_terms,
    quick_recursions,
    rounding_bound,
    side_by_side,
    solve,
)


class Layout(NamedTuple):
    """After p starting rows come ``length`` regressions, which stand for ``steps`` time steps.

    The one at row t has its lag-i regressor at row ``t + i * stride``.
    """

    length: int
    stride: int
    steps: int

    def windows(self, rows: Tensor, lags: int) -> list[Tensor]:
        """The regressions' own rows, and then their regressors at each lag."""
        return [rows.narrow(-2, lags + i * self.stride, self.length) for i in range(lags + 1)]


def log_likelihood(dyn: Dynamics, y: Tensor) -> Tensor:
    """The exact log density of a complete, zero-mean series.

    The first rows follow the stationary law, so any length will do, even one below p. For a mean
    or for gaps, use :class:`torchstatvar.distributions.VAR`.

    Args:
        dyn: the dynamics of a VAR. Their batch broadcasts with that of ``y``.
        y: ``(..., time, m)``, oldest row first.

    Returns:
        The log density of each series, constants included, in the batch shape ``(...)``.

    >>> import torchstatvar as tsv
    >>> dyn = tsv.to_var(torch.zeros(1, 1, 1), torch.eye(1))
    >>> log_likelihood(dyn, torch.zeros(2, 1))  # two standard normal densities
    tensor(-1.8379)
    """
    check_dynamics(dyn)
    check_rows("y", y, dyn.sigma)
    steps = max(y.shape[-2] - dyn.lags, 0)
    return _evaluate(dyn, y, Layout(steps, -1, steps))


class Compressed(NamedTuple):
    """A complete series ``y`` with mean ``x @ beta``, in a size that does not grow with its length.

    The regressions of ``y[t]`` on its lags enter the likelihood only through cross-products, which
    the triangular factor of a QR decomposition shares without squaring their condition number.
    ``y`` and ``x`` hold the first p rows, and then that factor's columns for lags 0..p, stacked.
    """

    y: Tensor
    x: Tensor
    layout: Layout

    @classmethod
    def of(cls, y: Tensor, x: Tensor, lags: int) -> "Compressed":
        """Compress ``(n, m)`` series and their ``(n, k)`` regressors; k may be zero."""
        both = torch.cat([y, x], -1).double()
        steps, width = max(len(y) - lags, 0), both.shape[-1] * (lags + 1)
        if steps <= width:  # too short to gain
            return cls(y, x, Layout(steps, -1, steps))
        design = torch.cat([both, lagged(both, lags)], -1)[lags:]
        return cls.of_regressions(both[:lags], design, y.shape[-1], steps)

    @classmethod
    def of_regressions(cls, first: Tensor, design: Tensor, dim: int, count: int) -> "Compressed":
        """From the first p rows of series and regressors side by side, and later ones with lags.

        The density's normaliser is that of ``count`` regressions.
        """
        factor = torch.linalg.qr(design, mode="r").R
        rows = torch.cat([first, *factor.split(first.shape[-1], -1)])
        y, x = rows[:, :dim].contiguous(), rows[:, dim:].contiguous()
        return cls(y, x, Layout(len(factor), len(factor), count))

    def windows(self, lags: int) -> tuple[Tensor, Tensor]:
        """Of ``y`` and of ``x``, each regression's row and lags: ``(rows, p + 1, width)``."""
        y, x = (torch.stack(self.layout.windows(rows, lags), 1) for rows in (self.y, self.x))
        return y, x

    def log_likelihood(self, dyn: Dynamics, beta: Tensor | None = None) -> Tensor:
        """The exact log density, for ``(..., k, m)`` coefficients ``beta``."""
        check_dynamics(dyn)
        return _evaluate(dyn, self.y if beta is None else self.y - self.x @ beta, self.layout)


def likelihood_from_matrices(
    data: Compressed, a: Tensor, sigma: Tensor, beta: Tensor | None, root: Root
) -> Tensor:
    """``data.log_likelihood(to_var(a, sigma, root=root, check=False), beta)``, for one model.

    It forms no more of the dynamics than it needs, and in a training step may do so in float32.
    The data must have more than p rows.
    """
    p, m = a.shape[:2]
    _, variances, *early, phi = quick_recursions(a, sigma, root, may_round=True)
    if ranges_are_wanted():
        defer(rounding_bound(variances[0].detach(), cholesky(sigma.detach())) < SAFE_BOUND)
    rows = (data.y if beta is None else data.y - data.x @ beta).to(phi)
    now, *lags = data.layout.windows(rows, p)
    log_det, squares = gaussian_terms(sigma, (now - torch.cat(lags, -1) @ phi.mT).mT)
    first, past = rows[:p], rows[:p].flip(0).flatten()
    means = [coefs @ past[-coefs.shape[-1] :] for coefs in early]
    errors = first - torch.stack([torch.zeros_like(first[0]), *means])
    first_log_dets, first_squares = gaussian_terms(variances[:p], errors[..., None])
    cost = (first_log_dets + first_squares / 2).sum() + data.layout.steps * log_det + squares / 2
    return -(p + data.layout.steps) * m / 2 * math.log(2 * math.pi) - cost


def lagged(y: Tensor, lags: int) -> Tensor:
    """Row t holds ``y[t-1], ..., y[t-lags]`` side by side, with zeros before the series starts."""
    padded = torch.nn.functional.pad(y, (0, 0, lags, 0))
    return torch.cat([padded[..., lags - i : -i, :] for i in range(1, lags + 1)], -1)


def whiten_start(predictors: Tensor, scales: Tensor, y: Tensor) -> Tensor:
    """The standardised errors of up to p first rows, each predicted from those before it."""
    n = y.shape[-2]
    past = lagged(y, predictors.shape[-3])
    error = y[..., None] - side_by_side(predictors[..., :n, :, :, :]) @ past[..., None]
    return solve(scales[..., :n, :, :], error)[..., 0]


def whiten_rest(phi: Tensor, scales: Tensor, y: Tensor, past: Tensor) -> Tensor:
    """The standardised errors of rows ``y``, whose p lags stand side by side in ``past``."""
    error = y - past @ side_by_side(phi).mT
    return torch.linalg.solve_triangular(scales[..., -1, :, :].mT, error, upper=True, left=False)


def log_normalizer(scales: Tensor, steps: int) -> Tensor:
    """The log density of ``steps`` rows whose errors are all zero."""
    *early, last = scales.diagonal(dim1=-2, dim2=-1).log().sum(-1).unbind(-1)
    log_dets = sum(early[:steps], max(steps - len(early), 0) * last)
    return -steps * scales.shape[-1] / 2 * math.log(2 * math.pi) - log_dets


def _evaluate(dyn: Dynamics, rows: Tensor, layout: Layout) -> Tensor:
    dtype = result_dtype(dyn.phi, rows)
    return _LOG_DENSITY(dyn.phi, dyn.predictors, dyn.scales, rows, layout=layout, dtype=dtype)[0]


def _log_density(
    phi: Tensor, predictors: Tensor, scales: Tensor, rows: Tensor, *, layout: Layout
) -> list[Tensor]:
    p = phi.shape[-3]
    start = whiten_start(predictors, scales, rows[..., :p, :])
    squares = start.square().sum((-2, -1))
    if layout.steps:
        y, *lags = layout.windows(rows, p)
        squares = squares + whiten_rest(phi, scales, y, torch.cat(lags, -1)).square().sum((-2, -1))
    return [log_normalizer(scales, start.shape[-2] + layout.steps).sub(squares, alpha=0.5)]


def _log_density_by_kernel(launch: Launch, *inputs: Buffer, layout: Layout) -> tuple[Any, Any]:
    """The gradient is taken at once, unless elements of the batch share an input that needs one."""
    rows, count = inputs[-1], launch.count

    def run(weights: Buffer) -> tuple[Buffer, Any]:
        shapes = *(x.shape for x in inputs[:3]), rows.shape if launch.wanted[3] else (1, 0, 0)
        out, bars = launch.empty(count), tuple(map(launch.zeros, shapes))
        scratch = kernels.likelihood.allocate_scratch(rows.shape[-1])
        launch(
            kernels.likelihood.log_likelihood, inputs, tuple(layout), weights, out, bars, scratch
        )
        return out, bars

    sizes = {len(x) for x, wanted in zip(inputs, launch.wanted, strict=True) if wanted}
    out, bars = run(np.ones(count) if sizes == {count} else np.zeros(count))
    return [out], lambda grad: launch.weigh(bars, grad) if sizes == {count} else run(grad)[1]


_LOG_DENSITY = Operator(
    {"phi": "p m m", "predictors": "p p m m", "scales": "p+1 m m", "rows": "t m"},
    _log_density,
    _log_density_by_kernel,
    MAX_COMPILED_DIM,
)
