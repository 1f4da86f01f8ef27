"""The factors that follow a VAR's posterior: Sigma as an inverse Wishart, and A given Sigma."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..._device import product_dtype
from ...maps import eye_like, solve
from ._factors import Diagonal, Factor, Noise, Score, squared, zeros
from ._triangles import solve_triangle, times_triangle
from ._tuning import Tuning

_INDICES = ("order", "back", "lag")

Unmix = Callable[[Tensor], tuple[Tensor, Tensor | float, Tensor | None]]
"""From the descent before a map: that after it, its log determinant, and the descent in F."""


class BartlettDraw(NamedTuple):
    """K, the triangle of standard normal numbers that it was made of, and the frame of both."""

    k: Tensor
    white: Tensor
    whitener: Tensor
    scale: Tensor


class Bartlett(Factor):
    """A covariance ``(K'K)^-1``, where ``K = T @ W`` and both are lower triangular.

    T has independent entries: normal below the diagonal, and log-normal on it. With chi variables
    there instead, this is the inverse Wishart, the posterior of Sigma in a conjugate regression.
    A draw is K, and :meth:`covariance` finishes it.
    """

    whitener: Tensor
    scale: Tensor
    axes: Tensor

    def __init__(self, covariance: Tensor, scale: float, tuning: Tuning) -> None:
        super().__init__(tuning)
        whitener = solve(torch.linalg.cholesky(covariance), eye_like(covariance))
        self.register_buffer("whitener", whitener)
        self.register_buffer("scale", torch.full_like(covariance, scale))
        self.register_buffer("axes", _axes(whitener))
        self.shift, self.log_scale = zeros(covariance), zeros(covariance)

    def _current(self) -> tuple[Tensor, Tensor]:
        whitener = _triangle(self.scale * self.shift) @ self.whitener
        return whitener, self.scale * (self.tuning.spread_rate * self.log_scale).exp()

    def draw(self, noise: Noise) -> BartlettDraw:
        whitener, scale = self._current()
        white = noise(*scale.shape, dtype=product_dtype(len(scale), scale.dtype)).tril().to(scale)
        return BartlettDraw(_triangle(scale * white) @ whitener, white, whitener, scale)

    @torch.no_grad()
    def score(self, draw: BartlettDraw, root_descent: Tensor | None) -> Score:
        """Of ``covariance(k)``, with the descent in K, which includes that through its root."""
        k, white, whitener, scale = draw
        m, pull = len(k), white
        if root_descent is not None:
            u, v, share = self.axes.to(root_descent)
            turned = _in_basis(_in_basis(root_descent, u) * share, v.mT)
            pull = (white + turned + turned.mT).tril()
        # The Jacobians from log T to K and on to the covariance, as powers of two diagonals.
        own = torch.arange(-2 * m, -m, dtype=k.dtype, device=k.device)
        log_t = scale.diagonal() * white.diagonal()
        log_det = scale.log().tril().sum() + own @ log_t + m * math.log(2)
        log_det = log_det.sub(whitener.diagonal().log().sum(), alpha=m + 1)
        descent = pull / scale
        descent.diagonal().add_(own).div_(log_t.exp())
        descent = solve(whitener, descent.mT).mT
        return Score(squared(white), log_det, m * (m + 1) // 2, descent)

    @staticmethod
    def covariance(k: Tensor) -> Tensor:
        root = solve(k, eye_like(k))
        return root @ root.mT

    def root_change(self, white: Tensor) -> Tensor:
        """``S^-1 dS`` up to a factor, where S is Sigma's symmetric root and ``white`` moves it."""
        dtype = product_dtype(len(white), white.dtype)
        u, v, share = self.axes.to(dtype)
        return _in_basis(_in_basis((white + white.mT).to(dtype), v) * share, u.mT)

    @torch.no_grad()
    def rebase(self) -> None:
        self.whitener, self.scale = self._current()
        self.realign()
        self.shift.zero_()
        self.log_scale.zero_()

    def realign(self) -> None:
        """Derive the axes from the frame. Their signs are arbitrary, so an average is no use."""
        self.axes.copy_(_axes(self.whitener))


def _triangle(x: Tensor) -> Tensor:
    return x.tril(-1) + x.diagonal().exp().diag()


def _in_basis(x: Tensor, basis: Tensor) -> Tensor:
    return basis.mT @ x @ basis


def _axes(whitener: Tensor) -> Tensor:
    """With ``whitener^-1 = U diag(r) V'``: U, V, and ``r_j / (r_i + r_j)``."""
    v, inverse, u_t = torch.linalg.svd(whitener)
    return torch.stack([u_t.mT, v, inverse[:, None] / (inverse[:, None] + inverse)])


class Kronecker(Diagonal):
    """``[A_1 ... A_p] = loc + scale * (R @ noise @ C' + [F G_s + H_s F])``.

    R, ``(m, m)``, ties the equations together, and C, ``(m p, m p)``, the regressors: the shape of
    the posterior variance of a regression, ``Sigma (x) (X'X)^-1``. Each entry keeps its own scale.

    The data fix phi, and ``P = S^-1 phi S*``. So when the roots S move with Sigma, by
    ``F = S^-1 dS``, P follows by about ``P F - F P``. G and H learn how much.

    Args:
        order: ``(m, m p)`` positions in the vector of the entries of ``[A_1 ... A_p]``.
    """

    order: Tensor
    back: Tensor
    lag: Tensor

    def __init__(
        self, loc: Tensor, scale: Tensor, is_hyper: Tensor, tuning: Tuning, order: Tensor
    ) -> None:
        super().__init__(loc, scale, is_hyper, tuning)
        m, width = order.shape
        # Not buffers, which weight averaging would average, and then round down.
        self.order, self.back = order, order.flatten().argsort()
        self.lag = self.back % width // m
        self.row_factor, self.column_factor = zeros(loc, m, m), zeros(loc, width, width)
        self.right_slope, self.left_slope = zeros(loc, m, width), zeros(loc, width, m)
        # A prior's scale and the spread of all its entries can only change together.
        self.log_lag_scale = zeros(loc, width // m)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        for name in _INDICES:
            setattr(self, name, getattr(self, name).to(self.loc.device))
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        buffers = state["_buffers"]  # where pickles of format 1 have the indices
        super().__setstate__(state | {x: buffers.pop(x) for x in _INDICES if x in buffers})

    def current(self) -> tuple[Tensor, Tensor]:
        """``loc`` without ``shift``, which is added to the noise, and so moves along R and C."""
        offsets = self.log_scale + self.log_lag_scale.index_select(0, self.lag)
        return self.loc, self.scale * (self.tuning.spread_rate * offsets).exp()

    def draw(
        self, noise: Noise, root_change: Tensor | None = None, *, scored: bool
    ) -> tuple[Tensor, Score | None]:
        loc, scale = self.current()
        (m, width), rate = self.order.shape, self.triangle_rate
        dtype = product_dtype(m, loc.dtype)
        white = noise(m, width, dtype=dtype)
        wide = white + self.shift.view(m, width).to(dtype)
        tall, rows = times_triangle(wide.mT, self.row_factor, rate(m))
        wide, columns = times_triangle(tall.mT.contiguous(), self.column_factor, rate(width))
        wide, unmix = self._mix(wide, root_change)
        if root_change is not None:
            right, left = self.right_slope.to(dtype), self.left_slope.to(dtype)
            wide = torch.addmm(wide, root_change, right, alpha=rate(m))
            wide = torch.addmm(wide.view(width, m), left, root_change, alpha=rate(m))
        z = torch.addcmul(loc, scale, wide.flatten().index_select(0, self.back))
        if not scored:
            return z, None
        with torch.no_grad():
            pull = solve_triangle(solve_triangle(white, columns).mT, rows).mT
            pull, log_det, root_descent = unmix(pull.contiguous())
            if root_change is not None:
                through = torch.addmm(pull @ right.mT, left.mT, pull.view(width, m))
                through = through * -rate(m)
                root_descent = through if root_descent is None else through + root_descent
            descent = pull.flatten().index_select(0, self.back) / scale
            return z, Score(
                squared(white), scale.log().sum() + log_det, len(z), descent, root_descent
            )

    def _mix(self, wide: Tensor, root_change: Tensor | None) -> tuple[Tensor, Unmix]:
        """A further invertible map of the noise, for a subclass to give."""
        return wide, lambda descent: (descent, 0.0, None)

    @torch.no_grad()
    def widen(self, factor: float, span: slice = slice(None)) -> None:
        """Multiply all the noise by ``factor``, and leave the mean given Sigma as it is."""
        self.scale = self.scale * factor
        for offset in (self.shift, self.right_slope, self.left_slope):
            offset.div_(factor)

    @torch.no_grad()
    def rebase(self) -> None:
        self.loc = self.draw(
            lambda *shape, dtype: self.loc.new_zeros(shape, dtype=dtype), scored=False
        )[0]
        self.scale = self.current()[1]
        for offset in (self.shift, self.log_scale, self.log_lag_scale):
            offset.zero_()
