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
from .._dispatch import can_compile
from ..maps import Dynamics, check_dynamics, eye_like
from ._kalman import kalman_log_likelihood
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
        p, m = dyn.lags, dyn.dim
        coefs = torch.cat([dyn.predictors, dyn.phi.unsqueeze(-4)], -4).double()
        own = eye_like(coefs).expand(*coefs.shape[:-3], m, m)
        raw = torch.cat([-coefs.flip(-3).mT.flatten(-3, -2), own], -2)
        columns = torch.linalg.solve_triangular(dyn.scales.double().mT, raw, upper=True, left=False)
        padded = torch.nn.functional.pad(y.double().masked_fill(missing, 0.0), (0, 0, p, 0))
        steps = y.shape[-2]
        windows = torch.cat([padded[..., i : i + steps, :] for i in range(p + 1)], -1)
        first = min(p, steps)
        start = (windows[..., :first, None, :] @ columns[..., :first, :, :]).squeeze(-2)
        rest = windows[..., first:, :] @ columns[..., p, :, :]
        return cls(columns, torch.cat([start, rest], -2), missing)


def marginal_log_likelihood(dyn: Dynamics, y: Tensor, *, loc: Tensor | None = None) -> Tensor:
    """The exact log density of the cells of ``y``, ``(..., time, m)``, that are not NaN.

    The mean ``loc`` broadcasts with ``y``, and is zero by default.

    >>> import torchstatvar as tsv
    >>> dyn = tsv.to_var(torch.zeros(1, 2, 2), torch.eye(2))
    >>> marginal_log_likelihood(dyn, torch.tensor([[0.0, torch.nan]]))  # one standard normal
    tensor(-0.9189)
    """
    check_dynamics(dyn)
    check_rows("y", y, dyn.sigma)
    centred = y if loc is None else y - loc
    dtype, missing = result_dtype(dyn.phi, centred), y.isnan().expand(centred.shape)
    compiled = can_compile(1, dyn.phi, centred)
    if not compiled and not suits_dense(dyn, missing):
        return kalman_log_likelihood(StateSpace.of(dyn), y, loc=loc).to(dtype)
    parts = Regressions.of(dyn, centred, missing)
    if compiled:
        from .bridges import CompiledElimination

        total = CompiledElimination.apply(*parts, torch.is_grad_enabled())
    else:
        total, _ = eliminate(*parts)
    steps, p = y.shape[-2], dyn.lags
    counts = [float(s < steps) for s in range(p)] + [max(steps - p, 0)]
    log_scales = dyn.scales.diagonal(dim1=-2, dim2=-1).double().log().sum(-1)
    total = total - log_scales @ log_scales.new_tensor(counts)
    if all_finite(total) is False and is_readable(y):
        check_not_infinite("y", y)
    return (total - steps * dyn.dim / 2 * math.log(2 * math.pi)).to(dtype)
