"""The deep model's forecasts from rolling origins, scored under the rules of every fit."""

# ruff: noqa: D417
# The public functions here are methods of DeepStateSpace.

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._checks import check_count
from .._errors import ConvergenceWarning
from ..data import Names, Table, positions, split
from ..parts import Prediction, Targets
from ..results.predictive import average, check_horizons, losses
from ._drawing import Filter, outputs, works_by_rows
from ._observations import mean_of
from ._running import Batch, Deep, chunk_sizes, isolated
from ._tables import as_batch, followed, read, read_series, warn_if_untrained

_MOST_BIAS = 0.05  # nats by which half of the draws may give a worse log score than all


def score(
    self: Deep,
    history: Any,
    test: Any,
    horizons: int | Sequence[int] = (1, 2, 4, 8),
    series: Names = None,
    *,
    covariates: Any = None,
    context: Any = None,
    samples: int = 1000,
    seed: int | None = 0,
) -> Any:
    """Score forecasts of ``test``, the rows that follow ``history``. Lower is better.

    At horizon h, each row of ``test`` from the h-th is forecast from the rows up to h before
    it. One pass of the filter serves all, unless a network of your own looks along time.

    Args:
        history: the rows that are known at the first origin.
        test: the held-out rows, with the same members. They may have gaps.
        horizons: how far ahead to forecast.
        series: the names of the series to score; all by default.
        covariates: for the rows of both, if the model has any.
        context: of the members, if the model has any.
        samples: of the hidden state, behind each forecast's mean and density.
        seed: of the draws; None uses torch's global generator.

    Returns:
        For each sequence, a table like that of ``Fit.score``: the columns ``horizon``,
        ``metric``, ``series`` and ``value``. Categorical series have only a "log_score", and a
        law of whole rows has none.
    """

    def of_member(table: Table, past: int) -> pd.DataFrame:
        frame, rows = table.frame, as_batch(self, table, drawn=True)
        steps, chosen = (
            check_horizons(horizons, len(frame) - past),
            positions(frame.columns, series),
        )
        targets = Targets(range(past, len(frame)), steps, chosen)
        task: Any = Rolling(self, frame.to_numpy(), rows, targets, samples)
        found = losses(task, torch.default_generator)
        x = rows.y.new_zeros(1, len(frame), self.dim)
        if self.observations.categories is not None:
            found = {"log_score": found["log_score"]}
        elif self.observations(self._decode(x, rows.covariates)).event_shape:  # of whole rows
            del found["log_score"]
        return average(found, steps, list(frame.columns[chosen]))

    check_count("samples", samples)
    warn_if_untrained(self)
    past = read_series(self, history, "history")
    later = split(test, past.axes, name="test")
    pairs = zip(past.series, split(history, past.axes).match(later, "test"), strict=True)
    joined = [followed(self, frame, rows, "test") for frame, rows in pairs]
    keyed = past if past.keys is None else replace(past, form="dict")  # as covariates are matched
    whole = read(self, keyed.in_kind(joined), covariates, context, name="history and test")
    with isolated(self, seed):
        return past.in_kind([of_member(whole.member(i), len(x)) for i, x in enumerate(past.series)])


class Rolling(NamedTuple):
    """Forecasts of some ``targets`` of one sequence, each given only the rows before its origin.

    Each is a mixture of the observations' laws over ``samples`` hidden states. This is what
    ``losses`` asks of a task.
    """

    model: Deep
    values: np.ndarray
    rows: Batch
    targets: Targets
    samples: int

    def draw_count(self) -> int:
        return 1

    def outcomes(self) -> np.ndarray:
        return self.targets.outcomes(self.values)

    def predictions(self, copies: int, generator: Any = None) -> Iterator[Prediction]:
        """The one prediction, with ``copies`` draws. A law without a mean has that of its draws."""
        model, _, rows, targets, samples = self
        # Targets past the end are not scored, so any covariates will do.
        rows = rows.extended(rows.covariates[:, [-1] * targets.horizons[-1]])
        shape = (3 + copies, 1, *targets.rows().shape, model.series)
        found = torch.full(shape, math.nan, dtype=torch.float64, device="cpu")
        (mean, density, halved), drawn = found[:3, 0], found[3:, 0]
        lots = self._filtered if works_by_rows(model) else self._afresh
        for at, output in lots(rows, max(math.ceil(samples / 2), copies)):
            law, outcome = model.observations(output[None]), rows.y[:, targets.rows()[at]]
            drawn[:, *at] = model.observations(output[:copies]).sample()
            mean[at] = mean_of(law)[0].double().mean(0)
            if not law.event_shape:
                each = law.log_prob(model.observations.filled(law, outcome))[0]
                halves = torch.stack([_log_mean(each[0::2]), _log_mean(each[1::2])])
                halves = halves.double().masked_fill(outcome.isnan(), math.nan)
                density[at], halved[at] = _log_mean(halves), halves.mean(0)
        found = found[..., targets.chosen]
        if (bias := float((found[1] - found[2]).nanmean())) > _MOST_BIAS:
            warnings.warn(
                f"log_score is too high: half of the samples give one that is {bias:.2g} higher "
                "still. The noise is narrow beside the forecast's spread, so raise samples, or "
                "use crps.",
                ConvergenceWarning,
                stacklevel=1,
            )
        yield Prediction(found[0], found[1], found[3:])

    def _filtered(self, rows: Batch, pairs: int) -> Iterator[tuple[Any, Tensor]]:
        """The ``(horizon, origin)`` places of targets, and the decoder's ``(draw, target, ...)``.

        One pass of the filter serves all. Draws come in opposite pairs, so a linear mean is exact,
        and those in the first half are independent.
        """
        model, (origins, horizons, _) = self.model, self.targets
        summary = Filter.of(model, rows.cut(0, origins[0])).after(rows.cut(0, origins[0] - 1))
        each = math.ceil(pairs / (draws := len(summary.state.mean)))
        stride = min(summary.stride, chunk_sizes(model, len(origins), 2 * each * draws)[0])
        for first in range(0, len(origins), stride):
            block = origins[places := slice(first, first + stride)]
            summary, states = summary.through(rows.cut(block[0] - 1, block[-1]))
            known = rows.covariates[:, block[0] : block[-1] + horizons[-1]]
            for i, moments in enumerate(summary.ahead(states, known, horizons)):
                mean, factor = (x.to(known) for x in moments)
                noise = (factor @ mean.new_empty(*mean.shape, each).normal_()).movedim(-1, 0)
                x = torch.cat([mean + noise, mean - noise]).flatten(0, 1)
                yield (i, places), model._decode(x, known[:, horizons[i] - 1 :][:, : len(block)])

    def _afresh(self, rows: Batch, pairs: int) -> Iterator[tuple[Any, Tensor]]:
        """The same for a network that looks along time. Each origin hides the future from it."""
        origins, horizons, _ = self.targets
        for at, origin in enumerate(origins):
            part = rows.cut(0, origin).extended(rows.covariates[:, origin : origin + horizons[-1]])
            lots = outputs(self.model, part, 2 * pairs, self.targets.rows()[:, at])
            yield (slice(None), at), torch.cat(list(lots))[:, 0]


def _log_mean(x: Tensor) -> Tensor:
    return x.logsumexp(0) - math.log(len(x))
