"""The settings of a user's ``Trainer`` that would go wrong in silence, and what is done of each."""

import warnings
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.plugins import HalfPrecision, MixedPrecision


class PrepareFirst(lightning.Callback):
    """Has the module create its parameters before other callbacks are set up.

    Lightning sets the module up last, by when weight averaging has copied it without them.
    """

    def setup(self, trainer: lightning.Trainer, pl_module: Any, stage: str) -> None:
        if hasattr(pl_module, "prepare"):  # the Trainer may go on to another kind of module
            pl_module.prepare(stage)


def check_float64(trainer: lightning.Trainer) -> None:
    """Refuse Apple's GPU, which Lightning picks by default where there is one."""
    if trainer.strategy.root_device.type == "mps":
        raise ValueError(
            "The Trainer is on Apple's MPS, which has no float64, and the dynamics need that. "
            "Pass accelerator='cpu' (--trainer.accelerator=cpu)."
        )


def keep_full_precision(trainer: lightning.Trainer) -> None:
    """Turn "bf16-true" and "16-true" into their mixed kinds, before they round anything."""
    if not isinstance(plugin := trainer.precision_plugin, HalfPrecision):
        return
    device = trainer.strategy.root_device.type
    if plugin.precision == "16-true" and device != "cpu":
        mixed = MixedPrecision("16-mixed", device, torch.amp.GradScaler(device))
    else:
        mixed = MixedPrecision("bf16-mixed", device)
    warnings.warn(
        f"precision={plugin.precision!r} would round the data and the dynamics to about three "
        f"digits, so {mixed.precision!r} is used instead. Ask for that to silence this warning.",
        stacklevel=1,
    )
    trainer.strategy.precision_plugin = mixed


def check_averaging(trainer: lightning.Trainer) -> None:
    """Refuse to average a guide's parameters without the buffers that they are offsets from."""
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        partial = isinstance(callback, WeightAveraging) and not callback._use_buffers
        if partial or isinstance(callback, StochasticWeightAveraging):
            raise ValueError(
                f"{type(callback).__name__} would average the guide's parameters but not its "
                "buffers, which move with them. Use WeightAveraging(use_buffers=True)."
            )
