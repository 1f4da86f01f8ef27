"""What a module must know of batches and loaders, whoever made them."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sized
from typing import Any, Self

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler

from ._data_module import SeriesDataModule

_MAX_STREAMED = 1000  # batches that stand for a stream of unknown length, which may never end


class Forecasts(list):
    """The forecasts of one batch."""

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Lightning moves predictions to the CPU, and would otherwise take each one apart."""
        return self


def arguments_of(batch: Any) -> tuple[Any, ...]:
    """The positional arguments of the model."""
    if not isinstance(batch, Mapping):
        return tuple(batch) if isinstance(batch, tuple | list) else (batch,)
    if unknown := set(batch) - {"args", "kwargs", "weight"}:
        raise ValueError(f"A dict batch takes 'args', 'kwargs' and 'weight', not {unknown}.")
    return tuple(batch.get("args", ()))


def count_in(batch: Any) -> int:
    """The number of sequences in a batch."""
    return next((len(x) for x in arguments_of(batch) if isinstance(x, Tensor) and x.dim()), 1)


def members_ending_in(data: SeriesDataModule, batch: Any, batch_idx: int) -> tuple[Any, ...]:
    """The whole tables, with what else is known, whose last window is in this batch of a pass."""
    width = arguments_of(batch)[0].shape[1] - data.overlap
    ends = itertools.accumulate(math.ceil(len(table) / width) for table in data.tables)
    chosen = [at for at, end in enumerate(ends) if (end - 1) // data.batch_size == batch_idx]
    return data._members(chosen)


def loader_of(trainer: lightning.Trainer, stage: str) -> Any:
    """The stage's loader as the user gave it. Lightning shows it only once the loop has begun."""
    loops = {"fit": trainer.fit_loop, "validate": trainer.validate_loop, "test": trainer.test_loop}
    loader = loops[stage]._data_source.dataloader()  # type: ignore[attr-defined]
    return loader[0] if stage != "fit" and isinstance(loader, list | tuple) else loader


def _indices(loader: Any) -> Any:
    """The items that a ``DataLoader`` draws from on any rank; None for another kind of loader."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return None
    if loader.batch_sampler is None or not isinstance(loader.dataset, Sized):
        return None
    if isinstance(loader.sampler, SubsetRandomSampler):
        return loader.sampler.indices
    given = isinstance(loader.sampler, list | range)
    return loader.sampler if given else range(len(loader.dataset))


def size_of(loader: Any) -> int | None:
    """The number of sequences in a loader, if it tells."""
    return None if (indices := _indices(loader)) is None else len(indices)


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
    if (indices := _indices(loader)) is not None:
        size, order = loader.batch_size or 1, sorted(map(int, indices))
        loader = DataLoader(loader.dataset, size, sampler=order, collate_fn=loader.collate_fn)
    try:
        count = len(loader)
    except TypeError:
        count = _MAX_STREAMED
    batches = [arguments_of(batch) for batch in itertools.islice(loader, count)]
    return [_joined(parts) for parts in zip(*batches, strict=True)]


def _joined(parts: tuple[Any, ...]) -> Tensor | None:
    if parts[0] is None:
        return None
    if parts[0].dim() < 3:
        return torch.cat(parts)
    rows = max(x.shape[1] for x in parts)
    pad = torch.nn.functional.pad
    return torch.cat(
        [pad(x.double(), (0, 0, 0, rows - x.shape[1]), value=torch.nan) for x in parts]
    )
