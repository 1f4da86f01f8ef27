"""The one training loop: a Lightning ``Trainer``, run quietly and leaving nothing behind."""

import contextlib
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from tqdm.auto import tqdm

from ..batches import Batches
from ._checkpoints import AtomicCheckpoints, Resumable
from ._module import READ_EVERY, VariationalModule
from ._plateau import Plateau
from ._static import RunAhead


class _Console(lightning.Callback):
    """Moves one bar for the whole run, and lets Ctrl-C end it after the step under way."""

    interrupted = False

    def __init__(self, bar: tqdm) -> None:
        self.bar = bar

    def on_interrupt(self, *_: Any) -> None:
        if self.interrupted:
            raise KeyboardInterrupt
        self.interrupted = True

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, *_: Any) -> None:
        self._observe(trainer, pl_module, outputs["loss"].detach())

    def _observe(self, trainer: Any, pl_module: Any, loss: Any) -> None:
        trainer.should_stop |= self.interrupted
        if not self.bar.disable and pl_module.steps % READ_EVERY == 0:
            text = f"ELBO {-float(loss):.1f}"
            if (held_out := trainer.callback_metrics.get("val_loss")) is not None:
                text += f", validation {-float(held_out):.1f}"
            self.bar.set_postfix_str(text, refresh=False)
        self.bar.update(pl_module.steps - self.bar.n)


@contextlib.contextmanager
def raising_interrupts() -> Iterator[None]:
    """Turn Lightning's answer to Ctrl-C, which is to end the process, back into the interrupt."""
    try:
        yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise


def train(
    module: VariationalModule,
    batches: Batches,
    callbacks: list[lightning.Callback],
    *,
    progress: bool | None,
    total: int | None = None,
    resume: Path | None = None,
    logger: Any = False,
    **options: Any,
) -> bool:
    """Train ``module`` on its device, and return whether Ctrl-C cut it short.

    If ``progress`` is None, a bar of ``total`` steps is shown only on a terminal or in a notebook.
    ``options`` are the Trainer's.
    """
    device, hidden = module.device, None if progress is None else not progress
    console = _Console(tqdm(None, "SVI", total, unit=" steps", disable=hidden, file=sys.stderr))
    module.logs_steps, callbacks = bool(logger), [*callbacks, console]
    if not (logger or batches.args) and {Plateau, Resumable, _Console} >= set(map(type, callbacks)):
        callbacks.append(RunAhead([x for x in callbacks if not isinstance(x, Resumable)]))
    with (
        console.bar,
        raising_interrupts(),
        warnings.catch_warnings(),
        contextlib.ExitStack() as undo,
    ):
        # Lightning's advice is about choices that the caller did not make.
        warnings.filterwarnings("ignore", module=r"lightning\.")
        for log in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            undo.callback(log.setLevel, log.level)
            log.setLevel(logging.ERROR)
        handler = signal.getsignal(signal.SIGINT)
        if handler is not None and threading.current_thread() is threading.main_thread():
            undo.callback(signal.signal, signal.SIGINT, handler)
            if handler is signal.default_int_handler:
                signal.signal(signal.SIGINT, console.on_interrupt)
        undo.callback(module.to, device)  # Lightning leaves it on the CPU
        lightning.Trainer(
            accelerator=device.type,
            devices=1 if device.type == "cpu" else [device.index or 0],
            # Inside a cluster's job, this fit is still one process on its own.
            plugins=[LightningEnvironment(), AtomicCheckpoints()],
            max_epochs=-1,
            callbacks=callbacks,
            logger=logger,
            enable_checkpointing=any(isinstance(x, Checkpoint) for x in callbacks),
            enable_progress_bar=False,
            enable_model_summary=False,
            **options,
        ).fit(module, batches, ckpt_path=resume, weights_only=True)
    return console.interrupted
