"""The factors that follow a VAR's posterior: Sigma as an inverse Wishart, and A given Sigma."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from ...maps import eye_like
from ._factors import Diagonal, Factor, Noise, solve, standard_log_prob, zeros
from ._tuning import Tuning

_INDICES = ("order", "back", "lag")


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

    def rsample(self, noise: Noise) -> tuple[Tensor, Tensor]:
        """K, and the triangle of standard normal numbers that it was made of."""
        whitener, scale = self._current()
        white = noise(*scale.shape).tril()
        return _triangle(scale * white) @ whitener, white

    def log_prob(self, k: Tensor) -> tuple[Tensor, Tensor]:
        """The log density of ``covariance(k)``, and that triangle again, as a function of K."""
        with torch.no_grad():
            whitener, scale = self._current()
        m, t = len(k), solve(whitener, k, left=False)
        log_t, i = t.diagonal().log(), torch.arange(m, device=k.device)
        white = (t.tril(-1) + log_t.diag()) / scale
        free = -(white.square().sum() + m * (m + 1) / 2 * math.log(2 * math.pi)) / 2
        to_k = scale.log().tril().sum() + log_t.sum() + ((m - i) * whitener.diagonal().log()).sum()
        to_covariance = m * math.log(2) + ((i - 2 * m - 1) * k.diagonal().log()).sum()
        return free - to_k - to_covariance, white

    @staticmethod
    def covariance(k: Tensor) -> Tensor:
        root = solve(k, eye_like(k))
        return root @ root.mT

    def root_change(self, white: Tensor) -> Tensor:
        """``S^-1 dS`` up to a factor, where S is Sigma's symmetric root and ``white`` moves it."""
        u, v, share = self.axes
        return u @ (v.mT @ (white + white.mT) @ v * share) @ u.mT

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
        log_lag_scale = self.log_lag_scale.index_select(0, self.lag)
        return self.loc, self.scale * (
            self.tuning.spread_rate * (self.log_scale + log_lag_scale)
        ).exp()

    def _conditional_mean(
        self, root_change: Tensor | None, right_slope: Tensor, left_slope: Tensor
    ) -> Tensor | float:
        if root_change is None:
            return 0.0
        root_change = root_change * (self.tuning.spread_rate / math.sqrt(len(root_change)))
        return root_change @ right_slope + (left_slope @ root_change).view(right_slope.shape)

    def rsample(self, noise: Noise, root_change: Tensor | None = None) -> Tensor:
        loc, scale = self.current()
        white = noise(*self.order.shape) + self.shift.view(self.order.shape)
        wide = self.unit_lower(self.row_factor) @ white @ self.unit_lower(self.column_factor).mT
        wide = self._mix(wide, root_change) + self._conditional_mean(
            root_change, self.right_slope, self.left_slope
        )
        return loc + scale * wide.flatten().index_select(0, self.back)

    def log_prob(self, z: Tensor, root_change: Tensor | None = None) -> Tensor:
        with torch.no_grad():
            loc, scale = self.current()
            rows, columns = self.unit_lower(self.row_factor), self.unit_lower(self.column_factor)
        wide = ((z - loc) / scale).index_select(0, self.order.flatten()).view(self.order.shape)
        wide = wide - self._conditional_mean(
            root_change, self.right_slope.detach(), self.left_slope.detach()
        )
        wide, log_det = self._unmix(wide, root_change)
        white = solve(columns, solve(rows, wide).mT).mT - self.shift.detach().view(wide.shape)
        return standard_log_prob(white) - scale.log().sum() - log_det

    def _mix(self, wide: Tensor, root_change: Tensor | None) -> Tensor:
        """A further invertible map of the noise, for a subclass to give."""
        return wide

    def _unmix(self, wide: Tensor, root_change: Tensor | None) -> tuple[Tensor, Tensor | float]:
        """The inverse of ``_mix``, and the log determinant of ``_mix``."""
        return wide, 0.0

    @torch.no_grad()
    def rebase(self) -> None:
        self.loc = self.rsample(lambda *shape: self.loc.new_zeros(shape))
        self.scale = self.current()[1]
        for offset in (self.shift, self.log_scale, self.log_lag_scale):
            offset.zero_()
