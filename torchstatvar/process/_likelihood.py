"""The exact likelihood of complete data (the paper's section 4).

The reverse map already gives ``y[s] | y[:s]`` for s < p, so the block Toeplitz variance of the
first p rows is never factored.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import check_rows, result_dtype
from .._dispatch import can_compile, capturing
from ..maps import Dynamics, check_dynamics
from .definitions import Layout, lagged, log_density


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
        length, stride, _ = self.layout
        y, x = (
            torch.stack([rows.narrow(0, lags + i * stride, length) for i in range(lags + 1)], 1)
            for rows in (self.y, self.x)
        )
        return y, x

    def log_likelihood(self, dyn: Dynamics, beta: Tensor | None = None) -> Tensor:
        """The exact log density, for ``(..., k, m)`` coefficients ``beta``."""
        check_dynamics(dyn)
        return _evaluate(dyn, self.y if beta is None else self.y - self.x @ beta, self.layout)


@functools.cache
def _bridges() -> ModuleType:
    from . import bridges  # loads numba; an import at every call would take microseconds

    return bridges


def _evaluate(dyn: Dynamics, rows: Tensor, layout: Layout) -> Tensor:
    phi, dim = dyn.phi, dyn.dim
    dtype = result_dtype(phi, rows)
    inputs = phi, dyn.predictors, dyn.scales, rows if rows.dtype == dtype else rows.to(dtype)
    if recorder := capturing(*inputs, dim=dim):
        from .bridges import captured_log_density

        return captured_log_density(recorder, *inputs, layout)
    if can_compile(dim, *inputs):
        bridges = _bridges()
        single = phi.dim() == 3 and rows.dim() == 2 and phi.dtype == torch.float64
        if single and phi.requires_grad and torch.is_grad_enabled():
            return bridges.CompiledSingleDensity.apply(*inputs, layout)
        return bridges.CompiledLogDensity.apply(*inputs, layout)
    return log_density(*inputs, layout)
