"""torch's matrix products, under the names by which the guides call them."""

from types import SimpleNamespace

import torch
from torch import Tensor

product = torch.matmul


def add_product(x: Tensor, a: Tensor, b: Tensor, alpha: float = 1) -> Tensor:
    """``x + alpha * a @ b``."""
    return torch.addmm(x, a, b, alpha=alpha)


def algebra_for(x: Tensor) -> SimpleNamespace:
    """``times(a, b)`` for ``a @ b``, and ``add_(x, a, b)``, which adds that to a matrix."""
    return SimpleNamespace(times=torch.matmul, add_=Tensor.addmm_)
