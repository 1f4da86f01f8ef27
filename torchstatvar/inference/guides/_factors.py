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
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions.constraints import Constraint

from ..._device import product_dtype
from ...maps import cholesky, eye_like, solve
from ._tuning import Tuning


class Start(NamedTuple):
    """Where the guide of one site begins.

    Attributes:
        support: the site's support.
        loc: an unconstrained value.
        scale: its sd, entry by entry.
        role: "matrices" for ``(p, m, m)`` coefficients, or for their ``(p, m)`` "diagonal" and
            ``(p, m, m - 1)`` "off_diagonal" entries in two sites that follow one another;
            "entries" for any of those under a prior so strong that the data hardly tie them;
            "covariance" for Sigma; "hyper" for what only the prior sees, and may have far to go;
            "loadings" for those of Sigma's prior; "members" for the ``(member, size)`` parameters
            of a panel; or "other".
        rows: for Sigma, about how many rows of data its value stands for.
    """

    support: Constraint
    loc: Tensor
    scale: Tensor
    role: str
    rows: int = 0


class Score(NamedTuple):
    """A draw's log density is ``-|white|^2 / 2 - log_det``, less the normal's constant.

    Attributes:
        squares: ``|white|^2``.
        log_det: of the map from the noise to the draw.
        descent: minus the slope of the log density in the draw.
        root_descent: likewise in the change of Sigma's root, if the draw followed that.
    """

    squares: Tensor
    log_det: Tensor
    descent: Tensor
    root_descent: Tensor | None = None


Noise = Callable[..., Tensor]
"""From a shape to standard normal numbers."""

Draw = tuple[Tensor, Callable[..., Score]]
"""What a factor drew, and a function that scores it, which must be called without a tape."""


def zeros(like: Tensor, *shape: int) -> nn.Parameter:
    """A parameter of zeros, by default in the shape of ``like``."""
    return nn.Parameter(like.new_zeros(shape or like.shape))


def squared(x: Tensor) -> Tensor:
    """The sum of squares, in float64."""
    return x.square().sum(dtype=torch.float64)


def solve_triangle(x: Tensor, lower: Tensor) -> Tensor:
    """``x @ (I + lower)^-1``, for a strictly lower triangle."""
    return solve(lower, x.mT, transposed=True, unit=True).mT


def _vectors(starts: list[Start]) -> list[Tensor]:
    """The locations and sds of some sites, end to end, and a one for each hyperparameter."""
    each = ((x.loc, x.scale, torch.full_like(x.loc, x.role == "hyper")) for x in starts)
    return [torch.cat([x.flatten() for x in parts]) for parts in zip(*each, strict=True)]


class Factor(nn.Module):
    """What the factors share. Each is made from the starts of its sites, and the guide's tuning.

    An optimiser's state finds its parameters by position, so their order must never change.
    """

    def __init__(self, tuning: Tuning) -> None:
        super().__init__()
        self.tuning = tuning

    def triangle_rate(self, size: int) -> float:
        """The unit of a triangle's entries, in which its size as an operator is theirs."""
        return self.tuning.spread_rate / math.sqrt(size)

    def lower(self, free: Tensor, pace: float = 1) -> Tensor:
        """The strictly lower triangle that a square parameter stands for."""
        return free * torch.full_like(free, pace * self.triangle_rate(len(free))).tril_(-1)

    def growth(self, log_scale: Tensor) -> Tensor:
        """The factor on a scale that an offset stands for."""
        return (self.tuning.spread_rate * log_scale).exp()

    def move(self, frame: tuple[Tensor, ...], to: tuple[Tensor, ...], *offsets: Tensor) -> None:
        """Write a new frame over the buffers of the old one, and set the offsets to zero."""
        torch._foreach_copy_(frame, to)
        torch._foreach_zero_(offsets)


