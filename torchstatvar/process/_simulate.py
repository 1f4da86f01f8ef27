"""From standard normal innovations to paths, and back."""

import torch
from torch import Tensor

from .._checks import check_rows, result_dtype
from .._dispatch import can_compile, capturing
from ..maps import Dynamics, check_dynamics
from .definitions import drive_path, lagged, whiten_rest, whiten_start


def simulate(dyn: Dynamics, noise: Tensor, *, history: Tensor | None = None) -> Tensor:
    """The zero-mean path of a VAR that standard normal ``noise`` drives.

    CPU tensors take a compiled loop, and others a scan that is parallel in time.

    Args:
        dyn: the dynamics. Their batch broadcasts with those of ``noise`` and ``history``.
        noise: ``(..., time, m)`` standard normal draws. Zeros give the mean.
        history: ``(..., any length, m)`` rows to continue. Without them, the path starts in the
            stationary law.

    Returns:
        The differentiable ``(..., time, m)`` path, without the rows of ``history``.

    >>> import torchstatvar as tsv
    >>> dyn = tsv.to_var(torch.tensor([[[0.75]]]), torch.eye(1))
    >>> simulate(dyn, torch.zeros(2, 1), history=torch.ones(1, 1))
    tensor([[0.6000],
            [0.3600]])
    """
    check_dynamics(dyn)
    batch = check_rows("noise", noise, dyn.sigma)
    history = noise[..., :0, :] if history is None else history
    batch = torch.broadcast_shapes(batch, check_rows("history", history, dyn.sigma))
    dtype = result_dtype(dyn.phi, noise, history)
    coefs = torch.cat([dyn.predictors, dyn.phi.unsqueeze(-4)], -4)
    rows = (x.double().expand(*batch, -1, -1) for x in (history[..., -dyn.lags :, :], noise))
    inputs = coefs.double(), dyn.scales.double(), *rows
    if recorder := capturing(*inputs, dim=dyn.dim):
        from .bridges import captured_path

        return captured_path(recorder, *inputs).to(dtype)
    if can_compile(dyn.dim, dyn.phi, inputs[-1]) and (
        not history.numel() or can_compile(1, history)
    ):
        from .bridges import CompiledPath

        return CompiledPath.apply(*inputs).to(dtype)
    return drive_path(*inputs).to(dtype)


def innovations(dyn: Dynamics, y: Tensor) -> Tensor:
    """The standardised one-step errors of a zero-mean series, which :func:`simulate` maps to it.

    Args:
        dyn: the dynamics of a VAR. Their batch broadcasts with that of ``y``.
        y: complete ``(..., time, m)`` series.

    Returns:
        ``(..., time, m)`` errors, which are independent standard normal if ``y`` follows ``dyn``.

    >>> import torchstatvar as tsv
    >>> dyn, noise = tsv.to_var(torch.randn(2, 3, 3), torch.eye(3)), torch.randn(10, 3)
    >>> torch.allclose(innovations(dyn, simulate(dyn, noise)), noise, atol=1e-4)
    True
    """
    check_dynamics(dyn)
    check_rows("y", y, dyn.sigma)
    dtype, p = result_dtype(dyn.phi, y), dyn.lags
    dyn, y = dyn.to(torch.float64), y.double()
    start = whiten_start(dyn.predictors, dyn.scales, y[..., :p, :])
    rest = whiten_rest(dyn.phi, dyn.scales, y[..., p:, :], lagged(y, p)[..., p:, :])
    return torch.cat([start, rest], -2).to(dtype)
