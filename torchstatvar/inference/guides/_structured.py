"""The factors that follow a VAR's posterior: Sigma as an inverse Wishart, and A given Sigma."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import biject_to

from ..._device import product_dtype
from ...distributions import covariance
from ...maps import cholesky, eye_like, side_by_side, solve, split_blocks
from ...priors import assemble
from ._factors import Diagonal, Draw, Factor, Noise, Score, Start, solve_triangle, squared, zeros
from ._tuning import Tuning

Unmix = Callable[[Tensor], tuple[Tensor, Any, Any]]
"""From the descent before a map: that after it, its log determinant, and the descent in F."""


class Bartlett(Factor):
    """A covariance ``(K'K)^-1``, where ``K = T @ W`` and both are lower triangular.

    T has independent entries: normal below the diagonal, and log-normal on it. With chi variables
    there instead, this is the inverse Wishart, the posterior of Sigma in a conjugate regression.
    """

    def __init__(self, starts: list[Start], tuning: Tuning) -> None:
        super().__init__(tuning)
        sigma = biject_to(covariance)(starts[0].loc)
        self.whitener = nn.Buffer(solve(torch.linalg.cholesky(sigma), eye_like(sigma)))
        self.scale = nn.Buffer(torch.ones_like(sigma) * starts[0].scale[0])
        self.axes = nn.Buffer(self._axes())
        self.shift, self.log_scale = zeros(sigma), zeros(sigma)

    def current(self) -> tuple[Tensor, Tensor]:
        """W and the sds of T, with the offsets applied."""
        whitener = _triangle(self.scale * self.shift) @ self.whitener
        return whitener, self.scale * self.growth(self.log_scale)

    def draw(self, noise: Noise, *, is_followed: bool) -> tuple[Tensor, Tensor | None, Draw]:
        """The covariance; F, if other factors follow it; and K, with its score.

        F is ``S^-1 dS`` up to a factor, where S is the covariance's symmetric root. The score takes
        the descent in F of those that followed, and is that of the covariance but for its descent.
        """
        whitener, scale = self.current()
        m, dtype = len(scale), product_dtype(len(scale), scale.dtype)
        white = noise(m, m, dtype=dtype).tril().to(scale)
        k, (u, v, share), root_change = (
            _triangle(scale * white) @ whitener,
            self.axes.to(dtype),
            None,
        )
        if is_followed:
            root_change = _in_basis(_in_basis((white + white.mT).to(dtype), v) * share, u.mT)

        def score(root_descent: Tensor | None = None) -> Score:
            pull = white
            if root_descent is not None:
                turned = _in_basis(_in_basis(root_descent, u) * share, v.mT)
                pull = (white + turned + turned.mT).tril()
            # The Jacobians from log T to K and on to the covariance, as powers of two diagonals.
            own = torch.arange(-2 * m, -m, dtype=k.dtype, device=k.device)
            log_t = scale.diagonal() * white.diagonal()
            log_det = scale.log().tril().sum() + own @ log_t + m * math.log(2)
            log_det = log_det.sub(whitener.diagonal().log().sum(), alpha=m + 1)
            descent = pull / scale
            descent.diagonal().add_(own).div_(log_t.exp())
            return Score(squared(white), log_det, solve(whitener, descent.mT).mT)

        root = solve(k, eye_like(k))
        return root @ root.mT, root_change, (k, score)

    def rebase(self) -> None:
        self.move((self.whitener, self.scale), self.current(), self.shift, self.log_scale)
        self.realign()

    def realign(self) -> None:
        """Derive the axes from the frame. Their signs are arbitrary, so an average is no use."""
        self.axes.copy_(self._axes())

    def _axes(self) -> Tensor:
        """With ``whitener^-1 = U diag(r) V'``: U, V, and ``r_j / (r_i + r_j)``."""
        v, inverse, u_t = torch.linalg.svd(self.whitener)
        return torch.stack([u_t.mT, v, inverse[:, None] / (inverse[:, None] + inverse)])


def _triangle(x: Tensor) -> Tensor:
    return x.tril(-1) + x.diagonal().exp().diag()


def _in_basis(x: Tensor, basis: Tensor) -> Tensor:
    return basis.mT @ x @ basis


class Kronecker(Diagonal):
    """``[A_1 ... A_p] = loc + scale * (R @ noise @ C' + [F G_s + H_s F])``.

    R, ``(m, m)``, ties the equations together, and C, ``(m p, m p)``, the regressors: the shape of
    the posterior variance of a regression, ``Sigma (x) (X'X)^-1``. Each entry keeps its own scale.

    The data fix phi, and ``P = S^-1 phi S*``. So when the roots S move with Sigma, by
    ``F = S^-1 dS``, P follows by about ``P F - F P``. G and H learn how much.

    Attributes:
        order: ``(m, m p)`` positions, in the vector of the sites, of the entries of ``[A_1 ...]``.
    """

    def __init__(self, starts: list[Start], tuning: Tuning) -> None:
        super().__init__(starts, tuning)
        loc, (p, m, *_) = self.loc, starts[0].loc.shape
        index = torch.arange(len(loc), device=loc.device)
        if len(starts) == 2:  # the diagonals, and then the other entries
            index = assemble(index[: p * m].view(p, m), index[p * m :].view(p, m, m - 1))
        # Not a buffer, which weight averaging would average, and then round down.
        self.order = side_by_side(index.view(p, m, m))
        self.row_factor, self.column_factor = zeros(loc, m, m), zeros(loc, m * p, m * p)
        self.right_slope, self.left_slope = zeros(loc, m, m * p), zeros(loc, m * p, m)
        # A prior's scale and the spread of all its entries can only change together.
        self.log_lag_scale = zeros(loc, p)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.order = fn(self.order)
        return super()._apply(fn, recurse)

    def current(self) -> tuple[Tensor, Tensor]:
        """``loc`` without ``shift``, which is added to the noise, and so moves along R and C."""
        m = len(self.order)
        offsets = self.log_scale + self._by_site(self.log_lag_scale[:, None].expand(m, -1, m))
        return self.loc, self.scale * self.growth(offsets)

    def _by_site(self, wide: Tensor) -> Tensor:
        """The vector of the sites. Unlike a selection's, this gradient needs no atomic add."""
        return wide.new_zeros(wide.numel()).scatter(0, self.order.flatten(), wide.flatten())

    def draw(self, noise: Noise, root_change: Tensor | None = None) -> Draw:
        (loc, scale), (m, width) = self.current(), self.order.shape
        dtype, rate = product_dtype(m, loc.dtype), self.triangle_rate(m)
        white = noise(m, width, dtype=dtype)
        rows, columns = (self.lower(x.to(dtype)) for x in (self.row_factor, self.column_factor))
        wide = white + self.shift.view(m, width).to(dtype)
        wide = wide.addmm(rows, wide)
        wide, unmix = self._mix(wide.addmm(wide, columns.mT), root_change)
        if root_change is not None:
            right, left = self.right_slope.to(dtype), self.left_slope.to(dtype)
            wide = wide.addmm(root_change, right, alpha=rate)
            wide = wide.view(width, m).addmm(left, root_change, alpha=rate)

        def score() -> Score:
            pull = solve_triangle(solve_triangle(white, columns).mT, rows).mT
            pull, log_det, mixed = unmix(pull.contiguous())
            root_descent = None
            if root_change is not None:
                root_descent = mixed - rate * (pull @ right.mT).addmm(left.mT, pull.view(width, m))
            descent = self._by_site(pull) / scale
            return Score(squared(white), scale.log().sum() + log_det, descent, root_descent)

        return loc.addcmul(scale, self._by_site(wide)), score

    def _mix(self, wide: Tensor, root_change: Tensor | None) -> tuple[Tensor, Unmix]:
        """A further invertible map of the noise, for a subclass to give."""
        return wide, lambda descent: (descent, 0.0, 0.0)

    def widen(self, factor: float) -> None:
        """Multiply all the noise by ``factor``, and leave the mean given Sigma as it is."""
        self.scale.mul_(factor)
        torch._foreach_div_([self.shift, self.right_slope, self.left_slope], factor)

    def rebase(self) -> None:
        loc, _ = self.draw(lambda *shape, dtype: self.loc.new_zeros(shape, dtype=dtype))
        offsets = self.shift, self.log_scale, self.log_lag_scale
        self.move((self.loc, self.scale), (loc, self.current()[1]), *offsets)


class Coupled(Kronecker):
    """The Kronecker noise ``X_1 ... X_p``, passed through three triangular maps.

    1. Each entry below the diagonal takes a share of the one opposite.
    2. ``X_s`` becomes ``(I + u_s F) X_s (I + v_s F)``: the roots act on the noise too, not only on
       the mean of A.
    3. ``X_s`` gains ``G X_r' + X_r' H + L X_r`` from each later lag r, since the backward recursion
       works with P', and the root at lag s depends on the later A's.

    The last has ``3 p^2 m^2`` parameters and takes p passes to undo, so large models go without.
    """

    def __init__(self, starts: list[Start], tuning: Tuning) -> None:
        super().__init__(starts, tuning)
        loc, (p, m, *_) = self.loc, starts[0].loc.shape
        self.transpose_weight, self.root_weight = zeros(loc, p, m, m), zeros(loc, 2, p, 1, 1)
        self.lag_weights = zeros(loc, 3, p * m, p * m)
        later = loc.new_ones(p, p).triu(1).kron(loc.new_ones(m, m))
        self.later = nn.Buffer(later * self.triangle_rate(m), persistent=False)

    def _mix(self, wide: Tensor, root_change: Tensor | None) -> tuple[Tensor, Unmix]:
        x, dtype = split_blocks(wide), wide.dtype
        root_change = torch.zeros_like(x[0]) if root_change is None else root_change
        share = self.tuning.spread_rate * self.transpose_weight.tril(-1).to(dtype)
        turn, ties = self.root_weight.to(dtype), (self.lag_weights * self.later).to(dtype)
        sides = eye_like(x).addcmul(turn, root_change, value=self.tuning.root_rate)
        left, right = sides
        turned = left @ x.addcmul(share, x.mT) @ right

        def unmix(descent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            # The sides are near the identity, so the normal equations serve, and spare an LU.
            factor = cholesky(sides.mT @ sides)
            inverses = solve(factor, solve(factor, sides.mT), transposed=True).mT
            own = split_blocks(descent)
            own = inverses[0] @ (own - (share * own).mT) @ inverses[1]
            m, total = len(wide), own
            for _ in range(len(x) - 1):  # each pass puts one more lag right
                terms = ties.mT @ torch.stack([total, total, total.mT]).flatten(1, 2)
                flipped, straight, other = terms.view(3, *x.shape)
                total = own - flipped.mT - straight - other
            # A side moves the noise that a given draw implies, and has a log determinant.
            moved = (own @ turned.mT) @ inverses[0], inverses[1] @ (turned.mT @ own)
            through = (torch.stack(moved).sub(inverses, alpha=m) * turn).sum((0, 1))
            log_det = m * factor.diagonal(dim1=-2, dim2=-1).log().sum()
            return side_by_side(total), log_det, through * -self.tuning.root_rate

        terms = ties @ torch.stack([turned.mT, turned, turned]).flatten(1, 2)
        flipped, straight, other = terms.view(3, *x.shape)
        return side_by_side(turned + flipped + straight + other.mT), unmix