class Diagonal(Factor):
    """``z = loc + scale * noise``, for a vector z.

    Hyperparameters may end thousands of their sds from where they start, so they step in units of
    the root of their sd.
    """

    def __init__(self, starts: list[Start], tuning: Tuning) -> None:
        super().__init__(tuning)
        loc, scale, is_hyper = _vectors(starts)
        self.loc, self.scale, self.step_power = map(nn.Buffer, (loc, scale, 1 - is_hyper / 2))
        self.shift, self.log_scale = zeros(loc), zeros(loc)

    def current(self) -> tuple[Tensor, Tensor]:
        """``loc`` and ``scale``, with the offsets applied."""
        # The power is a half or one, and ``pow`` would take ten times as long to apply it.
        unit = torch.where(self.step_power < 0.75, self.scale.sqrt(), self.scale)
        return self.loc.addcmul(unit, self.shift), self.scale * self.growth(self.log_scale)

    def draw(self, noise: Noise) -> Draw:
        loc, scale = self.current()
        # On a CPU, normal numbers cost five times as much in float64.
        white = noise(len(loc), dtype=product_dtype(math.isqrt(len(loc)), loc.dtype)).to(loc)
        z = loc.addcmul(scale, white)
        return z, lambda: Score(white @ white, scale.log().sum(), white / scale)

    def rebase(self) -> None:
        self.move((self.loc, self.scale), self.current(), self.shift, self.log_scale)


class LowRank(Diagonal):
    """``z = loc + scale * (noise + W @ more noise)``, where W has ``rank`` columns."""

    def __init__(self, starts: list[Start], tuning: Tuning, rank: int) -> None:
        super().__init__(starts, tuning)
        size = len(self.loc)  # the gradient's noise breaks the symmetry of W's start
        self.loadings = zeros(self.loc, size, min(rank, size))

    def draw(self, noise: Noise) -> Draw:
        (loc, scale), (size, rank) = self.current(), self.loadings.shape
        weights = self.loadings * self.triangle_rate(rank)
        mixed = noise(size).addmv(weights, noise(rank))

        def score() -> Score:  # by Woodbury's identity
            factor = cholesky(eye_like(weights) + weights.mT @ weights)
            half = solve(factor, weights.mT)
            pull = mixed - half.mT @ (half @ mixed)
            log_det = scale.log().sum() + factor.diagonal().log().sum()
            return Score(pull @ mixed, log_det, pull / scale)

        return loc.addcmul(scale, mixed), score


class Members(Diagonal):
    """``z[i] = loc[i] + scale[i] * (L @ noise[i])`` for each member of a panel.

    The unit lower triangle L is shared, so every step sees as many draws of it as there are
    members. Without it, the means of correlated series would come out too sure.
    """

    def __init__(self, starts: list[Start], tuning: Tuning) -> None:
        super().__init__(starts, tuning)
        self.shape = _, size = starts[0].loc.flatten(1).shape
        self.column_factor = zeros(self.loc, size, size)

    def draw(self, noise: Noise) -> Draw:
        (loc, scale), white = self.current(), noise(*self.shape)
        lower = self.lower(self.column_factor)
        return loc.addcmul(scale, white.addmm(white, lower.mT).flatten()), lambda: Score(
            squared(white), scale.log().sum(), solve_triangle(white, lower).flatten() / scale
        )


class Dense(Factor):
    """``z = loc + L @ noise``, for a short vector z and a lower triangular L."""

    def __init__(self, starts: list[Start], tuning: Tuning) -> None:
        super().__init__(tuning)
        loc, scale, is_hyper = _vectors(starts)
        self.loc, self.root, self.is_hyper = map(nn.Buffer, (loc, scale.diag(), is_hyper))
        self.shift, self.hyper_step, self.log_scale = zeros(loc), zeros(loc), zeros(loc)
        self.off_diagonal = zeros(self.root)

    def current(self) -> tuple[Tensor, Tensor, Tensor]:
        """``loc`` after the hyperparameters' own step, and K and g, for ``L (I + K) diag(g)``."""
        loc = self.loc.addcmul(self.is_hyper * self.root.diagonal().sqrt(), self.hyper_step)
        # A step sees one vector, not a matrix of them, so a long one must learn more slowly.
        lower = self.lower(self.off_diagonal, self.tuning.dense_rate / len(loc) ** 0.25)
        return loc, lower, self.growth(self.log_scale)

    def draw(self, noise: Noise) -> Draw:
        (loc, lower, growth), root, white = self.current(), self.root, noise(len(self.loc))

        def score() -> Score:
            descent = solve(root, solve_triangle((white / growth)[None], lower).mT, transposed=True)
            return Score(white @ white, (root.diagonal() * growth).log().sum(), descent)

        scaled = growth * white
        return loc.addmv(root, self.shift + scaled.addmv(lower, scaled)), score

    def rebase(self) -> None:
        (loc, lower, growth), root = self.current(), self.root
        frame = loc.addmv(root, self.shift), root.addmm(root, lower) * growth
        self.move((self.loc, root), frame, *self.parameters())
