"""``from_var``: the forward map of the paper's appendix."""

from typing import Any

import torch
from torch import Tensor

from .._checks import check_covariance, check_finite, check_pair, locate, result_dtype, value_check
from .._errors import DomainError
from ._companion import companion, side_by_side, solve_lyapunov, spectral_radius, split_blocks
from ._pacf import unconstrain
from ._recursions import reverse_map
from ._roots import Root, check_root, matrix_root

_ROUND_TRIP_TOLERANCE = 1e-4
_FAULTS = {  # the sign that was given, what it must be, and the remedy
    "phi": (1, "stationary", "Difference the series, or shrink phi towards zero."),
    "theta": (-1, "invertible", "Shrink theta towards zero."),
}


def from_var(phi: Tensor, sigma: Tensor, *, root: Root = "symmetric") -> Tensor:
    """The unconstrained matrices of a stationary VAR(p): the inverse of :func:`to_var`.

    Args:
        phi: ``(..., p, m, m)`` autoregressive coefficients.
        sigma: ``(..., m, m)`` variance of the noise.
        root: as in :func:`to_var`.

    Returns:
        ``a``, ``(..., p, m, m)``, such that ``to_var(a, sigma, root=root).phi`` is ``phi``.

    Raises:
        DomainError: ``phi`` is not stationary, or ``sigma`` is not positive definite.

    >>> from_var(torch.tensor([[[0.6]]]), torch.tensor([[1.0]]))
    tensor([[[0.7500]]])
    """
    return invert("phi", phi, sigma, root)


def invert(name: str, phi: Tensor, sigma: Tensor, root: Root) -> Tensor:
    """:func:`from_var`, whose errors speak of ``name``: "phi", or "theta" if given its negative."""
    batch = check_pair(name, phi, "sigma", sigma)
    check_root(root)
    dtype = result_dtype(phi, sigma)
    phi, sigma = phi.double().expand(*batch, -1, -1, -1), sigma.double().expand(*batch, -1, -1)
    a = unconstrain(partial_autocorrelations(autocovariances(phi, sigma), root), root)
    token = _check_inverted(f"{name} {root}", phi, sigma, a)
    return (a if token is None else a + token).to(dtype)


def autocovariances(phi: Tensor, sigma: Tensor) -> Tensor:
    """Step 1: Gamma_0..Gamma_p, from the stationary variance of the companion form."""
    p, m = phi.shape[-3:-1]
    noise = torch.nn.functional.pad(sigma, (0, (p - 1) * m, 0, (p - 1) * m))
    state = solve_lyapunov(companion(phi), noise)
    last = state[..., -m:, :] @ side_by_side(phi).mT
    return torch.cat([split_blocks(state[..., :m, :]).mT, last[..., None, :, :]], -3)


def partial_autocorrelations(gamma: Tensor, root: Root) -> Tensor:
    """Step 2: P_1..P_p from Gamma_0..Gamma_p."""
    return whittle(gamma, root)[0]


def whittle(gamma: Tensor, root: Root) -> tuple[Tensor, Tensor]:
    """Whittle's recursion: P_1..P_p, and the roots S*_0..S*_{p-1} of the backward variances."""
    gammas = gamma.unbind(-3)
    variance = variance_star = gammas[0]
    forward = backward = variance[..., :0]
    pacf, stars = [], []
    for lag in range(len(gammas) - 1):
        cross = gammas[lag + 1].mT
        if lag:
            cross = cross - forward @ torch.cat(gammas[lag:0:-1], -1).mT
        roots, inverses = matrix_root(torch.stack([variance, variance_star][: lag + 1]), root)
        star, s_inv, star_inv = roots[-1], inverses[0], inverses[-1]
        half = cross @ star_inv.mT
        pacf.append(s_inv @ half)
        stars.append(star)
        if lag == len(gammas) - 2:
            break
        last, last_star = half @ star_inv, (s_inv @ cross).mT @ s_inv
        forward, backward = (
            torch.cat([forward - last @ backward, last], -1),
            torch.cat([last_star, backward - last_star @ forward], -1),
        )
        variance, variance_star = variance - last @ cross.mT, variance_star - last_star @ cross
    return torch.stack(pacf, -3), torch.stack(stars, -3)


@value_check
def _check_inverted(label: Any, phi: Tensor, sigma: Tensor, a: Tensor) -> None:
    name, root = label.split()
    sign, quality, remedy = _FAULTS[name]
    check_finite(name, sign * phi)
    check_covariance("sigma", sigma)
    radius = spectral_radius(phi)
    if (bad := radius >= 1).any():
        raise DomainError(
            f"{name} is not {quality}{locate(bad)}: its spectral radius is {radius[bad][0]:.4g}. "
            + remedy
        )
    error = (reverse_map(a, sigma, root, True).phi - phi).abs().flatten(-3).amax(-1)
    if (bad := ~(error <= _ROUND_TRIP_TOLERANCE * (1 + phi.abs().flatten(-3).amax(-1)))).any():
        raise DomainError(
            f"{name} cannot be inverted in float64{locate(bad)}: its spectral radius is within "
            f"{1 - radius[bad][0]:.3g} of 1, and sigma has condition number "
            f"{torch.linalg.cond(sigma[bad][0]):.3g}. Shrink {name}, or rescale the series."
        )
