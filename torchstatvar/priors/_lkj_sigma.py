"""A prior for Sigma that keeps its correlations apart from its standard deviations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import pyro
import torch
from pyro.distributions import TorchDistribution
from scipy.special import multigammaln
from torch import Tensor

from ..distributions import InverseWishart, covariance
from ..maps import cholesky, symmetrize
from ._hyper import Hyperparameters


@dataclass(frozen=True, kw_only=True)
class LKJSigma(Hyperparameters):
    """``Sigma = diag(sd) R diag(sd)``, with ``R ~ LKJ(concentration)``, ``sd ~ HalfNormal(scale)``.

    A concentration of 1 is uniform over correlation matrices; a larger one favours the identity.

    Args:
        concentration: LKJ's, which is positive.
        scale: of the half-normal prior of each sd.

    >>> LKJSigma(concentration=2.0)(3, torch.empty(())).shape
    torch.Size([3, 3])
    """

    concentration: float = 2.0
    scale: float = 1.0

    _positive = "concentration", "scale"
    _broadcasts = True

    def __call__(self, dim: int, like: Tensor) -> Tensor:
        """Sample the prior's sites, and give Sigma.

        Args:
            dim: the number of series, m.
            like: a tensor of the dtype and on the device to use.

        Returns:
            ``(..., m, m)``. Any leading axes are those of enclosing plates.
        """
        return pyro.sample(
            "sigma", _ScaledLKJ(self.concentration, like.new_full((dim,), self.scale))
        )


class _ScaledLKJ(TorchDistribution):
    """The law of Sigma itself: Pyro's default starts for a correlation matrix are near singular.

    LKJ is the law of the correlations of a Wishart matrix with ``2 concentration + m - 1`` degrees
    of freedom, which gives both the sampler and the constant.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = covariance

    def __init__(self, concentration: float, scale: Tensor) -> None:
        self.concentration, self.scale, m = concentration, scale, scale.shape[-1]
        self._df = 2 * concentration + m - 1
        super().__init__(scale.shape[:-1], torch.Size([m, m]), validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "_ScaledLKJ":
        return _ScaledLKJ(self.concentration, self.scale.expand(*batch_shape, -1))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        eye = torch.ones_like(self.scale, dtype=torch.float64).diag_embed()
        inverse = InverseWishart(self._df, eye, validate_args=False).rsample(sample_shape)
        wishart = symmetrize(torch.linalg.inv_ex(inverse).inverse)
        variance = wishart.diagonal(dim1=-2, dim2=-1)
        ratio = self.scale * torch.randn_like(variance).abs() / variance.sqrt()
        return (wishart * (ratio[..., :, None] * ratio[..., None, :])).to(self.scale.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        m, x, half = self.event_shape[-1], value.double(), self._df / 2
        variance, pivot = x.diagonal(dim1=-2, dim2=-1), cholesky(x).diagonal(dim1=-2, dim2=-1)
        lkj = (self.concentration - 1) * (pivot.square() / variance).log()
        half_normal = -variance / (2 * self.scale**2) - (self.scale * math.sqrt(math.pi / 2)).log()
        jacobian = math.log(2) + m / 2 * variance.log()
        constant = m * math.lgamma(half) - multigammaln(half, m)
        return ((lkj + half_normal - jacobian).sum(-1) + constant).to(value.dtype)
