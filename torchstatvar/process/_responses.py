"""What shocks do: impulse responses, and the decompositions that follow from them.

The parameters need not be stationary. Matrices are ``[..., response, shock]``.
"""

from typing import Literal

import torch
from torch import Tensor

from .._checks import as_size, check_rows, check_square, result_dtype
from ._likelihood import lagged
from ._recursion import Recursion

Shocks = Literal["cholesky", "generalized", "unit"]


def impact(model: Recursion, kind: Shocks) -> Tensor:
    """The ``(..., m, m)`` errors that each shock sets off, one a column."""
    if kind == "cholesky":
        return model.scale
    if kind == "generalized":
        return model.scale @ (model.scale / model.scale.norm(dim=-1, keepdim=True)).mT
    if kind == "unit":
        return model.eye(model.dim).expand_as(model.scale)
    raise ValueError(f"kind must be 'cholesky', 'generalized' or 'unit', not {kind!r}.")


def impulse_responses(
    phi: Tensor,
    sigma: Tensor,
    steps: int,
    *,
    theta: Tensor | None = None,
    kind: Shocks = "cholesky",
) -> Tensor:
    """How each series moves after each shock, from the impact to ``steps`` later.

    With ``y[t] = sum of psi[h] @ eps[t-h]``, the responses are ``psi[h] @ B``.

    Args:
        phi: ``(..., p, m, m)`` autoregressive coefficients, which need not be stationary.
        sigma: ``(..., m, m)`` variance of the noise.
        steps: the last horizon.
        theta: ``(..., q, m, m)`` moving-average coefficients, with a plus sign.
        kind: "cholesky" takes B as the lower Cholesky factor of ``sigma``; "generalized" takes
            ``B[:, j] = sigma[:, j] / sqrt(sigma[j, j])`` (Pesaran and Shin), which does not depend
            on the order of the series; "unit" takes the identity.

    Returns:
        ``(..., steps + 1, m, m)``, where ``[h, i, j]`` is the response of series i to shock j
        after h steps.

    >>> impulse_responses(torch.tensor([[[0.5]]]), torch.tensor([[4.0]]), 2).flatten()
    tensor([2.0000, 1.0000, 0.5000])
    """
    steps = as_size("steps", steps, 0)
    model = Recursion.of(phi, sigma, theta)
    responses = model.weights(steps + 1) @ impact(model, kind)[..., None, :, :]
    return responses.to(result_dtype(phi, sigma, theta))


def variance_decomposition(
    phi: Tensor,
    sigma: Tensor,
    steps: int,
    *,
    theta: Tensor | None = None,
    kind: Shocks = "cholesky",
) -> Tensor:
    """Each shock's share of each series' forecast variance.

    The shares are cumulated squares of :func:`impulse_responses`, scaled to sum to one over the
    shocks. For "generalized" shocks, which overlap, that scaling is Diebold and Yilmaz's.

    Args:
        phi: ``(..., p, m, m)`` autoregressive coefficients, which need not be stationary.
        sigma: ``(..., m, m)`` variance of the noise.
        steps: the last horizon.
        theta: ``(..., q, m, m)`` moving-average coefficients, with a plus sign.
        kind: "cholesky" or "generalized", as for :func:`impulse_responses`.

    Returns:
        ``(..., steps, m, m)``, where ``[h, i, j]`` is the share of shock j in series i,
        h + 1 steps ahead.

    >>> phi = torch.tensor([[[0.0, 1.0], [0.0, 0.0]]])
    >>> variance_decomposition(phi, torch.eye(2), 2)[:, 0]
    tensor([[1.0000, 0.0000],
            [0.5000, 0.5000]])
    """
    steps = as_size("steps", steps)
    model = Recursion.of(phi, sigma, theta)
    return shares(model, model.weights(steps), kind).to(result_dtype(phi, sigma, theta))


def shares(model: Recursion, weights: Tensor, kind: Shocks) -> Tensor:
    """:func:`variance_decomposition`, for the series whose ``weights`` are given."""
    if kind not in ("cholesky", "generalized"):
        raise ValueError(f"kind must be 'cholesky' or 'generalized', not {kind!r}.")
    parts = (weights @ impact(model, kind)[..., None, :, :]).square().cumsum(-3)
    return parts / parts.sum(-1, keepdim=True)


def historical_decomposition(
    phi: Tensor, sigma: Tensor, errors: Tensor, *, theta: Tensor | None = None
) -> Tensor:
    """What each Cholesky shock has added to each series, up to each row.

    The sum over the shocks is the path that ``errors`` drive from a state of zero; the rest of a
    series is due to where it started.

    Args:
        phi: ``(..., p, m, m)`` autoregressive coefficients, which need not be stationary.
        sigma: ``(..., m, m)`` variance of the noise.
        errors: the ``(..., time, m)`` noise ``eps``, as :func:`residuals` gives it for a VAR.
        theta: ``(..., q, m, m)`` moving-average coefficients, with a plus sign.

    Returns:
        ``(..., time, m, m)``, where ``[t, i, j]`` is the part of series i that is due to shock j.

    >>> historical_decomposition(torch.tensor([[[0.5]]]), torch.eye(1), torch.ones(3, 1)).flatten()
    tensor([1.0000, 1.5000, 1.7500])
    """
    model = Recursion.of(phi, sigma, theta)
    check_rows("errors", errors, model.row)
    return contributions(model, errors).to(result_dtype(phi, sigma, theta, errors))


def contributions(model: Recursion, errors: Tensor, rotation: Tensor | None = None) -> Tensor:
    """:func:`historical_decomposition`, by the Cholesky shocks or by a ``rotation`` of them."""
    impact = model.scale
    shocks = torch.linalg.solve_triangular(impact.mT, errors.double(), upper=True, left=False)
    if rotation is not None:
        impact, shocks = impact @ rotation, shocks @ rotation
    apart = (impact[..., None, :, :] * shocks[..., None, :]).movedim(-1, 0)
    return model.run(model.row.new_zeros(model.size), apart).movedim(0, -1)


def residuals(phi: Tensor, y: Tensor) -> Tensor:
    """The errors ``y[t] - sum of phi[i] @ y[t-1-i]`` of a zero-mean VAR.

    Args:
        phi: ``(..., p, m, m)`` autoregressive coefficients, which need not be stationary.
        y: ``(..., time, m)``, of at least p rows.

    Returns:
        The ``(..., time - p, m)`` errors of the rows after the first p.

    >>> residuals(torch.tensor([[[0.5]]]), torch.tensor([[2.0], [3.0]]))
    tensor([[2.]])
    """
    check_square("phi", phi, lagged=True)
    model = Recursion.of(phi, torch.eye(phi.shape[-1], device=phi.device))
    check_rows("y", y, model.row, least=model.lags)
    errors = y - lagged(y.double(), model.lags) @ model.row.mT
    return errors[..., model.lags :, :].to(result_dtype(phi, y))
