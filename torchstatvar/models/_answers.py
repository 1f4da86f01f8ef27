"""What a trained deep model says of data: forecasts, imputations, states and likelihoods."""

# ruff: noqa: D417
# The public functions here are methods of DeepStateSpace.

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyro
import torch
from pyro import poutine
from torch import Tensor

from .._checks import check_count
from ..data import Table, rows_ahead
from ..inference.batches import as_arguments
from ..results import Forecast
from ._drawing import observe, outputs, paths, rows_after
from ._observations import mean_of
from ._running import Batch, Deep, chunk_sizes, isolated
from ._tables import as_batch, in_kind, labelled, read, warn_if_untrained


def forecast(
    self: Deep,
    data: Any,
    steps: Any,
    covariates: Any = None,
    context: Any = None,
    *,
    samples: int = 1000,
    seed: int | None = 0,
) -> Any:
    """Forecast the rows after each sequence.

    Args:
        data: the series.
        steps: how many rows to forecast. In continuous time, the times of those rows: the same
            for all sequences, or a list or dict with those of each.
        covariates: for the data and for those rows, if the model has any.
        context: of the members, if the model has any.
        samples: the number of paths.
        seed: of the draws; None uses torch's global generator.

    Returns:
        For each sequence, a :class:`~torchstatvar.Forecast` with ``(sample, step, series)``
        samples. Its ``mean`` is that of the paths.
    """

    def answer(table: Table, batch: Batch) -> Any:
        dates, past = [x.index for x in table.covariates or ()], len(table.series[0])
        if not all(index.equals(dates[0]) for index in dates):
            raise ValueError(
                "The covariates of the stack's members skip different days of the forecast. Give "
                "them the same dates, or pass the members as a list or a dict."
            )
        if self.continuous:
            labels, kept = dates[0][past:], np.arange(len(dates[0]) - past)
        else:
            labels, kept = rows_ahead(table.series[0].index, steps, dates[:1])
        # The model steps over a day that the covariates skip, with those of the day before.
        latest = past - 1 + np.searchsorted(kept, range(len(labels)), "right") * bool(dates)
        draws = rows_after(self, batch.cut(0, past), batch.covariates[:, latest], samples)
        each = zip(draws[:, :, kept].unbind(1), table.series, strict=True)
        return table.in_kind([as_forecast(x, labels[kept], history) for x, history in each])

    check_steps(self, steps)
    return in_kind(self, read(self, data, covariates, context, ahead=steps), seed, answer)


def check_steps(model: Deep, steps: Any) -> None:
    """Refuse what is no number of rows; or in continuous time, no list of times."""
    if not model.continuous:
        check_count("steps", steps)
    elif not (pd.api.types.is_list_like(steps) and len(steps)):
        raise ValueError(
            f"In continuous time, steps must list the times to forecast, not {steps!r}."
        )


def as_forecast(draws: Tensor, labels: pd.Index, history: pd.DataFrame) -> Forecast:
    """The forecast of ``(sample, step, series)`` draws, whose mean is theirs."""
    return Forecast.of(draws.numpy(), draws.mean(0).numpy(), labels, history)


def impute(
    self: Deep,
    data: Any,
    covariates: Any = None,
    context: Any = None,
    *,
    samples: int = 1000,
    seed: int | None = 0,
) -> Any:
    """Copies of ``data`` with joint draws in its gaps.

    Args:
        data: the series.
        covariates: theirs, if the model has any.
        context: their constant features, if the model has any.
        samples: the number of copies.
        seed: of the draws; None uses torch's global generator.

    Returns:
        A DataArray ``(sample, time, series)``, with a ``sequence`` axis for a stack.
    """

    def answer(table: Table, batch: Batch) -> Any:
        y, draws = as_arguments(table)[0], observe(self, outputs(self, batch, samples))
        return labelled(table, y.where(y == y, draws), table.series[0].columns.rename("series"))

    return in_kind(self, read(self, data, covariates, context), seed, answer)


def reconstruct(
    self: Deep,
    data: Any,
    covariates: Any = None,
    context: Any = None,
    *,
    samples: int = 200,
    seed: int | None = 0,
) -> Any:
    """The posterior mean of every cell, observed or not, without its noise: rates, for counts.

    Args:
        data: the series. Empty rows, between the others or after them, are answered too.
        covariates: theirs, if the model has any.
        context: their constant features, if the model has any.
        samples: the hidden paths to average over. A model with no encoder needs none.
        seed: of the draws; None uses torch's global generator.

    Returns:
        A table like each of ``data``, or for a stack a DataArray ``(sequence, time, series)``.
    """

    def answer(table: Table, batch: Batch) -> Any:
        lots, frame = outputs(self, batch, count, expected=is_exact), table.series[0]
        mean: Any = sum(mean_of(self.observations(x)).double().sum(0, True) for x in lots) / count
        if table.form == "stack":
            return labelled(table, mean, frame.columns.rename("series"))[0]
        return pd.DataFrame(mean[0, 0].numpy(force=True), frame.index, frame.columns)

    if self.observations.categories:
        raise ValueError("Categories have no mean. For the chance of each, count impute's draws.")
    count = 1 if (is_exact := self.encoder is None and not self._is_random) else samples
    return in_kind(self, read(self, data, covariates, context), seed, answer)


