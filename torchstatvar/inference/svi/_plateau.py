"""The learning-rate schedule of SVI, and its test of convergence."""

import math
from typing import Any

import lightning
import numpy as np
import torch

from ..._checks import check_count

_MAX_SKIPPED = 0.1  # of a window that counts towards convergence
_NORMAL_IQR = 1.349  # the distance between a normal law's quartiles, in sds


class Plateau(lightning.Callback):
    """Lowers the learning rate whenever the noisy loss levels off, and stops when it stays level.

    The loss has levelled off when its median over ``window`` steps is less than one standard error,
    plus ``tolerance``, below that of the window before. The rate is then multiplied by ``factor``.
    After ``cuts`` such cuts the next plateau ends training, and ``converged`` becomes True.

    Args:
        window: the steps between tests.
        factor: what a cut multiplies the learning rate by.
        cuts: how many are made before a plateau ends training.
        tolerance: the gain in a window, in nats, that counts as none.

    Attributes:
        converged: whether this callback ended the training.
        stalled: whether it did so because no step of a whole window was finite.
        history: the median loss of each window.

    >>> trainer = lightning.Trainer(max_steps=10_000, callbacks=[Plateau(window=200)])
    """

    def __init__(
        self, *, window: int = 100, factor: float = 0.4, cuts: int = 4, tolerance: float = 0.01
    ) -> None:
        check_count("window", window, 2)
        check_count("cuts", cuts, 0)
        if not 0 < factor < 1:
            raise ValueError(f"factor must lie between 0 and 1, not {factor!r}.")
        if not tolerance >= 0:
            raise ValueError(f"tolerance must not be negative, but is {tolerance!r}.")
        self.window, self.factor, self.cuts, self.tolerance = window, factor, cuts, tolerance
        self.converged = self.stalled = False
        self.history: list[float] = []
        self._losses: list[torch.Tensor | float] = []
        self._made = 0

    @property
    def has_run(self) -> bool:
        """Whether it has seen a step."""
        return bool(self.history or self._losses)

    def on_train_start(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        trainer.should_stop |= self.converged  # resumed from the very end

    def on_train_batch_end(
        self, trainer: lightning.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        # The window's losses stay on their device until they are needed.
        self._observe(trainer, pl_module, trainer.strategy.reduce(outputs["loss"].detach().clone()))

    def _observe(self, trainer: lightning.Trainer, pl_module: Any, loss: Any) -> None:
        self._losses.append(loss)
        if len(self._losses) < self.window:
            return
        losses, self._losses = np.array(list(map(float, self._losses))), []
        losses = losses[np.isfinite(losses)]
        if not len(losses):
            self.stalled = trainer.should_stop = True
            return
        # Quartiles, since one wild step would make any progress look like noise.
        low, median, high = np.quantile(losses, [0.25, 0.5, 0.75]).tolist()
        error = (high - low) / _NORMAL_IQR * math.sqrt(math.pi / len(losses))  # of the change
        level = bool(self.history) and self.history[-1] - median < error + self.tolerance
        self.history.append(median)
        if level and self._made < self.cuts:
            self._made += 1
            for optimizer in trainer.optimizers:
                for group in optimizer.param_groups:
                    group["lr"] *= self.factor
        elif level and len(losses) >= (1 - _MAX_SKIPPED) * self.window:
            self.converged = trainer.should_stop = True

    def state_dict(self) -> dict[str, Any]:
        """The progress so far, as plain values.

        Returns:
            "converged", "stalled", "cuts", each window's "history", and this one's "losses".
        """
        return {
            "converged": self.converged,
            "stalled": self.stalled,
            "history": self.history,
            "losses": list(map(float, self._losses)),
            "cuts": self._made,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from what :meth:`state_dict` gave.

        Args:
            state_dict: its result.
        """
        self.converged, self._made = state_dict["converged"], state_dict["cuts"]
        self.history, self._losses = list(state_dict["history"]), list(state_dict["losses"])
