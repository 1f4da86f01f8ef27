"""From standard normal innovations to paths, and back."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import check_rows, result_dtype
from .._dispatch import MAX_COMPILED_DIM, Operator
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
from ._recurrence import RUN_AXES, run_by_kernel, scan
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
    p, known, scales = dyn.lags, min(history.shape[-2], dyn.lags), dyn.scales.double()
    first, rest = noise.double().tensor_split([p - known], -2)
    parts = (
        pad(history[..., -p:, :], (0, 0, p - known, 0)),
        (scales.narrow(-3, known, first.shape[-2]) @ first[..., None])[..., 0],
        rest @ scales[..., p, :, :].mT,
    )
    rows = torch.cat([x.expand(*batch, -1, -1) for x in parts], -2)
    coefs = torch.cat([dyn.predictors[..., known:, :, :, :], dyn.phi.unsqueeze(-4)], -4)
    return PATH(rows, coefs, dtype=dtype)[0]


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


def _path(rows: Tensor, coefs: Tensor) -> list[Tensor]:
    """The path after the first p ``rows``, to which the others are the shocks.

    The rows that have their own ``coefs`` are taken one at a time, and the others by a scan, unless
    they are too few to repay its squaring of the companion matrix.
    """
    (times, p, m), blocks = coefs.shape[-4:-1], side_by_side(coefs).mT
    state, shocks = rows[..., :p, :].flip(-2).flatten(-2)[..., None, :], rows[..., p:, :]
    stepwise = times - 1 if shocks.shape[-2] > max(_SHORT, p * m) else shocks.shape[-2]
    path = [shocks[..., :0, :]]
    for t in range(stepwise):
        # Unlike matmul, einsum does not copy a matrix that many states share.
        mean = torch.einsum("...tn,...nm->...tm", state, blocks[..., min(t, times - 1), :, :])
        path.append(mean + shocks[..., t, None, :])
        state = torch.cat([path[-1], state[..., :-m]], -1)
    if stepwise < shocks.shape[-2]:
        later = torch.cat([state, pad(shocks[..., stepwise:, :], (0, (p - 1) * m))], -2)
        path.append(refined_scan(companion(coefs[..., -1, :, :, :]), later)[..., 1:, :m])
    return [torch.cat(path, -2)]


PATH = Operator(RUN_AXES, _path, run_by_kernel, MAX_COMPILED_DIM)
