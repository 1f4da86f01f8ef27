"""The exact likelihood of a VAR with missing cells, by integrating out those cells alone.

The standardised errors are linear in the series: with the gaps z set to zero they are e, and in
general e + B z. So z is Gaussian given the rest, with the banded precision B'B. This costs far less
than a filter over p m states, which is kept for where shapes may not depend on the data.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import result_dtype
from .._dispatch import can_compile
from ..maps._dynamics import Dynamics
from ..maps._roots import cholesky, eye_like
from ._kalman import kalman_log_likelihood
from ._series import check_series
from ._state_space import StateSpace
from ._values import all_finite, check_not_infinite, is_readable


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
    check_series("y", y, dyn)
    centred = y if loc is None else y - loc
    dtype, missing = result_dtype(dyn.phi, centred), y.isnan().expand(centred.shape)
    compiled = can_compile(1, dyn.phi, centred)
    if not compiled and not suits_dense(dyn, missing):
        return kalman_log_likelihood(StateSpace.of(dyn), y, loc=loc).to(dtype)
    parts = Regressions.of(dyn, centred, missing)
    if compiled:
        from ._compiled_gaps import CompiledElimination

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


def suits_dense(dyn: Dynamics, missing: Tensor) -> bool:
    """Whether :func:`eliminate` can run, and in less memory than a scan over the states."""
    if not is_readable(missing):
        return False
    count = len(_cells(missing))
    return count**2 <= 8 * missing.shape[-2] * max(dyn.lags * dyn.dim, 8) ** 2


def _cells(missing: Tensor) -> Tensor:
    """The flat indices of the cells that any series of the batch lacks."""
    return missing.flatten(-2)[None].flatten(0, -2).any(0).nonzero()[:, 0]


def eliminate(
    columns: Tensor, errors: Tensor, missing: Tensor, noise: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """``log integral exp(-|e + B z|^2 / 2) dz``, and z's mean, or its draw for standard ``noise``.

    z and ``noise`` have the shape of ``errors``. The precision is held as a dense matrix.
    """
    p, (steps, m) = columns.shape[-3] - 1, errors.shape[-2:]
    cells = _cells(missing)
    absent = missing.flatten(-2)[..., cells]
    precision, slope = torch.diag_embed((~absent).to(errors.dtype)), errors.new_zeros(())
    times = cells // m
    for turn in range(p + 1):
        # Each gap enters p + 1 rows in a row, so just one whose number is `turn` modulo p + 1.
        rows = times + (turn - times) % (p + 1)
        effect = columns[..., rows.clamp(max=p), cells + (p - rows) * m, :]
        effect = effect * (absent & (rows < steps))[..., None]
        precision = precision + effect @ effect.mT * (rows[:, None] == rows)
        slope = slope - (effect * errors[..., rows.clamp(max=steps - 1), :]).sum(-1)
    lower = cholesky(precision)
    white = torch.linalg.solve_triangular(lower, slope[..., None], upper=False)
    norms = absent.double() * (math.log(2 * math.pi) / 2) - lower.diagonal(dim1=-2, dim2=-1).log()
    total = norms.sum(-1) + (white.square().sum((-2, -1)) - errors.square().sum((-2, -1))) / 2
    if noise is not None:
        white = white + noise.flatten(-2)[..., cells, None]
    z = torch.linalg.solve_triangular(lower.mT, white, upper=True)[..., 0]
    flat = z.new_zeros(*z.shape[:-1], steps * m).index_add(-1, cells, z)
    return total, flat.unflatten(-1, (steps, m))
