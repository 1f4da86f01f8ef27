"""What the deep model asks of the training module, under any ``Trainer`` and under its own fit."""

import contextlib
import copy
import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import lightning
import pandas as pd
import pyro
import torch
from torch import Tensor

from .._device import needs_no_sync
from .._errors import ConvergenceWarning, DomainError
from ..inference.batches import Batches
from ..inference.svi import (
    Call,
    Objective,
    PathwiseELBO,
    VariationalModule,
    Weigh,
    differences,
    probe,
    train,
)
from ._answers import elbo_of
from ._networks import Decoder
from ._running import Batch, Deep, isolated

_CPU = torch.device("cpu")
_LONGEST_WARMUP = 1000  # steps in a warm-up that nobody chose, which takes at most a third of all
_COLLAPSED_AFTER = 50  # steps, before which a model that ignores its path may only be slow to start
_LEAST_GAIN = 0.01  # nats a row, below which the hidden path explains nothing
_BETAS = (0.9, 0.99)  # a shorter memory than Adam's own, for runs of a few hundred steps
_EPS = 1e-8  # Adam's, for the loss of one cell
_PATIENCE = 20  # failed steps in a row, after which no other draw or minibatch will do better
_JUDGED_AFTER = 10  # steps, below which a run is too short to say whether it was still improving
_JUDGED_BATCHES, _JUDGED_DRAWS = 4, 2  # from which that is said
_IMPROVING = 0.1  # nats a cell, for each unit of the last quarter's rates, above which it was
_SEASONAL_PACE = 0.25  # of the learning rate, for modes that start from the data
_SCALES_PACE = 4.0  # the same with own states, for time scales and sds, which start at a guess
_BEND_PACE = 0.025  # the same for the perceptrons beside modes


class DeepStart(Objective):
    """For a deep model under any programs: it starts from the data, and knows its prior."""

    needs_float64 = True

    @property
    def awaits_data(self) -> bool:  # type: ignore[override]
        return not self.model.initialized

    def start(self, *data: Any) -> None:
        self.model.initialize(*data)

    def _sample_prior(self) -> None:
        if getattr(self.model.latent, "prior", None) is not None:
            self.model.latent.sample_shared(torch.eye(self.model.dim))

    def state(self) -> dict[str, Any]:
        return {"prior_probe": probe(self._sample_prior, _CPU)}

    def restore(self, state: dict[str, Any]) -> None:
        if (saved := state["prior_probe"]) and (
            sites := differences(saved, self._sample_prior, _CPU)
        ):
            raise ValueError(
                f"The checkpoint was trained with another prior (it differs in "
                f"{', '.join(sites)}). Build the model with that one."
            )


class DeepObjective(DeepStart):
    """For a deep model's own program and guide, whose arguments and sites are known."""

    def loss(self, call: Call, elbo: Any) -> Tensor:
        """The CPU groups the sequences; a device keeps its shapes and batches particles."""
        if not needs_no_sync(self.module.device):
            if isinstance(elbo, PathwiseELBO):
                elbo = PathwiseELBO(elbo.num_particles, 1, vectorize_particles=True)
            return super().loss(call, elbo)
        groups = [call.args] if call.kwargs else self.model._shaped(*call.args).groups()
        # Each group stands for its part of the batch, and has an equal share of the prior.
        with Weigh(len(groups)):
            losses = [Objective.loss(self, call._replace(args=x), elbo) for x in groups]
        return torch.stack(losses).mean()

    def begin(self, trainer: lightning.Trainer) -> int:
        """Networks that start at random learn to ignore the path, unless its KL term starts low."""
        is_random, self.model._untrained = self.model._untrained, False
        if not is_random or self.model._starts_from_data:
            return 0
        steps = trainer.estimated_stepping_batches  # which are -1 or infinite if nobody knows
        return int(min(steps / 3, _LONGEST_WARMUP)) if steps > 0 else _LONGEST_WARMUP

    def finish(self, calls: Sequence[Call]) -> None:
        """Warn unless paths from the guide explain the rows better than paths from the prior do."""
        model, module, gain, rows = self.model, self.module, 0.0, 0
        if module.steps < _COLLAPSED_AFTER:
            return
        # Of a DomainError the skipped steps have told.
        with isolated(model, None), contextlib.suppress(DomainError):
            for group in (
                x for call in calls for x in model._checked(*call.args, **call.kwargs).groups()
            ):
                seen, rows = model._encode(group), rows + int((group.y == group.y).any(-1).sum())
                for sign, z in ((1, seen.z), (-1, seen.z * math.nan)):
                    law, y = model._observed(model._program(group, seen._replace(z=z)), group)
                    gain += sign * float(law.log_prob(y).sum())
            if gain < _LEAST_GAIN * rows:
                longer = f"more than {module.kl_warmup}" if module.kl_warmup else "a third of the"
                _warn(
                    f"The latent path has collapsed: it explains {max(gain / rows, 0):.2g} nats a "
                    "row, so forecasts ignore the past. Unless the rows are independent noise, "
                    f"train a new model with a kl_warmup of {longer} steps, a lower learning rate, "
                    "or a weaker decoder.",
                    stacklevel=1,
                )


