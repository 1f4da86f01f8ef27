"""The one training loop: a Lightning ``Trainer``, run quietly and leaving nothing behind."""

import contextlib
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from tqdm.auto import tqdm

from ._checkpoints import AtomicCheckpoints
from ._module import VariationalModule
from ._skipping import READ_EVERY

_EPOCH = 100  # steps between checkpoints


class _NoData:
    """The batches of a model that holds its own data."""

    def __len__(self) -> int:
        return _EPOCH

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter([{}] * _EPOCH)


class _Progress(lightning.Callback):
    """One bar for the whole run, which may end sooner than it says."""

    def __init__(self, bar: tqdm) -> None:
        self.bar = bar

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, *_: Any) -> None:
        if pl_module.steps % READ_EVERY == 0:
            text = f"ELBO {-float(outputs['loss']):.1f}"
            if (held_out := trainer.callback_metrics.get("val_loss")) is not None:
                text += f", validation {-float(held_out):.1f}"
            self.bar.set_postfix_str(text, refresh=False)
        self.bar.update(pl_module.steps - self.bar.n)


class _StopOnInterrupt(lightning.Callback):
    """Ctrl-C ends training after the step under way. Lightning itself would end the process."""

    asked = False

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        trainer.should_stop |= self.asked

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        previous = signal.getsignal(signal.SIGINT)
        if previous is None or threading.current_thread() is not threading.main_thread():
            yield
            return
        if previous is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)

    def _handle(self, *_: Any) -> None:
        if self.asked:
            raise KeyboardInterrupt
        self.asked = True


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Without Lightning's advice, which is about choices that the caller did not make."""
    with contextlib.ExitStack() as stack:
        for name in ("lightning.pytorch", "lightning.fabric"):
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module=r"lightning\.")
        yield


def train(
    module: VariationalModule,
    device: torch.device,
    *,
    max_steps: int,
    callbacks: list[lightning.Callback],
    batches: Iterable[Any] | None = None,
    validation: Iterable[Any] | None = None,
    validate_every: int | None = None,
    max_gradient_norm: float | None = None,
    logger: Any = False,
    progress: bool | None = False,
    resume: Path | None = None,
) -> bool:
    """Train ``module`` on ``device``, and return whether Ctrl-C cut it short.

    ``batches`` is gone through again and again; without it the model must hold its own data, and
    the length of the run is not known. ``validation`` is gone through every so many steps. If
    ``progress`` is None, a bar is shown only on a terminal or in a notebook.
    """
    stopper, total = _StopOnInterrupt(), None if batches is None else max_steps
    hidden = None if progress is None else not progress
    bar = tqdm(desc="SVI", total=total, unit=" steps", disable=hidden, file=sys.stderr)
    with _quiet(), bar, stopper.listening():
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=1 if device.type == "cpu" else [device.index or 0],
            # Inside a cluster's job, this fit is still one process on its own.
            plugins=[LightningEnvironment(), AtomicCheckpoints()],
            max_steps=max_steps,
            max_epochs=-1,
            callbacks=[*callbacks, stopper, *([_Progress(bar)] if not bar.disable else [])],
            val_check_interval=validate_every,
            num_sanity_val_steps=0,
            gradient_clip_val=max_gradient_norm,
            logger=logger,
            enable_checkpointing=any(
                isinstance(x, lightning.pytorch.callbacks.Checkpoint) for x in callbacks
            ),
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        batches = _NoData() if batches is None else batches
        try:
            trainer.fit(module, batches, validation, ckpt_path=resume, weights_only=True)
        except SystemExit as stop:
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise stop.__context__ from None
            raise
        finally:
            module.to(device)  # Lightning leaves it on the CPU
    return stopper.asked
