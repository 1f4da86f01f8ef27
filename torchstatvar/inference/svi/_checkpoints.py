"""This package's part of a Lightning checkpoint, and the one checkpoint that ``fit`` keeps."""

import contextlib
import io
import math
import os
import pickle
import zipfile
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import lightning
import numpy as np
import pyro
import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.plugins.io import TorchCheckpointIO
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch.distributions import biject_to

from ..._errors import DomainError
from ..._files import check_writable, write_atomically
from ...formats import checkpoints
from ...parts import Model, isolated
from ._elbo import Program

RECORD = "torchstatvar"
_SPREADS = (0.2, 1.0)  # one point near the centre, which any map can take, and one further out
_TOLERANCE = 1e-8  # well above what another processor's rounding does to a float64 sum


def checkpoint_record(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """This package's part of a checkpoint, if this release can read it."""
    if not isinstance(checkpoint, Mapping) or RECORD not in checkpoint:
        raise ValueError("The checkpoint was not written by torchstatvar.")
    if (version := checkpoint[RECORD]["format"]) > checkpoints.VERSION:
        raise ValueError(
            f"The checkpoint has format version {version}, which is newer than this release reads "
            f"({checkpoints.VERSION}). Upgrade torchstatvar."
        )
    return checkpoint[RECORD]


def check_intact(source: Any) -> None:
    """Refuse a checkpoint, given by its path or as an open file, in which a byte has changed.

    A checkpoint is a zip archive. torch writes a checksum of each member, but does not read it.
    """
    is_open = hasattr(source, "read")
    with (
        contextlib.nullcontext(source)
        if is_open
        else get_filesystem(source).open(str(source)) as file
    ):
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


class _FixedPoint(Messenger):
    """Gives each latent site a value that depends on its name alone, and keeps the densities."""

    def __init__(self, spread: float, device: torch.device) -> None:
        super().__init__()
        self.spread, self.device = spread, device
        self.found: Any = Counter()

    def _pyro_sample(self, msg: Any) -> None:
        law, name = msg["fn"], "the likelihood" if msg["is_observed"] else msg["name"]
        if not msg["is_observed"]:
            if site_is_subsample(msg) or law.support.is_discrete:
                return
            transform = biject_to(law.support)
            shape = transform.inverse_shape(law.batch_shape + law.event_shape)
            stream = np.random.RandomState(zlib.crc32(name.encode()))  # NumPy never changes it
            noise = torch.tensor(stream.standard_normal(shape)) / math.sqrt(max([1, *shape[-1:]]))
            msg["value"] = transform(self.spread * noise.to(self.device))
        self.found[name] += (law.log_prob(msg["value"]) * msg["scale"]).sum().item()


def probe(program: Program, device: torch.device, spreads: Sequence[float] = _SPREADS) -> Any:
    """The log density of each site of ``program`` at fixed points, as plain values.

    They tell whether two programs are the same. A ``repr`` would miss a prior's closures, constants
    and code, and would change when the prior gains a field that has no effect.
    """
    densities = []
    for point in (_FixedPoint(spread, device) for spread in spreads):
        # The point may be beyond the model's domain, and a deep model's prior may take only
        # float32 or a GPU. That must not stop a save, and the sites before it still count.
        with (
            isolated(0, device),
            torch.no_grad(),
            pyro.validation_enabled(False),
            contextlib.suppress(DomainError, RuntimeError),
            pyro.poutine.block(),
            point,
        ):
            program()
        densities.append(dict(point.found))
    return {"spreads": list(spreads), "densities": densities}


def differences(saved: Mapping[str, Any], program: Program, device: torch.device) -> list[str]:
    """The sites at which ``program`` is not the one whose :func:`probe` was ``saved``."""
    present = probe(program, device, saved["spreads"])
    names = {
        name
        for then, now in zip(saved["densities"], present["densities"], strict=True)
        for name in then | now
        if not np.isclose(then.get(name, 0), now.get(name, 0), _TOLERANCE, _TOLERANCE, True)
    }
    return sorted(names)


class Resumable(lightning.Callback):
    """Keeps one checkpoint at ``path``, and refuses to replace that of another fit.

    Args:
        path: the file, which may exist.
        model: what is fitted.
        options: the plain values that define the run, beside the model.
        defaults: those of the options. An option that a checkpoint lacks was at its default.

    Attributes:
        model: the one to run with. A run keeps the model of the format that it began in.
        options: those to run with. One that was and is left at its default keeps the value that
            the run began with, even if the default has changed since.
    """

    def __init__(
        self, path: Any, model: Model, options: dict[str, Any], defaults: dict[str, Any]
    ) -> None:
        self.path, began_in = check_writable(path, overwrite=True), checkpoints.VERSION
        if self.path.exists():
            given = {k: v for k, v in options.items() if (k, v) not in defaults.items()}
            record = checkpoints.record_of_fit(read_record(self.path), model, given)
            model = checkpoints.as_begun(model, began_in := record["began_in"])
            changes = ["its fingerprint, or in being written by a Trainer"]
            if run := record.get("run"):
                defaults = defaults | run["defaults"]
                saved, meant = defaults | run["options"], defaults | given
                changes = [k for k, v in options.items() if saved[k] not in (v, meant[k])]
                changes += differences(run["model"], model, model.device)
                options = saved
            if changes:
                raise ValueError(
                    f"{self.path} is the checkpoint of a fit with other data or settings, or "
                    f"another prior (it differs in {', '.join(changes)}). Choose another name, or "
                    "delete it."
                )
        self.model, self.options = model, {k: np.asarray(v).item() for k, v in options.items()}
        run = {"options": self.options, "defaults": defaults, "model": probe(model, model.device)}
        self._record = {"run": run, "began_in": began_in}

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        # Lightning calls the module's hook, which adds to this record, after those of callbacks.
        checkpoint[RECORD] = dict(self._record)

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)  # with the optimiser's state
