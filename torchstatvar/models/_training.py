"""``DeepStateSpace.fit``: its settings for the loop that trains every model."""

import contextlib
import copy
import functools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import lightning
import pandas as pd
import pyro
import torch
from torch import Tensor, nn

from .._errors import ConvergenceWarning, DomainError
from ..inference.svi import Batches, VariationalModule, train
from ._core import Batch, DeepCore
from ._evidence import elbo
from ._minibatches import Minibatches
from ._networks import Decoder
from ._options import Settings
from ._start import isolated

_BETAS = (0.9, 0.99)  # a shorter memory than Adam's own, for runs of a few hundred steps
_PATIENCE = 20  # failed steps in a row, after which no other draw or minibatch will do better
_VALIDATIONS = 20  # in a run, by default
_JUDGED_AFTER = 10  # steps, below which a run is too short to say whether it was still improving
_JUDGED_BATCHES, _JUDGED_DRAWS = 4, 2  # from which that is said
_IMPROVING = 0.1  # the late gain, as _LateGain measures it, above which it was
_SEASONAL_PACE = 0.25  # of the learning rate, for modes that start from the data
_BEND_PACE = 0.025  # the same for the perceptrons beside them


class _DeepModule(VariationalModule):
    """AdamW on a cosine schedule. Noise and batches come from one stream, which ``fit`` seeds."""

    logs_steps = False

    def __init__(self, model: DeepCore, cells: Tensor, settings: Settings) -> None:
        super().__init__(model, learning_rate=settings.lr, kl_warmup=settings.kl_warmup)
        self.cells, self.weight_decay, self._plated = cells, settings.weight_decay, True

    def prepare(self, stage: str) -> None:
        """The model has seen its data."""

    def initialize(self, batch: Any) -> None:
        """It has all its parameters too."""

    @contextlib.contextmanager
    def _in_step(self, step: int, rank: int) -> Iterator[None]:
        if self.trainer.validating:  # with the same noise each time, apart from that stream
            with super()._in_step(step, rank):
                yield
            return
        # Pyro's validation reads values, so it runs once. _History tells of a loss that is NaN.
        with pyro.validation_enabled(step == 0), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Encountered (NaN|.?inf)")
            yield

    def validation_step(self, *args: Any, **kwargs: Any) -> None:
        with contextlib.suppress(DomainError, torch.linalg.LinAlgError):
            return super().validation_step(*args, **kwargs)
        self.log("val_loss", math.nan, batch_size=1)

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        super().backward(loss / self.cells, *args, **kwargs)

    def configure_optimizers(self) -> Any:
        alike: dict[tuple[float, float], list[Tensor]] = {}
        for x, kind in _paces_and_decays(self.model, self.weight_decay).items():
            alike.setdefault(kind, []).append(x)
        groups = [
            {"params": params, "lr": pace * self.learning_rate, "weight_decay": decay}
            for (pace, decay), params in alike.items()
        ]
        optimizer = torch.optim.AdamW(groups, self.learning_rate, _BETAS, fused=True)
        share = functools.partial(_cosine, steps=self.trainer.max_steps)
        cosine = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}


def _paces_and_decays(model: DeepCore, decay: float) -> dict[Tensor, tuple[float, float]]:
    """Each parameter's share of the learning rate, and its weight decay.

    The decoder's weights decay; those of the default one's linear map do not. Modes that start from
    the data are near their best already, and each step sees few windows, so they move slowly. The
    perceptrons beside them move more slowly still, since what they learn of one row ahead spoils
    forecasts once the level has moved.
    """
    paces = dict.fromkeys(model.parameters(), 1.0)
    if model.modes is not None and model._starts_from_data:
        bends = (x for x in (model.decoder.bend, model.encoder.bend) if isinstance(x, nn.Module))
        paces = dict.fromkeys(paces, _SEASONAL_PACE)
        paces |= {x: _BEND_PACE for bend in bends for x in bend.parameters()}
    decoder = model.decoder.bend if isinstance(model.decoder, Decoder) else model.decoder
    decayed = {x for x in decoder.parameters() if x.dim() > 1} if decoder is not None else set()
    return {x: (pace, decay * (x in decayed)) for x, pace in paces.items()}


class _History(lightning.Callback):
    """Keeps each step's ELBO on its device, NaN for a skipped one, and ends a run that is lost."""

    def __init__(self) -> None:
        self.elbos: list[Tensor] = []

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, *_: Any) -> None:
        self.elbos.append((-outputs["loss"].detach()).masked_fill(pl_module.failed, math.nan))
        if pl_module.skipped_in_a_row >= min(_PATIENCE, trainer.max_steps):
            cause = pl_module.last_error or "The ELBO or its gradient is not finite."
            first = pl_module.steps + 1 - pl_module.skipped_in_a_row
            raise DomainError(f"Training broke down at step {first}; try a lower lr. {cause}")


