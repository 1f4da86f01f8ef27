"""What each step of ``DeepStateSpace.fit`` trains on."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from ._core import Batch
from ._padding import lengths_of

_WINDOWS = 16  # in a step by default: enough to steady the gradient, at little more cost than one
_SEASONAL_WINDOWS = 2  # the same with periods, whose rows cost far more
_CYCLES = 4  # of the longest period in each of those
_LEAST_ROWS = 1024  # in a step of them, so that short periods get more windows
_JITTER = 0.2  # sequences whose lengths differ by about this share may meet in a batch


class Minibatches:
    """Random sequences or windows for each step, with the weight that makes them stand for all.

    Windows may overhang either end of a sequence, where they are NaN, so that every row has the
    same chance. None lies wholly in the padding.
    """

    def __init__(
        self,
        data: Batch,
        steps: int,
        size: int | None,
        window: int | None,
        periods: Sequence[float] = (),
    ) -> None:
        self.lengths = lengths_of(data.y)
        if periods and window is None:
            rows = math.ceil(_CYCLES * max(periods))
            if self.lengths.max() > max(_SEASONAL_WINDOWS * rows, _LEAST_ROWS):
                size, window = size or max(_SEASONAL_WINDOWS, math.ceil(_LEAST_ROWS / rows)), rows
        self.data, self.steps, self.size, self.window = data, steps, size, window
        self.ends = (self.lengths + (window or 1) - 1).cumsum(0)  # of each sequence's windows
        self.places, self.ragged = int(self.ends[-1]), bool((self.lengths < data.y.shape[1]).any())

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for _ in range(self.steps):
            whole = self.window is None or self.window >= self.data.y.shape[1]
            batch, weight = self._sequences() if whole else self._windows(self.window or 1)
            yield {"args": tuple(batch), "weight": weight}

    def _sequences(self) -> tuple[Batch, float]:
        count = len(self.data.y)
        if self.size is None or self.size >= count:
            return self.data, 1.0
        device = self.ends.device
        if self.ragged:  # neighbours in a rough order of length, on a ring, need little padding
            order = (self.lengths.log() + _JITTER * torch.rand(count, device=device)).argsort()
            first = torch.randint(count, (1,), device=device)
            chosen = order[(first + torch.arange(self.size, device=device)) % count]
        else:
            chosen = torch.randperm(count, device=device)[: self.size]
        return Batch(*(x[chosen] for x in self.data)), count / self.size

    def _windows(self, window: int) -> tuple[Batch, float]:
        data, size, device = self.data, self.size or _WINDOWS, self.ends.device
        places = torch.randint(self.places, (size, 1), device=device)
        chosen = torch.searchsorted(self.ends, places, right=True)
        first = places - self.ends[chosen] + self.lengths[chosen]
        times = first + torch.arange(window, device=device)
        inside = times.clamp(0, data.y.shape[1] - 1)
        y, covariates = (
            x[chosen, inside].masked_fill((inside != times)[..., None], torch.nan) for x in data[:2]
        )
        return Batch(y, covariates, data.context[chosen[:, 0]]), self.places / (size * window)
