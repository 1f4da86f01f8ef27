"""The default networks of the deep model. Each starts linear, and learns what else it needs."""

from collections.abc import Sequence
from itertools import pairwise
from types import NoneType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..maps import cholesky, eye_like
from ._running import Deep

_CAP = 4.0  # sds past which an outlier tells the encoder's network nothing new
MISFITS = RuntimeError, ValueError, IndexError  # of a network that takes only some lengths


class Perceptron(nn.Sequential):
    """A multilayer perceptron, whose output starts at zero."""

    def __init__(self, sizes: Sequence[int]) -> None:
        linear = [nn.Linear(*pair) for pair in pairwise(sizes)]
        super().__init__(*[layer for x in linear for layer in (x, nn.Tanh())][:-1])
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """The layers reset themselves; this silences the last."""
        for x in self[-1].parameters():
            nn.init.zeros_(x)


class Decoder(nn.Module):
    """A linear map of each row of states and covariates, plus a perceptron if it has layers."""

    def __init__(self, inputs: int, hidden: Sequence[int], series: int) -> None:
        super().__init__()
        self.linear = nn.Linear(inputs, series)
        self.bend = Perceptron([inputs, *hidden, series]) if hidden else None

    def forward(self, x: Tensor, bends: Tensor | None = None) -> Tensor:
        """``bends`` is zero for each series that the perceptron leaves out, and otherwise one."""
        if self.bend is None:
            return self.linear(x)
        return self.linear(x) + (self.bend(x) if bends is None else bends * self.bend(x))


class Tie(NamedTuple):
    """The decoder's weights, which the encoder takes in place of its own for some series.

    Attributes:
        series: ``(series, 1)``, true for those series.
        directions: ``(series, dim + levels)`` weights of the hidden path.
        offsets: ``(series, 1 + covariate_dim)``, the bias and the weights of the covariates.
        bends: ``(series,)``, as the decoder takes it.
    """

    series: Tensor
    directions: Tensor
    offsets: Tensor
    bends: Tensor


class Encoder(nn.Module):
    """Takes each observed cell as a noisy view of one direction of the state.

    A perceptron of the row adjusts the views and their precisions. Without it the family already
    holds the exact factor of a linear Gaussian decoder, under every pattern of gaps.
    """

    def __init__(self, series: int, covariate_dim: int, hidden: Sequence[int], dim: int) -> None:
        super().__init__()
        self.directions = nn.Parameter(torch.randn(series, dim) / dim**0.5)
        self.offsets = nn.Parameter(torch.zeros(series, 1 + covariate_dim))
        # The log precision is linear in 1, in the cell (for counts) and in its size (for outliers).
        self.log_precision = nn.Parameter(torch.zeros(3, series))
        inputs = 2 * series + covariate_dim
        self.bend = Perceptron([inputs, *hidden, 2 * series]) if hidden else None

    def reset_parameters(self) -> None:
        nn.init.normal_(self.directions, std=self.directions.shape[1] ** -0.5)
        nn.init.zeros_(self.offsets)
        nn.init.zeros_(self.log_precision)

    def forward(self, rows: Tensor, tie: Tie | None = None) -> tuple[Tensor, Tensor]:
        directions: Tensor = self.directions
        offsets: Tensor = self.offsets
        level, slope, tail = self.log_precision
        if tie is not None:
            own = pad(directions, (0, tie.directions.shape[1] - directions.shape[1]))
            directions = tie.directions.where(tie.series, own)
            # Its own offsets then correct the decoder's, in units of the noise's sd.
            corrected = tie.offsets + offsets * (-level.detach() / 2).exp()[:, None]
            offsets = corrected.where(tie.series, offsets)
        k, m = directions.shape
        cells, seen, covariates = rows.tensor_split([k, 2 * k], -1)
        views = cells - offsets[:, 0] - covariates @ offsets[:, 1:].T
        capped = _CAP * (rows / _CAP).tanh()
        log_precision = level + slope * capped[..., :k] - tail * cells.square().log1p()
        if self.bend is not None:
            # Scaled, lest one step of Adam on many inputs at once saturate the first layer.
            shift, stretch = self.bend(capped / k**0.5).chunk(2, -1)
            views = views + (shift if tie is None else tie.bends * shift)
            log_precision = log_precision + stretch
        if k <= 2 * m:
            weights = (log_precision / 2).exp() * seen
            return weights * views, weights[..., None] * directions
        # Many views have the same effect as m. A faint view of zero keeps m of them defined.
        precision, directions = (log_precision.exp() * seen).double(), directions.double()
        outer = (directions[:, :, None] * directions[:, None, :]).flatten(1)
        lower = cholesky((precision @ outer).unflatten(-1, (m, m)) + 1e-6 * eye_like(directions))
        pull = ((precision * views) @ directions)[..., None]
        return torch.linalg.solve_triangular(lower, pull, upper=False)[..., 0], lower.mT


class Drive(nn.Linear):
    """A linear map from the covariates to the shocks, which starts at zero."""

    def __init__(self, covariate_dim: int, dim: int) -> None:
        super().__init__(covariate_dim, dim, bias=False)

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.weight)


class Summary(nn.Module):
    """The mean and log sd of a sequence's embedding, from the average over its pairs of rows."""

    def __init__(self, inputs: int, width: int, embedding_dim: int) -> None:
        super().__init__()
        self.now, self.before = nn.Linear(inputs, width), nn.Linear(inputs, width)
        self.head = nn.Sequential(
            nn.Linear(2 * width, width), nn.Tanh(), nn.Linear(width, 2 * embedding_dim)
        )

    def forward(self, rows: Tensor, present: Tensor) -> tuple[Tensor, ...]:
        now = self.now(rows).tanh() * present[..., None]
        before = self.before(rows).tanh() * present[..., None]
        # Products of neighbours are what autocovariances are made of.
        sums = now.sum(-2), (now[..., 1:, :] * before[..., :-1, :]).sum(-2)
        mean, log_sd = self.head(torch.cat(sums, -1) / present.sum(-1, True).clamp(min=1)).chunk(
            2, -1
        )
        return mean, log_sd - 1


def own_networks(model: Deep) -> dict[str, tuple[nn.Module, int]]:
    """The networks that the user gave, by their arguments' names, with their inputs' widths."""
    known, features = model.covariate_dim, model.context_dim + model.embedding_dim
    parts = {
        "decoder": (Decoder, model.decoder, model.dim + known),
        "encoder": (Encoder, model.encoder, 2 * model.observations.width + known),
        "drive": (Drive, model.drive, known),
        "dynamics_net": (Perceptron, model.latent.network, features),
    }
    return {name: x[1:] for name, x in parts.items() if type(x[1]) not in (x[0], NoneType)}


def flat(output: Any) -> Tensor:
    """A network's tensor, or its several, as one vector."""
    return torch.cat([x.flatten() for x in ([output] if isinstance(output, Tensor) else output)])
