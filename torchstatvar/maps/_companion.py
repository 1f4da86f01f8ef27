"""A VAR(p) as a VAR(1) in the state ``(y[t], ..., y[t-p+1])``."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from .._checks import check_square
from .._dispatch import Buffer, Launch, Operator
from ._roots import symmetrize

_MAX_COMPILED_STATES = 128
_DOUBLINGS = 60  # 2^60 terms reach any spectral radius that float64 can tell from 1


def side_by_side(blocks: Tensor) -> Tensor:
    """``(..., k, m, m)`` matrices as one ``(..., m, k * m)`` row of blocks."""
    return blocks.transpose(-3, -2).flatten(-2)


def split_blocks(row: Tensor) -> Tensor:
    """The inverse of :func:`side_by_side`."""
    m = row.shape[-2]
    return row.unflatten(-1, (row.shape[-1] // m, m)).transpose(-3, -2)


def companion(phi: Tensor) -> Tensor:
    """The transition matrix of ``(y[t], ..., y[t-p+1])``.

    Args:
        phi: ``(..., p, m, m)`` autoregressive coefficients.

    Returns:
        ``(..., p * m, p * m)``, with phi side by side in its first m rows.

    >>> companion(torch.tensor([[[0.5]], [[0.25]]]))
    tensor([[0.5000, 0.2500],
            [1.0000, 0.0000]])
    """
    check_square("phi", phi, lagged=True)
    p, m = phi.shape[-3:-1]
    shift = torch.eye((p - 1) * m, p * m, dtype=phi.dtype, device=phi.device)
    return torch.cat([side_by_side(phi), shift.expand(*phi.shape[:-3], -1, -1)], dim=-2)


def spectral_radius(phi: Tensor) -> Tensor:
    """The largest modulus among the companion's eigenvalues: below 1 just when phi is stationary.

    Args:
        phi: ``(..., p, m, m)`` autoregressive coefficients.

    Returns:
        ``(...)`` in float64, and NaN where ``phi`` is not finite.

    >>> spectral_radius(torch.tensor([[[0.0]], [[0.25]]]))
    tensor(0.5000, dtype=torch.float64)
    """
    return companion_eigenvalues(phi).abs().amax(-1)


def companion_eigenvalues(phi: Tensor) -> Tensor:
    """In complex float64 and in no order; NaN where ``phi`` is not finite."""
    matrix = companion(phi).double()
    finite = matrix.isfinite().flatten(-2).all(-1, keepdim=True)  # LAPACK can crash on NaN
    values = torch.linalg.eigvals(torch.where(finite[..., None], matrix, 0.0))
    return torch.where(finite, values, torch.nan)


def solve_lyapunov(transition: Tensor, noise: Tensor, *, radius: float | None = None) -> Tensor:
    """V with ``V = F V F' + Q``, by doubling the number of terms in the sum of ``F^k Q F'^k``.

    A bound on the spectral ``radius`` of F, where one is known, saves the steps that add nothing.
    """
    steps = _DOUBLINGS
    if radius is not None:
        # A nilpotent part needs as many terms as F has rows; the margin covers transient growth.
        terms = transition.shape[-1] + int(200 / (1 - radius))
        steps = min(steps, terms.bit_length())
    powers = [transition]
    for _ in range(steps - 1):
        powers.append(powers[-1] @ powers[-1])

    def accumulate(total: Tensor) -> Tensor:
        for power in powers:
            total = total + power @ total @ power.mT
        return symmetrize(total)

    # Squaring a matrix that is far from normal loses digits; one refinement wins them back.
    v = accumulate(noise)
    return v + accumulate(noise + transition @ v @ transition.mT - v)


def stationary_variance(transition: Tensor, noise: Tensor) -> Tensor:
    """:func:`solve_lyapunov` in float64, which stops early where a kernel can take it."""
    return _LYAPUNOV(*torch.broadcast_tensors(transition, noise))[0]


def _by_kernel(launch: Launch, transition: Buffer, noise: Buffer) -> tuple[Any, Any]:
    """The gradient comes from a second Lyapunov equation. The inputs have one shape."""

    def solve(f: Buffer, q: Buffer) -> Buffer:
        out, scratch = launch.empty(q.shape), np.empty((kernels.lyapunov.SCRATCH, *q.shape[1:]))
        launch(kernels.lyapunov.solve, f, q, out, scratch)
        return out

    def backward(grad: Buffer) -> tuple[Buffer, Buffer]:
        adjoint = solve(launch.copy(transition.swapaxes(1, 2)), grad)
        return 2 * adjoint @ transition @ variance, adjoint

    variance = solve(transition, noise)
    return [launch.copy(variance)], backward


_LYAPUNOV = Operator(
    {"transition": "n n", "noise": "n n"},
    lambda f, q: [solve_lyapunov(f, q)],
    _by_kernel,
    _MAX_COMPILED_STATES,
)
