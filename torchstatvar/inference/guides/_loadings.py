"""The factor for the loadings of Sigma's prior, which Sigma itself then follows."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ...maps import cholesky, eye_like, solve, symmetrize
from ...priors import LOADINGS, STRENGTHS, hierarchical_scale
from ._factors import Diagonal, Draw, Noise, Score, Start, zeros
from ._tuning import Tuning

_WEAK = 0.1  # the mean square of raw loadings that only the prior holds


class Loadings(Diagonal):
    """``(m, k)`` loadings, whose noise is stretched within the span of their first values.

    The variance of a shared shock is uncertain too, and that moves all its loadings together.
    Independent entries would leave it out, though it is most of the error of Sigma.

    The weight of Sigma's prior may be many times the rows. Given its centre, Sigma then has little
    room to move, so a guide that drew the two apart would be far too sure of both. ``carry`` moves
    Sigma with the centre, as the mean of a conjugate posterior would.
    """

    def __init__(self, starts: list[Start], tuning: Tuning) -> None:
        super().__init__(starts, tuning)
        # ``first`` is the first loadings, within their span.
        self.span, self.first = (nn.Buffer(x.contiguous()) for x in torch.linalg.qr(starts[0].loc))
        self.whitener = nn.Buffer(eye_like(self.span.mT))
        self.squares = nn.Buffer(torch.zeros_like(self.whitener))
        self.row_count = nn.Buffer(self.loc.new_zeros(()))
        self.log_stretch = zeros(self.first)

    def _log_stretch(self) -> Tensor:
        """A factor of variance v has loadings whose error is ``sqrt(1 + v / 2)`` times as large."""
        variance = self.first.diagonal().square()
        usual = (torch.minimum(variance[:, None], variance) / 2).log1p() / 2
        return usual.add(self.log_stretch, alpha=self.tuning.spread_rate)

    def _stretched(self, x: Tensor, log_stretch: Tensor) -> Tensor:
        x = x.view(len(self.span), -1)
        return x.addmm(self.span, log_stretch.expm1() * (self.span.mT @ x)).flatten()

    def current(self) -> tuple[Tensor, Tensor]:
        """``loc`` and ``scale``, with the offsets applied. The shift is stretched as noise is."""
        loc = self.loc + self._stretched(self.scale * self.shift, self._log_stretch())
        return loc, self.scale * self.growth(self.log_scale)

    def draw(self, noise: Noise) -> Draw:
        (loc, scale), log_stretch, white = self.current(), self._log_stretch(), noise(len(self.loc))

        def score() -> Score:
            descent = self._stretched(white / scale, -log_stretch)
            return Score(white @ white, scale.log().sum() + log_stretch.sum(), descent)

        return loc + self._stretched(scale * white, log_stretch), score

    def begin(self, sites: Mapping[str, Tensor], rows: int) -> None:
        """Make ``carry`` the identity at these ``sites``, whose Sigma stands for so many rows."""
        self.squares.copy_(rows * sites["sigma"])
        self.row_count.fill_(rows)
        root = self._root_of_mean(sites)
        self.whitener.copy_(solve(root, eye_like(root)))

    def _root_of_mean(self, sites: Mapping[str, Tensor]) -> Tensor:
        total = self.squares + hierarchical_scale(sites)
        return cholesky(total / (self.row_count + sites["sigma_weight"]))

    def carry(self, sites: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], Tensor]:
        """The sites that follow the loadings, moved with them; and the log Jacobian of that move.

        The data fix the loadings' directions. So as strong factors grow or mix within the span,
        what lies outside it does likewise, and so does the prior's scale of each.
        """
        (m, k), height = self.span.shape, self.first.diagonal()
        within = self.span.mT @ sites[LOADINGS]
        change = (within - self.first) * (height / (height.square() + _WEAK * m))[:, None]
        growth, unit = change.diagonal(), eye_like(change)
        mixing = ((unit + change.tril(-1)) * growth.exp()) @ (unit + change.triu(1))
        inside = self.span @ within
        moved = {
            LOADINGS: inside + (sites[LOADINGS] - inside) @ mixing,
            STRENGTHS: sites[STRENGTHS] * growth.exp(),
        }
        move = self._root_of_mean({**sites, **moved}) @ self.whitener
        moved["sigma"] = symmetrize(move @ sites["sigma"] @ move.mT)
        return moved, (m - k + 1) * growth.sum() + (m + 1) * move.diagonal().log().sum()