def states(
    self: Deep,
    data: Any,
    covariates: Any = None,
    context: Any = None,
    *,
    samples: int = 1000,
    seed: int | None = 0,
) -> Any:
    """Draws of the hidden path behind ``data``, with its modes and what drives it.

    Args:
        data: the series.
        covariates: theirs, if the model has any.
        context: their constant features, if the model has any.
        samples: the number of paths.
        seed: of the draws; None uses torch's global generator.

    Returns:
        A DataArray ``(sample, time, state)``, with a ``sequence`` axis for a stack.
    """

    def answer(table: Table, batch: Batch) -> Any:
        draws = torch.cat([x[..., : self.dim].cpu() for x in paths(self, batch, samples)])
        return labelled(table, draws, pd.RangeIndex(self.dim, name="state"))

    return in_kind(self, read(self, data, covariates, context), seed, answer)


def dynamics(
    self: Deep,
    data: Any = None,
    covariates: Any = None,
    context: Any = None,
    *,
    samples: int | None = None,
    seed: int | None = 0,
) -> Any:
    """The hidden dynamics: estimates, or draws from the guide where they are random.

    They are those of the VAR alone. ``modes.scales`` has the time scales of ``periods``.

    Args:
        data: the series, which are needed if each has its own dynamics.
        covariates: theirs, if the model has any.
        context: their constant features, if the model has any.
        samples: how many to draw.
        seed: of the draws; None uses torch's global generator.

    Returns:
        Dynamics whose batch has an axis for ``samples``, if given, and then one for the
        sequences, if each has its own. In continuous time, the ``(..., dim, dim)`` drift F of
        ``dx = F x dt + noise`` instead, for one unit of the times, which for dates is a second.
    """
    if samples is not None:
        check_count("samples", samples)
    shape, batch = [samples] if samples else [], None
    if self.latent.network is not None:
        if data is None:
            raise ValueError("Each sequence has its own dynamics, so pass the data.")
        batch = as_batch(self, read(self, data, covariates, context))
        shape.append(len(batch.y))
    warn_if_untrained(self)
    with isolated(self, seed):
        dyn = self._draw_dynamics(batch, samples or 1, shape)
    return dyn / self.covariate_units.spread[-1] if self.continuous else dyn


def elbo(
    self: Deep,
    data: Any,
    covariates: Any = None,
    context: Any = None,
    *,
    samples: int = 100,
    seed: int | None = 0,
) -> float:
    """An estimate of the lower bound on the log likelihood of ``data``, in its own units.

    Args:
        data: the series.
        covariates: theirs, if the model has any.
        context: their constant features, if the model has any.
        samples: draws from the guide.
        seed: of the draws; None uses torch's global generator.

    Returns:
        One number, for all the sequences together.
    """
    batch = as_batch(self, read(self, data, covariates, context))
    with isolated(self, seed):
        return elbo_of(self, batch, samples)


def elbo_of(model: Deep, batch: Batch, samples: int) -> float:
    """The bound on all of ``batch``, with the prior's part counted once."""
    groups = _lots(model, batch)
    lots = (lot for group in groups for lot in _log_weights(model, group, samples))
    return sum(float(own.sum() + shared / len(groups)) for own, shared in lots) / samples


def log_likelihood(
    self: Deep,
    data: Any,
    covariates: Any = None,
    context: Any = None,
    *,
    samples: int = 500,
    seed: int | None = 0,
) -> float:
    """The log likelihood of ``data``, in its own units, by importance sampling from the guide.

    On average the estimate lies between the ELBO and the truth, and rises with ``samples``.
    Under a prior, each sequence's likelihood is averaged over the fitted law of the dynamics.

    Args:
        data: the series.
        covariates: theirs, if the model has any.
        context: their constant features, if the model has any.
        samples: the paths that are drawn for each sequence.
        seed: of the draws; None uses torch's global generator.

    Returns:
        One number: the sum over the sequences.
    """
    batch, total = as_batch(self, read(self, data, covariates, context)), 0.0
    warn_if_untrained(self)
    with isolated(self, seed):
        for group in _lots(self, batch):
            weights = torch.cat([own for own, _ in _log_weights(self, group, samples)])
            total += float((weights.logsumexp(0) - math.log(samples)).sum())
    return total


def _lots(model: Deep, batch: Batch) -> list[Batch]:
    return [x for group in batch.groups() for x in group.chunks(model)]


def _log_weights(model: Deep, batch: Batch, samples: int) -> Iterator[tuple[Any, Any]]:
    """``log p - log q`` of each ``(draw, sequence)``, and summed over the sites that all share."""
    for size in chunk_sizes(model, samples, batch.y.shape[:2].numel()):
        draws = pyro.plate("draws", size, dim=-2, device=str(batch.y.device))
        guide = poutine.trace(draws(model.guide)).get_trace(*batch)
        joint = poutine.trace(poutine.replay(draws(model.model), guide)).get_trace(*batch)
        own = shared = batch.y.new_zeros(())
        for sign, trace in ((1, joint), (-1, guide)):
            (trace := poutine.util.prune_subsample_sites(trace)).compute_log_prob()
            for site in (x for x in trace.nodes.values() if x["type"] == "sample"):
                if any(frame.name == "sequences" for frame in site["cond_indep_stack"]):
                    own = own + sign * site["log_prob"].double()
                else:
                    shared = shared + sign * site["log_prob_sum"].double()
        yield own, shared