class _KeepBest(lightning.Callback):
    """Keeps the weights with the best held-out ELBO, and stops when they are no longer beaten."""

    def __init__(self, model: DeepCore, patience: int | None) -> None:
        self.model, self.patience = model, patience or math.inf
        self.elbos: dict[int, float] = {}
        self.best, self.waited = -math.inf, 0
        self.weights: dict[str, Any] | None = None

    def on_train_batch_end(self, trainer: lightning.Trainer, pl_module: Any, *_: Any) -> None:
        if pl_module.steps == trainer.max_steps:  # the last weights count, whatever the interval
            trainer.val_check_batch = 1

    def on_validation_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        self.elbos[pl_module.steps] = found = -float(trainer.callback_metrics["val_loss"])
        if found > self.best:
            self.best, self.waited, self.weights = found, 0, copy.deepcopy(self.model.state_dict())
        elif pl_module.steps > pl_module.kl_warmup:
            self.waited += 1
        trainer.should_stop |= self.waited >= self.patience

    def on_train_end(self, *_: Any) -> None:
        self.restore()

    def restore(self) -> None:
        if self.weights is not None:
            self.model.load_state_dict(self.weights)


class _LateGain(lightning.Callback):
    """Measures how fast the ELBO of some fixed batches rose over the last quarter of a run.

    The schedule brings any run to rest, so the gain is set against the learning rate that was left.
    """

    def __init__(self, model: DeepCore, batches: list[Batch], steps: int) -> None:
        self.model, self.batches, self.steps = model, batches, steps
        self.start, self.before = 3 * steps // 4, math.nan

    def on_train_batch_end(self, trainer: lightning.Trainer, pl_module: Any, *_: Any) -> None:
        if pl_module.steps == self.start and self.steps >= _JUDGED_AFTER:
            self.before = self._elbo_per_cell()

    def rate(self, lr: float) -> float:
        """The gain, in nats a cell, that one step at the learning rate of one would make."""
        if math.isnan(self.before):
            return 0.0
        travel = lr * sum(_cosine(step, self.steps) for step in range(self.start, self.steps))
        return (self._elbo_per_cell() - self.before) / travel

    def _elbo_per_cell(self) -> float:
        """With the same noise each time, which then cancels in a difference."""
        cells = sum(int((x.y == x.y).sum()) for x in self.batches)
        with contextlib.suppress(DomainError), isolated(self.model, 0, training=False):
            return sum(elbo(self.model, x, _JUDGED_DRAWS) for x in self.batches) / max(cells, 1)
        return math.nan


def _cosine(step: int, steps: int) -> float:
    """The share of the first learning rate that a step takes."""
    return (1 + math.cos(math.pi * step / steps)) / 2


def fit_deep(
    model: DeepCore, data: Batch, held_out: Batch | None, settings: Settings
) -> tuple[Tensor, pd.Series | None]:
    """Train as ``DeepStateSpace.fit`` describes. Returns the steps' and the held-out ELBOs."""
    module, steps = _DeepModule(model, (data.y == data.y).sum(), settings), int(settings.steps)
    history, keeper = _History(), _KeepBest(model, settings.patience)
    every = min(settings.validate_every or math.ceil(steps / _VALIDATIONS), steps)
    sizes = settings.batch_size, settings.window, model.periods
    with isolated(model, 0, training=False):
        judged = [Batch(*x["args"]) for x in Minibatches(data, _JUDGED_BATCHES, *sizes)]
    late = _LateGain(model, judged if held_out is None else [held_out], steps)
    with isolated(model, settings.seed, training=True):
        try:
            interrupted = train(
                module,
                data.y.device,
                max_steps=steps,
                callbacks=[history, keeper, late],
                batches=Minibatches(data, steps, *sizes),
                validation=None if held_out is None else Batches([{"args": tuple(held_out)}]),
                validate_every=int(every),
                max_gradient_norm=settings.max_gradient_norm,
                progress=settings.progress,
            )
        finally:
            keeper.restore()
            model.zero_grad()
    if interrupted:
        raise KeyboardInterrupt
    if module.skipped:
        warnings.warn(
            f"{module.skipped} of {module.steps} steps were not finite, and were skipped. "
            "Try a lower lr.",
            ConvergenceWarning,
            stacklevel=3,
        )
    if keeper.elbos and keeper.weights is None:
        warnings.warn(
            "The validation ELBO was never finite, so the model has its last weights, from step "
            f"{module.steps}. Check that validation is in the same units as the data.",
            ConvergenceWarning,
            stacklevel=3,
        )
    if module.steps == steps and late.rate(settings.lr) > _IMPROVING:
        warnings.warn(
            f"Training stopped after {steps} steps, while the ELBO was still rising, so forecasts "
            "and their intervals may be off. Call fit again to train further, or raise steps.",
            ConvergenceWarning,
            stacklevel=3,
        )
    found = pd.Series(keeper.elbos, name="elbo").rename_axis("step") if keeper.elbos else None
    return torch.stack(history.elbos).cpu().double(), found
