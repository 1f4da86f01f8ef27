"""The independent factors that a guide is made of.

A factor's parameters are offsets from a frame, which its buffers hold, in units of the frame's own
spread. ``rebase`` moves the frame to the offsets and leaves the distribution as it is. One learning
rate then suits every coordinate, however narrow or correlated the posterior turns out to be.

``log_prob`` treats the parameters as constants. The score term that this drops has mean zero, and
without it the gradient's noise vanishes as the guide nears the posterior.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.distributions import LowRankMultivariateNormal

Noise = Callable[..., Tensor]
"""From a shape to standard normal numbers."""

SPREAD_RATE = 0.3  # spreads move more slowly than locations, as their gradients say less


def zeros(like: Tensor, *shape: int) -> nn.Parameter:
    """A parameter of zeros, by default in the shape of ``like``."""
    return nn.Parameter(like.new_zeros(shape or like.shape))


def standard_log_prob(x: Tensor) -> Tensor:
    """The joint log density of independent standard normal entries."""
    return -(x.square().sum() + x.numel() * math.log(2 * math.pi)) / 2


def unit_lower(free: Tensor) -> Tensor:
    """A unit lower triangle, whose size as an operator is that of the entries of ``free``."""
    eye = torch.eye(len(free), dtype=free.dtype, device=free.device)
    return eye + free.tril(-1) * (SPREAD_RATE / math.sqrt(len(free)))


def solve(lower: Tensor, x: Tensor, *, left: bool = True) -> Tensor:
    """``lower^-1 @ x``, or else ``x @ lower^-1``."""
    return torch.linalg.solve_triangular(lower, x, upper=False, left=left)


class Diagonal(nn.Module):
    """``z = loc + scale * noise``, for a vector z.

    Hyperparameters are ``roaming``: they may end thousands of their sds from where they start, so
    they step in units of the root of their sd.
    """

    loc: Tensor
    scale: Tensor
    power: Tensor

    def __init__(self, loc: Tensor, scale: Tensor, roaming: Tensor) -> None:
        super().__init__()
        self.register_buffer("loc", loc.clone())
        self.register_buffer("scale", scale.clone())
        self.register_buffer("power", 1 - roaming.to(loc) / 2)
        self.shift, self.stretch = zeros(loc), zeros(loc)

    def current(self) -> tuple[Tensor, Tensor]:
        """``loc`` and ``scale``, with the offsets applied."""
        loc = self.loc + self.scale**self.power * self.shift
        return loc, self.scale * (SPREAD_RATE * self.stretch).exp()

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
        self.stretch.zero_()


class LowRank(Diagonal):
    """``z = loc + scale * (noise + W @ more noise)``, where W has ``rank`` columns."""

    def __init__(self, loc: Tensor, scale: Tensor, roaming: Tensor, rank: int) -> None:
        super().__init__(loc, scale, roaming)
        self.loadings = zeros(loc, len(loc), rank)  # the gradient's noise breaks the symmetry

    def _weights(self) -> Tensor:
        return self.loadings * (SPREAD_RATE / math.sqrt(self.loadings.shape[1]))

    def rsample(self, noise: Noise) -> Tensor:
        (loc, scale), weights = self.current(), self._weights()
        return loc + scale * (noise(len(loc)) + weights @ noise(weights.shape[1]))

    def log_prob(self, z: Tensor) -> Tensor:
        loc, scale, weights = (x.detach() for x in (*self.current(), self._weights()))
        law = LowRankMultivariateNormal(0 * loc, weights, torch.ones_like(loc), validate_args=False)
        return law.log_prob((z - loc) / scale) - scale.log().sum()


class Dense(nn.Module):
    """``z = loc + L @ noise``, for a short vector z and a lower triangular L."""

    loc: Tensor
    root: Tensor
    roaming: Tensor

    def __init__(self, loc: Tensor, scale: Tensor, roaming: Tensor) -> None:
        super().__init__()
        self.register_buffer("loc", loc.clone())
        self.register_buffer("root", scale.diag())
        self.register_buffer("roaming", roaming.to(loc))
        self.shift, self.roam, self.stretch = zeros(loc), zeros(loc), zeros(loc)
        self.shear = zeros(self.root)

    def _current(self) -> tuple[Tensor, Tensor]:
        stride = self.roaming * self.root.diagonal().sqrt()
        # A step sees one vector, not a matrix of them, so a long one must learn more slowly.
        shear = self.shear * (2 / len(self.loc) ** 0.25)
        change = unit_lower(shear) * (SPREAD_RATE * self.stretch).exp()
        return self.loc + self.root @ self.shift + stride * self.roam, change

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
