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
from ._entries import diagonal_unit, record, sample_links, split_start
from ._exchangeable import Exchangeable, paper_defaults
from ._hyper import Hyper, Matrices, as_numbers, as_table

_VARIANCE = 0.25  # of a diagonal entry, where only its mean is given


@dataclass(frozen=True, kw_only=True)
class Diagonal(Exchangeable):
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

    loc: Hyper | None = None
    cov: Matrices | None = None

    dims: ClassVar = dict.fromkeys(("mu", "diagonal_omega", "omega"), ("lag",))
    _broadcasts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in (("e", self.e), ("f2", self.f2)):
            if value is not None and not self._is_hierarchical:
                raise ValueError(f"{name} is for a hierarchical diagonal: give it, or loc and cov.")
            if value is not None and as_table(name, value).shape[1] > 1:
                raise ValueError(f"{name} is for the diagonal alone: give a number, or one a lag.")
        if not (cov := self._normal()[1]).ndim:
            as_table("cov", cov.item())
        elif cov.ndim in (2, 3) and cov.shape[-1] == cov.shape[-2]:
            check_covariance("cov", torch.from_numpy(cov))
        else:
            raise ValueError(f"cov must be a variance or square matrices, not {cov.shape}.")

    @property
    def _is_hierarchical(self) -> bool:
        return self.loc is None and self.cov is None

    def _normal(self) -> tuple[np.ndarray, np.ndarray]:
        """``loc`` and ``cov`` as arrays, each with its default."""
        loc = as_numbers("loc", 0.0 if self.loc is None else self.loc)
        return loc, as_numbers("cov", _VARIANCE if self.cov is None else self.cov)

    def sample_a(self, dim: int, lags: int, like: Tensor) -> Tensor:
        """Sample the sites above, and give A, as :meth:`Prior.sample_a` describes."""
        e, f2, g, h = self._by_lag(lags, like, **paper_defaults(dim)).mT
        unit = diagonal_unit(lags)
        if self._is_hierarchical:
            law = dist.Normal(e[0], f2[0].sqrt(), validate_args=False)
            mu = pyro.sample("mu", law.to_event(1))[..., None] + like.new_zeros(dim)
            sd = _sample_sd("diagonal_omega", g[0], h[0])[..., None]
            law = dist.Normal(mu / unit, sd / unit, validate_args=False).to_event(1)
        else:
            loc, cov = self._normal()
            loc = _for_each_lag("loc", loc, lags, dim)
            cov = _for_each_lag("cov", cov if cov.ndim else cov * np.eye(dim), lags, dim, dim)
            mean, root = (constant(x / unit, like) for x in (loc, np.linalg.cholesky(cov)))
            law = dist.MultivariateNormal(mean, scale_tril=root, validate_args=False)
        diagonal = unit * pyro.sample("diagonal_raw", law.to_event(1))
        scale = _sample_sd("omega", g[1], h[1])[..., None, None] + like.new_zeros(dim, dim)
        return record(diagonal.diag_embed() + sample_links(scale))

    def _start(self, guess: dict[str, Tensor], root: Root) -> dict[str, Tensor]:
        return super()._start(guess, root) | split_start(guess["a"].diagonal(0, 1, 2), guess["a"])


def _for_each_lag(name: str, x: np.ndarray, *shape: int) -> np.ndarray:
    if x.shape not in ((), shape[1:], shape):
        raise ValueError(
            f"{name} must be a number, or have shape {shape[1:]} or {shape} for "
            f"{shape[1]} series and {shape[0]} lags, not {x.shape}."
        )
    return np.broadcast_to(x, shape)


def _sample_sd(name: str, g: Tensor, h: Tensor) -> Tensor:
    return pyro.sample(name, dist.Gamma(g, h, validate_args=False).to_event(1)).rsqrt()
