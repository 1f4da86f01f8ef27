"""The factors that follow a VAR's posterior: Sigma as an inverse Wishart, and A given Sigma."""

import math

import torch
from torch import Tensor, nn

from ...maps import eye_like
from ._factors import SPREAD_RATE, Diagonal, Noise, solve, standard_log_prob, unit_lower, zeros


class Bartlett(nn.Module):
    """A covariance ``(K'K)^-1``, where ``K = T @ W`` and both are lower triangular.

    T has independent entries: normal below the diagonal, and log-normal on it. With chi variables
    there instead, this is the inverse Wishart, the posterior of Sigma in a conjugate regression.
    A draw is K, and :meth:`covariance` finishes it.
    """

    whitener: Tensor
    scale: Tensor
    axes: Tensor

    def __init__(self, covariance: Tensor, scale: float) -> None:
        super().__init__()
        whitener = solve(torch.linalg.cholesky(covariance), eye_like(covariance))
        self.register_buffer("whitener", whitener)
        self.register_buffer("scale", torch.full_like(covariance, scale))
        self.register_buffer("axes", _axes(whitener))
        self.shift, self.stretch = zeros(covariance), zeros(covariance)

    def _current(self) -> tuple[Tensor, Tensor]:
        whitener = _triangle(self.scale * self.shift) @ self.whitener
        return whitener, self.scale * (SPREAD_RATE * self.stretch).exp()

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

    def tilt(self, white: Tensor) -> Tensor:
        """``S^-1 dS`` up to a factor, where S is Sigma's symmetric root and ``white`` moves it."""
        u, v, share = self.axes
        return u @ (v.mT @ (white + white.mT) @ v * share) @ u.mT

    @torch.no_grad()
    def rebase(self) -> None:
        self.whitener, self.scale = self._current()
        self.axes = _axes(self.whitener)
        self.shift.zero_()
        self.stretch.zero_()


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

    The data fix phi, and ``P = S^-1 phi S*``. So when the roots S move with Sigma, by the tilt
    ``F = S^-1 dS``, P follows by about ``P F - F P``. G and H learn how much.

    Args:
        order: ``(m, m p)`` positions in the vector of the entries of ``[A_1 ... A_p]``.
    """

    order: Tensor
    back: Tensor
    lag: Tensor

    def __init__(self, loc: Tensor, scale: Tensor, roaming: Tensor, order: Tensor) -> None:
        super().__init__(loc, scale, roaming)
        m, width = order.shape
        self.register_buffer("order", order, persistent=False)
        self.register_buffer("back", order.flatten().argsort(), persistent=False)
        self.register_buffer("lag", self.back % width // m, persistent=False)
        self.rows, self.columns = zeros(loc, m, m), zeros(loc, width, width)
        self.after, self.before = zeros(loc, m, width), zeros(loc, width, m)
        # A prior's scale and the spread of all its entries can only change together.
        self.swell = zeros(loc, width // m)

    def current(self) -> tuple[Tensor, Tensor]:
        """``loc`` without ``shift``, which is added to the noise, and so moves along R and C."""
        swell = self.swell.index_select(0, self.lag)
        return self.loc, self.scale * (SPREAD_RATE * (self.stretch + swell)).exp()

    @staticmethod
    def _following(tilt: Tensor | None, after: Tensor, before: Tensor) -> Tensor | float:
        if tilt is None:
            return 0.0
        tilt = tilt * (SPREAD_RATE / math.sqrt(len(tilt)))
        return tilt @ after + (before @ tilt).view(after.shape)

    def rsample(self, noise: Noise, tilt: Tensor | None = None) -> Tensor:
        loc, scale = self.current()
        white = noise(*self.order.shape) + self.shift.view(self.order.shape)
        wide = unit_lower(self.rows) @ white @ unit_lower(self.columns).mT
        wide = self._mix(wide, tilt) + self._following(tilt, self.after, self.before)
        return loc + scale * wide.flatten().index_select(0, self.back)

    def log_prob(self, z: Tensor, tilt: Tensor | None = None) -> Tensor:
        with torch.no_grad():
            loc, scale = self.current()
            rows, columns = unit_lower(self.rows), unit_lower(self.columns)
        wide = ((z - loc) / scale).index_select(0, self.order.flatten()).view(self.order.shape)
        wide = wide - self._following(tilt, self.after.detach(), self.before.detach())
        wide, log_det = self._unmix(wide, tilt)
        white = solve(columns, solve(rows, wide).mT).mT - self.shift.detach().view(wide.shape)
        return standard_log_prob(white) - scale.log().sum() - log_det

    def _mix(self, wide: Tensor, tilt: Tensor | None) -> Tensor:
        """A further invertible map of the noise, for a subclass to give."""
        return wide

    def _unmix(self, wide: Tensor, tilt: Tensor | None) -> tuple[Tensor, Tensor | float]:
        """The inverse of ``_mix``, and the log determinant of ``_mix``."""
        return wide, 0.0

    @torch.no_grad()
    def rebase(self) -> None:
        self.loc = self.rsample(lambda *shape: self.loc.new_zeros(shape))
        self.scale = self.current()[1]
        for offset in (self.shift, self.stretch, self.swell):
            offset.zero_()
