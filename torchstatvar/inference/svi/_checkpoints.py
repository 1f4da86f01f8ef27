"""This package's part of a Lightning checkpoint, and the one checkpoint that ``fit`` keeps."""

import hashlib
import io
import os
import re
from collections.abc import Mapping
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from ..._files import check_writable, write_atomically
from ...models.var import RegressionModel

CHECKPOINT_VERSION = 1
RECORD = "torchstatvar"


def checkpoint_record(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """This package's part of a checkpoint, if this release can read it."""
    if not isinstance(checkpoint, Mapping) or RECORD not in checkpoint:
        raise ValueError("The checkpoint was not written by torchstatvar.")
    if (version := checkpoint[RECORD]["format"]) > CHECKPOINT_VERSION:
        raise ValueError(
            f"The checkpoint has format version {version}, which is newer than this release reads "
            f"({CHECKPOINT_VERSION}). Upgrade torchstatvar."
        )
    return checkpoint[RECORD]


def read_record(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The same, from a file."""
    with open(path, "rb") as file:
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(f"{path} is damaged, or is not a checkpoint.") from error
    return checkpoint_record(checkpoint)


def prior_name(prior: object) -> str:
    """A prior's ``repr``, without the addresses that differ from one process to the next."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(prior))


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning writes through the system's temporary folder, which may be on another disk."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        torch.save(checkpoint, content := io.BytesIO())
        write_atomically(path, content.getbuffer(), overwrite=True)


class Resumable(lightning.Callback):
    """Keeps one checkpoint at ``path``, and refuses to replace that of another fit."""

    def __init__(self, path: str | os.PathLike[str], model: RegressionModel, *options: Any) -> None:
        self.path = check_writable(path, overwrite=True)
        form = prior_name(model.prior), model.lags, model.ma_lags, model.y.shape, options
        digest = hashlib.sha256(repr(form).encode())
        for x in (model.y, model.x):
            digest.update(x.float().numpy(force=True).tobytes())  # another CPU rounds otherwise
        self.fingerprint = digest.hexdigest()
        self.resumes = self.path.exists()
        if self.resumes and read_record(self.path).get("fingerprint") != self.fingerprint:
            raise ValueError(
                f"{self.path} is the checkpoint of a fit with other data or settings. "
                "Choose another name, or delete it."
            )

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        # Lightning calls the module's hook, which adds to this record, after those of callbacks.
        checkpoint.setdefault(RECORD, {})["fingerprint"] = self.fingerprint

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)  # with the optimiser's state
