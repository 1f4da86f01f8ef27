"""This package's part of a Lightning checkpoint, and the one checkpoint that ``fit`` keeps."""

import io
import os
import pickle
import zipfile
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import lightning
import numpy as np
import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.plugins.io import TorchCheckpointIO

from ..._files import check_writable, write_atomically
from ...parts import Model
from . import _format_1
from ._probe import differences, probe

CHECKPOINT_VERSION = 3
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


def format_begun_in(record: Mapping[str, Any]) -> int:
    """The format of a run's first checkpoint, from the ``record`` of its latest."""
    began_in_1 = record.get("format") == 1 or record.get("as_released", False)
    return record.get("began_in", 1 if began_in_1 else 2)


def as_begun(model: Model, version: int) -> Model:
    """``model``, as its arguments were understood in a run that began in this format."""
    return model if version == CHECKPOINT_VERSION else model.as_released(version)


def check_intact(source: Any) -> None:
    """Refuse a checkpoint, given by its path or as an open file, in which a byte has changed.

    A checkpoint is a zip archive. torch writes a checksum of each member, but does not read it.
    """
    is_open = hasattr(source, "read")
    with nullcontext(source) if is_open else get_filesystem(source).open(str(source)) as file:
        position = file.tell()
        try:
            archive = zipfile.ZipFile(file)
            for member in archive.infolist():
                if member.external_attr:  # of one marked as a folder, torch would read nothing
                    raise zipfile.BadZipFile(f"{member.filename} is not a plain file.")
                if member.CRC:  # which is zero if torch was told to write none
                    archive.read(member)
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(
                f"{source} is damaged, or is not a checkpoint. Use another copy, or start anew."
            ) from error
        file.seek(position)


def read_record(path: str | os.PathLike[str]) -> dict[str, Any]:
    """This package's part of the checkpoint at ``path``, if the file is intact."""
    check_intact(path)
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (RuntimeError, pickle.UnpicklingError) as error:
        raise ValueError(f"{path} is damaged, or is not a checkpoint.") from error
    return checkpoint_record(checkpoint)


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
    """Keeps one checkpoint at ``path``, and refuses to replace that of another fit.

    Args:
        path: the file, which may exist.
        model: what is fitted.
        options: the plain values that define the run, beside the model.
        defaults: those of the options. An option that a checkpoint lacks was at its default.

    Attributes:
        resumes: whether there is a run to go on with.
        model: the one to run with. A run keeps the model of the format that it began in.
        options: those to run with. One that was and is left at its default keeps the value that
            the run began with, even if the default has changed since.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        model: Model,
        options: Mapping[str, Any],
        defaults: Mapping[str, Any],
    ) -> None:
        self.path = check_writable(path, overwrite=True)
        self.options, self._defaults = dict(options), dict(defaults)
        self.resumes = self.path.exists()
        record = read_record(self.path) if self.resumes else {}
        self._began_in = format_begun_in(record) if self.resumes else CHECKPOINT_VERSION
        self.model = as_begun(model, self._began_in)
        if self.resumes and (changes := self._take_over(record, model)):
            raise ValueError(
                f"{self.path} is the checkpoint of a fit with other data or settings, or another "
                f"prior (it differs in {', '.join(changes)}). Choose another name, or delete it."
            )
        self._probe = probe(self.model, model.device)

    def _take_over(self, record: Mapping[str, Any], model: Model) -> list[str]:
        """Adopt the defaults of the run in ``record``, and return what differs from it."""
        given = {k: v for k, v in self.options.items() if (k, v) not in self._defaults.items()}
        if record["format"] == 1:
            self._defaults |= _format_1.DEFAULT_OPTIONS
            self.options = self._defaults | given
            found = _format_1.fingerprint(model, self.options)
            return [] if found and found == record.get("fingerprint") else ["its fingerprint"]
        if (run := record.get("run")) is None:
            return ["being written by a Trainer, not by fit"]
        self._defaults |= run["defaults"]
        saved, meant = self._defaults | run["options"], self._defaults | given
        changes = [k for k, v in self.options.items() if saved.get(k) not in (v, meant[k])]
        self.options = {name: saved.get(name) for name in self.options}
        return changes + differences(run["model"], self.model, model.device)

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        # Lightning calls the module's hook, which adds to this record, after those of callbacks.
        options = {name: np.asarray(value).item() for name, value in self.options.items()}
        run = {"options": options, "defaults": self._defaults, "model": self._probe}
        checkpoint.setdefault(RECORD, {}).update(run=run, began_in=self._began_in)

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)  # with the optimiser's state
