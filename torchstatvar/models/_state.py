"""A sequence as a deep model has taken it in, ready for one more row."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_count, check_finite
from ..data import Table, match_rows, read_covariates, rows_ahead
from ..parts import Paths, Rows, as_float64
from ..results import Forecast
from ._belief import Belief, works_by_rows
from ._labelled import LabelledCore
from ._predictive import DeepLaw
from ._start import isolated
from ._tables import stacked

_RECENT = 256  # rows that are kept for their dates, and for a forecast's plot


@dataclass(frozen=True, eq=False, repr=False)
class DeepState:
    """What a deep model knows of one sequence so far. ``DeepStateSpace.filter`` makes it.

    An update costs the same however many rows came before. But if a network of your own looks
    along time, all the rows are kept, and each forecast goes through them again.

    >>> import torch
    >>> from torchstatvar.models import DeepStateSpace
    >>> y, model = torch.randn(41, 3), DeepStateSpace(3, dim=2)
    >>> model.initialize(y)
    >>> model.filter(y[:40]).update(y[40]).forecast(2).mean.index.tolist()
    [41, 42]
    """

    _model: LabelledCore
    _law: DeepLaw
    _recent: pd.DataFrame
    _past: Belief | Rows
    _covariates: np.ndarray  # of the last row, which a holiday after it keeps

    @classmethod
    def _each_of(cls, model: LabelledCore, table: Table, seed: int | None) -> list["DeepState"]:
        model, states = copy.deepcopy(model), []  # further training must not change their meaning
        with isolated(model, seed, training=False):
            by_rows = works_by_rows(model)
            for at, frame in enumerate(table.series):
                rows, context = stacked(table.member(at))
                check_finite("covariates", as_float64(rows.exog))
                batch = (law := DeepLaw(model, context)).batch(rows)
                past = Belief.of(model, batch) if by_rows else rows
                states.append(
                    cls(model, law, frame.iloc[-_RECENT:].copy(), past, rows.exog[0, -1].copy())
                )
        return states

    def update(self, rows: Any, covariates: Any = None) -> "DeepState":
        """Take in the next row, or several.

        Args:
            rows: a table, or one row as a Series or a vector. Dated rows are placed by their
                dates, and any that they skip are gaps.
            covariates: for those rows, if the model has any.

        Returns:
            A new state. This one is unchanged.
        """
        recent = Table([self._recent]).with_rows(rows, "rows", revise=False)
        new = recent.iloc[len(self._recent) :]
        self._model._check_values(Table([new]), "rows")
        known = self._read(covariates, len(new))
        later = self._rows(new.to_numpy(), new.index, known, new.isna().all(axis=1))
        batch, past = self._law.batch(later), self._past
        with isolated(self._model, None, training=False):
            past = past.after(batch) if isinstance(past, Belief) else _joined(past, later)
        return replace(
            self, _recent=recent.iloc[-_RECENT:], _past=past, _covariates=later.exog[0, -1]
        )

    def forecast(
        self, steps: int, covariates: Any = None, *, samples: int = 1000, seed: int | None = 0
    ) -> Forecast:
        """Forecast the rows that come next.

        Args:
            steps: how many.
            covariates: for those rows, if the model has any. A day that their dates skip is
                passed over.
            samples: the number of paths.
            seed: of the draws; None uses torch's global generator.

        Returns:
            A forecast with ``(sample, step, series)`` samples.
        """
        check_count("steps", steps)
        known = self._read(covariates, steps)
        dates = [] if known is None else [known.dropna(how="all").index]
        labels, kept = rows_ahead(self._recent.index, steps, dates)
        empty = np.full((len(labels), self._recent.shape[1]), np.nan)
        later = self._rows(empty, labels, known, ~np.isin(np.arange(len(labels)), kept))
        with isolated(self._model, seed, training=False):
            if isinstance(past := self._past, Belief):
                draws = past.sample(self._law.batch(later).covariates, samples)[:, None]
                paths = Paths(draws, draws.mean(0))
            else:
                paths = self._law.forecast(_joined(past, later), past.values.shape[1], samples)
        chosen, mean = paths.samples.numpy()[:, 0, kept], paths.mean.numpy()[0, kept]
        return Forecast.of(chosen, mean, labels[kept], self._recent)

    def _read(self, covariates: Any, rows: int) -> pd.DataFrame | None:
        """The covariates of that many ``rows``, with their columns in the model's order."""
        if covariates is None:
            return None
        if rows == 1 and np.ndim(covariates) == 1 and self._model.covariate_dim > 1:
            is_labelled = isinstance(covariates, pd.Series)
            covariates = covariates.to_frame().T if is_labelled else np.asarray(covariates)[None]
        table = Table(
            [self._recent], [read_covariates(covariates, self._recent.index, "covariates")]
        )
        (known,) = table.like(self._model.column_names).covariates or ()
        return known

    def _rows(
        self, values: np.ndarray, index: pd.Index, known: pd.DataFrame | None, is_gap: Any
    ) -> Rows:
        """The next rows with their ``known`` covariates, which may lack those that are gaps."""
        if known is None:
            return Rows(values[None], values[None, :, :0])
        before = dict(zip(known, self._covariates, strict=False))
        known = match_rows(known, index, "covariates", is_gap, before=before)
        check_finite("covariates", as_float64(known))
        return Rows(values[None], known.to_numpy()[None])

    def __repr__(self) -> str:
        return f"DeepState(after {self._recent.index[-1]})"


def _joined(first: Rows, second: Rows) -> Rows:
    return Rows(np.hstack([first.values, second.values]), np.hstack([first.exog, second.exog]))
