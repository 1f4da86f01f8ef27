"""Sequences as padded tensors, and the one source of minibatches that stand for all of them."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from ..data import Table, values_of
from ..parts import as_float64

EPOCH = 100  # steps between checkpoints, by default
_JITTER = 0.2  # sequences whose lengths differ by about this share may meet in a batch


def padded(groups: Iterable[Iterable[Tensor]]) -> Tensor:
    """The sequences of all the groups along one first axis, with NaN after the shorter ones."""
    return pad_sequence(list(itertools.chain(*groups)), batch_first=True, padding_value=math.nan)


def as_arguments(table: Table, window: int | None = None, overlap: int = 0) -> list[Any]:
    """A model's arguments, in float64: ``y``, and then any covariates and context.

    Each row is in exactly one ``window``, which is preceded by ``overlap`` earlier rows.
    """

    def cut(values: np.ndarray) -> list[Tensor]:
        rows, width = pad(as_float64(values), (0, 0, overlap, 0), value=math.nan), len(values)
        return [rows[at:][: overlap + (window or width)] for at in range(0, width, window or width)]

    series = list(map(cut, values_of(table.series)))
    args = [padded(series), table.covariates and padded(map(cut, values_of(table.covariates)))]
    if table.context is None:
        return args if table.covariates else args[:1]
    return [*args, as_float64(table.context.to_numpy().repeat(list(map(len, series)), 0))]


def check_held_out(*known: Any) -> None:
    """Refuse held-out covariates or context, the last two, unless the first two are given too."""
    for name, own, held in zip(("covariates", "context"), known, known[2:], strict=False):
        if (own is None) != (held is None):
            raise ValueError(f"Give validation_{name} exactly with validation and {name}.")


@dataclass(eq=False)
class Batches:
    """A loader of dicts of a model's "args" and "kwargs", and the "weight" of those sequences.

    A batch depends only on ``seed`` and its number, so a resumed run repeats an unbroken one. The
    loader has a length, which keeps Lightning from fetching ahead.

    Attributes:
        args: the arguments for all the sequences, which are along each one's first axis. There
            are none for a model that holds its own data.
        size: the sequences in a batch; all by default.
        steps: the random batches in an epoch. With None the sequences come once, in order.
        seed: of the random batches.
        kwargs: further arguments, which are the same for every batch.
        lengths: of the sequences, if each batch is to hold like ones, which need little padding.
        rank: of this process.
        world_size: the number of processes, which take turns at the batches.
        step: how many random batches this process has taken.
    """

    args: Sequence[Any] = ()
    size: Any = None
    steps: int | None = EPOCH
    seed: int = 0
    kwargs: dict[str, Any] = field(default_factory=dict)
    lengths: np.ndarray | None = None
    rank: int = 0
    world_size: int = 1
    step: int = 0

    def __post_init__(self) -> None:
        self.count = len(self.args[0]) if self.args else 1
        self.size = min(self.size or self.count, self.count)

    def __len__(self) -> int:
        return self.steps or math.ceil(self.count / self.size)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        steps = self.step + np.arange(len(self))
        for batch in self.numbered(steps * self.world_size + self.rank):
            self.step += bool(self.steps)
            yield batch

    def numbered(self, numbers: Iterable[int]) -> Iterator[dict[str, Any]]:
        """The batches with these numbers. Their indices go to the device in one upload."""
        indices = np.concatenate([self._choose(number) for number in numbers])
        device = self.args[0].device if self.args else "cpu"
        for chosen in torch.tensor(indices, device=device).split(self.size):
            args = (x if x is None or self.size == self.count else x[chosen] for x in self.args)
            yield {"args": tuple(args), "kwargs": self.kwargs, "weight": self.count / len(chosen)}

    def _choose(self, number: int) -> np.ndarray:
        count, size = self.count, self.size
        lap, at = divmod(number * size, count)
        if size == count or not self.steps:
            return np.arange(at, min(at + size, count))
        if self.lengths is not None:  # neighbours on a ring, so that each has the same chance
            rng = np.random.default_rng([self.seed, number])
            order = np.argsort(np.log(self.lengths) + _JITTER * rng.random(count))
            return np.roll(order, rng.integers(count))[:size]
        # Passes follow one another without a break, so that every batch has one size and weight.
        orders = [np.random.default_rng([self.seed, lap + i]).permutation(count) for i in (0, 1)]
        return np.concatenate(orders)[at : at + size]

    def state_dict(self) -> dict[str, int]:
        return {"step": self.step}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self.step = state_dict["step"]
