"""The two terms that normal and inverse Wishart densities take from a covariance."""

import functools
from typing import Any

import torch
from torch import Tensor

from .._dispatch import needs_replay, replay, takes_adjoints
from ._roots import cholesky, solve, symmetrize


def gaussian_terms(cov: Tensor, half: Tensor) -> tuple[Tensor, Tensor]:
    """Half of ``log det(cov)``, and ``trace(half' cov^-1 half)``; NaN if there is no inverse.

    ``cov`` is float64 ``(..., m, m)``, and ``half`` is ``(..., m, k)``.
    """
    plain = not takes_adjoints() or cov.shape[:-2] != half.shape[:-2]
    return _by_factor(cov, half) if plain else _GaussianTerms.apply(cov, half)


def _by_factor(cov: Tensor, half: Tensor) -> tuple[Tensor, Tensor]:
    factor = cholesky(symmetrize(cov))
    return _terms(factor, solve(factor, half.double()))


def _terms(factor: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
    log_det = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return log_det, white.square().sum((-2, -1))


class _GaussianTerms(torch.autograd.Function):
    """Autograd would differentiate the factorisation, at twice the cost of these solves."""

    @staticmethod
    def forward(ctx: Any, cov: Tensor, half: Tensor) -> tuple[Tensor, Tensor]:
        ctx.factor = cholesky(symmetrize(cov))
        ctx.white = solve(ctx.factor, half.double())
        ctx.save_for_backward(cov, half)
        return _terms(ctx.factor, ctx.white)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        if needs_replay(grads):
            return replay(_by_factor, ctx.saved_tensors, grads)
        log_det_bar, trace_bar = grads
        factor, white = ctx.factor, ctx.white
        pull = white * -trace_bar[..., None, None]
        inner = pull @ white.mT
        inner.diagonal(dim1=-2, dim2=-1).add_(log_det_bar[..., None], alpha=0.5)
        unwhiten = functools.partial(solve, factor, transposed=True)
        half_bar = unwhiten(pull).mul_(-2) if ctx.needs_input_grad[1] else None
        return unwhiten(unwhiten(inner).mT), half_bar
