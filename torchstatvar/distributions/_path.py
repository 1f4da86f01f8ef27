"""What the laws of a stretch of rows have in common."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from pyro.distributions import MaskedDistribution, TorchDistribution
from torch import Tensor
from torch.distributions import biject_to, constraints, transform_to
from torch.distributions.transforms import Transform, identity_transform

from .._checks import as_size, broadcast_batches, check_tensor
from ._masks import Axes, doubtful_axes, present_mask, refuse_mask


class _RealOrMissing(constraints.Constraint):
    """Real numbers and NaN, for wrappers that check an observation against the support."""

    def check(self, value: Tensor) -> Tensor:
        return ~value.isinf()


@biject_to.register(_RealOrMissing)
@transform_to.register(_RealOrMissing)
def _to_reals(constraint: _RealOrMissing) -> Transform:
    return identity_transform


class Path(TorchDistribution):
    """A law of ``(duration, series)`` events, whose parameters need not have its batch shape."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(_RealOrMissing(), 2)
    has_rsample = True
    _doubtful_axes: Axes = ()  # of masks, which only a batch of values can justify

    def __init__(
        self, duration: int, width: int, validate_args: bool | None, **batches: Sequence[int]
    ) -> None:
        event = torch.Size([as_size("duration", duration), as_size("the number of series", width)])
        super().__init__(broadcast_batches(**batches), event, validate_args)
        self._doubtful_axes = doubtful_axes(present_mask(), self.batch_shape, event)

    @property
    def duration(self) -> int:
        """The number of rows."""
        return self.event_shape[0]

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """The same law in a larger batch, without a copy of its parameters.

        Args:
            batch_shape: one that the present batch shape broadcasts to.

        Returns:
            A law of the same class and event shape.
        """
        new = copy.copy(self)
        new._batch_shape = broadcast_batches(old=self.batch_shape, new=torch.Size(batch_shape))
        return new

    def mask(self, mask: Tensor | bool) -> MaskedDistribution:
        """Leave whole members of a batch out of the density. For rows or cells, use NaN.

        Args:
            mask: True for the members that count. It broadcasts with the batch shape.

        Returns:
            A distribution whose ``log_prob`` is zero for the other members.
        """
        new = copy.copy(self)
        new._doubtful_axes += doubtful_axes(mask, self.batch_shape, self.event_shape)
        return MaskedDistribution(new, mask)

    def __call__(self, sample_shape: Sequence[int] = ()) -> Tensor:
        # Pyro calls this to draw at a site, which is the only sight that a law has of ``obs_mask``.
        batch = (*sample_shape, *self.batch_shape)
        refuse_mask(doubtful_axes(present_mask(), batch, self.event_shape), batch)
        return super().__call__(torch.Size(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        """The exact log density of the observed cells.

        Args:
            value: ``(..., duration, series)``, with NaN in the cells that were not observed.

        Returns:
            One number a path, in the shape that ``(...)`` and the batch broadcast to.
        """
        self._check_event(value)
        refuse_mask(self._doubtful_axes, value.shape[:-2])
        return self._spread(self._log_prob(value), 0)

    def _log_prob(self, value: Tensor) -> Tensor:
        """The same for a value that has been checked, in any shape that broadcasts to that."""
        raise NotImplementedError

    def _check_event(self, value: Tensor) -> None:
        check_tensor("value", value)
        if value.shape[-2:] != self.event_shape:
            raise ValueError(
                f"value must have shape (..., {self.duration}, {self.event_shape[1]}), that is "
                f"(..., duration, m), not {tuple(value.shape)}."
            )

    def _spread(self, x: Tensor, dims: int = 2) -> Tensor:
        """``x``, which has ``dims`` event dimensions, over the whole batch."""
        if not self._batch_shape:
            return x
        split = x.dim() - dims
        batch = broadcast_batches(value=x.shape[:split], distribution=self.batch_shape)
        return x.expand(batch + x.shape[split:])
