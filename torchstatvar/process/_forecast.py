"""Forecasts at given parameters, which need not be stationary."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import as_size, check_rows, result_dtype
from ._linear_gaussian import Moments
from ._recursion import Recursion


def forecast_moments(
    phi: Tensor,
    sigma: Tensor,
    history: Tensor,
    steps: int,
    *,
    theta: Tensor | None = None,
    errors: Tensor | None = None,
) -> Moments:
    """The mean and variance of each of the next ``steps`` rows of a zero-mean VAR or VARMA.

    The variance h steps ahead is the sum of ``psi[i] @ sigma @ psi[i].T`` over i < h, where
    ``psi`` are the "unit" :func:`impulse_responses`.

    Args:
        phi: ``(..., p, m, m)`` autoregressive coefficients, which need not be stationary.
        sigma: ``(..., m, m)`` variance of the noise.
        history: ``(..., time, m)``, of which the last p rows count.
        steps: how far to look.
        theta: ``(..., q, m, m)`` moving-average coefficients, with a plus sign.
        errors: with ``theta``, the ``(..., time, m)`` errors of ``history``; the last q count.

    Returns:
        ``mean``, ``(..., steps, m)``, and ``cov``, ``(..., steps, m, m)``.

    >>> mean, cov = forecast_moments(torch.tensor([[[0.5]]]), torch.eye(1), torch.ones(1, 1), 2)
    >>> mean.flatten(), cov.flatten()
    (tensor([0.5000, 0.2500]), tensor([1.0000, 1.2500]))
    """
    steps = as_size("steps", steps)
    model = Recursion.of(phi, sigma, theta)
    mean = model.run(model.state(history, errors), model.row.new_zeros(steps, model.dim))
    responses = model.weights(steps) @ model.scale[..., None, :, :]
    cov, dtype = (responses @ responses.mT).cumsum(-3), result_dtype(phi, sigma, theta, history)
    return Moments(mean.to(dtype), cov.to(dtype).expand(*mean.shape, -1))


def forecast_paths(
    phi: Tensor,
    sigma: Tensor,
    history: Tensor,
    noise: Tensor,
    *,
    theta: Tensor | None = None,
    errors: Tensor | None = None,
    given: Tensor | None = None,
) -> Tensor:
    """The future of a zero-mean VAR or VARMA that standard normal ``noise`` drives.

    Args:
        phi: ``(..., p, m, m)`` autoregressive coefficients, which need not be stationary.
        sigma: ``(..., m, m)`` variance of the noise.
        history: ``(..., time, m)``, of which the last p rows count.
        noise: ``(..., steps, m)`` standard normal draws. Zeros give the mean.
        theta: ``(..., q, m, m)`` moving-average coefficients, with a plus sign.
        errors: with ``theta``, the ``(..., time, m)`` errors of ``history``; the last q count.
        given: ``(steps, m)`` values to condition on, with NaN in the cells that are free. The
            noise is projected on to the shocks that meet them, which gives an exact draw from
            the conditional Gaussian (Waggoner and Zha's construction).

    Returns:
        The ``(..., steps, m)`` rows after ``history``.

    >>> phi, given = torch.tensor([[[0.5]]]), torch.tensor([[torch.nan], [1.0]])
    >>> forecast_paths(phi, torch.eye(1), torch.zeros(1, 1), torch.zeros(2, 1), given=given)
    tensor([[0.4000],
            [1.0000]])
    """
    model = Recursion.of(phi, sigma, theta)
    check_rows("noise", noise, model.row)
    if given is not None:
        check_rows("given", given, model.row)
        if given.shape != noise.shape[-2:]:
            raise ValueError(
                f"given must have the shape of one path, {tuple(noise.shape[-2:])}, "
                f"not {tuple(given.shape)}."
            )
        if given.isinf().any():
            raise ValueError("given must be finite, or NaN where a cell is free.")
    paths = drive(model, model.state(history, errors), noise.double(), given)
    return paths.to(result_dtype(phi, sigma, theta, history, noise))


def drive(model: Recursion, state: Tensor, noise: Tensor, given: Tensor | None = None) -> Tensor:
    """:func:`forecast_paths`, on checked arguments. A batch of ``given`` shares its gaps."""
    paths = model.run(state, torch.einsum("...ij,...tj->...ti", model.scale, noise))
    if given is None or given.isnan().all():
        return paths
    fixed = ~given.isnan()[(0,) * (given.dim() - 2)]
    times, series = fixed.nonzero().unbind(-1)
    span = int(times[-1]) + 1
    chosen, which = series.unique(return_inverse=True)
    responses = model.weights(span, model.eye(model.dim)[chosen]) @ model.scale[..., None, :, :]
    # Row k holds the weights of the k-th fixed cell on every shock; later shocks index the zeros.
    delay = times[:, None] - torch.arange(span, device=times.device)
    padded = pad(responses, (0, 0, 0, 0, 0, 1))
    weights = padded[..., torch.where(delay < 0, span, delay), which[:, None], :].flatten(-2)
    q, r = torch.linalg.qr(weights.mT)
    gain = torch.linalg.solve_triangular(r.mT, q, upper=False, left=False)
    miss = given[..., times, series] - paths[..., times, series]
    push = torch.einsum("...sk,...k->...s", gain, miss).unflatten(-1, (span, model.dim))
    moved = drive(model, state, noise + pad(push, (0, 0, 0, len(fixed) - span)))
    return torch.where(fixed, given, moved)