class Run(lightning.Callback):
    """One call of ``DeepStateSpace.fit``, which documents the arguments.

    It keeps each step's ELBO and the best weights, and ends a run that is lost or gains no more.
    """

    held_out: Batch | None = None
    best, weights, waited, before = -math.inf, None, 0, math.nan

    def __init__(
        self, model: Deep, steps: int, lr: float, kl_warmup: int | None, seed: int
    ) -> None:
        self.model, self.steps, self.lr = model, steps, lr
        self.module = VariationalModule(model, kl_warmup=kl_warmup, seed=seed).to(
            model._like.device
        )
        if (kl_warmup or 0) > steps:
            raise ValueError(
                f"kl_warmup={kl_warmup} is longer than steps={steps}, so the ELBO itself would "
                "never be trained. Shorten it, or take more steps."
            )
        self.elbos: list[Tensor] = []
        self.validations: dict[int, float] = {}

    def validate(self, held_out: Batch, every: int, patience: int | None) -> None:
        """Choose the weights by these sequences, and stop by them."""
        self.held_out, self.every, self.patience = held_out, every, patience or math.inf

    def train(self, batches: Batches, decay: float, clip: float | None, progress: Any) -> Tensor:
        """Take the steps, warn of what went wrong, and return the ELBO of each."""
        model, module, steps = self.model, self.module, self.steps
        # The loss is of all the cells, so what is meant for the loss of one is scaled to match.
        cells = max(_cells(batches.args[0]), 1)
        optimizer = torch.optim.AdamW(
            self._groups(decay), betas=_BETAS, eps=_EPS * cells, fused=True
        )
        cosine = torch.optim.lr_scheduler.LambdaLR(optimizer, self._cosine)
        module.optimization = [optimizer], [{"scheduler": cosine, "interval": "step"}]
        some = batches.numbered(range(_JUDGED_BATCHES if batches.size < batches.count else 1))
        self.judged = [self.held_out] if self.held_out else [Batch(*x["args"]) for x in some]
        options: Any = {"max_steps": steps, "gradient_clip_val": clip and clip * cells}
        try:
            if train(module, batches, [self], progress=progress, total=steps, **options):
                raise KeyboardInterrupt
        finally:
            if self.weights:
                model.load_state_dict(self.weights)
            model.zero_grad()
        if module.skipped:
            _warn(
                f"{module.skipped} of {module.steps} steps were not finite, and were skipped. "
                "Try a lower lr."
            )
        if self.validations and not self.weights:
            _warn(
                "The validation ELBO was never finite, so the model has its last weights, from "
                f"step {module.steps}. Check that validation is in the same units as the data."
            )
        # The schedule brings any run to rest, so a late gain is set against the rate that was left.
        travel = self.lr * sum(map(self._cosine, range(3 * steps // 4, steps)))
        enough = _IMPROVING * travel * sum(_cells(x.y) for x in self.judged)
        if module.steps == steps >= _JUDGED_AFTER and self._elbo() - self.before > enough:
            _warn(
                f"Training stopped after {steps} steps, while the ELBO was still rising, so "
                "forecasts and their intervals may be off. Call fit again to train further, or "
                "raise steps."
            )
        found = pd.Series(self.validations, name="elbo").rename_axis("step")
        model.validation_elbo = found if self.validations else None
        return torch.stack(self.elbos).cpu().double()

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, *_: Any) -> None:
        step, steps = module.steps, self.steps
        self.elbos.append((-outputs["loss"].detach()).masked_fill(module.failed, math.nan))
        if module.skipped_in_a_row >= min(_PATIENCE, steps):
            cause = module.last_error or "The ELBO or its gradient is not finite."
            first = step + 1 - module.skipped_in_a_row
            raise DomainError(f"Training broke down at step {first}; try a lower lr. {cause}")
        if step == 3 * steps // 4 and steps >= _JUDGED_AFTER:
            self.before = self._elbo()
        if self.held_out and (step % self.every == 0 or step == steps):
            self.validations[step] = found = self._elbo(draws=1)
            trainer.callback_metrics["val_loss"] = -found
            if found > self.best:
                self.best, self.waited, self.weights = (
                    found,
                    0,
                    copy.deepcopy(self.model.state_dict()),
                )
            elif step > module.kl_warmup:
                self.waited += 1
            trainer.should_stop |= self.waited >= self.patience

    def _elbo(self, draws: int = _JUDGED_DRAWS) -> float:
        """Of the judged batches, with the same noise each time, which cancels in a difference."""
        with (
            isolated(self.model, 0),
            pyro.validation_enabled(False),
            contextlib.suppress(DomainError, torch.linalg.LinAlgError),
        ):
            return sum(elbo_of(self.model, x, draws) for x in self.judged)
        return math.nan

    def _cosine(self, step: int) -> float:
        """The share of the first learning rate that a step takes."""
        return (1 + math.cos(math.pi * step / self.steps)) / 2

    def _groups(self, decay: float) -> list[dict[str, Any]]:
        """AdamW's groups of parameters, by their learning rate and their weight decay.

        The decoder's weights decay; those of the default one's linear map do not. Modes that start
        from the data are near their best already, and each step sees few windows, so they move
        slowly. The perceptrons beside them move more slowly still, since what they learn of one row
        ahead spoils forecasts once the level has moved.
        """
        model, groups = self.model, defaultdict(list)
        is_slow = model.modes is not None and model._starts_from_data
        decays = "decoder.bend." if isinstance(model.decoder, Decoder) else "decoder."
        for name, x in model.named_parameters():
            pace = (_BEND_PACE if "coder.bend." in name else _SEASONAL_PACE) if is_slow else 1
            if model.own_states and "coder." not in name:
                pace *= _SCALES_PACE
            groups[pace * self.lr, decay * (name.startswith(decays) and x.dim() > 1)].append(x)
        return [{"params": x, "lr": lr, "weight_decay": own} for (lr, own), x in groups.items()]


def _cells(y: Tensor) -> int:
    return int((y == y).sum())


def _warn(message: str, stacklevel: int = 4) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
