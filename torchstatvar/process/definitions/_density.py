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
    log_norms = scales.diagonal(dim1=-2, dim2=-1).log().sum(-1) + m / 2 * math.log(2 * math.pi)
    start = whiten_start(predictors, scales, rows[..., :p, :])
    total = -start.square().sum((-2, -1)) / 2 - log_norms[..., : start.shape[-2]].sum(-1)
    if layout.steps:
        y, *lags = (rows.narrow(-2, p + i * layout.stride, layout.length) for i in range(p + 1))
        rest = whiten_rest(phi, scales, y, torch.cat(lags, -1))
        total = total - rest.square().sum((-2, -1)) / 2 - layout.steps * log_norms[..., p]
    return total.to(dtype)
