"""The inverse Wishart distribution, which neither torch nor Pyro has."""

import copy
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Chi2
from torch.distributions.utils import lazy_property

from .._checks import broadcast_batches, check_covariance, check_square, result_dtype, value_check
from .._errors import DomainError
from ..maps import cholesky, gaussian_terms, symmetrize
from ._constraints import covariance


@value_check
def _check_parameters(name: str, df: Tensor, scale: Tensor) -> None:
    check_covariance(name, scale)
    if not ((df > scale.shape[-1] - 1) & df.isfinite()).all():
        raise DomainError(
            f"df must be finite and above m - 1 = {scale.shape[-1] - 1}, but is {df.min():.6g}."
        )


_check_value = value_check(check_covariance)


class InverseWishart(TorchDistribution):
    """The inverse Wishart distribution over positive definite ``(m, m)`` matrices.

    ``p(X)`` is proportional to ``det(X)^(-(df + m + 1) / 2) exp(-tr(scale X^-1) / 2)``. Its
    support is ``covariance``, which NUTS and the autoguides can unconstrain.

    Args:
        df: degrees of freedom, above m - 1; a number or a batch.
        scale: ``(..., m, m)`` positive definite matrix. The mean is ``scale / (df - m - 1)``.
        validate_args: whether to check the parameters and values; torch's setting by default.

    >>> InverseWishart(7, 4 * torch.eye(2)).mean
    tensor([[1., 0.],
            [0., 1.]])
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # checked below, with fuller messages
    support = covariance
    has_rsample = True

    def __init__(
        self, df: Tensor | float, scale: Tensor, validate_args: bool | None = None
    ) -> None:
        check_square("scale", scale)
        self.scale = scale.to(result_dtype(scale))
        self.df = df.to(self.scale) if isinstance(df, Tensor) else self.scale.new_full((), df)
        batch = broadcast_batches(df=self.df.shape, scale=scale.shape[:-2])
        super().__init__(batch, scale.shape[-2:], validate_args=validate_args)
        if self._validate_args:
            _check_parameters("scale", self.df, self.scale)

    @lazy_property
    def _factor(self) -> Tensor:
        return cholesky(symmetrize(self.scale.double()))

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "InverseWishart":
        """The same law in a larger batch, without a copy of its parameters.

        Args:
            batch_shape: one that the present batch shape broadcasts to.

        Returns:
            A law of the same class and event shape.
        """
        new = copy.copy(self)
        new._batch_shape = broadcast_batches(old=self.batch_shape, new=torch.Size(batch_shape))
        new.df = self.df.expand(new.batch_shape)
        return new

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw by Bartlett's construction, inverted by a triangular solve.

        Args:
            sample_shape: the shape of the independent draws.

        Returns:
            Differentiable ``(*sample_shape, *batch_shape, m, m)`` matrices.
        """
        shape, m = self._extended_shape(torch.Size(sample_shape)), self.event_shape[-1]
        dfs = self.df.double()[..., None] - torch.arange(m, device=self.df.device)
        squares = Chi2(dfs.expand(shape[:-1]), validate_args=False).rsample()
        bartlett = squares.new_empty(shape).normal_().tril(-1) + squares.sqrt().diag_embed()
        half = torch.linalg.solve_triangular(bartlett, self._factor.mT, upper=False)
        return symmetrize(half.mT @ half).to(self.scale.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density.

        Args:
            value: ``(..., m, m)`` positive definite matrices.

        Returns:
            One number a matrix, in the shape that ``(...)`` and the batch broadcast to.
        """
        m, df = self.event_shape[-1], self.df.double()
        check_square("value", value)
        if value.shape[-1] != m:
            raise ValueError(f"value must have shape (..., {m}, {m}), not {tuple(value.shape)}.")
        if self._validate_args:
            _check_value("value", value)
        log_det, trace = gaussian_terms(value.double(), self._factor)
        log_scale = self._factor.diagonal(0, -2, -1).log().sum(-1)
        rest = (df / 2).mvlgamma(m).add(log_det, alpha=m + 1).add(trace, alpha=0.5)
        total = df * (log_scale - log_det - m / 2 * math.log(2)) - rest
        return total.to(result_dtype(value, self.scale))

    @property
    def mean(self) -> Tensor:
        """``scale / (df - m - 1)``; infinite unless ``df > m + 1``."""
        excess = self.df[..., None, None] - self.event_shape[-1] - 1
        return torch.where(excess > 0, self.scale / excess, torch.inf)

    @property
    def mode(self) -> Tensor:
        """``scale / (df + m + 1)``."""
        return self.scale / (self.df[..., None, None] + self.event_shape[-1] + 1)

    @property
    def variance(self) -> Tensor:
        """Entry by entry; infinite unless ``df > m + 3``."""
        k = self.df[..., None, None] - self.event_shape[-1]
        diagonal = self.scale.diagonal(dim1=-2, dim2=-1)
        spread = (k + 1) * self.scale**2 + (k - 1) * diagonal[..., None] * diagonal[..., None, :]
        return torch.where(k > 3, spread / (k * (k - 1) ** 2 * (k - 3)), torch.inf)
