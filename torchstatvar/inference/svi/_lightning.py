"""What the training module must learn from a user's ``Trainer`` and loaders, or mend in them."""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sized
from typing import Any, Self

import lightning
import torch
from lightning.pytorch.plugins import HalfPrecision, MixedPrecision
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler

from ..batches import padded

_MAX_STREAMED = 1000  # batches that stand for a stream of unknown length, which may never end


class PrepareFirst(lightning.Callback):
    """Has the module create its parameters before other callbacks are set up.

    Lightning sets the module up last, by when weight averaging has copied it without them.
    """

    def setup(self, trainer: lightning.Trainer, pl_module: Any, stage: str) -> None:
        if hasattr(pl_module, "prepare"):  # the Trainer may go on to another kind of module
            pl_module.prepare(stage)


class Forecasts(list):
    """The forecasts of one batch."""

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Lightning moves predictions to the CPU, and would otherwise take each one apart."""
        return self


def require_float64(trainer: lightning.Trainer) -> None:
    """Refuse Apple's GPU, and turn true half precision into mixed before it rounds anything."""
    device, plugin = trainer.strategy.root_device.type, trainer.precision_plugin
    if device == "mps":
        raise ValueError(
            "The Trainer is on Apple's MPS, which has no float64, and the dynamics need that. "
            "Pass accelerator='cpu' (--trainer.accelerator=cpu)."
        )
    if isinstance(plugin, HalfPrecision):
        mixed: Any = (
            "16-mixed" if plugin.precision == "16-true" and device != "cpu" else "bf16-mixed"
        )
        trainer.strategy.precision_plugin = MixedPrecision(mixed, device)
        warnings.warn(
            f"precision={plugin.precision!r} would round the data and the dynamics to about three "
            f"digits, so {mixed!r} is used instead. Ask for that to silence this warning.",
            stacklevel=1,
        )


def arguments_of(batch: Any) -> tuple[Any, ...]:
    """The positional arguments of the model."""
    if not isinstance(batch, Mapping):
        return tuple(batch) if isinstance(batch, tuple | list) else (batch,)
    if unknown := set(batch) - {"args", "kwargs", "weight"}:
        raise ValueError(f"A dict batch takes 'args', 'kwargs' and 'weight', not {unknown}.")
    return tuple(batch.get("args", ()))


def loader_of(trainer: lightning.Trainer, stage: str) -> Any:
    """The stage's loader as the user gave it. Lightning shows it only once the loop has begun."""
    loader = getattr(trainer, stage + "_loop")._data_source.dataloader()
    return loader[0] if stage != "fit" and isinstance(loader, list | tuple) else loader


def indices_of(loader: Any) -> Any:
    """The items that a ``DataLoader`` draws from on any rank; None for another kind of loader."""
    if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
        return None
    if isinstance(loader.dataset, IterableDataset) or not isinstance(loader.dataset, Sized):
        return None
    if isinstance(sampler := loader.sampler, SubsetRandomSampler):
        return sampler.indices
    return sampler if isinstance(sampler, list | range) else range(len(loader.dataset))


def all_arguments(loader: Any) -> list[Any]:
    """The arguments of all batches as those of one, with shorter sequences padded by NaN.

    A ``DataLoader`` is read whole and in order, whatever it would shuffle, drop or leave to
    other ranks.
    """
    if isinstance(loader, Iterator):
        raise ValueError(
            "The model must see all the data before it trains, and this loader can be read only "
            "once. Call model.initialize(data) first."
        )
    if (indices := indices_of(loader)) is not None:
        order = sorted(map(int, indices))
        loader = DataLoader(
            loader.dataset, loader.batch_size or 1, False, order, collate_fn=loader.collate_fn
        )
    try:
        count = len(loader)
    except TypeError:
        count = _MAX_STREAMED
    batches = map(arguments_of, itertools.islice(loader, count))
    return [_joined(parts) for parts in zip(*batches, strict=True)]


def _joined(parts: tuple[Any, ...]) -> torch.Tensor | None:
    if parts[0] is None:
        return None
    return torch.cat(parts) if parts[0].dim() < 3 else padded(x.double() for x in parts)
