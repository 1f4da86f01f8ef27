"""The laws of the deep model's observations, and the scale on which its networks work."""

import functools
import math
from collections.abc import Callable

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..._checks import value_check
from ..._device import checks_are_deferred
from ...distributions import StudentT
from ...process.definitions import all_finite, check_not_infinite

FAMILIES = ("gaussian", "student_t", "poisson", "negative_binomial")
Law = Callable[[Tensor], torch.distributions.Distribution]
_START_LOG_SHAPE = math.log(6.0)  # mild tails or dispersion, from which either way is open


class Standardizer(nn.Module):
    """Centres and scales the last axis. It is the identity until it has measured some data."""

    centre: Tensor
    spread: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(size))
        self.register_buffer("spread", torch.ones(size))

    def reset_parameters(self) -> None:
        self.centre.zero_()
        self.spread.fill_(1.0)

    def measure(self, rows: Tensor) -> None:
        """Take the mean and sd of ``(rows, size)`` values; a constant is left unscaled."""
        centre = rows.double().nanmean(0)
        spread = (rows - centre).square().nanmean(0).sqrt()
        self.centre.copy_(centre)
        self.spread.copy_(torch.where(spread > 1e-12 * centre.abs(), spread, 1.0))

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.centre) / self.spread


class Observations(nn.Module):
    """Turns the decoder's output into the law of the cells.

    For the built-in families that output is the standardised mean, or for counts the standardised
    log of the mean, and each series has its own noise scale, degrees of freedom or dispersion.
    """

    def __init__(self, family: str | Law, series: int) -> None:
        super().__init__()
        if not callable(family) and family not in FAMILIES:
            raise ValueError(
                f"observations must be one of {', '.join(map(repr, FAMILIES))}, or a function from "
                f"the decoder's output to a distribution, not {family!r}."
            )
        self.family, self.units = family, Standardizer(series)
        self.counts = family in ("poisson", "negative_binomial")
        if family in ("gaussian", "student_t"):
            self.log_scale = nn.Parameter(torch.zeros(series))
        if family in ("student_t", "negative_binomial"):
            self.log_shape = nn.Parameter(torch.full((series,), _START_LOG_SHAPE))

    def reset_parameters(self) -> None:
        for name, x in self.named_parameters(recurse=False):
            nn.init.constant_(x, _START_LOG_SHAPE if name == "log_shape" else 0.0)

    def link(self, y: Tensor) -> Tensor:
        """``y`` on the scale of the linear predictor."""
        return (y + 0.5).log() if self.counts else y

    def check(self, y: Tensor) -> None:
        """Refuse values that the family cannot have produced."""
        (_check_counts if self.counts else _check_reals)("y", y)

    def start(self, variances: Tensor) -> None:
        """Start the noise at these variances, which are on the standardised scale."""
        if self.family in ("gaussian", "student_t"):
            self.log_scale.copy_(variances.log() / 2)
        elif self.family == "negative_binomial":
            self.log_shape.copy_(-(variances * self.units.spread.square()).log())

    def forward(self, output: Tensor) -> torch.distributions.Distribution:
        if callable(self.family):
            return self.family(output)
        loc = self.units.centre + self.units.spread * output
        if self.family == "poisson":
            return dist.Poisson(loc.double().exp(), validate_args=False)
        if self.family == "negative_binomial":
            # The log gamma functions of large counts cancel to nothing in float32.
            size = self.log_shape.double()
            return dist.NegativeBinomial(size.exp(), logits=loc - size, validate_args=False)
        scale = self.units.spread * self.log_scale.exp()
        if self.family == "gaussian":
            return dist.Normal(loc, scale, validate_args=False)
        return StudentT(2 + self.log_shape.exp(), loc, scale)

    def masked(self, output: Tensor, y: Tensor) -> tuple[dist.TorchDistribution, Tensor]:
        """The law of each sequence's observed cells, and ``y`` with harmless values in its gaps."""
        law, seen = self(output), y == y
        shape = getattr(law, "batch_shape", ()) + getattr(law, "event_shape", ())
        if shape[-3:] != y.shape or len(law.event_shape) > 1:
            raise ValueError(
                f"observations must give a distribution of cells or of rows, of shape "
                f"{tuple(y.shape)} like y, but gave a {type(law).__name__} of shape {tuple(shape)}."
            )
        # Only a draw is sure to lie in the support of a user's law.
        unknown = callable(self.family) and (checks_are_deferred() or not all_finite(y))
        filled = torch.where(seen, y, law.sample() if unknown else 0.0)
        if law.event_shape:
            _check_whole_rows("y", y)
            seen = seen.all(-1)
        if self.counts:
            filled = filled.double()
        return dist.MaskedDistribution(law, seen).to_event(2 - len(law.event_shape)), filled


def _not_counts(y: Tensor) -> Tensor:
    return (y < 0) | (y.frac() > 0) | y.isinf()


def _partly_missing(y: Tensor) -> Tensor:
    return y.isnan().any(-1) & ~y.isnan().all(-1)


_check_reals = value_check(check_not_infinite, faults=torch.isinf)


@functools.partial(value_check, faults=_not_counts)
def _check_counts(name: str, y: Tensor) -> None:
    check_not_infinite(name, y)
    if (bad := _not_counts(y)).any():
        index = tuple(bad.nonzero()[0].tolist())
        raise ValueError(
            f"{name} must hold counts, whole and not negative, but its entry {index} is "
            f"{y[index].item():g}. Pass counts as they are, not standardised."
        )


@functools.partial(value_check, faults=_partly_missing)
def _check_whole_rows(name: str, y: Tensor) -> None:
    if _partly_missing(y).any():
        raise ValueError(
            f"{name} has rows that are partly missing, which a joint distribution of the row "
            "cannot take. Let observations give a distribution of independent cells."
        )
