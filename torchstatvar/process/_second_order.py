"""Autocovariances, spectra and roots."""

import math

import torch
from torch import Tensor

from .._checks import as_size, check_tensor, locate, result_dtype, value_check
from .._errors import DomainError
from ..maps import companion_eigenvalues, solve_lyapunov, spectral_radius, split_blocks
from ._recursion import Recursion


def autocovariances(
    phi: Tensor, sigma: Tensor, lags: int, *, theta: Tensor | None = None
) -> Tensor:
    """The autocovariances of a stationary VAR or VARMA, from lag 0 to ``lags``.

    Args:
        phi: ``(..., p, m, m)`` autoregressive coefficients.
        sigma: ``(..., m, m)`` variance of the noise.
        lags: the last lag.
        theta: ``(..., q, m, m)`` moving-average coefficients, with a plus sign.

    Returns:
        ``(..., lags + 1, m, m)``, where entry i is ``Cov(y[t], y[t+i])``, as in the paper.
        statsmodels' ``acf`` gives the transposes.

    Raises:
        DomainError: ``phi`` is not stationary.

    >>> autocovariances(torch.tensor([[[0.5]]]), torch.tensor([[0.75]]), 2).flatten()
    tensor([1.0000, 0.5000, 0.2500])
    """
    lags = as_size("lags", lags, 0)
    model = _stationary(phi, sigma, theta)
    cross = solve_lyapunov(*model.matrices())[..., : model.dim, :]
    return extend_covariances(model, cross, lags).to(result_dtype(phi, sigma, theta))


def extend_covariances(model: Recursion, cross: Tensor, lags: int) -> Tensor:
    """The Yule-Walker recursion, from the ``(..., m, size)`` covariance of y[t] with its state."""
    later = model.run(cross.movedim(-2, 0), cross.new_zeros(lags, model.dim)).movedim(0, -2)
    return torch.cat([cross[..., None, :, : model.dim], later], -3)


def spectral_density(
    phi: Tensor, sigma: Tensor, frequencies: Tensor, *, theta: Tensor | None = None
) -> Tensor:
    """The spectral density matrix of a stationary VAR or VARMA.

    It is ``H(f) @ sigma @ H(f)^*``, where ``H(f)`` is the sum of ``psi[h] exp(-2 pi i f h)``. Its
    integral from -1/2 to 1/2 is the stationary variance.

    Args:
        phi: ``(..., p, m, m)`` autoregressive coefficients.
        sigma: ``(..., m, m)`` variance of the noise.
        frequencies: ``(n,)``, in cycles a step.
        theta: ``(..., q, m, m)`` moving-average coefficients, with a plus sign.

    Returns:
        Complex ``(..., n, m, m)`` Hermitian matrices, one a frequency.

    Raises:
        DomainError: ``phi`` is not stationary.

    >>> spectral_density(torch.tensor([[[0.5]]]), torch.eye(1), torch.zeros(1)).real.flatten()
    tensor([4.])
    """
    check_tensor("frequencies", frequencies)
    if frequencies.dim() != 1:
        raise ValueError(f"frequencies must have shape (n,), not {tuple(frequencies.shape)}.")
    root = spectral_root(_stationary(phi, sigma, theta), frequencies)
    return (root @ root.mH).to(torch.promote_types(result_dtype(phi, sigma, theta), torch.cfloat))


def spectral_root(model: Recursion, frequencies: Tensor) -> Tensor:
    """``H(f)`` times the Cholesky factor of sigma."""

    def polynomial(row: Tensor) -> Tensor:
        powers = torch.arange(1, row.shape[-1] // model.dim + 1, device=row.device)
        angles = -2 * math.pi * frequencies.double()[:, None] * powers
        parts = (
            torch.einsum("fk,...kij->...fij", x, split_blocks(row))
            for x in (angles.cos(), angles.sin())
        )
        return torch.complex(*parts)

    identity, noise = model.eye(model.dim), model.scale[..., None, :, :].to(torch.cdouble)
    if model.ma_lags:
        noise = (identity + polynomial(model.row[..., model.split :])) @ noise
    filters = identity - polynomial(model.row[..., : model.split])
    return torch.linalg.solve_ex(filters, noise.expand_as(filters)).result


def companion_roots(phi: Tensor) -> Tensor:
    """The eigenvalues of the companion matrix.

    They lie inside the unit circle just when ``phi`` is stationary. statsmodels' ``roots`` are
    their reciprocals. A repeated root has no derivative.

    Args:
        phi: ``(..., p, m, m)`` autoregressive coefficients.

    Returns:
        Complex ``(..., p * m)`` roots, largest modulus first; NaN where ``phi`` is not finite.

    >>> companion_roots(torch.tensor([[[0.75]], [[-0.125]]])).real
    tensor([0.5000, 0.2500])
    """
    values = companion_eigenvalues(phi)
    values = values.gather(-1, values.abs().argsort(dim=-1, descending=True, stable=True))
    return values.to(torch.promote_types(result_dtype(phi), torch.cfloat))


def half_lives(phi: Tensor) -> Tensor:
    """The steps in which each of the :func:`companion_roots` halves, ``log(1/2) / log|root|``.

    Args:
        phi: ``(..., p, m, m)`` autoregressive coefficients.

    Returns:
        ``(..., p * m)``, longest first; infinite for a root on or outside the unit circle.

    >>> half_lives(torch.tensor([[[0.75]], [[-0.125]]]))
    tensor([1.0000, 0.5000])
    """
    check_tensor("phi", phi)
    return half_life(companion_roots(phi.double()).abs()).to(result_dtype(phi))


def half_life(modulus: Tensor) -> Tensor:
    """That of a root of this modulus."""
    inside = torch.where((modulus == 0) | (modulus >= 1), 0.5, modulus)
    return torch.where(modulus >= 1, torch.inf, -1 / inside.log2() * (modulus > 0))


def _stationary(phi: Tensor, sigma: Tensor, theta: Tensor | None) -> Recursion:
    model = Recursion.of(phi, sigma, theta)
    token = _check_stationary("phi", split_blocks(model.row[..., : model.split]))
    return model if token is None else model._replace(row=model.row + token)


@value_check
def _check_stationary(name: str, phi: Tensor) -> None:
    radius = spectral_radius(phi)
    if (bad := radius >= 1).any():
        raise DomainError(
            f"{name} is not stationary{locate(bad)}: its spectral radius is {radius[bad][0]:.4g}, "
            "so it has no autocovariances or spectrum."
        )
