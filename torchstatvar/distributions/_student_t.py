"""A Student t that can be built inside a step on a device."""

from collections.abc import Sequence

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.utils import lazy_property


class StudentT(dist.StudentT):
    """Unchecked. torch's own uploads a constant as it is built, for a law that only draws need."""

    def __init__(self, df: Tensor, loc: Tensor, scale: Tensor) -> None:
        self.df, self.loc, self.scale = torch.broadcast_tensors(df, loc, scale)
        Distribution.__init__(self, self.df.shape, validate_args=False)

    @lazy_property
    def _chi2(self) -> dist.Chi2:  # type: ignore[override]
        return dist.Chi2(self.df, validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "StudentT":
        return StudentT(self.df.expand(batch_shape), self.loc, self.scale)
