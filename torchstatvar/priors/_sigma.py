"""Priors for the variance of the noise: callables ``(dim, like)`` that sample the site "sigma"."""

import math
from dataclasses import dataclass

import numpy as np
import pyro
import torch
from torch import Tensor

from .._device import constant
from ..distributions import InverseWishart
from ._families import log_normal

_WEIGHT_SD, _SCALE_MEDIAN, _SCALE_SD = 1.0, 0.5, 2.0
_FLOOR = 1e-3  # keeps Sigma definite when one series is a sum of others
_ANCHOR_ROWS = 2.0  # what an anchored prior counts for, in rows for each series


@dataclass(frozen=True, kw_only=True)
class InverseWishartSigma:
    """``Sigma ~ IW(df, scale * ((1 - correlation) I + correlation J))``, J being all ones.

    The default, IW(m + 4, I), is the paper's. It suits series whose variance is of order one.

    Args:
        df: the degrees of freedom, above m - 1; by default m + 4.
        scale: the diagonal of the scale matrix.
        correlation: between any two series in the scale matrix, above -1 / (m - 1).

    >>> InverseWishartSigma(df=10, correlation=0.3)(3, torch.empty(())).shape
    torch.Size([3, 3])
    """

    df: float | None = None
    scale: float = 1.0
    correlation: float = 0.0

    _broadcasts = True

    def __post_init__(self) -> None:
        if not 0 < self.scale < math.inf:
            raise ValueError(f"scale must be positive and finite, not {self.scale!r}.")

    def distribution(self, dim: int, like: Tensor) -> InverseWishart:
        """The law of Sigma.

        Args:
            dim: the number of series, m.
            like: a tensor of the dtype and on the device to use.

        Returns:
            An inverse Wishart of ``(m, m)`` matrices.
        """
        df = dim + 4 if self.df is None else self.df
        if not dim - 1 < df < math.inf:
            raise ValueError(f"df must be finite and above m - 1 = {dim - 1}, not {df!r}.")
        if not (lowest := -1 / max(dim - 1, 1)) < self.correlation < 1:
            raise ValueError(
                f"correlation must lie in ({lowest:.3g}, 1) for {dim} series, "
                f"not {self.correlation!r}."
            )
        if not self.correlation:
            return InverseWishart._of_diagonal(df, like.new_full((dim,), self.scale))
        eye = torch.eye(dim, dtype=like.dtype, device=like.device)
        scale = self.scale * ((1 - self.correlation) * eye + self.correlation)
        return InverseWishart(df, scale, validate_args=False)

    def __call__(self, dim: int, like: Tensor) -> Tensor:
        """Sample the prior's sites, and give Sigma.

        Args:
            dim: the number of series, m.
            like: a tensor of the dtype and on the device to use.

        Returns:
            ``(..., m, m)``. Any leading axes are those of enclosing plates.
        """
        return pyro.sample("sigma", self.distribution(dim, like))


@dataclass(frozen=True)
class HierarchicalSigma:
    """An inverse Wishart that learns each series' scale, and how far to shrink the correlations::

        sigma_weight ~ LogNormal(log(m + 2), 1)
        sigma_scale[i] ~ LogNormal(log(1/2), 2)
        Sigma ~ IW(m + 1 + sigma_weight, diag(sigma_weight * sigma_scale + 0.001))

    The mean of Sigma is about ``diag(sigma_scale)``, and counts as ``sigma_weight`` rows of data.
    A fixed scale of I overstates the noise of a persistent series, which is a small part of its
    variance.

    A wide table cannot teach these two: the weight falls until Sigma explains what the lags should.
    So for a Gaussian VAR of more than 64 series, with fewer than three rows for each, ``fit``
    anchors them. ``sigma_weight`` is then 2 m, and ``sigma_scale`` is the variance that each
    series' own lags leave, as in a Minnesota prior.

    Args:
        anchor: whether a wide table anchors the weight and the scales. That makes SVI several times
            faster, and shrinks the correlations of the noise by two fifths or more.

    >>> HierarchicalSigma()(3, torch.empty(())).shape
    torch.Size([3, 3])
    """

    anchor: bool = True

    _broadcasts = True

    def __post_init__(self) -> None:
        if not isinstance(self.anchor, bool | np.bool_):
            raise ValueError(f"anchor must be True or False, not {self.anchor!r}.")

    def __call__(self, dim: int, like: Tensor) -> Tensor:
        """Sample the prior's sites, and give Sigma.

        Args:
            dim: the number of series, m.
            like: a tensor of the dtype and on the device to use.

        Returns:
            ``(..., m, m)``. Any leading axes are those of enclosing plates.
        """
        weight = pyro.sample(
            "sigma_weight", log_normal(constant(math.log(dim + 2), like), _WEIGHT_SD)
        )
        law = log_normal(constant([math.log(_SCALE_MEDIAN)] * dim, like), _SCALE_SD)
        scale = weight[..., None] * pyro.sample("sigma_scale", law.to_event(1)) + _FLOOR
        return pyro.sample("sigma", InverseWishart._of_diagonal(dim + 1 + weight, scale))

    def _start(self, sigma: Tensor) -> dict[str, Tensor]:
        return {"sigma_scale": sigma.diagonal()}


@dataclass(frozen=True)
class AnchoredSigma:
    """What :class:`HierarchicalSigma` is for a wide table: its two sites, at fixed values."""

    scale: tuple[float, ...]

    @property
    def weight(self) -> float:
        return _ANCHOR_ROWS * len(self.scale)

    def __call__(self, dim: int, like: Tensor) -> Tensor:
        weight, scale = constant(self.weight, like), constant(self.scale, like)
        law = InverseWishart._of_diagonal(dim + 1 + self.weight, self.weight * scale)
        sigma = pyro.sample("sigma", law)
        pyro.deterministic("sigma_weight", weight.expand(sigma.shape[:-2]), event_dim=0)
        pyro.deterministic("sigma_scale", scale.expand(sigma.shape[:-1]), event_dim=1)
        return sigma

    def mean_given(self, errors: Tensor) -> Tensor:
        """The posterior mean of Sigma, were these ``(n, m)`` errors observed."""
        prior = self.weight * errors.new_tensor(self.scale).diag()
        return (prior + errors.mT @ errors) / (self.weight + len(errors))
