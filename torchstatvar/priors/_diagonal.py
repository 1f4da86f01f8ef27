"""The prior centred on a diagonal matrix (the paper's section 3.3)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .._checks import check_covariance
from .._device import constant
from ..maps import Root
from ._base import Prior
from ._entries import assemble, diagonal_unit, record, sample_entries, split_start, unit_for
from ._exchangeable import hyperparameters
from ._hyper import Hyper, Matrices, as_numbers, as_table, check_tables

_VARIANCE = 0.25  # of a diagonal entry, where only its mean is given


@dataclass(frozen=True, kw_only=True)
class Diagonal(Prior):
    """Expects each series to depend on its own past alone. At each lag, off the diagonal::

        omega ~ Gamma(g, rate h)
        a[i, j] ~ Normal(0, variance 1 / omega)

    The diagonal is hierarchical, as in :class:`Exchangeable`, whose ``e``, ``f2``, ``g`` and ``h``
    and defaults these are (its precision is the site "diagonal_omega"). A smaller off-diagonal
    ``h`` lets the data shrink further. Or give ``loc`` or ``cov``, for ``diagonal ~ N(loc, cov)``.

    Args:
        loc: a number, ``(dim,)`` or ``(lags, dim)``; 0 if only ``cov`` is given.
        cov: a variance, ``(dim, dim)`` or ``(lags, dim, dim)``; 0.25 if only ``loc`` is given.
        e: the mean of the diagonal's ``mu``.
        f2: the variance of the diagonal's ``mu``.
        g: the shape of ``omega``.
        h: the rate of ``omega``.
        sigma: the prior for the variance of the noise; IW(m + 4, I) by default.

    >>> Diagonal(loc=[[2.0, 0.5], [0.0, 0.0]], cov=0.1, h=0.01)(dim=2, lags=2).phi.shape
    torch.Size([2, 2, 2])
    """

    e: Hyper | None = None
    f2: Hyper | None = None
    g: Hyper | None = None
    h: Hyper | None = None
    loc: Hyper | None = None
    cov: Matrices | None = None

    dims: ClassVar = dict.fromkeys(("mu", "diagonal_omega", "omega"), ("lag",))
    _broadcasts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_tables(f2=self.f2, g=self.g, h=self.h)
        for name, value in (("e", self.e), ("f2", self.f2)):
            if value is not None and (self.loc is not None or self.cov is not None):
                raise ValueError(f"{name} is for a hierarchical diagonal: give it, or loc and cov.")
            if value is not None and as_table(name, value).shape[1] > 1:
                raise ValueError(f"{name} is for the diagonal alone: give a number, or one a lag.")
        if self.loc is not None:
            as_numbers("loc", self.loc)
        if self.cov is not None and not as_numbers("cov", self.cov).ndim:
            check_tables(cov=self.cov)
        elif self.cov is not None:
            cov = as_numbers("cov", self.cov)
            if cov.ndim not in (2, 3) or cov.shape[-1] != cov.shape[-2]:
                raise ValueError(f"cov must be a variance or square matrices, not {cov.shape}.")
            check_covariance("cov", torch.from_numpy(cov))

    def _hyperparameters(self, dim: int, lags: int) -> np.ndarray:
        return hyperparameters(dim, lags, e=self.e, f2=self.f2, g=self.g, h=self.h)

    def _normal(self, dim: int, lags: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The diagonal's ``(lags, dim)`` mean and ``(lags, dim, dim)`` covariance, if given."""
        if self.loc is None and self.cov is None:
            return None
        loc = as_numbers("loc", 0.0 if self.loc is None else self.loc)
        cov = as_numbers("cov", _VARIANCE if self.cov is None else self.cov)
        cov = cov if cov.ndim else cov * np.eye(dim)
        for name, x, event in (("loc", loc, (dim,)), ("cov", cov, (dim, dim))):
            if x.shape not in ((), event, (lags, *event)):
                raise ValueError(
                    f"{name} must be a number, or have shape {event} or {(lags, *event)} for "
                    f"{dim} series and {lags} lags, not {x.shape}."
                )
        return loc + np.zeros((lags, dim)), cov + np.zeros((lags, dim, dim))

    def sample_a(self, dim: int, lags: int, like: Tensor) -> Tensor:
        """Sample the sites above, and give A, as :meth:`Prior.sample_a` describes."""
        e, f2, g, h = constant(self._hyperparameters(dim, lags), like).mT
        unit = diagonal_unit(lags)
        if normal := self._normal(dim, lags):
            loc, root = constant(normal[0], like), constant(np.linalg.cholesky(normal[1]), like)
            law = dist.MultivariateNormal(loc / unit, scale_tril=root / unit, validate_args=False)
        else:
            law = dist.Normal(e[0], f2[0].sqrt(), validate_args=False)
            mu = pyro.sample("mu", law.to_event(1))[..., None] + like.new_zeros(dim)
            sd = _sample_sd("diagonal_omega", g[0], h[0])[..., None]
            law = dist.Normal(mu / unit, sd / unit, validate_args=False).to_event(1)
        diagonal = unit * pyro.sample("diagonal_raw", law.to_event(1))
        scale = _sample_sd("omega", g[1], h[1])[..., None, None] + like.new_zeros(dim, dim - 1)
        if dim == 1:
            return record(diagonal[..., None])
        unit = unit_for(dim, lags)
        others = sample_entries("off_diagonal_raw", scale, unit=unit, event_dim=3)
        return record(assemble(diagonal, others))

    def _start(self, guess: dict[str, Tensor], root: Root) -> dict[str, Tensor]:
        return super()._start(guess, root) | split_start(guess["a"].diagonal(0, 1, 2), guess["a"])


def _sample_sd(name: str, g: Tensor, h: Tensor) -> Tensor:
    return pyro.sample(name, dist.Gamma(g, h, validate_args=False).to_event(1)).rsqrt()
