"""``DeepStateSpace.score``: its forecasts from rolling origins, under the rules of every fit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from .._checks import check_finite
from ..data import Names, Table, positions, split
from ..parts import Prediction, Rows, Targets, as_float64
from ..results.predictive import average, check_horizons, losses
from ._core import Batch, DeepCore
from ._labelled import LabelledCore
from ._predictive import DeepLaw
from ._rolling import predict
from ._tables import stacked


class _Task(NamedTuple):
    """What ``losses`` asks of a ``Task``, for one sequence."""

    model: DeepCore
    rows: Rows
    batch: Batch
    targets: Targets
    samples: int

    def draw_count(self) -> int:
        return 1

    def outcomes(self) -> np.ndarray:
        return self.targets.outcomes(self.rows.values[0])

    def predictions(self, copies: int, generator: torch.Generator) -> Iterator[Prediction]:
        yield predict(self.model, self.batch, self.targets, copies, self.samples)


def score(
    model: LabelledCore,
    history: Any,
    test: Any,
    known: tuple[Any, Any],
    horizons: Any,
    series: Names,
    samples: int,
) -> Any:
    """A table of scores for each member, in kind. ``known`` are the covariates and the context."""
    past = model._table(history, name="history")
    pairs = zip(past.series, _members_of(test, past), strict=True)
    joined = [Table([frame]).with_rows(rows, "test", revise=False) for frame, rows in pairs]
    table = model._table(_keyed(past, joined), *known, name="history and test")
    tables = [
        _score(model, table.member(at), len(rows), horizons, series, samples)
        for at, rows in enumerate(past.series)
    ]
    return past.in_kind(tables)


def _members_of(test: Any, past: Table) -> list[Any]:
    """The rows of ``test`` for each member of ``past``, by key if both have keys."""
    if past.form == "table":
        return [test]
    later = split(test, past.axes, name="test")
    order = np.arange(len(later.parts))
    if past.keys is not None and later.keys is not None:
        order = later.keys.get_indexer(past.keys)
    if len(later.parts) != len(past.series) or (order < 0).any():
        raise ValueError("test must have the same members as history.")
    return [later.parts[at] for at in order.tolist()]


def _keyed(past: Table, frames: list[pd.DataFrame]) -> Any:
    """``frames`` under the keys of ``past``, by which covariates and context are matched."""
    return (past if past.keys is None else replace(past, form="dict")).in_kind(frames)


def _score(
    model: DeepCore, table: Table, past: int, horizons: Any, series: Names, samples: int
) -> pd.DataFrame:
    (rows, context), frame = stacked(table), table.frame
    check_finite("covariates", as_float64(rows.exog))
    horizons, chosen = check_horizons(horizons, len(frame) - past), positions(frame.columns, series)
    batch = DeepLaw(model, context).batch(rows)
    targets = Targets(range(past, len(frame)), horizons, chosen)
    task: Any = _Task(model, rows, batch, targets, samples)
    found = losses(task, torch.default_generator)
    if model.observations.categories is not None:
        found = {"log_score": found["log_score"]}
    elif _is_joint(model, batch):
        del found["log_score"]
    return average(found, horizons, list(frame.columns[chosen]))


def _is_joint(model: DeepCore, batch: Batch) -> bool:
    """Whether the observations' law is of whole rows, and so gives no density of one series."""
    x = batch.y.new_zeros(*batch.y.shape[:2], model.dim)
    return bool(model.observations(model._decode(x, batch.covariates)).event_shape)
