"""The exact likelihood of a VAR with missing cells, by integrating out those cells alone.

The standardised errors are linear in the series: with the gaps z set to zero they are e, and in
general e + B z. So z is Gaussian given the rest, with the banded precision B'B. This costs far less
than a filter over p m states, which is kept for where shapes may not depend on the data.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import check_rows, result_dtype
from .._dispatch import can_compile, capturing
from ..maps import Dynamics, check_dynamics, eye_like
from ._kalman import kalman_log_likelihood
from ._likelihood import Compressed
from .definitions import (
    StateSpace,
    all_finite,
    check_not_infinite,
    eliminate,
    is_readable,
    suits_dense,
)


class Regressions(NamedTuple):
    """A series' standardised errors with zeros in its gaps, and how each cell moves them.

    Attributes:
        columns: ``(..., p + 1, (p + 1) m, m)``. The errors of row t are its window, the rows from
            t - p to t side by side, times ``columns[min(t, p)]``.
        errors: ``(..., time, m)``.
        missing: the mask of the gaps, which broadcasts with ``errors``.
    """

    columns: Tensor
    errors: Tensor
    missing: Tensor

    @classmethod
    def of(cls, dyn: Dynamics, y: Tensor, missing: Tensor) -> "Regressions":
        """In float64, for zero-mean ``y``."""
        return cls.of_windows(
            dyn, _windows(y.double().masked_fill(missing, 0.0), dyn.lags), missing
        )

    @classmethod
    def of_windows(cls, dyn: Dynamics, windows: Tensor, missing: Tensor) -> "Regressions":
        """From the ``(..., time, (p + 1) m)`` windows of the rows."""
        p, m = dyn.lags, dyn.dim
        coefs = torch.cat([dyn.predictors, dyn.phi.unsqueeze(-4)], -4).double()
        own = eye_like(coefs).expand(*coefs.shape[:-3], m, m)
        raw = torch.cat([-coefs.flip(-3).mT.flatten(-3, -2), own], -2)
        columns = torch.linalg.solve_triangular(dyn.scales.double().mT, raw, upper=True, left=False)
        first = min(p, windows.shape[-2])
        start = (windows[..., :first, None, :] @ columns[..., :first, :, :]).squeeze(-2)
        rest = windows[..., first:, :] @ columns[..., p, :, :]
        return cls(columns, torch.cat([start, rest], -2), missing)


def _windows(y: Tensor, lags: int) -> Tensor:
    """Rows t - p to t side by side, with zeros before the first."""
    padded = torch.nn.functional.pad(y, (0, 0, lags, 0))
    return torch.cat([padded[..., i : i + y.shape[-2], :] for i in range(lags + 1)], -1)


class CompressedGaps(NamedTuple):
    """A series with gaps and the mean ``x @ beta``, in a size that follows the number of gaps.

    A gap touches its own row and the next p. These rows, and the first p, are kept as windows, and
    the gaps are integrated out of them alone. All the others are compressed.

    Attributes:
        untouched: those others. It also bears the normaliser of every row.
        y: ``(touched (p + 1), m)``, the windows one below the other, with zeros in the gaps.
        x: the same of the regressors.
        missing: ``(touched, m)``.
    """

    untouched: Compressed
    y: Tensor
    x: Tensor
    missing: Tensor

    @classmethod
    def of(cls, y: Tensor, x: Tensor, lags: int) -> "CompressedGaps":
        """Compress ``(n, m)`` series, of more than ``lags`` rows, and ``(n, k)`` regressors."""
        missing, m = y.isnan(), y.shape[-1]
        touched = _windows(missing.any(-1, keepdim=True), lags).any(-1)
        touched[:lags] = True
        both = torch.cat([y.masked_fill(missing, 0.0), x], -1).double()
        windows = _windows(both, lags).unflatten(-1, (lags + 1, -1))
        # A row of zeros changes nothing, and leaves something to factor if every row is touched.
        design = torch.nn.functional.pad(windows[~touched].flip(1).flatten(1), (0, 0, 0, 1))
        untouched = Compressed.of_regressions(0 * both[:lags], design, m, len(y) - lags)
        kept = windows[touched].flatten(0, 1)
        return cls(untouched, kept[:, :m].contiguous(), kept[:, m:].contiguous(), missing[touched])

    def log_likelihood(self, dyn: Dynamics, beta: Tensor | None = None) -> Tensor:
        """The exact log density, for ``(..., k, m)`` coefficients ``beta``, by the kernels."""
        check_dynamics(dyn)
        rows = self.y if beta is None else self.y - self.x @ beta
        windows = rows.reshape(*rows.shape[:-2], len(self.missing), -1)
        parts = Regressions.of_windows(dyn, windows, self.missing)
        return _eliminate_by_kernel(parts) + self.untouched.log_likelihood(dyn, beta)


def _eliminate_by_kernel(parts: Regressions) -> Tensor:
    from .bridges import CompiledElimination, captured_elimination

    if recorder := capturing(*parts):
        return captured_elimination(recorder, *parts)
    return CompiledElimination.apply(*parts, torch.is_grad_enabled())


def marginal_log_likelihood(dyn: Dynamics, y: Tensor, *, loc: Tensor | None = None) -> Tensor:
    """The exact log density of a series with gaps, which are integrated out.

    Args:
        dyn: the dynamics of a VAR. Their batch broadcasts with that of ``y``.
        y: ``(..., time, m)``, with NaN in the cells that were not observed.
        loc: the mean, which broadcasts with ``y``; zero by default.

    Returns:
        The log density of each series' observed cells, in the batch shape ``(...)``.

    >>> import torchstatvar as tsv
    >>> dyn = tsv.to_var(torch.zeros(1, 2, 2), torch.eye(2))
    >>> marginal_log_likelihood(dyn, torch.tensor([[0.0, torch.nan]]))  # one standard normal
    tensor(-0.9189)
    """
    check_dynamics(dyn)
    check_rows("y", y, dyn.sigma)
    centred = y if loc is None else y - loc
    dtype, missing = result_dtype(dyn.phi, centred), y.isnan().expand(centred.shape)
    compiled = can_compile(1, dyn.phi, centred) or capturing(dyn.phi, centred)
    if not compiled and not suits_dense(dyn, missing):
        return kalman_log_likelihood(StateSpace.of(dyn), y, loc=loc).to(dtype)
    parts = Regressions.of(dyn, centred, missing)
    if compiled:
        total = _eliminate_by_kernel(parts)
    else:
        total, _ = eliminate(*parts)
    steps, p = y.shape[-2], dyn.lags
    counts = [float(s < steps) for s in range(p)] + [max(steps - p, 0)]
    log_scales = dyn.scales.diagonal(dim1=-2, dim2=-1).double().log().sum(-1)
    total = total - log_scales @ log_scales.new_tensor(counts)
    if all_finite(total) is False and is_readable(y):
        check_not_infinite("y", y)
    return (total - steps * dyn.dim / 2 * math.log(2 * math.pi)).to(dtype)
