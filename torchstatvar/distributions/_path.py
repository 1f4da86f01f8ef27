"""What the laws of a stretch of rows have in common."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import torch
from pyro.distributions import MaskedDistribution, TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from .._checks import as_size, broadcast_batches, check_finite, check_tensor, value_check
from ..maps import Dynamics, map_fields
from ._masks import Axes, doubtful_axes, present_mask, refuse_mask

_check_finite = value_check(check_finite)


class _RealOrMissing(constraints.Constraint):
    """Real numbers and NaN, for wrappers that check an observation against the support."""

    def check(self, value: Tensor) -> Tensor:
        return ~value.isinf()


_real_or_missing = _RealOrMissing()
torch.distributions.biject_to.register(
    _real_or_missing, lambda _: torch.distributions.transforms.identity_transform
)
torch.distributions.transform_to.register(
    _real_or_missing, lambda _: torch.distributions.transforms.identity_transform
)


class Path(TorchDistribution):
    """A law of ``(duration, series)`` events, whose parameters need not have its batch shape."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(_real_or_missing, 2)
    has_rsample = True
    _tensors: ClassVar[dict[str, int]] = {"loc": 2}  # the attributes' numbers of event dimensions
    _doubtful_axes: Axes = ()  # of masks, which only a batch of values can justify
    dyn: Dynamics
    loc: Tensor | None

    def _set_up(
        self, duration: int, width: int, validate_args: bool | None, **batches: Sequence[int]
    ) -> None:
        """Check ``loc`` against the event's shape, and broadcast the batch shapes."""
        duration, width = as_size("duration", duration), as_size("the number of series", width)
        loc, event = self.loc, torch.Size((duration, width))
        if loc is not None:
            check_tensor("loc", loc)
            if any(
                n not in (1, size) for n, size in zip(loc.shape[::-1], event[::-1], strict=False)
            ):
                raise ValueError(
                    f"loc must have shape ({width},), (..., 1, {width}) or "
                    f"(..., {duration}, {width}), not {tuple(loc.shape)}. "
                    "For a batch of constant means, pass loc[..., None, :]."
                )
            batches["loc"] = loc.shape[:-2]
        super().__init__(broadcast_batches(**batches), event, validate_args=validate_args)
        self._doubtful_axes = doubtful_axes(present_mask(), self.batch_shape, event)
        if self._validate_args:
            self._validate_parameters()

    def _validate_parameters(self) -> None:
        if self.loc is not None:
            _check_finite("loc", self.loc)

    @property
    def duration(self) -> int:
        """The number of rows."""
        return self.event_shape[0]

    @property
    def mean(self) -> Tensor:
        """The mean of each cell, ``(*batch_shape, duration, series)``."""
        mean = self.dyn.phi.new_zeros(()) if self.loc is None else self.loc
        return mean.expand(self._extended_shape())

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

    def _reshape(self, batch_shape: Sequence[int]) -> Self:
        """The same laws, in another batch shape of the same size."""

        def move(x: Tensor, event: Sequence[int]) -> Tensor:
            if x.dim() <= len(event):
                return x
            return x.expand(*self.batch_shape, *event).reshape(*batch_shape, *event)

        new = copy.copy(self)
        new._batch_shape, new.dyn = torch.Size(batch_shape), map_fields(self.dyn, move)
        for name, dims in self._tensors.items():
            if (x := getattr(self, name)) is not None:
                setattr(new, name, move(x, x.shape[-dims:]))
        return new

    def _check_event(self, name: str, value: Tensor) -> None:
        check_tensor(name, value)
        if value.shape[-2:] != self.event_shape:
            raise ValueError(
                f"{name} must have shape (..., {self.duration}, {self.event_shape[1]}), that is "
                f"(..., duration, m), not {tuple(value.shape)}."
            )

    def _check_scored(self, value: Tensor) -> None:
        """Refuse a ``value`` whose density would be wrong: by its shape, or under a mask."""
        self._check_event("value", value)
        refuse_mask(self._doubtful_axes, value.shape[:-2])

    def _spread(self, x: Tensor, dims: int = 0, sample_shape: Sequence[int] = ()) -> Tensor:
        """``x``, which has ``dims`` event dimensions, over the whole batch."""
        split = x.dim() - dims
        if not (sample_shape or self._batch_shape):
            return x
        batch = broadcast_batches(value=x.shape[:split], distribution=self.batch_shape)
        shape = (*sample_shape, *batch, *x.shape[split:])
        return x if x.shape == shape else x.expand(shape)

    def _noise(self, shape: Sequence[int]) -> Tensor:
        return self.dyn.phi.new_empty(shape).normal_()

    def _shift(self, x: Tensor, move: Callable[[Tensor, Tensor], Tensor] = torch.add) -> Tensor:
        return x if self.loc is None else move(x, self.loc)
