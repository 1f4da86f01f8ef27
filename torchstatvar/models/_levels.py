"""The hidden states that single series have beside the shared ones."""

import torch
from torch import Tensor, nn

from ._moments import Factors, mean_square, mean_square_change
from ._networks import Tie

_BIAS = 20.0  # a random walk of n rows seems to have a 1 - rho^2 that is mostly below this over n
_LEAST_SHARE = 0.1  # a variance that is found by subtraction starts at no smaller a share than this


class Levels(nn.Module):
    """Hidden AR(1) series, each of which is added to the decoder's output for one series.

    A few shared hidden series and white noise cannot follow many series that each persist in their
    own way. A level carries what they leave of one series, so a forecast starts where that stands.
    With ``own_states`` each series has two levels: all the slow ones, and then all the fast ones.

    A series that wanders, as a random walk does, will also leave the range on which the networks
    were trained. So it is read by the decoder's linear part alone. For both kinds of series the
    encoder takes the decoder's weights, since any difference would bias a forecast in proportion
    to the distance from the mean.

    Args:
        series: the number of observed series.
        count: the number of levels.

    Attributes:
        selection: ``(series, count)``, with a one where a level belongs to a series.
        wanders: ``(series,)``, with a one for each series that wanders.
        gains: ``(series,)``, how far the decoder's output moves for a unit of the encoder's cell.
            That is one, but for small counts.
        fixed: ``(count,)``, with a one where a is not learned, as the likelihood would shrink it.
        log_a: ``(count,)``. Each level's coefficient is ``a / sqrt(1 + a^2)``.
        log_step: ``(count,)``, the log sd of each level's shocks, on the standardised scale.
    """

    selection: Tensor
    wanders: Tensor
    gains: Tensor
    fixed: Tensor

    def __init__(self, series: int, count: int) -> None:
        super().__init__()
        self.count = count
        # Masks are held as numbers, since weight averaging can average nothing else.
        self.register_buffer("selection", torch.zeros(series, count))
        self.register_buffer("wanders", torch.zeros(series))
        self.register_buffer("gains", torch.ones(series))
        self.register_buffer("fixed", torch.zeros(count))
        self.log_a = nn.Parameter(torch.zeros(count))
        self.log_step = nn.Parameter(torch.zeros(count))

    @property
    def _squares(self) -> Tensor:
        """Each ``a^2``."""
        return (2 * self.log_a.lerp(self.log_a.detach(), self.fixed).double()).exp()

    @property
    def decays(self) -> Tensor:
        """The log of each level's coefficient."""
        return -self._squares.reciprocal().log1p() / 2

    @property
    def loadings(self) -> Tensor:
        """The ``(series, count)`` map from levels of unit variance to the decoder's output."""
        return self.log_step.exp() * (1 + self._squares).sqrt() * self.selection

    def start(self, cells: Tensor, factors: Factors, has_level: Tensor) -> None:
        """Start each level as persistent as its series, with the shocks that ``factors`` leave."""
        shocks, left = (mean_square_change(x) for x in (cells, factors.residuals))
        shocks = (shocks - 2 * factors.noise).fmax(_LEAST_SHARE * factors.noise)
        # This is about 1 - rho^2, which a short sample of a series that wanders overstates.
        reversion, rows = shocks / mean_square(cells), (cells == cells).sum((0, 1))
        reversion = (reversion - self.wanders * _BIAS / rows).maximum(self.wanders / rows)
        own = (left - 2 * factors.noise).fmax(_LEAST_SHARE * shocks)
        self._set(has_level.diag()[:, has_level], reversion[has_level], own[has_level])
        self.fixed.copy_(self.wanders[has_level])

    def start_pairs(self, variance: Tensor, shocks: Tensor, length: Tensor) -> None:
        """Start a slow level that outlasts a sequence of that ``length``, and a fast one.

        Each has that ``variance``, unless its steps would then have more than ``shocks``.
        """
        reversion = torch.stack([1 / length, 2 / length.sqrt()])[:, None].expand(2, len(variance))
        pairs = torch.ones_like(variance).diag().repeat(1, 2)
        self._set(pairs, reversion.flatten(), (reversion * variance).fmin(shocks).flatten())
        self.fixed[: len(variance)] = self.wanders

    def _set(self, selection: Tensor, reversion: Tensor, shocks: Tensor) -> None:
        self.selection.copy_(selection)
        self.log_a.copy_(-reversion.clamp(max=1).log() / 2)
        self.log_step.copy_((self.gains @ self.selection * shocks.sqrt()).log())

    def tie(self, linear: nn.Linear, dim: int) -> Tie:
        """What the encoder takes from the linear part of a decoder of ``dim`` hidden series."""
        loadings, slopes = linear.weight.tensor_split([dim], -1)
        tied = (self.wanders + self.selection.sum(-1))[:, None] > 0
        directions = torch.cat([loadings, self.loadings.to(loadings)], -1) / self.gains[:, None]
        offsets = torch.cat([linear.bias[:, None], slopes], -1) / self.gains[:, None]
        return Tie(tied, directions, offsets, 1 - self.wanders)
