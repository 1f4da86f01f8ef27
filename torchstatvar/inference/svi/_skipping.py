"""Skipping a step that is not finite, without waiting for the device to say so."""

import contextlib
from collections.abc import Callable

import lightning
import torch
from torch import Tensor

from ..._device import deferred_checks, reads_freely
from ..._errors import DomainError

READ_EVERY = 10  # steps between looks at a device's flags, each of which empties its queue


class SkippingModule(lightning.LightningModule):
    """A module whose optimiser passes over a step that failed a check or is not finite.

    On the CPU it learns so at once. On another device the step's checks are gathered into one
    flag, which a fused optimiser reads there. The host counts the flags every ``READ_EVERY``
    steps, and computes the last failed loss again to learn the cause.

    Attributes:
        steps: how many were taken.
        skipped: how many of those were skipped, as last counted.
        skipped_in_a_row: how many of those were the very latest.
        last_error: why the latest skipped step had no loss, if it raised an error.
        failed: whether the latest step was skipped, as a tensor on the device.
    """

    steps = skipped = skipped_in_a_row = 0
    last_error: str | None = None
    failed: Tensor
    _unread: tuple[Tensor, ...] = ()
    _losses: tuple[Callable[[], Tensor], ...] = ()

    def _guarded(self, compute: Callable[[], Tensor]) -> Tensor:
        """The loss that ``compute`` gives, or one that is NaN and has a NaN gradient."""
        if reads_freely(self.device):
            loss = self._attempt(compute)
            return loss if loss is not None and loss.isfinite() else self._lost()
        self._losses += (compute,)
        with deferred_checks() as verdicts:
            loss = self._attempt(compute)
        if loss is None:
            return self._lost()
        passed = loss.detach().abs() < torch.inf
        if verdicts:
            passed = torch.stack([passed, *verdicts]).all()
        return loss * (passed / passed)  # one, or else NaN

    def _attempt(self, compute: Callable[[], Tensor]) -> Tensor | None:
        try:
            return compute()
        except (DomainError, torch.linalg.LinAlgError) as error:
            self.last_error = str(error)
            return None

    def _lost(self) -> Tensor:
        # Every rank must still join the sum of gradients, and from it learns to skip.
        return torch.stack([x.sum() for x in self.parameters()]).sum() * torch.nan

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        grads = [x.grad for x in self.parameters() if x.grad is not None]
        size = torch.stack(torch._foreach_norm(grads)).norm() if grads else torch.zeros(())
        self.failed = ~(size < torch.finfo(size.dtype).max ** 0.5)  # Adam will square it
        self._unread += (self.failed,)
        if optimizer.defaults.get("fused") and not reads_freely(self.device):
            optimizer.found_inf = self.failed.float()  # type: ignore[attr-defined]
            if self.steps % READ_EVERY == 0 or self.steps == self.trainer.max_steps:
                self.count_skipped()
            return
        self.count_skipped()
        if self.skipped_in_a_row:
            optimizer.zero_grad(set_to_none=True)  # Adam passes over what has no gradient

    def count_skipped(self) -> None:
        """Bring the counts up to date. Raises what a check had to say of bad data."""
        flags = torch.stack(self._unread).tolist() if self._unread else []
        losses, self._unread, self._losses = self._losses, (), ()
        for failed in flags:
            self.skipped += failed
            self.skipped_in_a_row = self.skipped_in_a_row + 1 if failed else 0
        if len(flags) == len(losses):
            losses = tuple(x for x, failed in zip(losses, flags, strict=True) if failed)
        for compute in losses if any(flags) else ():
            with torch.enable_grad():
                self._attempt(compute)
        if not self.skipped_in_a_row:
            self.last_error = None

    def on_train_epoch_end(self) -> None:
        unread = torch.stack(self._unread).sum().float() if self._unread else 0.0
        self.log("skipped", self.skipped + unread, sync_dist=True)

    def on_train_end(self) -> None:
        self.count_skipped()

    def __getstate__(self) -> dict[str, object]:
        with contextlib.suppress(ValueError):  # a copy is no place to complain of the data
            self.count_skipped()
        return super().__getstate__()
