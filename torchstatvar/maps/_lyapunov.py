"""The stationary variance of a linear state, with its gradient from a second Lyapunov equation."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._dispatch import (
    Filled,
    as_array,
    can_compile,
    capturing,
    in_forward_mode,
    is_transformed,
    needs_replay,
)
from ._companion import solve_lyapunov
from ._roots import symmetrize

MAX_COMPILED_STATES = 128


def stationary_variance(transition: Tensor, noise: Tensor) -> Tensor:
    """``solve_lyapunov`` for float64 matrices of one shape, stopping early where it can."""
    if is_transformed() or in_forward_mode() or torch.jit.is_tracing():
        return solve_lyapunov(transition, noise)
    return _Lyapunov.apply(transition, noise)


def _solve_arrays(transition: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The compiled solver, for ``(..., n, n)`` arrays of up to ``MAX_COMPILED_STATES`` states."""
    from ..kernels import lyapunov

    n = noise.shape[-1]
    f, q = (np.ascontiguousarray(x).reshape(-1, n, n) for x in (transition, noise))
    out = np.empty_like(q)
    lyapunov.solve(f, q, out, np.empty((lyapunov.SCRATCH, n, n)))
    return out.reshape(noise.shape)


def _solve(transition: Tensor, noise: Tensor) -> Tensor:
    n = noise.shape[-1]
    if n <= MAX_COMPILED_STATES and (recorder := capturing(transition, noise)):
        from ..kernels import lyapunov

        f, q = transition.reshape(-1, n, n), noise.reshape(-1, n, n)
        out = q.new_empty(q.shape)
        recorder.launch(lyapunov.solve, f, q, Filled(out), np.empty((lyapunov.SCRATCH, n, n)))
        return out.view(noise.shape)
    if n <= MAX_COMPILED_STATES and can_compile(1, transition, noise):
        return torch.from_numpy(_solve_arrays(as_array(transition), as_array(noise)))
    return solve_lyapunov(transition, noise)


class _Lyapunov(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, transition: Tensor, noise: Tensor) -> Tensor:
        variance = _solve(transition, noise)
        ctx.save_for_backward(transition, variance)
        return variance

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        transition, variance = ctx.saved_tensors
        solve = solve_lyapunov if needs_replay([grad]) else _solve
        adjoint = solve(transition.mT, symmetrize(grad))
        return 2 * adjoint @ transition @ variance, adjoint
