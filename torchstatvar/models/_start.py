"""Starting the deep model from its data."""

# ruff: noqa: D417
# The public functions here are methods of DeepStateSpace.

import math
import reprlib
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..inference.batches import as_arguments
from ..maps import eye_like
from ._moments import (
    TINY,
    Factors,
    autocorrelation,
    carried_forward,
    mean_square,
    mean_square_change,
    needing_levels,
    trending,
    wandering,
)
from ._networks import Decoder, Encoder
from ._running import Batch, Deep
from ._tables import as_batch, read, remember_names

_MOST_LEVELS = 100  # the filter's cost is cubic in them
_TRUSTED = 0.8  # of the variance that the starting factors explain; the rest is left to the noise
_LEAST_COUNT, _LEAST_POOLS = 0.25, 16  # a cell's mean in a pool of rows; and the pools a sequence
_MOST_ZEROS = 0.05  # of a series of counts whose logs are taken for its log mean


def initialize(self: Deep, data: Any, covariates: Any = None, context: Any = None) -> None:
    """Measure the data's units, and start the default model at its principal components.

    The first ``fit`` does this. Call it yourself before training by other means.

    Args:
        data: the series.
        covariates: theirs, if the model has any.
        context: their constant features, if the model has any.
    """
    table = read(self, data, covariates, context)
    _check_learnable(as_arguments(table)[0].flatten(0, 1), table.names["data"], self._like.dtype)
    _start(self, as_batch(self, table))
    remember_names(self, table)


def _check_learnable(rows: Tensor, names: list[str], dtype: torch.dtype) -> None:
    """Refuse a series with no value, or whose variation the model's precision would lose."""
    for (at,) in rows.isnan().all(0).nonzero().tolist():
        raise ValueError(
            f"The series {names[at]!r} has no observed value, so it cannot be learned."
        )
    info, level = torch.finfo(dtype), rows.nanmean(0)
    variance = (rows - level).square().nanmean(0)
    lowest = (100 * info.eps * level).square().clamp(min=info.tiny / info.eps)
    varies = rows.nan_to_num(-math.inf).amax(0) > rows.nan_to_num(math.inf).amin(0)
    for (at,) in (
        (varies & ((variance < lowest) | (variance > info.max * info.eps))).nonzero().tolist()
    ):
        raise ValueError(
            f"The series {names[at]!r} has mean {level[at]:.3g} and sd {variance[at].sqrt():.3g}, "
            f"which {dtype} cannot resolve. Centre and rescale it, or use model.double()."
        )


