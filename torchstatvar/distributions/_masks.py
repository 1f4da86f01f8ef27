"""Tells a mask over rows or series from a mask over a batch.

Pyro masks whole events, and here an event is a whole stretch of rows. Given a mask over time, it
broadcasts the one log density against it, and counts the likelihood once for each row kept.
"""

from collections.abc import Sequence

from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.runtime import _ENUM_ALLOCATOR, _PYRO_STACK, get_mask
from torch import Tensor

Axes = tuple[tuple[int, int], ...]  # the position, from the right, and the length of each


def present_mask() -> Tensor | bool | None:
    """The mask of the enclosing ``poutine.mask`` or ``obs_mask``, if any."""
    # Asking Pyro sends a message through every handler, which the usual model is spared.
    return get_mask() if any(isinstance(x, MaskMessenger) for x in _PYRO_STACK) else None


def doubtful_axes(mask: Tensor | bool | None, batch: Sequence[int], event: Sequence[int]) -> Axes:
    """The axes of ``mask`` that are shaped like rows or series, and that ``batch`` lacks."""
    if not isinstance(mask, Tensor):
        return ()
    duration, width = map(int, event)
    rows, columns = map(int, (1, 1, *mask.shape)[-2:])
    axes = [(-1, columns)] if columns in (duration, width) else []
    if rows == duration and columns in (1, width):
        axes.append((-2, rows))
    return _lacking(tuple(axis for axis in axes if not _is_enumerated(axis[0])), batch)


def refuse_mask(axes: Axes, batch: Sequence[int]) -> None:
    """Raise, unless the ``batch`` of values has the doubtful axes after all."""
    if axes and (lacking := _lacking(axes, batch)):
        raise ValueError(
            f"The mask has an axis of length {lacking[0][1]} that runs over rows or series, and "
            "not over a batch. Pyro masks only whole series, and would count this one many times. "
            "Mark the cells that were not observed with NaN instead, as in "
            "y.masked_fill(~seen[:, None], torch.nan), and they are integrated out exactly."
        )


def _lacking(axes: Axes, batch: Sequence[int]) -> Axes:
    return tuple((at, size) for at, size in axes if size not in (1, int((1, 1, *batch)[at])))


def _is_enumerated(axis: int) -> bool:
    """Whether Pyro lays a discrete site's values along ``axis``, as in a mixture made by masks."""
    enumerating = any(isinstance(x, EnumMessenger) for x in _PYRO_STACK)
    return enumerating and axis in _ENUM_ALLOCATOR.dim_to_id
