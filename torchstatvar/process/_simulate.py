"""From standard normal innovations to paths, and back."""

import torch
from torch import Tensor

from .._checks import result_dtype
from ..maps._companion import side_by_side
from ..maps._dynamics import Dynamics
from ._series import check_series, lagged, whiten_rest, whiten_start


def simulate(dyn: Dynamics, noise: Tensor, *, history: Tensor | None = None) -> Tensor:
    """The zero-mean path that standard normal ``noise``, ``(..., time, m)``, drives.

    The path starts in the stationary law, or continues ``history``, ``(..., any length, m)``.

    >>> import torchstatvar as tsv
    >>> dyn = tsv.to_var(torch.tensor([[[0.75]]]), torch.eye(1))
    >>> simulate(dyn, torch.zeros(2, 1), history=torch.ones(1, 1))
    tensor([[0.6000],
            [0.3600]])
    """
    batch = check_series("noise", noise, dyn)
    history = noise[..., :0, :] if history is None else history
    batch = torch.broadcast_shapes(batch, check_series("history", history, dyn))
    dtype = result_dtype(dyn.phi, noise, history)
    dyn, p, m = dyn.to(torch.float64), dyn.lags, dyn.dim
    known = history[..., -p:, :].double().expand(*batch, -1, -1)
    state = torch.nn.functional.pad(known.flip(-2).flatten(-2), (0, (p - known.shape[-2]) * m))
    rows = [known[..., :0, :]]
    for t, shock in enumerate(noise.double().unbind(-2), known.shape[-2]):
        coefs = dyn.predictors[..., t, :, :, :] if t < p else dyn.phi
        scale = dyn.scales[..., min(t, p), :, :]
        row = (side_by_side(coefs) @ state[..., None] + scale @ shock[..., None])[..., 0]
        state = torch.cat([row, state[..., :-m]], -1)
        rows.append(row[..., None, :])
    return torch.cat(rows, -2).to(dtype)


def innovations(dyn: Dynamics, y: Tensor) -> Tensor:
    """The standardised one-step errors of ``y``, ``(..., time, m)``: the inverse of ``simulate``.

    >>> import torchstatvar as tsv
    >>> dyn, noise = tsv.to_var(torch.randn(2, 3, 3), torch.eye(3)), torch.randn(10, 3)
    >>> torch.allclose(innovations(dyn, simulate(dyn, noise)), noise, atol=1e-4)
    True
    """
    check_series("y", y, dyn)
    dtype, p = result_dtype(dyn.phi, y), dyn.lags
    dyn, y = dyn.to(torch.float64), y.double()
    start = whiten_start(dyn.predictors, dyn.scales, y[..., :p, :])
    rest = whiten_rest(dyn.phi, dyn.scales, y[..., p:, :], lagged(y, p)[..., p:, :])
    return torch.cat([start, rest], -2).to(dtype)
