"""Posterior draws from a fitted guide, each from a seed of its own."""

import warnings

import numpy as np
import pyro
import torch

from ..._errors import DomainError, RangeWarning
from ...models import Model, record_draw
from .._engine import isolated
from ._guide import Guide

_ATTEMPTS = 50  # so many failures in a row are no accident of the tail


class GuideDraws:
    """Draw i of the posterior, the same whenever and in whatever order it is asked for.

    The posterior is zero beyond what float64 can hold, for NUTS too. A draw that rounding has left
    non-stationary is therefore made again, with a warning.
    """

    def __init__(self, model: Model, guide: Guide, seed: int) -> None:
        self.model, self.guide, self.seed = model, guide, seed

    def __call__(self, index: int) -> dict[str, np.ndarray]:
        seed = int(np.random.SeedSequence([self.seed, index], spawn_key=[1]).generate_state(1)[0])
        with isolated(seed, self.model.device):
            for _ in range(_ATTEMPTS):
                if (draw := self._attempt()) is not None:
                    return {name: x.numpy(force=True) for name, x in draw.items()}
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

    def _attempt(self) -> dict[str, torch.Tensor] | None:
        feed = pyro.poutine.condition(data=self.guide.sample())
        with warnings.catch_warnings():
            warnings.simplefilter("error", RangeWarning)
            try:
                return record_draw(self.model, feed)
            except (DomainError, RangeWarning):
                return None
