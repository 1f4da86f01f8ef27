"""A prior that learns from the data how far to shrink."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ._base import Prior, Twin
from ._entries import KNEE, assemble, off_diagonal, record, sample_entries, unit_for
from ._sigma import HierarchicalSigma

_DIAGONAL_SCALE = 0.25
_GLOBAL_SD, _DECAY_SD, _LAG_SD = 1.0, 0.5, 0.5


@dataclass(frozen=True, kw_only=True)
class Adaptive(Prior):
    """Draft."""

    scale: float = 0.2
    decay: float = 1.0
    df: float = 4.0
    spread: float = 0.5
    coupling: float = 0.5
    sigma: Callable[[int, Tensor], Tensor] = field(default_factory=HierarchicalSigma)

    dims: ClassVar = {
        "global_scale": ("entry",),
        "decay": ("entry",),
        "lag_scale": ("lag", "entry"),
        "mu": ("lag",),
        "row_scale": ("series",),
        "col_scale": ("series",),
    }

    def _medians(self, dim: int) -> list[float]:
        return [math.log(_DIAGONAL_SCALE), math.log(self.scale / math.sqrt(dim))]

    def sample_a(self, dim: int, lags: int, like: Tensor) -> Tensor:
        def draw(name: str, family: type, loc: Tensor, sd: Tensor | float, events: int) -> Tensor:
            return pyro.sample(name, family(loc, sd, validate_args=False).to_event(events))

        lag = torch.arange(1, lags + 1, dtype=like.dtype, device=like.device)
        level = draw(
            "global_scale", dist.LogNormal, like.new_tensor(self._medians(dim)), _GLOBAL_SD, 1
        )
        decay = draw("decay", dist.Normal, like.new_full((2,), self.decay), _DECAY_SD, 1)
        trend = level.log()[..., None, :] - decay[..., None, :] * lag.log()[:, None]
        scale = draw("lag_scale", dist.LogNormal, trend, _LAG_SD, 2)
        mu = draw("mu", dist.Normal, like.new_zeros(lags), 1 / lag, 1)
        fisher = sample_entries(
            "diagonal_raw",
            mu[..., None],
            scale[..., :1].expand(*scale.shape[:-1], dim),
            unit=unit_for(4, lags),
            event_dim=2,
            family=dist.SoftLaplace,
        )
        if dim == 1:
            return record(fisher.sinh()[..., None])
        row = draw("row_scale", dist.LogNormal, like.new_zeros(dim), self.spread, 1)
        col = draw("col_scale", dist.LogNormal, like.new_zeros(dim), self.spread, 1)
        room = fisher.cosh() ** self.coupling
        left, right = scale[..., 1:] * room * row[..., None, :], room * col[..., None, :]
        others = sample_entries(
            "off_diagonal_raw",
            0.0,
            off_diagonal(left[..., :, None] * right[..., None, :]),
            unit=unit_for(dim, lags),
            event_dim=3,
            family=functools.partial(dist.StudentT, self.df),
        )
        return record(assemble(fisher.sinh(), others))

    def _start(self, guess: dict[str, Tensor]) -> dict[str, Tensor]:
        a = guess["a"]
        lags, dim = a.shape[:2]
        return super()._start(guess) | {
            "diagonal_raw": a.diagonal(dim1=-2, dim2=-1).asinh() / unit_for(4, lags),
            "off_diagonal_raw": off_diagonal(a) / 2 / unit_for(dim, lags),
        }

    def _twin(self, dim: int, lags: int) -> Twin:
        from ..kernels._adaptive import AdaptiveTwin, Form

        form = Form(
            *self._medians(dim), _GLOBAL_SD, float(self.decay), _DECAY_SD, _LAG_SD, float(self.spread),
            float(self.coupling), float(self.df), KNEE, unit_for(4, lags), unit_for(dim, lags),
        )  # fmt: skip
        return AdaptiveTwin(form, dim, lags)
