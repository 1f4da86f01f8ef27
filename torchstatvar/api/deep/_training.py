"""``DeepStateSpace.fit``: its settings for the loop that trains every model."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import lightning
import pyro
import torch
from torch import Tensor

from ..._errors import ConvergenceWarning, DomainError
from ...inference.svi import VariationalModule, train
from ...models.deep import Batch, Decoder, DeepCore, isolated

_BETAS = (0.9, 0.99)  # a shorter memory than Adam's own, for runs of a few hundred steps
_MAX_GRADIENT_NORM = 10.0  # of the loss per cell, which only an outlier or a bad draw reaches
_PATIENCE = 20  # failed steps in a row, after which no other draw or minibatch will do better
_WINDOWS = 16  # in a step by default: enough to steady the gradient, at little more cost than one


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
    size = size or _WINDOWS
    chosen = torch.randint(count, (size, 1), device=device)
    times = torch.randint(1 - window, steps, (size, 1), device=device)
    times = times + torch.arange(window, device=device)
    inside = times.clamp(0, steps - 1)
    y, covariates = (
        x[chosen, inside].masked_fill((inside != times)[..., None], torch.nan) for x in data[:2]
    )
    scale = count * (steps + window - 1) / (size * window)
    return Batch(y, covariates, data.context[chosen[:, 0]]), scale


class _Minibatches:
    """A batch for each step, drawn when the step begins."""

    def __init__(self, data: Batch, steps: int, size: int | None, window: int | None) -> None:
        self.data, self.steps, self.size, self.window = data, steps, size, window

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for _ in range(self.steps):
            batch, weight = minibatch(self.data, self.size, self.window)
            yield {"args": tuple(batch), "weight": weight}


class _DeepModule(VariationalModule):
    """AdamW on a cosine schedule. Noise and batches come from one stream, which ``fit`` seeds."""

    logs_steps = False

    def __init__(self, model: DeepCore, cells: Tensor, lr: float, weight_decay: float) -> None:
        super().__init__(model, learning_rate=lr)
        self.cells, self.weight_decay = cells, weight_decay

    def prepare(self, stage: str) -> None:
        """The model has seen its data, and has all its parameters."""

    def loss(self, batch: Any, *, step: int = 0, rank: int = 0) -> Tensor:
        programs = self.model.model, self.model.guide
        # Pyro's validation reads values, so it runs once. _History tells of a loss that is NaN.
        with pyro.validation_enabled(step == 0), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Encountered (NaN|.?inf)")
            return self.elbo.differentiable_loss(*programs, *batch["args"], scale=batch["weight"])  # type: ignore[attr-defined]

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        super().backward(loss / self.cells, *args, **kwargs)

    def configure_optimizers(self) -> Any:
        """The decoder's weights decay; those of the default one's linear map do not."""
        decoder = self.model.decoder
        decoder = decoder.bend if isinstance(decoder, Decoder) else decoder
        decayed = [] if decoder is None else [x for x in decoder.parameters() if x.dim() > 1]
        others = [x for x in self.parameters() if not any(x is weight for weight in decayed)]
        groups: list[dict] = [
            {"params": others, "weight_decay": 0.0},
            {"params": decayed, "weight_decay": self.weight_decay},
        ]
        optimizer = torch.optim.AdamW(groups, self.learning_rate, _BETAS, fused=True)
        steps = self.trainer.max_steps
        cosine = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}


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


def fit_deep(
    model: DeepCore,
    data: Batch,
    *,
    steps: int,
    batch_size: int | None,
    window: int | None,
    lr: float,
    weight_decay: float,
    seed: int | None,
) -> Tensor:
    """Train as ``DeepStateSpace.fit`` describes, and return the ``(steps,)`` ELBOs."""
    module, history = _DeepModule(model, (data.y == data.y).sum(), lr, weight_decay), _History()
    with isolated(model, seed, training=True):
        try:
            interrupted = train(
                module,
                data.y.device,
                max_steps=int(steps),
                callbacks=[history],
                batches=_Minibatches(data, steps, batch_size, window),
                max_gradient_norm=_MAX_GRADIENT_NORM,
            )
        finally:
            model.zero_grad()
    if interrupted:
        raise KeyboardInterrupt
    if module.skipped:
        warnings.warn(
            f"{module.skipped} of {steps} steps were not finite, and were skipped. Try a lower lr.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return torch.stack(history.elbos).cpu().double()
