"""The laws of the deep model's observations, and the scale on which its networks work."""

import functools
import math
from collections.abc import Callable

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from .._checks import check_count, value_check
from .._device import checks_are_deferred
from ..distributions import StudentT
from ..process import all_finite, check_not_infinite

FAMILIES = ("gaussian", "student_t", "poisson", "negative_binomial", "bernoulli", "categorical")
Law = Callable[[Tensor], torch.distributions.Distribution]
_OUTLYING = 2.0  # widths of the middle 90% of a series, beyond which its start clips a value
_FEW_EVENTS = 30  # of a count or a choice, at which its starting weights are halved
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
    log of the mean, and each series has its own noise scale, degrees of freedom or dispersion. For
    choices it is added to the logits of their shares in the data.

    Attributes:
        units: those of the cells that the encoder sees, which for real values are the output's too.
        log_mean_units: those of the output, for counts.
    """

    categories: int | None = None

    def __init__(self, family: str | Law, series: int, categories: int | None = None) -> None:
        super().__init__()
        if not callable(family) and family not in FAMILIES:
            raise ValueError(
                f"observations must be one of {', '.join(map(repr, FAMILIES))}, or a function from "
                f"the decoder's output to a distribution, not {family!r}."
            )
        if (family == "categorical") != (categories is not None):
            raise ValueError(
                "Give categories, the number of values that a series can take, exactly when "
                "observations='categorical'."
            )
        if categories is not None:
            check_count("categories", categories, 2)
        self.family, self.categories = family, categories
        self.units = Standardizer(series * (categories or 1))
        self.counts = family in ("poisson", "negative_binomial")
        if self.counts:
            self.log_mean_units = Standardizer(series)
        if family in ("gaussian", "student_t"):
            self.log_scale = nn.Parameter(torch.zeros(series))
        if family in ("student_t", "negative_binomial"):
            self.log_shape = nn.Parameter(torch.full((series,), _START_LOG_SHAPE))

    def reset_parameters(self) -> None:
        for name, x in self.named_parameters(recurse=False):
            nn.init.constant_(x, _START_LOG_SHAPE if name == "log_shape" else 0.0)

    @property
    def width(self) -> int:
        """The cells in a row, as the networks see it: one for each series, or for each category."""
        return len(self.units.centre)

    @property
    def choices(self) -> bool:
        """Whether the values are labels, and have no size."""
        return self.family in ("bernoulli", "categorical")

    @property
    def starts_linear(self) -> bool:
        """Whether principal components of the cells are a good model of them."""
        return not (self.choices or callable(self.family))

    def link(self, y: Tensor) -> Tensor:
        """``y`` on the scale of the linear predictor. A choice is 1 if made, and -1 if not."""
        if self.categories is not None:
            codes = torch.arange(self.categories, device=y.device)
            y = ((y[..., None] == codes) + 0 * y[..., None]).flatten(-2)
        if self.choices:
            return 2 * y - 1
        return (y + 0.5).log() if self.counts else y

    def measure(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Take the units of ``(sequence, time, series)`` values.

        Returns:
            The standardised cells to start from, in float64; and what each is multiplied by to
            give the cell that the encoder sees, which is one for all but choices.
        """
        linked = self.link(y.double())
        rows = linked.flatten(0, 1)
        if self.choices:  # the added row keeps possible a choice that was never made
            self.units.centre.copy_(centre := rows.nansum(0) / ((rows == rows).sum(0) + 1))
            sds = (2 + 2 * centre if self.categories else 1 - centre.square()).sqrt()
            return self.units(linked) / sds, sds
        if self.family == "student_t":  # one outlier could set the sd, and be a component
            low, high = (rows.new_tensor(x) for x in np.nanquantile(rows.cpu(), (0.05, 0.95), 0))
            margin = (_OUTLYING * (high - low)).where(high > low, math.inf)
            linked = linked.clamp(low - margin, high + margin)
        self.units.measure(linked.flatten(0, 1))
        return self.units(linked), torch.ones_like(rows[0])

    @property
    def limit(self) -> float:
        """What each value is a whole number below, for counts and choices; and otherwise zero."""
        return math.inf if self.counts else self.categories or 2 * self.choices

    def check(self, y: Tensor, name: str = "y") -> None:
        """Refuse values that the family cannot have produced."""
        if self.limit:
            _check_codes(name, y, y.new_full((), self.limit))
        else:
            _check_reals(name, y)

    def start(self, rows: Tensor, explained: Tensor, noise: Tensor, linear: Tensor) -> Tensor:
        """Start at a linear model of the cells that :meth:`measure` gave.

        Args:
            rows: the ``(rows, series)`` values.
            explained: the variance of each cell that the model explains.
            noise: the variance that it leaves to the law of the observations.
            linear: which counts are so large that their cells are to stand for their log mean.

        Returns:
            For each cell, the factor that turns its weights in that model into the decoder's.
        """
        if self.counts:
            return self._start_counts(rows.double(), explained, noise, linear)
        if self.choices:  # a standardised cell moves by its sd for each unit of its logit
            share = (1 + self.units.centre.double()) / 2
            variance = share if self.categories else share * (1 - share)
            return _trust(variance * len(rows)) * variance.rsqrt()
        if not callable(self.family):
            self.log_scale.copy_(noise.log() / 2)
        return torch.ones_like(noise)

    def _start_counts(self, y: Tensor, explained: Tensor, noise: Tensor, linear: Tensor) -> Tensor:
        """Centre the log mean so that each series has its own mean count, and find its scale.

        A cell is ``log(y + 0.5)``, which for a rare event hardly moves with the log mean. For any
        mixture of Poisson laws, the slope of ``E f(y)`` in it is ``E y (f(y) - f(y - 1))``.
        """
        centre, spread = self.units.centre, self.units.spread
        events = y.nansum(0).clamp(min=0.5)  # an event that never happened stays possible
        mean = events / (y == y).sum(0)
        slope = (y * ((y + 0.5) / (y - 0.5).abs()).log()).nanmean(0).where(events >= 1, 1.0)
        per_cell = spread.where(linear, spread / slope)
        gains = spread.where(linear, per_cell * _trust(events))
        units = self.log_mean_units
        units.centre.copy_(centre.where(linear, mean.log() - gains.square() * explained / 2))
        units.spread.copy_(spread.where(linear, per_cell.clamp(max=1)))
        if self.family == "negative_binomial":  # 1 / shape is the noise beyond a Poisson law's
            excess = (noise * per_cell.square() - 1 / mean).clamp(max=1)
            self.log_shape.copy_(-excess.maximum(units.spread.square() / 10).log())
        return gains / units.spread

    def forward(self, output: Tensor) -> torch.distributions.Distribution:
        if callable(self.family):
            return self.family(output)
        if self.family == "bernoulli":
            logits = 2 * self.units.centre.atanh() + output
            return dist.Bernoulli(logits=logits, validate_args=False)
        if self.family == "categorical":
            logits = (self.units.centre.log1p() + output).unflatten(-1, (-1, self.categories))
            return dist.Categorical(logits=logits, validate_args=False)
        units = self.log_mean_units if self.counts else self.units
        loc = units.centre + units.spread * output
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
        if law.event_shape:
            _check_whole_rows("y", y)
            seen = seen.all(-1)
        masked = dist.MaskedDistribution(law, seen).to_event(2 - len(law.event_shape))
        return masked, self.filled(law, y)

    def filled(self, law: torch.distributions.Distribution, y: Tensor) -> Tensor:
        """``y`` with values in its gaps that ``law`` can score."""
        # Only a draw is sure to lie in the support of a user's law.
        unknown = callable(self.family) and (checks_are_deferred() or not all_finite(y))
        filled = torch.where(y == y, y, law.sample() if unknown else 0.0)
        return filled.double() if self.counts else filled


