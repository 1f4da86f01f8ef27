"""The independent factors that a guide is made of.

A factor's parameters are offsets from a frame, which its buffers hold, in units of the frame's own
spread. ``rebase`` moves the frame to the offsets and leaves the distribution as it is. One learning
rate then suits every coordinate, however narrow or correlated the posterior turns out to be.

A draw's density treats the parameters as constants. The score term that this drops has mean zero,
and without it the gradient's noise vanishes as the guide nears the posterior. So all that is needed
of the density is its value and its slope in the draw, which the noise gives without a tape.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._device import product_dtype
from ...maps import cholesky, eye_like, solve
from ._tuning import WHEN_ABSENT, Tuning

Noise = Callable[..., Tensor]
"""From a shape to standard normal numbers."""

# The names that tensors have in files of format 1, and those that they have now.
_RENAMED = {
    "stretch": "log_scale",
    "power": "step_power",
    "roaming": "is_hyper",
    "roam": "hyper_step",
    "shear": "off_diagonal",
    "swell": "log_lag_scale",
    "rows": "row_factor",
    "columns": "column_factor",
    "after": "right_slope",
    "before": "left_slope",
    "mirror": "transpose_weight",
    "turn": "root_weight",
    "ties": "lag_weights",
}


def zeros(like: Tensor, *shape: int) -> nn.Parameter:
    """A parameter of zeros, by default in the shape of ``like``."""
    return nn.Parameter(like.new_zeros(shape or like.shape))


class Score(NamedTuple):
    """A draw's log density is ``-|white|^2 / 2 - log_det``, less the normal's constant.

    Attributes:
        squares: ``|white|^2``.
        log_det: of the map from the noise to the draw.
        size: the number of entries drawn.
        descent: minus the slope of the log density in the draw.
        root_descent: likewise in the change of Sigma's root, if the draw followed that.
    """

    squares: Tensor
    log_det: Tensor
    size: int
    descent: Tensor
    root_descent: Tensor | None = None


def squared(x: Tensor) -> Tensor:
    """The sum of squares, in float64."""
    return x.square().sum(dtype=torch.float64)


class Factor(nn.Module):
    """What the factors share: their tuning, and the reading of older files.

    An optimiser's state finds its parameters by position, so their order must never change.
    """

    def __init__(self, tuning: Tuning) -> None:
        super().__init__()
        self.tuning = tuning

    def triangle_rate(self, size: int) -> float:
        """The unit of a triangle's entries, in which its size as an operator is theirs."""
        return self.tuning.spread_rate / math.sqrt(size)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for old, new in _RENAMED.items():
            if prefix + old in state:
                state[prefix + new] = state.pop(prefix + old)
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for kind in ("_parameters", "_buffers"):
            state[kind] = {_RENAMED.get(name, name): x for name, x in state[kind].items()}
        super().__setstate__({"tuning": WHEN_ABSENT} | state)


class Diagonal(Factor):
    """``z = loc + scale * noise``, for a vector z.

    Hyperparameters, which ``is_hyper`` marks, may end thousands of their sds from where they start,
    so they step in units of the root of their sd.
    """

    loc: Tensor
    scale: Tensor
    step_power: Tensor

    def __init__(self, loc: Tensor, scale: Tensor, is_hyper: Tensor, tuning: Tuning) -> None:
        super().__init__(tuning)
        self.register_buffer("loc", loc.clone())
        self.register_buffer("scale", scale.clone())
        self.register_buffer("step_power", 1 - is_hyper.to(loc) / 2)
        self.shift, self.log_scale = zeros(loc), zeros(loc)

    def current(self) -> tuple[Tensor, Tensor]:
        """``loc`` and ``scale``, with the offsets applied."""
        # The power is a half or one, and ``pow`` would take ten times as long to apply it.
        unit = torch.where(self.step_power < 0.75, self.scale.sqrt(), self.scale)
        loc = torch.addcmul(self.loc, unit, self.shift)
        return loc, self.scale * (self.tuning.spread_rate * self.log_scale).exp()

    def draw(self, noise: Noise, *, scored: bool) -> tuple[Tensor, Score | None]:
        """z, and its score if that is asked for."""
        loc, scale = self.current()
        # On a CPU, normal numbers cost five times as much in float64.
        white = noise(len(loc), dtype=product_dtype(math.isqrt(len(loc)), loc.dtype)).to(loc)
        z = torch.addcmul(loc, scale, white)
        if not scored:
            return z, None
        with torch.no_grad():
            return z, Score(white @ white, scale.log().sum(), len(z), white / scale)

    @torch.no_grad()
    def widen(self, factor: float, span: slice) -> None:
        """Multiply the noise of some entries by ``factor``."""
        self.log_scale[span] += math.log(factor) / self.tuning.spread_rate

    @torch.no_grad()
    def rebase(self) -> None:
        self.loc, self.scale = self.current()
        self.shift.zero_()
        self.log_scale.zero_()


