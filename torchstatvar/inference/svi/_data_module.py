"""Time series as minibatches that stand for all of them, on one rank or many."""

import math
from typing import Any

import lightning
import numpy as np
import pandas as pd

from ..._checks import check_count
from ...data import Table, make_table
from ..batches import EPOCH, Batches, as_arguments, check_held_out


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

    >>> import torch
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
        steps_per_epoch: int = EPOCH,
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
        self.window, self.overlap, reading = window, overlap, reading or {}
        self.table = make_table(series, covariates, context, reading=reading, name="series")
        self._training = self._batches(self.table, batch_size, steps_per_epoch, seed)
        self._held_out = self.table
        if validation is None:
            self.val_dataloader = None  # type: ignore[assignment]  # Lightning then skips the loop
            return
        check_held_out(covariates, context, validation_covariates, validation_context)
        self._held_out = make_table(
            validation,
            validation_covariates,
            validation_context,
            like=self.table.names,
            calendar=self.table.calendar,
            reading=reading,
            name="validation",
            covariates_name="validation_covariates",
        )

    @property
    def tables(self) -> list[pd.DataFrame]:
        """The series of each member."""
        return list(self.table.series)

    def members_ending_in(self, number: int) -> tuple[Any, ...]:
        """The whole members whose last window is in one batch of a pass in order.

        Args:
            number: of that batch, from zero.

        Returns:
            Lists of their series and covariates, and their context; None for what is absent.
        """
        table = self.table
        ends = np.cumsum([math.ceil(len(x) / (self.window or len(x))) for x in table.series])
        chosen = np.flatnonzero((ends - 1) // self._training.size == number)
        frames = (x and [x[at] for at in chosen.tolist()] for x in (table.series, table.covariates))
        context = table.context
        return *frames, None if context is None else context.iloc[chosen].reset_index(drop=True)

    def batch(self, step: int, *, rank: int = 0, world_size: int = 1) -> dict[str, Any]:
        """What ``rank``, of ``world_size``, trains on at ``step``.

        Args:
            step: counted from zero.
            rank: of the process.
            world_size: the number of processes.

        Returns:
            The model's "args" and "kwargs", and the batch's "weight".
        """
        return next(self._training.numbered([step * world_size + rank]))

    def _batches(
        self, table: Table, size: int | None = None, steps: int | None = None, seed: int = 0
    ) -> Batches:
        kwargs = {"overlap": self.overlap} if self.overlap else {}
        return Batches(as_arguments(table, self.window, self.overlap), size, steps, seed, kwargs)

    def _follow_model(self) -> None:
        """Batches have no names, so their columns take the order that the model was fitted in."""
        for part in self.trainer.lightning_module.modules() if self.trainer else ():
            if names := getattr(part, "column_names", None):
                self.table = self.table.like(names, name="series")
                self._training.args = self._batches(self.table).args

    def _in_order(self, table: Table) -> Batches:
        self._follow_model()
        return self._batches(table.like(self.table.names), self._training.size)

    def train_dataloader(self) -> Batches:
        self._follow_model()
        if trainer := self.trainer:
            self._training.rank, self._training.world_size = trainer.global_rank, trainer.world_size
        return self._training

    def test_dataloader(self) -> Batches:
        return self._in_order(self._held_out)

    val_dataloader = test_dataloader

    def predict_dataloader(self) -> Batches:
        return self._in_order(self.table)
