"""The exact likelihood and the paths of a VARMA, through its state-space form."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import broadcast_batches, check_rows, result_dtype
from ..maps import VARMADynamics, check_varma, cholesky, solve
from ._kalman import kalman_filter, kalman_log_likelihood, last_state
from ._linear_gaussian import LinearGaussian
from ._scan import refined_scan

_CHUNK = 2**22  # entries of filtered variances held at once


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
    total = kalman_log_likelihood(LinearGaussian.of(dyn), y, loc=loc)
    return total.to(result_dtype(dyn.theta, y, loc))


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
    (model, mean), m = _after(dyn, history), dyn.dim
    transition, cov = model.transition, model.initial_cov[..., None, :, :]
    rows, size = (
        [noise[..., :0, :].double().expand(*batch, 0, m)],
        _CHUNK // max(cov.numel(), 1) + 1,
    )
    for first in range(0, noise.shape[-2], size):
        part = noise[..., first : first + size, :].double()
        # The variances do not depend on the values, so zeros stand in for the rows to be drawn.
        model = model._replace(initial_cov=cov[..., -1, :, :], initial_mean=None)
        filtered = kalman_filter(model, part.new_zeros(part.shape[-2:])).cov
        first_cov, cov = (
            cov[..., -1:, :m, :],
            transition @ filtered @ transition.mT + model.noise_cov,
        )
        across = torch.cat([first_cov, cov[..., :-1, :m, :]], -3)
        gains = solve(cholesky(across[..., :m]), across)
        shocks = torch.einsum("...tm,...tmn->...tn", part, gains)
        states = refined_scan(
            transition[..., 0, :, :], shocks + pad(mean, (0, 0, 0, part.shape[-2] - 1))
        )
        rows.append(states[..., :m])
        mean = states[..., -1:, :] @ transition[..., 0, :, :].mT
    return torch.cat(rows, -2).to(result_dtype(dyn.theta, noise, history))


def varma_next_row(dyn: VARMADynamics, history: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the row after zero-mean ``history``, and the Cholesky factor of its variance."""
    check_varma(dyn)
    batch = check_rows("history", history, dyn.sigma)
    (model, mean), m, dtype = _after(dyn, history), dyn.dim, result_dtype(dyn.theta, history)
    scale = cholesky(model.initial_cov[..., :m, :m])
    return mean[..., 0, :m].to(dtype).expand(*batch, m), scale.to(dtype)


def _after(dyn: VARMADynamics, history: Tensor) -> tuple[LinearGaussian, Tensor]:
    """The model of the rows after ``history``, which may be empty, and its first mean as a row."""
    model = LinearGaussian.of(dyn)
    if not history.shape[-2]:
        return model, model.initial_cov.new_zeros(1, model.size)
    model = model.after(last_state(model, history))
    assert model.initial_mean is not None
    return model, model.initial_mean[..., None, :]
