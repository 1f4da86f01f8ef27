"""Rows of a table as predictive distributions take them, and what those give back."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._innovations import Evidence

STRETCH = (
    256  # rows filtered at once: enough to hide the cost of a call, and few enough for a cache
)


def as_float64(x: object) -> Tensor:
    """A copy on the CPU, whatever torch's defaults are."""
    return torch.from_numpy(np.array(x, dtype=np.float64, order="C"))


class Rows(NamedTuple):
    """Consecutive rows, in the data's units.

    Attributes:
        values: ``(time, m)``, with NaN in the cells that are not known.
        exog: their ``(time, k)`` regressors; k may be zero.
        first: the number of the first of them, counting the first row that was fitted as zero.
        clock: the time for the seasons of every row from that one, in rows, unless it is their
            number. It differs once the clocks have changed, and for a member that joined late.
        revised: the number of the first fitted row whose values have changed since, if any has.
    """

    values: np.ndarray
    exog: np.ndarray
    first: int = 0
    clock: np.ndarray | None = None
    revised: int | None = None

    def cut(self, start: int, stop: int | None = None) -> "Rows":
        """Those from ``start`` to just before ``stop``."""
        return Rows(self.values[start:stop], self.exog[start:stop], self.first + start, *self[3:])


class Targets(NamedTuple):
    """Forecasts of the ``chosen`` series. An origin is the number of rows that are known."""

    origins: range
    horizons: list[int]
    chosen: list[int]

    def rows(self) -> np.ndarray:
        """The row that each is of, ``(horizon, origin)``; some lie past the last one."""
        return np.add.outer(self.horizons, self.origins) - 1

    def outcomes(self, values: np.ndarray) -> np.ndarray:
        """What happened, ``(horizon, origin, series)``, with NaN where that is not known."""
        padded = np.vstack([values[:, self.chosen], np.full(len(self.chosen), np.nan)])
        return padded[np.minimum(self.rows(), len(values))]


class Paths(NamedTuple):
    """``(copy, draw, time, m)`` samples of rows, and each draw's ``(draw, time, m)`` mean."""

    samples: Tensor
    mean: Tensor


class Prediction(NamedTuple):
    """Each draw's forecasts of some :class:`Targets`, as ``(draw, horizon, origin, series)``.

    Attributes:
        mean: the forecasts.
        log_density: of each outcome on its own; NaN where it is not known.
        samples: joint over the series, with an axis of copies first.
        sd: where the forecasts are Gaussian, their sds.
    """

    mean: Tensor
    log_density: Tensor
    samples: Tensor
    sd: Tensor | None = None


class Errors(NamedTuple):
    """Each row given the earlier ones: ``(draw, time, m)`` errors and sds, and its log density."""

    error: Tensor
    sd: Tensor
    log_density: Tensor


class Latent(NamedTuple):
    """A hidden VAR given rows: ``(copy, draw, time, k)`` paths, and each draw's means and sds."""

    samples: Tensor
    mean: Tensor
    sd: Tensor


class State(NamedTuple):
    """The state's ``(..., size)`` mean given some rows, and the variance of its entries ``at``.

    Its other entries are known exactly.
    """

    mean: Tensor
    at: Tensor
    cov: Tensor

    @classmethod
    def known(cls, mean: Tensor) -> "State":
        """One that is not in doubt."""
        return cls(
            mean, torch.arange(0, device=mean.device), mean.new_zeros(*mean.shape[:-1], 0, 0)
        )


class Step(NamedTuple):
    """A row given the earlier ones: its errors and their variances, and the state after it.

    ``evidence`` is what it says of the scales of its innovation, if it was given any.
    """

    error: Tensor
    variance: Tensor
    log_density: Tensor
    state: State
    evidence: Evidence | None = None


def last_seen(x: Tensor) -> int:
    """How many of ``(draw, time, m)`` rows there are up to the last that has a value."""
    return int(np.flatnonzero(x[0].isfinite().any(1)).max(initial=-1)) + 1


def times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Each draw's matrix times its ``(..., draw, n)`` vectors, without a copy for each."""
    return torch.einsum("...mn,...n->...m", matrix, vectors)


def normal(shape: tuple[int, ...], generator: torch.Generator | None = None) -> Tensor:
    """Standard normal draws, in float64 on the CPU whatever torch's defaults are."""
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
