"""Posterior draws from a fitted guide, each from a seed of its own, and made in blocks."""

import contextlib
import warnings
from typing import Any

import numpy as np
import pyro
import torch

from ..._device import device_memory, float32_products
from ..._errors import DomainError, RangeWarning
from ...formats import checkpoints
from ...parts import Model, Values, isolated, record_draw
from ._guide import Guide

_ATTEMPTS = 50  # so many failures in a row are no accident of the tail
_MAX_BLOCK = 50  # draws, which hide the cost of running the model's program
_BLOCK_ENTRIES = 2**17  # in all the sites of a block: beyond that, its time is in its products
_BYTES_PER_ENTRY = 8192  # of a device's memory, which so holds far larger blocks with ease

Draw = dict[str, np.ndarray]


class GuideDraws:
    """Draw i of the posterior, the same whenever and in whatever order it is asked for.

    The posterior is zero beyond what float64 can hold, for NUTS too. A draw that rounding has left
    non-stationary is therefore made again, with a warning.
    """

    _latest: tuple[int, Draw | None] = (-1, None)

    def __init__(self, model: Model, guide: Guide, seed: int) -> None:
        self.model, self.guide, self.seed = model, guide, seed
        entries = max(_BLOCK_ENTRIES, device_memory(model.device) // _BYTES_PER_ENTRY)
        self.block = min(max(entries // guide.size, 1), _MAX_BLOCK) if model.broadcasts else 1
        self.float32_noise = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(checkpoints.draws_attributes(state))

    def __call__(self, index: int) -> Draw:
        if self.block > 1:
            number, at = divmod(index, self.block)
            if self._latest[0] != number:
                with isolated(self.seed, self.model.device):
                    self._latest = number, self._attempt(self._sample_block(index - at))
            if (draws := self._latest[1]) is not None:
                return {name: x[at] for name, x in draws.items()}
        with isolated(self._seed_of(index), self.model.device):
            for _ in range(_ATTEMPTS):
                if (draw := self._attempt(self._sample())) is not None:
                    return draw
                warnings.warn(
                    "The guide gave a draw beyond what float64 can hold, which was made again. "
                    "Use a tighter prior, or let SVI run for longer.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        raise DomainError(
            f"{_ATTEMPTS} draws in a row from the guide lie beyond what float64 can hold. "
            "Use a tighter prior, or a lower learning_rate."
        )

    def _seed_of(self, index: int) -> int:
        return int(np.random.SeedSequence([self.seed, index], spawn_key=[1]).generate_state(1)[0])

    def _sample(self) -> Values:
        # Rounding the guide's noise changes no law. The map that follows is in float64.
        with float32_products() if self.float32_noise else contextlib.nullcontext():
            return self.guide.sample()

    def _sample_block(self, first: int) -> Values:
        seeds = map(self._seed_of, range(first, first + self.block))
        device = self.model.device
        return self.guide.sample_each([torch.Generator(device).manual_seed(x) for x in seeds])

    def _attempt(self, sites: Values) -> Draw | None:
        feed = pyro.poutine.condition(data=sites)
        with warnings.catch_warnings():
            warnings.simplefilter("error", RangeWarning)
            try:
                draw = record_draw(self.model, feed)
            except (DomainError, RangeWarning):
                return None
        return {name: x.numpy(force=True) for name, x in draw.items()}