def mean_of(law: torch.distributions.Distribution) -> Tensor:
    """The mean, or one draw if the law does not know it."""
    try:
        return law.mean
    except NotImplementedError:
        return law.sample()


def _trust(events: Tensor) -> Tensor:
    """What shrinks the starting weights of a series with few events, which are mostly noise."""
    return events / (events + _FEW_EVENTS)


def not_codes(y: Tensor, limit: Tensor | float) -> Tensor:
    """A mask of the values that are neither gaps nor whole numbers from zero to below ``limit``."""
    return (y < 0) | (y.frac() > 0) | (y >= limit)


def _partly_missing(y: Tensor) -> Tensor:
    return y.isnan().any(-1) & ~y.isnan().all(-1)


_check_reals = value_check(check_not_infinite, faults=torch.isinf)


@functools.partial(value_check, faults=not_codes)
def _check_codes(name: str, y: Tensor, limit: Tensor) -> None:
    for index in map(tuple, not_codes(y, limit).nonzero()[:1].tolist()):
        rule = "only 0 and 1" if limit == 2 else f"whole numbers from 0 to {limit - 1:g}"
        advice = "Number the choices from 0, and mark a gap with NaN."
        if limit.isinf():
            rule, advice = (
                "counts, whole and not negative",
                "Pass them as they are, not standardised.",
            )
        place = f"its entry {index}" if index else "it"
        raise ValueError(
            f"{name} must hold {rule}, but {place} is {y[index].numpy(force=True)!s}. {advice}"
        )


@functools.partial(value_check, faults=_partly_missing)
def _check_whole_rows(name: str, y: Tensor) -> None:
    if _partly_missing(y).any():
        raise ValueError(
            f"{name} has rows that are partly missing, which a joint distribution of the row "
            "cannot take. Let observations give a distribution of independent cells."
        )
