"""What the deep model adds for series that are too persistent for its shared hidden series."""

import torch
from torch import Tensor, nn

from ._moments import Factors, mean_square, mean_square_change
from ._networks import Tie

_BIAS = 20.0  # a random walk of n rows seems to have a 1 - rho^2 that is mostly below this over n
_LEAST_SHARE = 0.1  # a variance that is found by subtraction starts at no smaller a share than this


class Levels(nn.Module):
    """A hidden AR(1) for each of some series, which is added to the decoder's output for it.

    A few shared hidden series and white noise cannot follow many series that each persist in their
    own way. A level carries what they leave of one series, so a forecast starts where that stands.

    A series that wanders, as a random walk does, will also leave the range on which the networks
    were trained. So it is read by the decoder's linear part alone. For both kinds of series the
    encoder takes the decoder's weights, since any difference would bias a forecast in proportion
    to the distance from the mean.

    Args:
        series: the number of observed series.
        count: how many of them have a level.

    Attributes:
        selection: ``(series, count)``, with a one where a level belongs to a series.
        wanders: ``(series,)``, with a one for each series that wanders.
        gains: ``(series,)``, how far the decoder's output moves for a unit of the encoder's cell.
            That is one, but for small counts.
        log_a: ``(series,)``. Each level's coefficient is ``a / sqrt(1 + a^2)``.
        log_step: ``(series,)``, the log sd of each level's shocks, on the standardised scale.
    """

    selection: Tensor
    wanders: Tensor
    gains: Tensor

    def __init__(self, series: int, count: int) -> None:
        super().__init__()
        # Masks are held as numbers, since weight averaging can average nothing else.
        self.register_buffer("selection", torch.zeros(series, count))
        self.register_buffer("wanders", torch.zeros(series))
        self.register_buffer("gains", torch.ones(series))
        self.log_a = nn.Parameter(torch.zeros(series))
        self.log_step = nn.Parameter(torch.zeros(series))

    @property
    def count(self) -> int:
        """The number of levels."""
        return self.selection.shape[1]

    @property
    def _sizes(self) -> Tensor:
        """Each a. For a series that wanders it is fixed, since the likelihood would shrink it."""
        return self.log_a.lerp(self.log_a.detach(), self.wanders).exp()

    @property
    def a(self) -> Tensor:
        """The ``(count, count)`` unconstrained matrix of the levels, for ``gamma0 = I``."""
        return (self._sizes.double() @ self.selection.double()).diag()

    @property
    def loadings(self) -> Tensor:
        """The ``(series, count)`` map from levels of unit variance to the decoder's output."""
        sds = self.log_step.exp() * (1 + self._sizes.square()).sqrt()
        return sds[:, None] * self.selection

    def start(self, cells: Tensor, factors: Factors) -> None:
        """Start each level as persistent as its series, with the shocks that ``factors`` leave."""
        shocks, left = (mean_square_change(x) for x in (cells, factors.residuals))
        shocks = (shocks - 2 * factors.noise).fmax(_LEAST_SHARE * factors.noise)
        # This is about 1 - rho^2, which a short sample of a series that wanders overstates.
        reversion, rows = shocks / mean_square(cells), (cells == cells).sum((0, 1))
        reversion = (reversion - self.wanders * _BIAS / rows).maximum(self.wanders / rows)
        self.log_a.copy_(-reversion.clamp(max=1).log() / 2)
        own = (left - 2 * factors.noise).fmax(_LEAST_SHARE * shocks)
        self.log_step.copy_((self.gains * own.sqrt()).log())

    def decode(self, decoder: nn.Module, rows: Tensor, levels: Tensor) -> Tensor:
        """The decoder's output for ``rows``, with the ``(..., count)`` levels added."""
        added = levels.double() @ self.loadings.double().T
        return decoder(rows, 1 - self.wanders) + added.to(rows.dtype)

    def tie(self, linear: nn.Linear, dim: int) -> Tie:
        """What the encoder takes from the linear part of a decoder of ``dim`` hidden series."""
        loadings, slopes = linear.weight.tensor_split([dim], -1)
        tied = (self.wanders + self.selection.sum(-1))[:, None] > 0
        directions = torch.cat([self.loadings, loadings], -1) / self.gains[:, None]
        offsets = torch.cat([linear.bias[:, None], slopes], -1) / self.gains[:, None]
        return Tie(tied, directions, offsets, 1 - self.wanders)
