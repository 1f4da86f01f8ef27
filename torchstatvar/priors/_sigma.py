"""Priors for the variance of the noise: callables ``(dim, like)`` that sample the site "sigma"."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from .._checks import check_count
from .._device import constant
from ..distributions import InverseWishart
from ..maps import eye_like
from ._factor_fit import factor_analysis, log_evidence
from ._families import LogNormal, normal
from ._hyper import Hyperparameters

# The factors can swap places and signs, so a posterior leaves their sites out.
STRENGTHS, LOADINGS = "sigma_strengths_raw", "sigma_loadings_raw"
_WEIGHT_SD, _SCALE_MEDIAN, _SCALE_SD = 1.0, 0.5, 2.0
_STRENGTH_MEDIAN, _STRENGTH_SD = 0.5, 1.0
_LEAST_STRENGTH = 0.05  # to start a factor at, if the data do not show it
_KNEE = 0.3  # about the standard error of a loading, at a weight of ten rows
_FLOOR = 1e-3  # keeps Sigma definite when one series is a sum of others


@dataclass(frozen=True, kw_only=True)
class InverseWishartSigma(Hyperparameters):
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

    _positive = ("scale",)
    _broadcasts = True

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
    """An inverse Wishart around a diagonal plus a few factors, with a weight that it learns::

        sigma_weight ~ LogNormal(log(m + 2), 1)
        sigma_scale[i] ~ LogNormal(log(1/2), 2)
        strength[k] ~ LogNormal(log(0.5 / k), 1)
        loadings[i, k] ~ Normal(0, strength[k] * sqrt(sigma_scale[i]))
        centre = diag(sigma_scale) + loadings @ loadings'
        Sigma ~ IW(m + 1 + sigma_weight, sigma_weight * centre + 0.001 I)

    The mean of Sigma is about ``centre``, and counts as ``sigma_weight`` rows of data. The factors
    carry the shocks that many series share, so that those are not shrunk away. A fixed scale of I
    would overstate the noise of a persistent series, which is a small part of its variance.

    Args:
        factors: how many the centre has; by default ``floor(sqrt(m)) - 1``. Those that the data do
            not need shrink away, and shocks beyond them lower the weight.
        anchor: read only when an SVI checkpoint of format 2 is resumed. Give it as it was then.

    >>> HierarchicalSigma()(3, torch.empty(())).shape
    torch.Size([3, 3])
    """

    anchor: bool = field(default=True, repr=False)
    factors: int | None = None

    _broadcasts = True

    def __post_init__(self) -> None:
        if self.factors is not None:
            check_count("factors", self.factors, 0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"factors": 0} | state)  # formats 1 and 2 had none

    def _count(self, dim: int) -> int:
        return math.isqrt(dim) - 1 if self.factors is None else min(self.factors, dim - 1)

    def __call__(self, dim: int, like: Tensor) -> Tensor:
        """Sample the prior's sites, and give Sigma.

        Args:
            dim: the number of series, m.
            like: a tensor of the dtype and on the device to use.

        Returns:
            ``(..., m, m)``. Any leading axes are those of enclosing plates.
        """
        weight = pyro.sample("sigma_weight", _weight_law(dim, like))
        law = LogNormal(constant([math.log(_SCALE_MEDIAN)] * dim, like), _SCALE_SD)
        sites = {"sigma_weight": weight, "sigma_scale": pyro.sample("sigma_scale", law.to_event(1))}
        if count := self._count(dim):
            medians = constant(np.log(_STRENGTH_MEDIAN / np.arange(1, count + 1)), like)
            sites[STRENGTHS] = pyro.sample(STRENGTHS, LogNormal(medians, _STRENGTH_SD).to_event(1))
            width = _width(sites[STRENGTHS])[..., None, :]
            law = normal(width.expand(*width.shape[:-2], dim, count))
            sites[LOADINGS] = pyro.sample(LOADINGS, law.to_event(2))
        law = InverseWishart(dim + 1 + weight, hierarchical_scale(sites), validate_args=False)
        return pyro.sample("sigma", law)

    def _start(self, sigma: Tensor, rows: float = math.inf) -> dict[str, Tensor]:
        """Values of the sites that put the centre near ``sigma``, an estimate from ``rows``."""
        variances, loadings = factor_analysis(sigma, self._count(len(sigma)), rows)
        if not loadings.numel():
            return {"sigma_scale": variances}
        strengths = loadings.square().mean(0).sqrt().clamp(min=_LEAST_STRENGTH)
        raw = loadings / strengths * _width(strengths)
        return {"sigma_scale": variances, STRENGTHS: strengths, LOADINGS: raw}

    def _fit(self, errors: Tensor) -> dict[str, Tensor]:
        """Likely values of all the sites, Sigma among them, were these ``(n, m)`` errors seen."""
        (rows, dim), squares = errors.shape, errors.mT @ errors
        sites = self._start(squares / rows + _FLOOR / rows * eye_like(squares), rows)
        weights = (dim + 2) * torch.linspace(-4, 4, 33).to(errors).exp()
        centre = hierarchical_scale(sites | {"sigma_weight": weights[-1]}) / weights[-1]
        prior = _weight_law(dim, errors).log_prob(weights) + weights.log()
        sites["sigma_weight"] = weights[
            (prior + log_evidence(weights, centre, squares, rows)).argmax()
        ]
        sigma = (squares + hierarchical_scale(sites)) / (rows + sites["sigma_weight"])
        return sites | {"sigma": sigma}


def hierarchical_scale(sites: Mapping[str, Tensor]) -> Tensor:
    """The scale matrix of :class:`HierarchicalSigma`'s inverse Wishart, from its other sites."""
    variances = sites["sigma_weight"][..., None] * sites["sigma_scale"]
    scale = (variances + _FLOOR).diag_embed()
    if LOADINGS not in sites:
        return scale
    steps = sites[STRENGTHS] / _width(sites[STRENGTHS])
    loadings = variances.sqrt()[..., None] * sites[LOADINGS] * steps[..., None, :]
    return scale + loadings @ loadings.mT


def _weight_law(dim: int, like: Tensor) -> LogNormal:
    return LogNormal(constant(math.log(dim + 2), like), _WEIGHT_SD)


def _width(strengths: Tensor) -> Tensor:
    """The sd of the raw loadings, which are centred or not as ``_entries.py`` describes."""
    return strengths.hypot(constant(_KNEE, strengths))


@dataclass(frozen=True)
class AnchoredSigma:
    """What format 2 made of :class:`HierarchicalSigma` on a wide table, with its sites fixed."""

    scale: tuple[float, ...]

    def __call__(self, dim: int, like: Tensor) -> Tensor:
        weight, scale = constant(2.0 * dim, like), constant(self.scale, like)
        law = InverseWishart(3.0 * dim + 1, (weight * scale).diag_embed(), validate_args=False)
        sigma = pyro.sample("sigma", law)
        pyro.deterministic("sigma_weight", weight.expand(sigma.shape[:-2]), event_dim=0)
        pyro.deterministic("sigma_scale", scale.expand(sigma.shape[:-1]), event_dim=1)
        return sigma
