"""The options of ``DeepStateSpace.fit``, checked before anything is changed."""

import math
from dataclasses import dataclass

from .._checks import check_count


@dataclass(frozen=True, kw_only=True)
class Settings:
    """``DeepStateSpace.fit`` documents them."""

    steps: int
    batch_size: int | None
    window: int | None
    lr: float
    weight_decay: float
    kl_warmup: int | None
    max_gradient_norm: float | None
    validate_every: int | None
    patience: int | None
    progress: bool | None
    seed: int | None

    def __post_init__(self) -> None:
        check_count("steps", self.steps)
        least = {"batch_size": 1, "window": 1, "validate_every": 1, "patience": 1, "kl_warmup": 0}
        for name, minimum in least.items():
            if (value := getattr(self, name)) is not None:
                check_count(name, value, minimum)
        for name in ("lr", "max_gradient_norm"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {value!r}.")
        if not 0 <= self.weight_decay * self.lr < 1:
            raise ValueError(
                f"weight_decay must be from 0 to below 1 / lr, not {self.weight_decay!r}."
            )
        if (self.kl_warmup or 0) > self.steps:
            raise ValueError(
                f"kl_warmup={self.kl_warmup} is longer than steps={self.steps}, so the ELBO itself "
                "would never be trained. Shorten it, or take more steps."
            )
        if self.progress not in (None, True, False):
            raise ValueError(f"progress must be True, False or None, not {self.progress!r}.")
