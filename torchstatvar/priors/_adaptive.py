"""A prior that learns from the data how far to shrink."""

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
import pyro
from torch import Tensor

from .._device import constant
from ._base import Prior
from ._entries import (
    assemble,
    off_diagonal,
    record,
    sample_diagonals,
    sample_entries,
    split_start,
    unit_for,
)
from ._families import centred_normal, centred_t, log_normal, normal
from ._hyper import check_positive
from ._sigma import HierarchicalSigma

_DIAGONAL_SCALE = 0.25
_GLOBAL_SD, _DECAY_SD, _LAG_SD = 1.0, 0.5, 0.5
_WIDE_FLOOR = 2.0  # times the prior median of the off-diagonal scales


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
        a[s, i, i] = sinh(x[s, i])
        a[s, i, j] ~ lag_scale[s] * cosh(x[s, i]) * cosh(x[s, j]) * StudentT(df)

    For a series on its own, x is Fisher's z of its partial autocorrelation, so 0.99 is only
    x = 2.6. The entries of A that join persistent series grow with them, hence the cosh. Sigma's
    prior is :class:`HierarchicalSigma` by default.

    Where that is anchored, for a wide table, the off-diagonal entries take the scale
    ``hypot(lag_scale[s], 2 * scale / sqrt(m) / s^decay)``. The data can then raise it, but cannot
    switch the links between series off.

    Args:
        scale: the typical size of all that the other series add to a row of A, at the first lag.
        decay: the expected power of the lag by which the scales fall.
        df: the degrees of freedom of the off-diagonal entries. Fewer let more of them escape.
        sigma: the prior for the variance of the noise.

    >>> Adaptive()(dim=3, lags=2).phi.shape
    torch.Size([2, 3, 3])
    """

    scale: float = 0.1
    decay: float = 1.0
    df: float = 4.0
    sigma: Callable[[int, Tensor], Tensor] = field(default_factory=HierarchicalSigma)

    dims: ClassVar = {
        "global_scale": ("entry",),
        "decay": ("entry",),
        "lag_scale": ("lag", "entry"),
        "mu": ("lag",),
    }
    _coupling: ClassVar = 1.0  # the power of the cosh
    _floor: ClassVar = 0.0  # of the off-diagonal scales, in units of their median
    _broadcasts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(scale=self.scale, df=self.df)
        if not isinstance(self.decay, numbers.Real) or not 0 <= self.decay < math.inf:
            raise ValueError(f"decay must be a finite number of at least 0, not {self.decay!r}.")

    def _log_medians(self, dim: int) -> tuple[float, float]:
        return math.log(_DIAGONAL_SCALE), math.log(self.scale / math.sqrt(dim))

    def _least_cross_scales(self, dim: int, lags: int) -> np.ndarray:
        return self._floor * self.scale / math.sqrt(dim) / np.arange(1, lags + 1) ** self.decay

    def _anchored(self, variances: Tensor, lags: int) -> Self:
        prior, dim = self._with(_floor=_WIDE_FLOOR), len(variances)
        # The other series add this much to each one's variance, which the noise must leave to them.
        added = dim * float(np.square(prior._least_cross_scales(dim, lags)).sum())
        return super(Adaptive, prior)._anchored(variances / (1 + added), lags)

    def sample_a(self, dim: int, lags: int, like: Tensor) -> Tensor:
        """Sample the sites above, and give A, as :meth:`Prior.sample_a` describes."""
        lag = np.arange(1, lags + 1)
        medians = constant(self._log_medians(dim), like)
        level = pyro.sample("global_scale", log_normal(medians, _GLOBAL_SD).to_event(1))
        law = normal(constant([self.decay] * 2, like), _DECAY_SD)
        decay = pyro.sample("decay", law.to_event(1))
        falls = decay[..., None, :] * constant(-np.log(lag), like)[:, None]
        trend = level.log()[..., None, :] + falls
        scale = pyro.sample("lag_scale", log_normal(trend, _LAG_SD).to_event(2))
        own, cross = scale[..., None].unbind(-2)
        if self._floor:
            cross = cross.hypot(constant(self._least_cross_scales(dim, lags), like)[:, None])
        mu = pyro.sample("mu", centred_normal(constant(1 / lag, like)).to_event(1))
        x = sample_diagonals("diagonal_raw", mu[..., None], own, dim=dim)
        if dim == 1:
            return record(x.sinh()[..., None])
        room = x.cosh() if self._coupling == 1 else x.cosh() ** self._coupling
        others = sample_entries(
            "off_diagonal_raw",
            off_diagonal((cross * room)[..., :, None] * room[..., None, :]),
            unit=unit_for(dim, lags),
            event_dim=3,
            family=functools.partial(centred_t, self.df),
        )
        return record(assemble(x.sinh(), others))

    def _start(self, guess: dict[str, Tensor]) -> dict[str, Tensor]:
        a = guess["a"]
        return super()._start(guess) | split_start(a.diagonal(0, 1, 2).asinh(), a / 2)
