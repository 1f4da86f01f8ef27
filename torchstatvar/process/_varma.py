"""The exact likelihood and the paths of a VARMA, through its state-space form."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import broadcast_batches, check_rows, result_dtype
from ..maps import VARMADynamics, check_varma, cholesky, state_form, symmetrize
from ._kalman import kalman_filter, kalman_log_likelihood
from .definitions import StateSpace, linear_scan

_CHUNK = 2**22  # entries of filtered variances held at once


def state_space(phi: Tensor, theta: Tensor, sigma: Tensor) -> StateSpace:
    """A stationary VARMA in float64, as m max(p, q + 1) states of which the first m are seen."""
    transition, noise, variance = state_form(phi, theta, sigma)
    m, n = theta.shape[-1], transition.shape[-1]
    seen = torch.eye(m, n, dtype=noise.dtype, device=noise.device)
    return StateSpace(transition, noise, variance, seen[None], noise.new_zeros(1, m, 1))


def varma_log_likelihood(dyn: VARMADynamics, y: Tensor, *, loc: Tensor | None = None) -> Tensor:
    """The exact log density of a series under a VARMA that starts in its stationary law.

    Args:
        dyn: the dynamics. Their batch broadcasts with that of ``y``.
        y: ``(..., time, m)``, with NaN in the cells that were not observed.
        loc: the mean, which broadcasts with ``y``; zero by default.

    Returns:
        The log density of each series' observed cells, in the batch shape ``(...)``.

    >>> from torchstatvar.maps import to_varma
    >>> dyn = to_varma(None, torch.zeros(1, 1, 1), torch.eye(1))
    >>> varma_log_likelihood(dyn, torch.tensor([[0.0], [torch.nan]]))  # one standard normal
    tensor(-0.9189)
    """
    check_varma(dyn)
    check_rows("y", y, dyn.sigma)
    total = kalman_log_likelihood(state_space(*dyn[:3]), y, loc=loc)
    return total.to(result_dtype(dyn.theta, y, *([] if loc is None else [loc])))


def varma_simulate(dyn: VARMADynamics, noise: Tensor, *, history: Tensor | None = None) -> Tensor:
    """The zero-mean path of a VARMA that standard normal ``noise`` drives.

    The variance of the first state, which is singular for white noise, is never factored, so the
    path is smooth in the dynamics everywhere.

    Args:
        dyn: the dynamics. Their batch broadcasts with those of ``noise`` and ``history``.
        noise: ``(..., time, m)`` standard normal draws. Row t is the standardised error of
            predicting row t from those before it.
        history: ``(..., any length, m)`` rows to continue, which may hold NaN. Without them, the
            path starts in the stationary law.

    Returns:
        The differentiable ``(..., time, m)`` path, without the rows of ``history``.

    >>> from torchstatvar.maps import to_varma
    >>> dyn = to_varma(None, torch.tensor([[[-0.75]]]), torch.eye(1))  # theta = 0.6
    >>> varma_simulate(dyn, torch.zeros(2, 1), history=torch.tensor([[1.36]]))
    tensor([[0.6000],
            [0.0000]])
    """
    check_varma(dyn)
    batch = check_rows("noise", noise, dyn.sigma)
    history = noise[..., :0, :] if history is None else history
    batch = broadcast_batches(noise=batch, history=check_rows("history", history, dyn.sigma))
    model, m = state_space(*dyn[:3]), dyn.dim
    mean, cov = _next_state(model, history)
    transition, rows = model.transition, [noise[..., :0, :].double().expand(*batch, 0, m)]
    for part in noise.double().split(max(_CHUNK // max(cov.numel(), 1), 1), -2):
        if not part.shape[-2]:
            break
        # The variances do not depend on the values, so zeros stand in for the rows to be drawn.
        filtered = kalman_filter(model._replace(initial_cov=cov), part.new_zeros(part.shape[-2:]))
        each = transition[..., None, :, :]
        later = each @ filtered.cov @ each.mT + model.noise_cov[..., None, :, :]
        across = torch.cat([cov[..., None, :m, :], later[..., :-1, :m, :]], -3)
        gains = torch.linalg.solve_triangular(cholesky(across[..., :m]), across, upper=False)
        shocks = torch.einsum("...tm,...tmn->...tn", part, gains)
        shocks = shocks + pad(mean[..., None, :], (0, 0, 0, part.shape[-2] - 1))
        states = linear_scan(transition, shocks)
        drift = shocks - states + pad(states, (0, 0, 1, -1)) @ transition.mT  # of rounding
        states = states + linear_scan(transition, drift)
        rows.append(states[..., :m])
        mean, cov = (states[..., -1:, :] @ transition.mT)[..., 0, :], later[..., -1, :, :]
    return torch.cat(rows, -2).to(result_dtype(dyn.theta, noise, history))


def varma_next_row(dyn: VARMADynamics, history: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the row after zero-mean ``history``, and the Cholesky factor of its variance."""
    check_varma(dyn)
    batch = check_rows("history", history, dyn.sigma)
    mean, cov = _next_state(state_space(*dyn[:3]), history)
    m, dtype = dyn.dim, result_dtype(dyn.theta, history)
    return mean[..., :m].to(dtype).expand(*batch, m), cholesky(cov[..., :m, :m]).to(dtype)


def _next_state(model: StateSpace, history: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of the state at the row after ``history``, which may be empty."""
    if not history.shape[-2]:
        return model.initial_cov.new_zeros(model.initial_cov.shape[:-1]), model.initial_cov
    mean, cov = kalman_filter(model, history)
    transition = model.transition
    ahead = transition @ cov[..., -1, :, :] @ transition.mT + model.noise_cov
    return (transition @ mean[..., -1, :, None])[..., 0], symmetrize(ahead)
