"""Integrating the missing cells out of a VAR, in torch: what the kernel mirrors."""

import math

import torch
from torch import Tensor

from ...maps import Dynamics, cholesky
from ._values import is_readable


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
