"""The law contract: all that forecasts, scores, plots and files know of what was fitted."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..process import Shocks


def as_float64(x: object) -> Tensor:
    """A copy on the CPU, whatever torch's defaults are."""
    return torch.from_numpy(np.array(x, dtype=np.float64, order="C"))


class Rows(NamedTuple):
    """Consecutive rows, in the data's units.

    Attributes:
        values: ``(time, m)``, with NaN in the cells that are not known.
        exog: their ``(time, k)`` regressors; k may be zero.
        first: the number of the first of them, counting the first row that was fitted as zero.
        clock: where seasons follow the local clock, the time on it of every row from that one, in
            rows. It is ahead of their numbers, or behind, once the clocks have changed.
    """

    values: np.ndarray
    exog: np.ndarray
    first: int = 0
    clock: np.ndarray | None = None

    def cut(self, start: int, stop: int | None = None) -> "Rows":
        """Those from ``start`` to just before ``stop``."""
        return Rows(self.values[start:stop], self.exog[start:stop], self.first + start, self.clock)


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


class Law(ABC):
    """What a batch of draws says about rows, in the data's units.

    Results are float64 on the CPU. Making a law reads no array, so that a posterior may be far
    larger than memory. Costs are the numbers held for one draw, from which callers size a batch.

    Args:
        arrays: the draws, ``(draw, ...)``, under the names in ``dims``.
        unit: ``(m,)`` the size of each series, in which to compute.

    Attributes:
        kind: the name under which a saved fit finds this class again.
        dims: the arrays that it is made from, with the names of their axes.
        internal: those of them that a summary leaves out.
        derived: those that follow from others, and so say nothing more of convergence.
        stationary: whether every draw is so by construction.
        measured_with_error: whether the rows hold errors besides the shocks. Both decompositions
            then have one more entry, just after the shocks.
        absorbs_rows: whether it has :meth:`after`.
    """

    kind: ClassVar[str]
    dims: ClassVar[dict[str, tuple[str, ...]]] = {}
    internal: ClassVar[tuple[str, ...]] = ()
    derived: ClassVar[tuple[str, ...]] = ()
    stationary: ClassVar[bool] = True
    measured_with_error: ClassVar[bool] = False
    absorbs_rows: ClassVar[bool] = False

    def __init__(self, arrays: Mapping[Any, Any], unit: np.ndarray) -> None:
        self.arrays, self.unit = arrays, as_float64(unit)

    def __len__(self) -> int:
        return len(next(self.arrays[name] for name in self.dims if name in self.arrays))

    def take(self, draws: np.ndarray) -> Self:
        """The law of the draws in these positions, which may repeat."""
        names = [name for name in self.dims if name in self.arrays]
        return type(self)({x: np.asarray(self.arrays[x])[draws] for x in names}, self.unit.numpy())

    def read(self, name: str) -> Tensor:
        """One of the arrays."""
        return as_float64(self.arrays[name])

    @property
    def state_size(self) -> int:
        """How many numbers carry the past into the future."""
        return len(self.unit)

    @property
    def given_rows(self) -> int:
        """How many first rows the density conditions on, and so leaves out."""
        return 0

    def relevant_from(self, values: np.ndarray) -> int:
        """The first row of ``values`` that bears on what follows them."""
        return 0

    def after(self, rows: Rows) -> Self:
        """The law of what follows ``rows``, given them, so that no forecast need draw them."""
        raise self._lacks("summary of earlier rows")

    def absorbing_cost(self, rows: Rows) -> int:
        """Of :meth:`after`."""
        return 0

    @abstractmethod
    def sample(self, rows: Rows, past: int, copies: int, generator: torch.Generator) -> Paths:
        """Joint draws of all ``rows``, given their known cells.

        The first ``past`` are history. Any known cell after them is a condition on a forecast.
        """

    def sampling_cost(self, rows: Rows, past: int) -> tuple[int, int]:
        """Of :meth:`sample`: what all copies share, and what each adds."""
        return 0, 4 * rows.values.size + 4 * self.state_size

    def predict(
        self, rows: Rows, targets: Targets, copies: int, generator: torch.Generator
    ) -> Prediction:
        """Forecasts from rolling origins, each given only the rows before it."""
        raise self._lacks("scores")

    def prediction_cost(self, rows: Rows, targets: Targets) -> int:
        """Of :meth:`predict`, besides its result."""
        return (len(rows.values) + 2 * len(targets.chosen)) * self.state_size

    def errors(self, rows: Rows) -> Errors:
        """One-step forecasts of the rows after the ``given_rows``."""
        raise self._lacks("one-step errors")

    def error_cost(self, rows: Rows) -> int:
        """Of :meth:`errors`."""
        return 4 * rows.values.size

    @property
    def latent_names(self) -> list[str] | None:
        """The names of the VAR's variables, and so of the shocks, unless they are the series."""
        return None

    def latent(self, rows: Rows, copies: int, generator: torch.Generator) -> Latent:
        """The hidden VAR at each of ``rows``, given all of them."""
        raise self._lacks("factors. Fit again with factors= or measurement_error=True")

    def factor_correlations(self) -> Tensor:
        """``(draw, m, k)``, of the series with factors that are uncorrelated with each other."""
        raise self._lacks("loadings. Fit again with factors=")

    def volatility(self) -> Tensor:
        """``(draw, time, m)``: the sd of each series' noise, at each row that was fitted."""
        raise ValueError(
            "The noise of this fit has no path of volatility. Fit again with "
            "noise='stochastic_volatility'."
        )

    def responses(
        self, steps: int, kind: Shocks, series: list[int], shocks: list[int] | None
    ) -> Tensor:
        """``(draw, steps + 1, series, shock)`` impulse responses; None means every shock."""
        raise self._lacks("impulse responses")

    def long_run_responses(self) -> Tensor:
        """``(draw, m, shock)`` sums of all the Cholesky responses; NaN where these diverge."""
        raise self._lacks("long-run responses")

    def variance_shares(self, steps: int, kind: Shocks, series: list[int]) -> Tensor:
        """``(draw, steps, series, shock)`` shares of the forecast variance."""
        raise self._lacks("variance decomposition")

    def decompose(
        self, rows: Rows, generator: torch.Generator, rotation: Tensor | None = None
    ) -> Tensor:
        """``(draw, time, m, shock + 1)``: what each shock has added, and then the baseline.

        The shocks are the Cholesky ones, or those times an orthogonal ``rotation``.
        """
        raise self._lacks("historical decomposition")

    def autocovariances(self, lags: int, series: list[int]) -> Tensor:
        """``(draw, lags + 1, series, series)``; NaN for a draw that is not stationary."""
        raise self._lacks("autocovariances")

    def spectral_density(self, frequencies: Tensor, series: list[int]) -> Tensor:
        """``(draw, frequency, series, series)``; NaN for a draw that is not stationary."""
        raise self._lacks("spectral density")

    @property
    def root_count(self) -> int:
        """How many autoregressive roots a draw has."""
        raise self._lacks("roots")

    def roots(self) -> Tensor:
        """``(draw, root_count)`` eigenvalues of the transition, the largest modulus first."""
        raise self._lacks("roots")

    def first_lag(self) -> Tensor:
        """``(draw, m, m)`` weights on the last row, in units of each series' stationary sd."""
        raise self._lacks("lag-one network")

    def partial_autocorrelations(self) -> Tensor:
        """``(draw, lag, m, m)``."""
        raise ValueError(
            "This fit has no partial autocorrelations, which only stationary priors have. "
            "Fit again with one, such as priors.UnknownOrder()."
        )

    def _lacks(self, what: str) -> ValueError:
        return ValueError(f"A model of the kind {self.kind!r} has no {what}.")
