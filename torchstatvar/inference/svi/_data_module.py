"""Time series as minibatches that stand for all of them, on one rank or many."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import lightning
import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._checks import check_count
from ...data import Table, make_table


class SeriesDataModule(lightning.LightningDataModule):
    """One long series, or a panel of many, as batches for :class:`VariationalModule`.

    The model is called as ``model(y)``, or ``model(y, covariates)``, with ``(batch, time, ...)``
    tensors in its own dtype, padded with NaN. A ``(batch, feature)`` context comes third, after
    None if there are no covariates. Each pass takes the sequences in a new order, each rank its
    own share, and the batch's weight is the number of sequences over ``batch_size``.

    Windows are treated as independent, which ignores the dependence across each cut. A model whose
    memory is at most ``overlap`` rows can be exact instead: each window is then preceded by that
    many earlier rows, and the model, called with ``overlap=``, conditions on them.

    Columns are matched by name: with those of the first table, or of a deep model that has been
    fitted. ``trainer.test`` takes the validation series if there are any, and else ``series``;
    ``trainer.predict`` takes ``series``. Both go through them once, in order.

    Args:
        series: a file, table or ``(time, m)`` array; a list or dict of them; or ``(n, time, m)``.
        covariates: likewise, matched by member and by date. One table serves all members.
        context: ``(member, feature)`` constant features, or a list or dict of rows, by member.
        window: the rows in a window. By default no series is cut.
        overlap: the rows to repeat before each window.
        batch_size: the sequences in a step, on each rank. By default, all.
        steps_per_epoch: the steps between Lightning's checkpoints and validations.
        validation: held-out series, cut in the same way, for "val_loss".
        validation_covariates: their covariates.
        validation_context: and their context.
        reading: options of :func:`torchstatvar.read_table`, for the files of series.
        seed: of the order.

    >>> data = SeriesDataModule(torch.zeros(100, 3), window=30, batch_size=2)
    >>> batch = data.batch(step=0)
    >>> batch["args"][0].shape, batch["weight"]
    (torch.Size([2, 30, 3]), 2.0)
    """

    def __init__(
        self,
        series: Any,
        covariates: Any = None,
        *,
        context: Any = None,
        window: int | None = None,
        overlap: int = 0,
        batch_size: int | None = None,
        steps_per_epoch: int = 100,
        validation: Any = None,
        validation_covariates: Any = None,
        validation_context: Any = None,
        reading: dict[str, Any] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        sizes = {"window": window, "batch_size": batch_size, "steps_per_epoch": steps_per_epoch}
        for name, size in sizes.items():
            check_count(name, 1 if size is None else size)
        check_count("overlap", overlap, 0)
        check_count("seed", seed, 0)
        if overlap and window is None:
            raise ValueError("overlap is the number of rows that windows share: give a window.")
        self.window, self.overlap = window, overlap
        self.steps_per_epoch, self.seed = steps_per_epoch, seed
        reading = reading or {}
        self.table = make_table(series, covariates, context, reading=reading, name="series")
        self._validation: Table | None = None
        if validation is None:
            self.val_dataloader = None  # type: ignore[assignment]  # Lightning then skips the loop
        elif (validation_covariates is None) != (covariates is None):
            raise ValueError("Give validation_covariates exactly when you give covariates.")
        elif (validation_context is None) != (context is None):
            raise ValueError("Give validation_context exactly when you give context.")
        else:
            self._validation = make_table(
                validation,
                validation_covariates,
                validation_context,
                like=self.table.names,
                calendar=self.table.calendar,
                reading=reading,
                name="validation",
                covariates_name="validation_covariates",
            )
        self._sequences = self._cut(self.table)
        self._count = len(self._sequences[0])
        self.batch_size = min(batch_size or self._count, self._count)
        self._step = 0

    @property
    def tables(self) -> list[pd.DataFrame]:
        """The series of each member."""
        return list(self.table.series)

    @property
    def covariates(self) -> list[pd.DataFrame] | None:
        """The covariates of each member, on the rows of its series."""
        return None if self.table.covariates is None else list(self.table.covariates)

    def _members(self, chosen: Sequence[int] | None = None) -> tuple[Any, ...]:
        """The whole tables of the ``chosen`` members, or all, with any covariates and context."""
        table = self.table
        at = list(range(len(table.series)) if chosen is None else chosen)
        frames = table.series, table.covariates
        parts = [None if x is None else [x[i] for i in at] for x in frames]
        if table.context is not None:
            return *parts, table.context.iloc[at].reset_index(drop=True)
        return tuple(x for x in parts if x is not None)

    def _follow_model(self) -> None:
        """Batches have no names, so their columns take the order that the model was fitted in."""
        for part in self.trainer.lightning_module.modules() if self.trainer else ():
            if names := getattr(part, "column_names", None):
                table = self.table.like(names, name="series")
                if table.names != self.table.names:
                    self.table, self._sequences = table, self._cut(table)

    def _cut(self, table: Table) -> list[Any]:
        longest = max(map(len, table.series))
        width = min(self.window or longest, longest)
        parts = [
            None if part is None else _windows(list(part), width, self.overlap)
            for part in (table.series, table.covariates)
        ]
        if table.context is None:
            return [x for x in parts if x is not None]
        counts = [math.ceil(len(rows) / width) for rows in table.series]
        return [*parts, torch.tensor(table.context.to_numpy().repeat(counts, 0), device="cpu")]

    def _in_order(self, table: Table) -> "Batches":
        self._follow_model()
        sequences = self._cut(table.like(self.table.names))
        starts = range(0, len(sequences[0]), self.batch_size)
        return Batches([self._pack(sequences, slice(i, i + self.batch_size)) for i in starts])

    def _pack(self, sequences: list[Any], chosen: Any) -> dict[str, Any]:
        args: tuple[Any, ...] = tuple(None if x is None else x[chosen] for x in sequences)
        kwargs = {"overlap": self.overlap} if self.overlap else {}
        return {"args": args, "kwargs": kwargs, "weight": len(sequences[0]) / len(args[0])}

    def batch(self, step: int, *, rank: int = 0, world_size: int = 1) -> dict[str, Any]:
        """What ``rank``, of ``world_size``, trains on at ``step``.

        Args:
            step: counted from zero.
            rank: of the process.
            world_size: the number of processes.

        Returns:
            The model's "args" and "kwargs", and the batch's "weight".
        """
        count, size = self._count, self.batch_size
        if size == count:
            return self._pack(self._sequences, slice(None))
        # Passes follow one another without a break, so that every batch has one size and weight.
        lap, at = divmod((step * world_size + rank) * size, count)
        orders = [np.random.default_rng([self.seed, lap + i]).permutation(count) for i in (0, 1)]
        return self._pack(self._sequences, np.concatenate(orders)[at : at + size].tolist())

    def train_dataloader(self) -> "_Epoch":
        self._follow_model()
        return _Epoch(self)

    def val_dataloader(self) -> Any:
        return self.test_dataloader()

    def test_dataloader(self) -> Any:
        return self._in_order(self._validation or self.table)

    def predict_dataloader(self) -> Any:
        return self._in_order(self.table)

    def state_dict(self) -> dict[str, Any]:
        return {"step": self._step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._step = state_dict["step"]


class Batches:
    """Ready batches. Lightning would take a plain list for a list of loaders."""

    def __init__(self, batches: list[dict[str, Any]]) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.batches)


class _Epoch:
    """The next batches. With a length, Lightning fetches none ahead, and the step is exact."""

    def __init__(self, data: SeriesDataModule) -> None:
        self.data = data

    def __len__(self) -> int:
        return self.data.steps_per_epoch

    def __iter__(self) -> Iterator[dict[str, Any]]:
        data, trainer = self.data, self.data.trainer
        rank, world_size = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        for _ in range(len(self)):
            data._step += 1
            yield data.batch(data._step - 1, rank=rank, world_size=world_size)

    def state_dict(self) -> dict[str, Any]:
        return self.data.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.data.load_state_dict(state_dict)


def _windows(tables: list[pd.DataFrame], width: int, overlap: int) -> Tensor:
    """``(count, overlap + width, m)``: every row is in the last ``width`` of exactly one window."""
    pieces = []
    for table in tables:
        rows = torch.tensor(table.to_numpy(), device="cpu")
        tail = math.ceil(len(rows) / width) * width - len(rows)
        padded = torch.nn.functional.pad(rows, (0, 0, overlap, tail), value=torch.nan)
        pieces.append(padded.unfold(0, overlap + width, width).mT)
    return torch.cat(pieces)
