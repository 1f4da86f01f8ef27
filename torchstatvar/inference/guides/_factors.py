"""The independent factors that a guide is made of.

A factor's parameters are offsets from a frame, which its buffers hold, in units of the frame's own
spread. ``rebase`` moves the frame to the offsets and leaves the distribution as it is. One learning
rate then suits every coordinate, however narrow or correlated the posterior turns out to be.

``log_prob`` treats the parameters as constants. The score term that this drops has mean zero, and
without it the gradient's noise vanishes as the guide nears the posterior.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import LowRankMultivariateNormal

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


def standard_log_prob(x: Tensor) -> Tensor:
    """The joint log density of independent standard normal entries."""
    return -(x.square().sum() + x.numel() * math.log(2 * math.pi)) / 2


def solve(lower: Tensor, x: Tensor, *, left: bool = True) -> Tensor:
    """``lower^-1 @ x``, or else ``x @ lower^-1``."""
    return torch.linalg.solve_triangular(lower, x, upper=False, left=left)


class Factor(nn.Module):
    """What the factors share: their tuning, and the reading of older files.

    An optimiser's state finds its parameters by position, so their order must never change.
    """

    def __init__(self, tuning: Tuning) -> None:
        super().__init__()
        self.tuning = tuning

    def unit_lower(self, free: Tensor) -> Tensor:
        """A unit lower triangle, whose size as an operator is that of the entries of ``free``."""
        eye = torch.eye(len(free), dtype=free.dtype, device=free.device)
        return eye + free.tril(-1) * (self.tuning.spread_rate / math.sqrt(len(free)))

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
        loc = self.loc + self.scale**self.step_power * self.shift
        return loc, self.scale * (self.tuning.spread_rate * self.log_scale).exp()

    def rsample(self, noise: Noise) -> Tensor:
        loc, scale = self.current()
        return loc + scale * noise(len(loc))

    def log_prob(self, z: Tensor) -> Tensor:
        loc, scale = (x.detach() for x in self.current())
        return standard_log_prob((z - loc) / scale) - scale.log().sum()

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

    def rsample(self, noise: Noise) -> Tensor:
        (loc, scale), weights = self.current(), self._weights()
        return loc + scale * (noise(len(loc)) + weights @ noise(weights.shape[1]))

    def log_prob(self, z: Tensor) -> Tensor:
        loc, scale, weights = (x.detach() for x in (*self.current(), self._weights()))
        law = LowRankMultivariateNormal(0 * loc, weights, torch.ones_like(loc), validate_args=False)
        return law.log_prob((z - loc) / scale) - scale.log().sum()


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
        stride = self.is_hyper * self.root.diagonal().sqrt()
        # A step sees one vector, not a matrix of them, so a long one must learn more slowly.
        off_diagonal = self.off_diagonal * (self.tuning.dense_rate / len(self.loc) ** 0.25)
        change = self.unit_lower(off_diagonal) * (self.tuning.spread_rate * self.log_scale).exp()
        return self.loc + self.root @ self.shift + stride * self.hyper_step, change

    def rsample(self, noise: Noise) -> Tensor:
        loc, change = self._current()
        return loc + self.root @ (change @ noise(len(loc)))

    def log_prob(self, z: Tensor) -> Tensor:
        loc, change = (x.detach() for x in self._current())
        white = solve(change, solve(self.root, (z - loc)[:, None]))
        return standard_log_prob(white) - (self.root.diagonal() * change.diagonal()).log().sum()

    @torch.no_grad()
    def rebase(self) -> None:
        self.loc, change = self._current()
        self.root = self.root @ change
        for offset in self.parameters():
            offset.zero_()
