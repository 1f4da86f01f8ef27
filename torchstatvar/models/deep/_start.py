"""Starting the deep model from its data, and running it apart from the caller's state."""

import contextlib
import math
from collections.abc import Iterator

import torch
from pyro import poutine
from torch import Tensor

from ..._checks import check_count
from ..._random import forked_rng
from ._core import Batch, DeepCore
from ._networks import Decoder, Encoder, principal_components

_SHRINK = 0.98  # keeps the starting autocorrelation of a trending series off the unit circle


@contextlib.contextmanager
def isolated(model: DeepCore, seed: int | None, *, training: bool) -> Iterator[None]:
    """Set the mode and the seed, hide from the caller's Pyro handlers, and then undo it all."""
    if seed is not None:
        check_count("seed", seed, 0)
    device, modes = model.initialized.device, [(part, part.training) for part in model.modules()]
    random = contextlib.nullcontext() if seed is None else forked_rng(seed, device)
    with random, poutine.block():
        try:
            model.train(training)
            with torch.set_grad_enabled(training):
                yield
        finally:
            for part, mode in modes:
                part.training = mode


def check_resolution(rows: Tensor, dtype: torch.dtype) -> None:
    """Refuse ``(rows, series)`` values whose variation the model's precision would lose."""
    info, level = torch.finfo(dtype), rows.nanmean(0)
    variance = (rows - level).square().nanmean(0)
    lowest = (100 * info.eps * level).square().clamp(min=info.tiny / info.eps)
    varies = rows.nan_to_num(-math.inf).amax(0) > rows.nan_to_num(math.inf).amin(0)
    if (lost := varies & ((variance < lowest) | (variance > info.max * info.eps))).any():
        at = int(lost.nonzero()[0])
        raise ValueError(
            f"The series in column {at} has mean {level[at]:.3g} and sd {variance[at].sqrt():.3g}, "
            f"which {dtype} cannot resolve. Centre and rescale it, or use model.double()."
        )


@torch.no_grad()
def initialize(model: DeepCore, data: Batch) -> None:
    """Measure the data's units, and start the default networks at a linear factor model."""
    present = ~data.y.isnan().all(-1)
    linked, covariates = model.observations.link(data.y[present]), data.covariates[present]
    model.observations.measure(linked)
    model.covariate_units.measure(covariates)
    model.context_units.measure(data.context)
    cells, known = model.observations.units(linked), model.covariate_units(covariates)
    slopes = torch.linalg.pinv(known.double(), rtol=1e-6) @ cells.nan_to_num().double()
    scores, loadings, noise = principal_components(cells - known.double() @ slopes, model.dim)
    model.observations.start(noise)
    if isinstance(model.decoder, Decoder) and not callable(model.observations.family):
        weight, rank = model.decoder.linear.weight, loadings.shape[1]
        paths = scores.new_zeros(*present.shape, model.dim)
        paths[..., :rank][present] = scores
        weight[:, rank:] *= 0.1  # states beyond the data's rank start small, but not at a saddle
        weight[:, :rank], weight[:, model.dim :] = loadings, slopes.T
        model.decoder.linear.bias.zero_()
        if model.modes is not None:
            paths = model.modes.start(paths, present, weight[:, : model.dim].norm(dim=0))
        model.latent.start(_SHRINK * (paths[:, 1:].mT @ paths[:, :-1]).sum(0))
        if isinstance(model.encoder, Encoder):
            model.encoder.directions.copy_(weight[:, : model.dim])
            model.encoder.offsets[:, 1:] = slopes.T
            model.encoder.log_precision[0] = 0.0 if model.observations.choices else -noise.log()
        if model.observations.choices:
            weight *= 2  # at even odds, a logit moves twice as far as its cell
    model.initialized = True
