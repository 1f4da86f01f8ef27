"""Symmetric roots by matrix products, for a device, where ``eigh`` makes the host wait.

Both iterations take a fixed number of steps, so no value is read and a CUDA graph can hold them.
"""

import math

import torch
from torch import Tensor

_MAX_CONDITION = 1e8  # of a root, from which float64 loses the least eigenvalue of its square
_MAX_SCALE = 1.6977  # keeps the largest value from falling below 0.1, where it would lose digits
_MAX_RESIDUAL = 1e-4  # before the last step, which squares it
_DOUBLINGS = math.ceil(math.log2(9 * math.sqrt(_MAX_CONDITION)))  # the last term is then exp(-36)


def _schedule() -> list[float]:
    """Chen and Chow's scale for each step, from the least value that the root may have."""
    least, scales = 1 / _MAX_CONDITION, []
    while least < 1 - 1e-9:
        scales.append(scale := min(math.sqrt(3 / (1 + least + least**2)), _MAX_SCALE))
        least *= scale * (3 - (scale * least) ** 2) / 2
    return [*scales, 1.0]


_SCALES = _schedule()


def newton_schulz(x: Tensor) -> tuple[Tensor, Tensor]:
    """The root of ``x`` and its inverse; NaN where the iteration has not converged.

    Each step multiplies both by ``(3 I - inverse @ root) / 2``, after scaling. The work is done in
    float64, which TF32 and autocast leave alone.
    """
    flat = x.double().reshape(-1, *x.shape[-2:])
    eye = torch.eye(x.shape[-1], dtype=flat.dtype, device=x.device)
    size = torch.linalg.matrix_norm(flat, 1, keepdim=True)
    root, inverse = flat / size, eye.expand_as(flat)
    for scale in _SCALES:
        step = torch.baddbmm(eye, inverse, root, beta=1.5 * scale, alpha=-0.5 * scale**3)
        root, inverse = root.bmm(step), step.bmm(inverse)
    converged = torch.linalg.matrix_norm(step - eye, keepdim=True) < _MAX_RESIDUAL
    factor = size.sqrt().where(converged, math.nan)
    root, inverse = (root + root.mT) * (factor / 2), (inverse + inverse.mT) / (2 * factor)
    return root.view_as(x).to(x.dtype), inverse.view_as(x).to(x.dtype)


def smith(root: Tensor, inverse: Tensor, g: Tensor) -> Tensor:
    """Z with ``root @ Z + Z @ root = g``, by Smith's doubling.

    For any q > 0 and ``S = (root + q I)^-1``, Z is the sum of ``W^k (2 q S g S) W^k`` over k, where
    ``W = I - 2 q S``. The geometric mean of the root's extreme eigenvalues makes W smallest.
    """
    both = torch.stack([root, inverse]).double()
    eye = torch.eye(g.shape[-1], dtype=both.dtype, device=g.device)
    shift = torch.div(*torch.linalg.matrix_norm(both, keepdim=True)).sqrt()
    factor = torch.linalg.cholesky_ex(both[0].addcmul(shift, eye)).L
    half = torch.linalg.solve_triangular(factor, eye, upper=False)
    resolvent = half.mT @ half
    scaled = 2 * shift * resolvent
    total, power = (
        x.reshape(-1, *eye.shape) for x in (scaled @ g.double() @ resolvent, eye - scaled)
    )
    for _ in range(_DOUBLINGS):
        total, power = total.baddbmm(power.bmm(total), power), power.bmm(power)
    return total.view_as(g).to(g.dtype)
