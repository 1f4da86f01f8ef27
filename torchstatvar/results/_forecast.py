"""Forecast paths, with their labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import check_probabilities

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast:
    """What :meth:`Fit.forecast` returns, in the data's units.

    Attributes:
        samples: paths, ``(sample, step, series)``. ``step`` counts from 1, and has the future
            dates beside it as the coordinate ``time``.
        mean: the predictive mean, one row a future date. It is averaged over the draws' exact
            means, so it has none of the paths' noise; in levels it is the mean of the paths.
        history: the rows that the forecast follows.
    """

    samples: xr.DataArray
    mean: pd.DataFrame
    history: pd.DataFrame

    @classmethod
    def of(
        cls, paths: np.ndarray, mean: np.ndarray, index: pd.Index, history: pd.DataFrame
    ) -> "Forecast":
        """Put labels on paths that were drawn elsewhere.

        Args:
            paths: ``(sample, step, series)``.
            mean: their ``(step, series)`` predictive mean.
            index: the date or number of each step.
            history: the rows that the paths follow, whose columns name the series.

        Returns:
            A forecast, with its quantiles, its table and its chart.
        """
        coords = {
            "step": np.arange(1, len(index) + 1),
            "time": ("step", index.to_numpy()),
            "series": np.array(history.columns, dtype=object),
        }
        samples = xr.DataArray(paths, coords, ("sample", "step", "series"), name="forecast")
        return cls(
            samples=samples, mean=pd.DataFrame(mean, index, history.columns), history=history
        )

    @property
    def index(self) -> pd.Index:
        """The future dates; row numbers or steps, if the data have no regular dates."""
        return self.mean.index

    def quantile(self, q: float) -> pd.DataFrame:
        """A predictive quantile, estimated from the paths.

        Args:
            q: its probability, such as 0.05.

        Returns:
            A ``(step, series)`` table, with the labels of ``mean``.
        """
        return pd.DataFrame(self._quantiles([q])[0], self.index, self.mean.columns)

    def to_frame(self, quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95)) -> pd.DataFrame:
        """The forecast as a long table.

        Args:
            quantiles: the probabilities of the quantiles to give.

        Returns:
            One row a step and series, with the columns ``time``, ``step``, ``series``, ``mean``
            and ``sd``, and one for each quantile, such as ``q5`` for 0.05.
        """
        steps, m = self.mean.shape
        columns = {
            "time": self.index.repeat(m),
            "step": np.arange(1, steps + 1).repeat(m),
            "series": np.tile(self.mean.columns, steps),
            "mean": self.mean.to_numpy().ravel(),
            "sd": self.samples.std("sample", ddof=1, skipna=False).values.ravel(),
        }
        for q, values in zip(quantiles, self._quantiles(quantiles), strict=True):
            columns[f"q{100 * q:g}"] = values.ravel()
        return pd.DataFrame(columns)

    def plot(self, series: str | Sequence[str] | None = None, **options: Any) -> "Figure":
        """Draw a fan chart.

        Args:
            series: the names of the series to show; all by default.
            **options: those of :func:`~torchstatvar.results.plots.fan_chart`.

        Returns:
            The figure, with one panel a series.
        """
        from .plots import fan_chart

        return fan_chart(self, series, **options)

    def _quantiles(self, q: Sequence[float]) -> np.ndarray:
        check_probabilities("quantiles", q)
        return np.quantile(self.samples.values, q, axis=0)

    def __repr__(self) -> str:
        samples, steps, m = self.samples.shape
        return f"<Forecast: {steps} steps of {m} series, {samples} paths. Mean:\n{self.mean}>"
