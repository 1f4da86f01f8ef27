"""The lags of series, and the one-step prediction errors that several functions share."""

import torch
from torch import Tensor

from ...maps import side_by_side


def lagged(y: Tensor, lags: int) -> Tensor:
    """Row t holds ``y[t-1], ..., y[t-lags]`` side by side, with zeros before the series starts."""
    padded = torch.nn.functional.pad(y, (0, 0, lags, 0))
    return torch.cat([padded[..., lags - i : -i, :] for i in range(1, lags + 1)], -1)


def whiten_start(predictors: Tensor, scales: Tensor, y: Tensor) -> Tensor:
    """The standardised errors of up to p first rows, each predicted from those before it."""
    n = y.shape[-2]
    past = lagged(y, predictors.shape[-3])
    error = y[..., None] - side_by_side(predictors[..., :n, :, :, :]) @ past[..., None]
    return torch.linalg.solve_triangular(scales[..., :n, :, :], error, upper=False)[..., 0]


def whiten_rest(phi: Tensor, scales: Tensor, y: Tensor, past: Tensor) -> Tensor:
    """The standardised errors of rows ``y``, whose p lags stand side by side in ``past``."""
    error = y - past @ side_by_side(phi).mT
    return torch.linalg.solve_triangular(scales[..., -1, :, :].mT, error, upper=True, left=False)
