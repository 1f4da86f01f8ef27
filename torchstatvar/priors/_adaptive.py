"""A prior that learns from the data how far to shrink."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pyro
import torch
from torch import Tensor

from .._checks import is_number
from .._device import constant
from ..maps import Root, from_own_lags
from ._base import GivenSigma, Prior
from ._entries import record, sample_diagonals, sample_links, split_start
from ._families import LogNormal, normal
from ._sigma import HierarchicalSigma

_DIAGONAL_SCALE = 0.25
_GLOBAL_SD, _DECAY_SD, _LAG_SD = 1.0, 0.5, 0.5
_SECH_SD = math.pi / 2  # of the density sech(u) / pi


@dataclass(frozen=True, kw_only=True)
class Adaptive(Prior):
    """Treats all series alike, and learns how far to shrink each lag.

    For the diagonal entries and again for the others, at lag s::

        global_scale ~ LogNormal(log(0.25) or log(scale / sqrt(m)), 1)
        decay ~ Normal(decay, 0.5)
        lag_scale[s] ~ LogNormal(log(global_scale / s^decay), 0.5)

    and then, with each kind's own ``lag_scale``::

        mu[s] ~ Normal(0, 1 / s)
        x[s, i] ~ mu[s] + lag_scale[s] * (density sech(u) / pi)
        links[s, i, j] ~ lag_scale[s] * cosh(x[s, i]) * cosh(x[s, j]) * StudentT(df), for i != j
        a[s] = own(x, Sigma)[s] + links[s] @ R[s]

    ``own(x, Sigma)`` is the A of series that follow only their own lags, with the partial
    autocorrelations ``tanh(x)``, under noise of variance Sigma. So the prior shrinks phi towards a
    diagonal, however correlated the noise is. For uncorrelated noise it is ``diag(sinh(x))``.
    R is a root of the correlations of the lagged series. It makes ``links[s, i, j]`` the effect of
    series j itself, so what many series share can have a large effect though each link is small.

    x is Fisher's z, so 0.99 is only x = 2.6. The entries of A that join persistent series grow with
    them, hence the cosh. Sigma's prior is :class:`HierarchicalSigma` by default.

    Args:
        scale: the typical size of all that the other series add to a row of A, at the first lag.
        decay: the expected power of the lag by which the scales fall.
        df: the degrees of freedom of the off-diagonal entries. Fewer let more of them escape.
        own_lags: whether to centre A on ``own(x, Sigma)``. If not, it is centred on
            ``diag(sinh(x))``, which is cheaper but understates a shock that the series share.
        sigma: the prior for the variance of the noise.

    >>> Adaptive()(dim=3, lags=2).phi.shape
    torch.Size([2, 3, 3])
    """

    scale: float = 0.1
    decay: float = 1.0
    df: float = 4.0
    own_lags: bool = True
    sigma: Callable[[int, Tensor], Tensor] = field(default_factory=HierarchicalSigma)

    dims: ClassVar = {
        "global_scale": ("entry",),
        "decay": ("entry",),
        "lag_scale": ("lag", "entry"),
        "mu": ("lag",),
    }
    _floor: ClassVar = 0.0  # format 2's least scale of the links on a wide table, over the median
    _positive = "scale", "df"
    _broadcasts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (is_number(self.decay) and self.decay >= 0):
            raise ValueError(f"decay must be a finite number of at least 0, not {self.decay!r}.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"own_lags": False} | state)  # as in formats 1 and 2

    @property
    def _follows_own_lags(self) -> bool:
        return self.own_lags and type(self).sample_a is Adaptive.sample_a

    def _on_diagonals(self) -> Self:
        return super()._on_diagonals()._with(own_lags=False)

    def _log_medians(self, dim: int) -> tuple[float, float]:
        return math.log(_DIAGONAL_SCALE), math.log(self.scale / math.sqrt(dim))

    def sample_a(self, dim: int, lags: int, like: Tensor) -> Tensor:
        """Sample the sites above, and give A as it is under uncorrelated noise."""
        x, links = self._sample_entries(dim, lags, like)
        return record(x.sinh().diag_embed() + links)

    def _sample_sites(self, dim: int, lags: int, like: Tensor) -> GivenSigma:
        if not self._follows_own_lags:
            return super()._sample_sites(dim, lags, like)
        x, links = self._sample_entries(dim, lags, like)

        def a_given(sigma: Tensor, root: Root) -> Tensor:
            centre, mixing = from_own_lags(x.double().tanh(), sigma, root)
            return record(centre + links @ mixing)

        return a_given

    def _sample_entries(self, dim: int, lags: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """The ``(..., p, m)`` x, and the ``(..., p, m, m)`` links, whose diagonals are zero."""
        lag = np.arange(1, lags + 1)
        medians = constant(self._log_medians(dim), like)
        level = pyro.sample("global_scale", LogNormal(medians, _GLOBAL_SD).to_event(1))
        law = normal(constant([_DECAY_SD] * 2, like), self.decay)
        decay = pyro.sample("decay", law.to_event(1))[..., None, :]
        trend = level.log()[..., None, :] + decay * constant(-np.log(lag)[:, None], like)
        scale = pyro.sample("lag_scale", LogNormal(trend, _LAG_SD).to_event(2))
        own, cross = scale[..., None].unbind(-2)
        if self._floor:
            least = self._floor * self.scale / math.sqrt(dim) / lag**self.decay
            cross = cross.hypot(constant(least, like)[:, None])
        mu = pyro.sample("mu", normal(constant(1 / lag, like)).to_event(1))
        x = sample_diagonals(mu[..., None], own, dim)
        growth = self._growth(x)
        return x, sample_links((cross * growth)[..., None] * growth[..., None, :], self.df)

    def _growth(self, x: Tensor) -> Tensor:
        """The factor by which a series' persistence widens its links."""
        return x.cosh()

    def _start(self, guess: dict[str, Tensor], root: Root) -> dict[str, Tensor]:
        links, x = guess["a"], guess["a"].diagonal(0, 1, 2).asinh()
        if self._follows_own_lags:
            centre, mixing = from_own_lags(x.tanh(), guess["sigma"], root)
            links = torch.linalg.solve(mixing, links - centre, left=False)
        return super()._start(guess, root) | split_start(x, links / 2)

    def _start_without_links(self, pacf: Tensor, sigma: Tensor, root: Root) -> dict[str, Tensor]:
        """Values of "a" and of the sites behind it, for series with these ``(p, m)`` own lags."""
        (lags, dim), x, a = pacf.shape, pacf.atanh(), from_own_lags(pacf, sigma, root)[0]
        medians = x.new_tensor(self._log_medians(dim)).exp()
        scale = medians / torch.arange(1, lags + 1).to(x)[:, None] ** self.decay
        # As if one more series had the spread that the prior expects.
        scale[:, 0] = ((dim * x.var(1, correction=0) + scale[:, 0] ** 2) / dim).sqrt() / _SECH_SD
        sites = {"a": a, "mu": x.mean(1), "lag_scale": scale, "global_scale": scale[0].clone()}
        return sites | split_start(x, torch.zeros_like(a))
