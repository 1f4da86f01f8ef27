"""The recursions in torch, by the quickest way that their use allows."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._device import product_dtype
from .._dispatch import takes_adjoints
from ._adjoint import SymmetricRecursions
from ._companion import split_blocks
from ._dynamics import Dynamics
from ._range import has_ordinary_roots
from ._recursions import Steps, assemble, recursions, reverse_map
from ._roots import Root, eye_like, symmetrize

# Of a root, in float32. The gradient's relative error grows as its square, and here nears 1e-2.
MAX_ROUGH_CONDITION = 300.0


def dynamics_of(a: Tensor, cov: Tensor, root: Root, from_sigma: bool) -> Dynamics:
    """``reverse_map``, by the written adjoint where that serves."""
    if not (_has_adjoint(root) and from_sigma and a.numel()):
        return reverse_map(a, cov, root, from_sigma)
    sigma = symmetrize(cov)
    steps, _ = _by_adjoint(a, sigma)
    variances = torch.cat([steps.roots @ steps.roots.mT, sigma[..., None, :, :]], -3)
    return assemble(steps.pacf, symmetrize(variances), steps.coefs)


def rough_steps(a: Tensor, sigma: Tensor, root: Root) -> Steps:
    """``recursions`` of a symmetric Sigma, in float32 where a step and the condition allow it."""
    wanted = product_dtype(a.shape[-1]) == torch.float32 and _has_adjoint(root)
    if wanted and _may_be_rough(rounded := sigma.float()):
        steps, condition = _by_adjoint(a.float(), rounded)
        if condition < MAX_ROUGH_CONDITION:
            return steps
    return _steps(a, sigma, root)


class Outline(NamedTuple):
    """The part of ``Dynamics`` that a posterior holds."""

    phi: Tensor
    pacf: Tensor
    sigma: Tensor
    gamma0: Tensor
    lags: int


def outline_of(a: Tensor, sigma: Tensor, root: Root) -> Outline | None:
    """That of one model in float64; None for others, or if it is not plainly within range."""
    if a.dim() != 3 or sigma.dim() != 2 or not a.dtype == sigma.dtype == torch.float64:
        return None
    steps = _steps(a, sigma := symmetrize(sigma), root)
    first, phi = steps.roots[0], split_blocks(steps.coefs[-1]).contiguous()
    if not (has_ordinary_roots(a, first, steps.whiteners[-1]) & phi.sum().isfinite()):
        return None
    return Outline(phi, steps.pacf, sigma, symmetrize(first @ first.mT), len(a))


def _has_adjoint(root: Root) -> bool:
    return root == "symmetric" and takes_adjoints()


def _steps(a: Tensor, sigma: Tensor, root: Root) -> Steps:
    return _by_adjoint(a, sigma)[0] if _has_adjoint(root) else recursions(a, sigma, root)


def _may_be_rough(sigma: Tensor) -> bool:
    """Collinear series would fail at every step, so Sigma is tried first, with room for A."""
    sigma = sigma.detach()
    least = torch.linalg.matrix_norm(sigma, keepdim=True) * (2 / MAX_ROUGH_CONDITION**2)
    return not torch.linalg.cholesky_ex(sigma - least * eye_like(sigma)).info.any()


def _by_adjoint(a: Tensor, sigma: Tensor) -> tuple[Steps, Tensor]:
    batch = sigma.shape[:-2]
    flat = (x.reshape(-1, *x.shape[len(batch) :]) for x in (a, sigma))
    *found, condition = SymmetricRecursions.apply(*flat)
    pacf, roots, whiteners, log_dets, *coefs = (x.view(*batch, *x.shape[1:]) for x in found)
    return Steps(pacf, roots, whiteners, log_dets, coefs), condition
