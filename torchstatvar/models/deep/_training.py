"""Starting and training the deep model in a plain loop."""

import contextlib
import math
import warnings
from collections.abc import Iterator

import torch
from pyro import poutine
from pyro.infer import Trace_ELBO
from torch import Tensor

from ..._checks import check_count
from ..._errors import ConvergenceWarning, DomainError
from ..._random import forked_rng
from ._core import Batch, DeepCore
from ._networks import Decoder, Encoder, principal_components

_SHRINK = 0.98  # keeps the starting autocorrelation of a trending series off the unit circle
_PATIENCE = 20  # failed steps in a row, after which no other draw or minibatch will do better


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
    model.observations.units.measure(linked)
    model.covariate_units.measure(covariates)
    model.context_units.measure(data.context)
    cells, known = model.observations.units(linked), model.covariate_units(covariates)
    slopes = torch.linalg.pinv(known.double(), rtol=1e-6) @ cells.nan_to_num().double()
    scores, loadings, noise = principal_components(cells - known.double() @ slopes, model.dim)
    model.observations.start(noise)
    if isinstance(model.decoder, Decoder) and not callable(model.observations.family):
        weight, rank = model.decoder.linear.weight, loadings.shape[1]
        weight[:, rank:] *= 0.1  # states beyond the data's rank start small, but not at a saddle
        weight[:, :rank], weight[:, model.dim :] = loadings, slopes.T
        model.decoder.linear.bias.zero_()
        paths = scores.new_zeros(*present.shape, model.dim)
        paths[..., :rank][present] = scores
        model.latent.start(_SHRINK * (paths[:, 1:].mT @ paths[:, :-1]).sum(0))
        if isinstance(model.encoder, Encoder):
            model.encoder.directions.copy_(weight[:, : model.dim])
            model.encoder.offsets[:, 1:] = slopes.T
            model.encoder.log_precision[0] = -noise.log()
    model.initialized.fill_(True)


def minibatch(data: Batch, size: int | None, window: int | None) -> tuple[Batch, float]:
    """Random sequences or windows, and the scale that makes them stand for all the data.

    Windows may overhang either end, where they are NaN, so that every row has the same chance.
    """
    (count, steps), device = data.y.shape[:2], data.y.device
    if window is None or window >= steps:
        if size is None or size >= count:
            return data, 1.0
        chosen = torch.randperm(count, device=device)[:size]
        return Batch(*(x[chosen] for x in data)), count / size
    size = size or 16
    chosen = torch.randint(count, (size, 1), device=device)
    times = torch.randint(1 - window, steps, (size, 1), device=device)
    times = times + torch.arange(window, device=device)
    inside = times.clamp(0, steps - 1)
    y, covariates = (
        x[chosen, inside].masked_fill((inside != times)[..., None], torch.nan) for x in data[:2]
    )
    scale = count * (steps + window - 1) / (size * window)
    return Batch(y, covariates, data.context[chosen[:, 0]]), scale


def adam(model: DeepCore, lr: float, weight_decay: float) -> torch.optim.Optimizer:
    """Adam, in which the decoder's weights decay; those of the default's linear map do not."""
    decoder = model.decoder.bend if isinstance(model.decoder, Decoder) else model.decoder
    decayed = [] if decoder is None else [x for x in decoder.parameters() if x.dim() > 1]
    others = [x for x in model.parameters() if not any(x is weight for weight in decayed)]
    groups: list[dict] = [{"params": others}, {"params": decayed, "weight_decay": weight_decay}]
    return torch.optim.AdamW(groups, lr, betas=(0.9, 0.99), weight_decay=0.0, foreach=True)


def train(
    model: DeepCore,
    data: Batch,
    optimizer: torch.optim.Optimizer,
    steps: int,
    size: int | None,
    window: int | None,
) -> Tensor:
    """Follow a cosine schedule. Returns each step's ELBO, which is NaN for a skipped one."""
    parameters, lr = list(model.parameters()), optimizer.defaults["lr"]
    objective, cells = Trace_ELBO(max_plate_nesting=1), (data.y == data.y).sum()
    history, failures = torch.full((steps,), math.nan, dtype=torch.float64), 0
    for step in range(steps):
        for group in optimizer.param_groups:
            group["lr"] = lr * (1 + math.cos(math.pi * step / steps)) / 2
        optimizer.zero_grad()
        batch, scale = minibatch(data, size, window)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Encountered (NaN|.?inf)")
                loss = objective.differentiable_loss(model.model, model.guide, *batch, scale=scale)
            (loss / cells).backward()
            if not (loss + torch.nn.utils.clip_grad_norm_(parameters, 10.0)).isfinite():
                raise DomainError("The ELBO or its gradient is not finite.")
        except DomainError as error:
            if (failures := failures + 1) == min(_PATIENCE, steps):
                raise DomainError(
                    f"Training broke down at step {step + 2 - failures}; try a lower lr. {error}"
                ) from error
            continue
        optimizer.step()
        history[step], failures = -loss.item(), 0
    optimizer.zero_grad()
    if skipped := int(history.isnan().sum()):
        message = f"{skipped} of {steps} steps were not finite, and were skipped. Try a lower lr."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return history
