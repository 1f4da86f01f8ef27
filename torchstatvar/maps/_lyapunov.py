"""The stationary variance of a linear state, with its gradient from a second Lyapunov equation."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._dispatch import as_array, can_compile, in_forward_mode, is_transformed, needs_replay
from ._companion import solve_lyapunov
from ._roots import symmetrize

_MAX_SQUARINGS = 60
_NEGLIGIBLE = 1e-20  # a power enters twice, and this leaves room for series in unlike units


def stationary_variance(transition: Tensor, noise: Tensor) -> Tensor:
    """``solve_lyapunov`` for float64 matrices of one shape, stopping early where it can."""
    if is_transformed() or in_forward_mode() or torch.jit.is_tracing():
        return solve_lyapunov(transition, noise)
    return _Lyapunov.apply(transition, noise)


def _doubling(transition: Tensor, noise: Tensor) -> Tensor:
    """Mirrors ``solve_lyapunov``, but on the CPU only until the transition's powers vanish."""
    if not can_compile(1, transition, noise):
        return solve_lyapunov(transition, noise)
    f, q = as_array(transition), as_array(noise)
    powers = [f]
    with np.errstate(all="ignore"):  # an explosive transition gives NaN, as it does in torch
        while len(powers) < _MAX_SQUARINGS and not np.abs(powers[-1]).max() < _NEGLIGIBLE:
            powers.append(powers[-1] @ powers[-1])
        v = np.zeros_like(q)
        for _ in range(2):
            step = q + f @ v @ f.mT - v
            for power in powers:
                step += power @ step @ power.mT
            v += (step + step.mT) / 2
    return torch.from_numpy(v)


class _Lyapunov(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, transition: Tensor, noise: Tensor) -> Tensor:
        variance = _doubling(transition, noise)
        ctx.save_for_backward(transition, variance)
        return variance

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        transition, variance = ctx.saved_tensors
        solve = solve_lyapunov if needs_replay([grad]) else _doubling
        adjoint = solve(transition.mT, symmetrize(grad))
        return 2 * adjoint @ transition @ variance, adjoint
