"""A sequence as a deep model has taken it in, ready for one more row."""

# ruff: noqa: D417
# The public functions here are methods of DeepStateSpace.

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_finite
from ..data import Table, match_rows, read_covariates, rows_ahead
from ..formats import deep
from ..inference.batches import as_arguments
from ..parts import as_float64
from ..results import Forecast
from ._answers import as_forecast, check_steps
from ._drawing import Filter, rows_after, works_by_rows
from ._running import Batch, Deep, isolated
from ._tables import as_batch, check_values, followed, read, warn_if_untrained

_RECENT = 256  # rows that are kept for their dates, and for a forecast's plot


def filter_rows(
    self: Deep, data: Any, covariates: Any = None, context: Any = None, *, seed: int | None = 0
) -> Any:
    """Sum up ``data`` in a state, which takes further rows and forecasts without them.

    Args:
        data: the series.
        covariates: theirs, if the model has any.
        context: their constant features, if the model has any.
        seed: of the draws of the dynamics, where they are random.

    Returns:
        A :class:`DeepState` for each sequence. It keeps the weights as they are now.
    """
    table = read(self, data, covariates, context)
    warn_if_untrained(self)
    model, states = copy.deepcopy(self), []  # further training must not change their meaning
    with isolated(model, seed):
        by_rows = works_by_rows(model)
        for at, frame in enumerate(table.series):
            rows = as_batch(model, table.member(at), drawn=True)
            summary = Filter.of(model, rows).after(rows) if by_rows else None
            states.append(
                DeepState(model, frame.iloc[-_RECENT:].copy(), rows.cut(-by_rows), summary)
            )
    return table.in_kind(states)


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

    _model: Deep
    _recent: pd.DataFrame
    _rows: Batch  # all of them; or, beside a filter, the last, whose covariates a holiday keeps
    _filter: Filter | None

    def update(self, rows: Any, covariates: Any = None) -> "DeepState":
        """Take in the next row, or several.

        Args:
            rows: a table, or one row as a Series or a vector. Dated rows are placed by their
                dates, and any that they skip are gaps.
            covariates: for those rows, if the model has any.

        Returns:
            A new state. This one is unchanged.
        """
        recent = followed(self._model, self._recent, rows, "rows")
        new, summary = recent.iloc[len(self._recent) :], self._filter
        check_values(self._model, Table([new]), "rows")
        later = self._later(new, self._read(covariates, len(new)), new.isna().all(axis=1))
        if summary is None:
            later = self._rows.extended(later.covariates, later.y)
        else:
            with isolated(self._model, None):
                summary, later = summary.after(later), later.cut(-1)
        return DeepState(self._model, recent.iloc[-_RECENT:], later, summary)

    def forecast(
        self, steps: Any, covariates: Any = None, *, samples: int = 1000, seed: int | None = 0
    ) -> Forecast:
        """Forecast the rows that come next.

        Args:
            steps: how many; or in continuous time, their times.
            covariates: for those rows, if the model has any. A day that their dates skip is
                passed over.
            samples: the number of paths.
            seed: of the draws; None uses torch's global generator.

        Returns:
            A forecast with ``(sample, step, series)`` samples.
        """
        check_steps(self._model, steps)
        if self._model.continuous:
            known, labels = self._read(covariates, len(steps)), pd.Index(steps)
            kept = np.arange(len(labels))
        else:
            known = self._read(covariates, steps)
            dates = [] if known is None else [known.dropna(how="all").index]
            labels, kept = rows_ahead(self._recent.index, steps, dates)
        empty = pd.DataFrame(np.nan, labels, self._recent.columns)
        ahead = self._later(empty, known, ~np.isin(range(len(labels)), kept)).covariates
        with isolated(self._model, seed):
            if self._filter is None:
                draws = rows_after(self._model, self._rows, ahead, samples)
            else:
                draws = self._filter.sample(ahead, samples)
        return as_forecast(draws[:, 0][:, kept], labels[kept], self._recent)

    def _read(self, covariates: Any, rows: int) -> Any:
        """The covariates of that many ``rows``, with their columns in the model's order."""
        if covariates is None:
            return None
        if rows == 1 and np.ndim(covariates) == 1 and self._model.covariate_dim > 1:
            is_labelled = isinstance(covariates, pd.Series)
            covariates = covariates.to_frame().T if is_labelled else np.asarray(covariates)[None]
        if self._model.continuous:
            return covariates
        known = read_covariates(covariates, self._recent.index, "covariates")
        table: Any = Table([self._recent], [known]).like(self._model.column_names)
        return table.covariates[0]

    def _later(self, rows: pd.DataFrame, known: Any, is_gap: Any) -> Batch:
        """The next rows with their ``known`` covariates, which may lack those that are gaps."""
        y, last, context = self._rows
        if self._model.continuous:
            known = as_arguments(read(self._model, rows, known, after=self._recent.index))[1].to(y)
        elif known is not None:
            before = dict(zip(known, last[0, -1].tolist(), strict=False))
            known = as_float64(match_rows(known, rows.index, "covariates", is_gap, before=before))
            check_finite("covariates", known := known.to(y))
        return self._model._checked(as_float64(rows.to_numpy()).to(y), known, context)

    def __repr__(self) -> str:
        return f"DeepState(after {self._recent.index[-1]})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(deep.state_attributes(state, Filter))