@torch.no_grad()
def _start(model: Deep, data: Batch) -> None:
    """Measure the data's units, and start the default networks at a linear factor model."""
    observations, seen = model.observations, data.y == data.y
    present = seen.any(-1)
    cells, sds = observations.measure(data.y)
    model.covariate_units.measure(data.covariates[present])
    model.context_units.measure(data.context)
    if model.continuous:  # the unit of time is the mean gap, which rows of padding also take
        gaps, units = data.covariates[present][:, -1], model.covariate_units
        units.centre[-1] = units.spread[-1] = gaps[gaps > 0].double().mean().nan_to_num(1.0)
    known = model._known(data.covariates).double()
    slopes = torch.linalg.pinv(known[present], rtol=1e-6) @ cells[present].nan_to_num()
    cells = cells - known @ slopes

    wanders = wandering(cells, present) & (not observations.choices)
    # A gap that was filled with the mean would be a jump in a series that wanders.
    filled = carried_forward(cells).where((wanders | model.own_states) & present[..., None], cells)
    factors = Factors.of(filled, present, model.dim)
    _refuse_trends(wanders & trending(cells))
    needy = needing_levels(filled, factors.residuals, present, wanders) & (not observations.choices)
    has_level = _granted_levels(model, needy, wanders)
    tied = linear = (wanders | has_level) & model._starts_from_data
    if observations.counts:  # of small ones the cell is far from linear in the log mean
        linear = tied & ((data.y == 0).sum((0, 1)) < _MOST_ZEROS * seen.sum((0, 1)))
        tied = linear | has_level

    pool, pooled = 1, present
    if observations.counts and model.modes is None and not tied.any():
        # Sparse counts are nearly all noise, and their factors show only in sums over rows.
        rows = (_LEAST_COUNT / data.y.nanmean()).minimum(present.sum(1).max() / _LEAST_POOLS)
        pool = max(round(float(rows)), 1)
    if pool > 1:
        sums = cells.unfold(1, pool, pool).nanmean(-1) * pool**0.5
        found = Factors.of(sums, pooled := (sums == sums).any(-1), model.dim)
        factors = found._replace(loadings=found.loadings / pool**0.5, noise=factors.noise)
    if model.own_states:  # the noise, each level and the shared series start with like shares
        variance, shocks = mean_square(cells).clamp(min=TINY) / 4, mean_square_change(cells) / 4
        shocks, length = shocks.clamp(min=TINY), present.sum() / len(present)
        factors = factors._replace(loadings=factors.loadings / 2, noise=shocks.fmin(variance / 2))
    explained = factors.loadings.square().sum(-1)
    # With little noise, an encoder that is not tied could hardly follow the decoder as that learns.
    noise = (mean_square(cells) - _TRUSTED * explained).maximum(factors.noise)
    noise = factors.noise.where(tied, noise)
    explained += (known[present] @ slopes).square().mean(0)
    gains = observations.start(data.y[present], explained, noise, linear)
    model._make_levels(int(has_level.sum()) * (1 + model.own_states) if tied.any() else None)
    if (levels := model.levels) is not None:
        levels.wanders.copy_(wanders & linear)
        levels.gains.copy_(gains)
        if model.own_states:
            levels.start_pairs(variance, shocks, length)
        else:
            levels.start(filled, factors, has_level)
    if isinstance(model.decoder, Decoder) and not callable(observations.family):
        weight, rank = model.decoder.linear.weight, factors.loadings.shape[1]
        weight[:, rank:] *= 0.1  # states beyond the data's rank start small, but not at a saddle
        weight[:, :rank], weight[:, model.dim :] = factors.loadings, slopes.T
        model.decoder.linear.bias.zero_()
        _start_dynamics(model, factors, pooled, weight[:, : model.dim].norm(dim=0), pool)
        if isinstance(model.encoder, Encoder):
            model.encoder.directions.copy_(weight[:, : model.dim] * sds[:, None])
            model.encoder.offsets[:, 1:] = (slopes * sds * ~tied).T
            model.encoder.log_precision[0] = -(noise * sds.square()).log()
        weight *= gains[:, None]
    model.initialized = True


def _start_dynamics(
    model: Deep, factors: Factors, present: Tensor, sizes: Tensor, pool: int
) -> None:
    """Start the modes, and the VAR on what they leave.

    ``sizes`` are the factors' in the data, and each of their scores stands for ``pool`` rows.
    """
    scores, signal, rank = factors.scores, factors.signal, len(factors.signal)
    if model.modes is not None:
        rest = model.modes.start(pad(scores, (0, model.dim - rank)), present, sizes)
        scores, signal = rest[..., :rank], eye_like(signal)
    correlation = pad(autocorrelation(scores, present, signal), (0, model.dim - rank) * 2)
    if model.own_states and model.continuous:  # any time scale may be shared, down to one row
        shares = torch.linspace(1, 0, model.dim).to(correlation)
        correlation = (0.5 ** (present.sum() / len(present)) ** -shares).diag()
    model.latent.start(eye_like(correlation).lerp(correlation, 1 / pool))


def _refuse_trends(trends: Tensor) -> None:
    if trends.any():
        raise ValueError(
            f"The series in {_columns(trends)} trend steadily, and a stationary model would "
            "forecast them to turn back. Difference them, or pass time as a covariate."
        )


def _granted_levels(model: Deep, needy: Tensor, wanders: Tensor) -> Tensor:
    """Which of the series that need a level get one. It warns or raises if some cannot."""
    if model.own_states:
        return torch.ones_like(needy)
    granted = needy & model._starts_from_data
    if granted.sum() > _MOST_LEVELS:
        granted &= wanders
    if (count := int(granted.sum())) > _MOST_LEVELS:
        raise ValueError(
            f"{count} series wander apart as random walks do, and the model can follow at most "
            f"{_MOST_LEVELS} such. Difference them, or fit fewer at once."
        )
    if (lacking := needy & ~granted).any():
        warnings.warn(
            f"The series in {_columns(lacking)} are very persistent, and may be forecast worse "
            "than by a random walk. A series gets a level of its own only with the default "
            f"networks and built-in observations, and at most {_MOST_LEVELS} do. Difference them, "
            "or raise dim.",
            stacklevel=1,
        )
    return granted


def _columns(chosen: Tensor) -> str:
    """The positions at which a mask is true, for a message."""
    positions = chosen.nonzero()[:, 0].tolist()
    return f"columns {reprlib.repr(positions)}"
