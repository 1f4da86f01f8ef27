"""The likelihood of complete data, in torch: what the kernel mirrors."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._series import whiten_rest, whiten_start


class Layout(NamedTuple):
    """After p starting rows come ``length`` regressions, which stand for ``steps`` time steps.

    The one at row t has its lag-i regressor at row ``t + i * stride``.
    """

    length: int
    stride: int
    steps: int


def log_density(
    phi: Tensor, predictors: Tensor, scales: Tensor, rows: Tensor, layout: Layout
) -> Tensor:
    """The likelihood, in the precision of ``rows``."""
    dtype = rows.dtype
    phi, predictors, scales, rows = (x.double() for x in (phi, predictors, scales, rows))
    p, m = phi.shape[-3:-1]
    start = whiten_start(predictors, scales, rows[..., :p, :])
    squares, first = start.square().sum((-2, -1)), start.shape[-2]
    early, _, last = (
        scales.diagonal(dim1=-2, dim2=-1).log().sum(-1).split([first, p - first, 1], -1)
    )
    log_dets = early.sum(-1)
    if layout.steps:
        y, *lags = (rows.narrow(-2, p + i * layout.stride, layout.length) for i in range(p + 1))
        squares = squares + whiten_rest(phi, scales, y, torch.cat(lags, -1)).square().sum((-2, -1))
        log_dets = log_dets.add(last.squeeze(-1), alpha=layout.steps)
    norm = (first + layout.steps) * m / 2 * math.log(2 * math.pi)
    return (-norm - log_dets.add(squares, alpha=0.5)).to(dtype)