class LowRank(Diagonal):
    """``z = loc + scale * (noise + W @ more noise)``, where W has ``rank`` columns."""

    def __init__(
        self, loc: Tensor, scale: Tensor, is_hyper: Tensor, tuning: Tuning, rank: int
    ) -> None:
        super().__init__(loc, scale, is_hyper, tuning)
        self.loadings = zeros(loc, len(loc), rank)  # the gradient's noise breaks the symmetry

    def _weights(self) -> Tensor:
        return self.loadings * (self.tuning.spread_rate / math.sqrt(self.loadings.shape[1]))

    def draw(self, noise: Noise, *, scored: bool) -> tuple[Tensor, Score | None]:
        (loc, scale), weights = self.current(), self._weights()
        mixed = torch.addmv(noise(len(loc)), weights, noise(weights.shape[1]))
        z = torch.addcmul(loc, scale, mixed)
        if not scored:
            return z, None
        with torch.no_grad():  # by Woodbury's identity
            factor = cholesky(eye_like(weights) + weights.mT @ weights)
            half = solve(factor, weights.mT)
            pull = mixed - half.mT @ (half @ mixed)
            log_det = scale.log().sum() + factor.diagonal().log().sum()
            return z, Score(pull @ mixed, log_det, len(z), pull / scale)


class Dense(Factor):
    """``z = loc + L @ noise``, for a short vector z and a lower triangular L."""

    loc: Tensor
    root: Tensor
    is_hyper: Tensor

    def __init__(self, loc: Tensor, scale: Tensor, is_hyper: Tensor, tuning: Tuning) -> None:
        super().__init__(tuning)
        self.register_buffer("loc", loc.clone())
        self.register_buffer("root", scale.diag())
        self.register_buffer("is_hyper", is_hyper.to(loc))
        self.shift, self.hyper_step, self.log_scale = zeros(loc), zeros(loc), zeros(loc)
        self.off_diagonal = zeros(self.root)

    def _current(self) -> tuple[Tensor, Tensor]:
        size, stride = len(self.loc), self.is_hyper * self.root.diagonal().sqrt()
        # A step sees one vector, not a matrix of them, so a long one must learn more slowly.
        rate = self.triangle_rate(size) * self.tuning.dense_rate / size**0.25
        unit = eye_like(self.root).add(self.off_diagonal.tril(-1), alpha=rate)
        loc = torch.addmv(torch.addcmul(self.loc, stride, self.hyper_step), self.root, self.shift)
        return loc, unit * (self.tuning.spread_rate * self.log_scale).exp()

    def draw(self, noise: Noise, *, scored: bool) -> tuple[Tensor, Score | None]:
        loc, change = self._current()
        white = noise(len(loc))
        z = torch.addmv(loc, self.root, change @ white)
        if not scored:
            return z, None
        with torch.no_grad():
            descent = solve(change, white[:, None], transposed=True)
            descent = solve(self.root, descent, transposed=True)[:, 0]
            log_det = (self.root.diagonal() * change.diagonal()).log().sum()
            return z, Score(white @ white, log_det, len(z), descent)

    @torch.no_grad()
    def rebase(self) -> None:
        self.loc, change = self._current()
        self.root = self.root @ change
        for offset in self.parameters():
            offset.zero_()
