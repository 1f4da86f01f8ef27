"""The recursions in torch, by the quickest way that their use allows."""

import torch
from torch import Tensor

from .._device import product_dtype
from .._dispatch import takes_adjoints
from ._adjoint import SymmetricRecursions
from ._dynamics import Dynamics
from ._recursions import Steps, assemble, recursions, reverse_map
from ._roots import Root, symmetrize

# Of a root, in float32. The gradient's relative error grows as its square, and here nears 1e-2.
MAX_ROUGH_CONDITION = 300.0


def dynamics_of(a: Tensor, cov: Tensor, root: Root, from_sigma: bool) -> Dynamics:
    """``reverse_map``, by the written adjoint where that serves."""
    if not (root == "symmetric" and from_sigma and a.numel() and takes_adjoints()):
        return reverse_map(a, cov, root, from_sigma)
    sigma = symmetrize(cov)
    steps, _ = _by_adjoint(a, sigma)
    variances = torch.cat([steps.roots @ steps.roots.mT, sigma[..., None, :, :]], -3)
    return assemble(steps.pacf, symmetrize(variances), steps.coefs)


def rough_steps(a: Tensor, sigma: Tensor, root: Root) -> Steps:
    """``recursions`` of a symmetric Sigma, in float32 where a step and the condition allow it."""
    if root != "symmetric" or not takes_adjoints():
        return recursions(a, sigma, root)
    if product_dtype(a.shape[-1]) == torch.float32 and _may_be_rough(rounded := sigma.float()):
        steps, condition = _by_adjoint(a.float(), rounded)
        if condition < MAX_ROUGH_CONDITION:
            return steps
    return _by_adjoint(a, sigma)[0]


def _may_be_rough(sigma: Tensor) -> bool:
    """Collinear series would fail at every step, so Sigma is tried first, with room for A."""
    values = torch.linalg.eigvalsh(sigma.detach().nan_to_num(0.0, 0.0, 0.0))
    return bool(values[-1] < values[0] * MAX_ROUGH_CONDITION**2 / 2)


def _by_adjoint(a: Tensor, sigma: Tensor) -> tuple[Steps, Tensor]:
    batch = sigma.shape[:-2]
    flat = (x.reshape(-1, *x.shape[len(batch) :]) for x in (a, sigma))
    *found, condition = SymmetricRecursions.apply(*flat)
    pacf, roots, whiteners, log_dets, *coefs = (x.view(*batch, *x.shape[1:]) for x in found)
    return Steps(pacf, roots, whiteners, log_dets, coefs), condition
