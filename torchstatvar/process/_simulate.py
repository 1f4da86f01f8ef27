"""From standard normal innovations to paths, and back."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import result_dtype
from .._dispatch import can_compile
from ..maps._companion import companion, side_by_side
from ..maps._dynamics import Dynamics
from ._scan import linear_scan
from ._series import check_series, lagged, whiten_rest, whiten_start

_SHORT = 16


def simulate(dyn: Dynamics, noise: Tensor, *, history: Tensor | None = None) -> Tensor:
    """The zero-mean path that standard normal ``noise``, ``(..., time, m)``, drives.

    The path starts in the stationary law, or continues ``history``, ``(..., any length, m)``.
    CPU tensors take a compiled loop, and others a scan that is parallel in time.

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
    coefs = torch.cat([dyn.predictors, dyn.phi.unsqueeze(-4)], -4)
    rows = (x.double().expand(*batch, -1, -1) for x in (history[..., -dyn.lags :, :], noise))
    inputs = coefs.double(), dyn.scales.double(), *rows
    if can_compile(dyn.dim, dyn.phi, inputs[-1]) and (
        not history.numel() or can_compile(1, history)
    ):
        from ._compiled_simulate import CompiledPath

        return CompiledPath.apply(*inputs).to(dtype)
    return drive(*inputs).to(dtype)


def drive(coefs: Tensor, scales: Tensor, known: Tensor, noise: Tensor) -> Tensor:
    """The path in torch, after up to p ``known`` rows: what the kernel mirrors.

    ``coefs[s]`` predicts from s rows. The first rows are taken one at a time, and the others by a
    scan, unless they are too few to repay its squaring of the companion matrix.
    """
    p, m = coefs.shape[-3:-1]
    start, steps = known.shape[-2], noise.shape[-2]
    stepwise = p - start if steps > max(_SHORT, p * m) else steps
    state = pad(known.flip(-2).flatten(-2), (0, (p - start) * m))[..., None, :]
    rows, blocks = [noise[..., :0, :]], side_by_side(coefs).mT
    for t, shock in enumerate(noise[..., :stepwise, :].unbind(-2), start):
        block, scale = blocks[..., min(t, p), :, :], scales[..., min(t, p), :, :]
        rows.append(state @ block + shock[..., None, :] @ scale.mT)
        state = torch.cat([rows[-1], state[..., :-m]], -1)
    if stepwise < steps:
        shocks = pad(noise[..., stepwise:, :] @ scales[..., p, :, :].mT, (0, (p - 1) * m))
        transition, shocks = companion(coefs[..., p, :, :, :]), torch.cat([state, shocks], -2)
        states = linear_scan(transition, shocks)
        # Squaring a matrix that is far from normal loses digits; one refinement wins them back.
        residual = shocks + pad(states, (0, 0, 1, -1)) @ transition.mT - states
        rows.append((states + linear_scan(transition, residual))[..., 1:, :m])
    return torch.cat(rows, -2)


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
