"""Forecasts from rolling origins, each given only the rows before it."""

import math
import warnings
from collections.abc import Iterator

import pyro
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._errors import ConvergenceWarning
from ..parts import Prediction, Targets
from ._belief import Belief, works_by_rows
from ._core import Batch, DeepCore, chunk_sizes

_MOST_BIAS = 0.05  # nats by which half of the draws may give a worse log score than all

# Some targets, as the positions of their horizons and origins, and the decoder's output for them.
# That is (draw, target, ...), and the draws in its first half are independent.
Outputs = Iterator[tuple[Tensor, Tensor, Tensor]]


def predict(
    model: DeepCore, rows: Batch, targets: Targets, copies: int, samples: int
) -> Prediction:
    """The mixture of the observations' laws over ``samples`` hidden states, with ``copies`` draws.

    The mean of a law that has none is that of its draws. One of whole rows has no log density.
    """
    last = targets.horizons[-1]  # targets past the end are not scored, so any covariates will do
    y, known = _with_gaps(rows.y, last), rows.covariates[:, -1:].expand(-1, last, -1)
    rows = Batch(y, torch.cat([rows.covariates, known], 1), rows.context)
    shape = (len(targets.horizons), len(targets.origins), model.series)
    mean, density, rough = torch.full((3, *shape), math.nan, dtype=torch.float64, device="cpu")
    drawn, times = mean.new_empty(copies, *shape), torch.as_tensor(targets.rows(), device="cpu")
    outputs = _filtered if works_by_rows(model) else _afresh
    for *at, output in outputs(model, rows, targets, max(math.ceil(samples / 2), copies)):
        where = tuple(at)
        law, outcome = model.observations(output[None]), y[:, times[where]]
        drawn[:, *where] = model.observations(output[:copies]).sample().to(drawn)
        try:
            mean[where] = law.mean[0].mean(0).to(mean)
        except NotImplementedError:
            mean[where] = law.sample()[0].to(mean).mean(0)
        if not law.event_shape:
            each = law.log_prob(model.observations.filled(law, outcome))[0]
            halves = torch.stack([_log_mean(each[0::2]), _log_mean(each[1::2])])
            halves = halves.masked_fill(outcome.isnan(), math.nan).to(mean)
            density[where], rough[where] = _log_mean(halves), halves.mean(0)
    chosen = targets.chosen
    if (bias := float((density - rough)[..., chosen].nanmean())) > _MOST_BIAS:
        warnings.warn(
            f"log_score is too high: half of the samples give one that is {bias:.2g} higher still. "
            "The noise is narrow beside the forecast's spread, so raise samples, or use crps.",
            ConvergenceWarning,
            stacklevel=1,
        )
    return Prediction(*(x[..., chosen].unsqueeze(-4) for x in (mean, density, drawn)))


def _with_gaps(y: Tensor, count: int) -> Tensor:
    return pad(y, (0, 0, 0, count), value=math.nan)


def _log_mean(x: Tensor) -> Tensor:
    return x.logsumexp(0) - math.log(len(x))


def _filtered(model: DeepCore, rows: Batch, targets: Targets, pairs: int) -> Outputs:
    """By one pass of the filter. Draws come in opposite pairs, so a linear mean is exact."""
    (first, stop), last = (targets.origins[0], targets.origins[-1] + 1), targets.horizons[-1]
    belief = Belief.of(model, rows.cut(0, first))
    each = math.ceil(pairs / belief.draws)
    stride = min(belief.stride, chunk_sizes(stop - first, 2 * each * belief.draws, model)[0])
    for start in range(first, stop, stride):
        end = min(start + stride, stop)
        later, states = belief.through(rows.cut(start, end))
        origins = torch.arange(start - first, end - first, device="cpu")
        laws = belief.ahead(states, rows.covariates[:, start : end + last], targets.horizons)
        for i, (horizon, (mean, factor)) in enumerate(zip(targets.horizons, laws, strict=True)):
            mean, factor = mean.to(rows.y.dtype), factor.to(rows.y.dtype)
            noise = (factor @ mean.new_empty(*mean.shape, each).normal_()).movedim(-1, 0)
            x = torch.cat([mean + noise, mean - noise]).flatten(0, 1)
            known = rows.covariates[:, start + horizon - 1 : end + horizon - 1]
            yield torch.full_like(origins, i), origins, model._decode(x, known)
        belief = later


def _afresh(model: DeepCore, rows: Batch, targets: Targets, pairs: int) -> Outputs:
    """A network that looks along time would see the future, so each origin starts again."""
    steps = torch.tensor(targets.horizons, device="cpu") - 1
    which = torch.arange(len(steps), device="cpu")
    for at, origin in enumerate(targets.origins):
        part = rows.cut(0, origin + targets.horizons[-1])
        part = part._replace(y=_with_gaps(part.y[:, :origin], targets.horizons[-1]))
        encoding, outputs = model._encode(part), []
        for size in chunk_sizes(2 * pairs, part.y.shape[1], model):
            with pyro.plate("draws", size, dim=-2):
                paths = model._sample_paths(part, encoding)
            outputs.append(model._decode(paths, part.covariates)[:, 0, origin + steps])
        yield which, torch.full_like(which, at), torch.cat(outputs)
