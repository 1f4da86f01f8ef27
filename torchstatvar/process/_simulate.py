"""From standard normal innovations to paths, and back."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from .._checks import check_rows, result_dtype
from .._dispatch import MAX_COMPILED_DIM, Buffer, Launch, Operator
from ..maps import (
    Dynamics,
    Transitions,
    check_dynamics,
    check_steps_or_dynamics,
    cholesky,
    companion,
    eye_like,
    side_by_side,
    solve,
)
from ._likelihood import lagged, whiten_rest, whiten_start
from ._recurrence import scan
from ._scan import refined_scan
from ._values import times_root

_SHORT = 16  # rows, below which a loop is quicker than a scan


def simulate(
    dyn: Dynamics | Transitions, noise: Tensor, *, history: Tensor | None = None
) -> Tensor:
    """The zero-mean path of a VAR that standard normal ``noise`` drives.

    CPU tensors take a compiled loop, and others a scan that is parallel in time.

    Args:
        dyn: the dynamics, or a transition for each row of ``noise``. Their batch broadcasts with
            those of ``noise`` and ``history``.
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
    if isinstance(dyn, Transitions):
        return _simulate_steps(dyn, noise, history)
    check_dynamics(dyn)
    batch = check_rows("noise", noise, dyn.sigma)
    history = noise[..., :0, :] if history is None else history
    batch = torch.broadcast_shapes(batch, check_rows("history", history, dyn.sigma))
    dtype = result_dtype(dyn.phi, noise, history)
    coefs = torch.cat([dyn.predictors, dyn.phi.unsqueeze(-4)], -4)
    known, noise = (
        x.double().expand(*batch, -1, -1) for x in (history[..., -dyn.lags :, :], noise)
    )
    rows = torch.cat([known, noise], -2)
    return _PATH(coefs, dyn.scales, rows, known=known.shape[-2], dtype=dtype)[0]


def innovations(dyn: Dynamics | Transitions, y: Tensor) -> Tensor:
    """The standardised one-step errors of a zero-mean series, which :func:`simulate` maps to it.

    Args:
        dyn: the dynamics of a VAR, or a transition for each row. Their batch broadcasts with
            that of ``y``.
        y: complete ``(..., time, m)`` series.

    Returns:
        ``(..., time, m)`` errors, which are independent standard normal if ``y`` follows ``dyn``.

    >>> import torchstatvar as tsv
    >>> dyn, noise = tsv.to_var(torch.randn(2, 3, 3), torch.eye(3)), torch.randn(10, 3)
    >>> torch.allclose(innovations(dyn, simulate(dyn, noise)), noise, atol=1e-4)
    True
    """
    if isinstance(dyn, Transitions):
        return _step_innovations(dyn, y)
    check_dynamics(dyn)
    check_rows("y", y, dyn.sigma)
    dtype, p = result_dtype(dyn.phi, y), dyn.lags
    dyn, y = dyn.to(torch.float64), y.double()
    start = whiten_start(dyn.predictors, dyn.scales, y[..., :p, :])
    rest = whiten_rest(dyn.phi, dyn.scales, y[..., p:, :], lagged(y, p)[..., p:, :])
    return torch.cat([start, rest], -2).to(dtype)


def _check_steps(steps: Transitions, name: str, rows: Tensor) -> None:
    check_rows(name, rows, steps.gamma0)
    check_steps_or_dynamics(steps, rows.shape[-2])


def _simulate_steps(steps: Transitions, noise: Tensor, history: Tensor | None) -> Tensor:
    _check_steps(steps, "noise", noise)
    history = noise[..., :0, :] if history is None else history
    check_rows("history", history, steps.gamma0)
    sigma, state = steps.sigma.double(), history[..., -1, :] if history.shape[-2] else None
    shocks = times_root(_from_unit_variance(sigma) if state is None else sigma, noise.double())
    return scan(steps.phi, shocks, state).to(result_dtype(steps.phi, noise, history))


def _step_innovations(steps: Transitions, y: Tensor) -> Tensor:
    """A step of no length has no noise, and its errors are zero."""
    _check_steps(steps, "y", y)
    (phi, sigma), rows = steps.to(torch.float64), y.double()
    errors = rows[..., None] - phi @ pad(rows, (0, 0, 1, -1))[..., None]
    sigma = _from_unit_variance(sigma)
    factor = cholesky(sigma + eye_like(sigma) * (sigma == 0))
    return solve(factor, errors)[..., 0].to(result_dtype(steps.phi, y))


def _from_unit_variance(sigma: Tensor) -> Tensor:
    """The variance of each row given those before it, of which the first has none."""
    return torch.cat([eye_like(sigma).expand_as(sigma[..., :1, :, :]), sigma[..., 1:, :, :]], -3)


def drive_path(coefs: Tensor, scales: Tensor, rows: Tensor, *, known: int) -> list[Tensor]:
    """The path after its first ``known`` rows, at most p, which the later ``rows`` drive.

    ``coefs[s]`` predicts from s rows. The first rows are taken one at a time, and the others by a
    scan, unless they are too few to repay its squaring of the companion matrix.
    """
    (p, m), noise = coefs.shape[-3:-1], rows[..., known:, :]
    stepwise = p - known if noise.shape[-2] > max(_SHORT, p * m) else noise.shape[-2]
    state = pad(rows[..., :known, :].flip(-2).flatten(-2), (0, (p - known) * m))[..., None, :]
    path, blocks = [noise[..., :0, :]], side_by_side(coefs).mT
    for t, shock in enumerate(noise[..., :stepwise, :].unbind(-2), known):
        block, scale = blocks[..., min(t, p), :, :], scales[..., min(t, p), :, :]
        path.append(state @ block + shock[..., None, :] @ scale.mT)
        state = torch.cat([path[-1], state[..., :-m]], -1)
    if stepwise < noise.shape[-2]:
        shocks = pad(noise[..., stepwise:, :] @ scales[..., p, :, :].mT, (0, (p - 1) * m))
        states = refined_scan(companion(coefs[..., p, :, :, :]), torch.cat([state, shocks], -2))
        path.append(states[..., 1:, :m])
    return [torch.cat(path, -2)]


def _path_by_kernel(launch: Launch, *inputs: Buffer, known: int) -> tuple[Any, Any]:
    paths = launch.empty((launch.count, *inputs[2].shape[1:]))
    launch(kernels.simulate.drive, *inputs, known, paths)

    def backward(grad: Buffer) -> list[Buffer]:
        bars = [launch.zeros(x.shape) for x in (*inputs[:2], paths)]
        bars[2][:, known:] = grad
        work = np.empty(paths.shape[-1])
        launch(kernels.simulate.drive_adjoint, *inputs, known, paths, *bars, work)
        return bars

    return [1 * paths[:, known:]], backward  # a copy, since the caller may write to it


_PATH = Operator(
    {"coefs": "q p m m", "scales": "p+1 m m", "rows": "t m"},
    drive_path,
    _path_by_kernel,
    MAX_COMPILED_DIM,
)
