"""Which series are too persistent for the deep model's shared hidden series and white noise.

Cells are standardised, and laid out as ``(sequence, time, series)`` with NaN in their gaps.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._factors import mean_square, mean_square_change

_BLOCKS, _LEAST_BLOCK = 16, 8  # into which the rows are cut, and the fewest rows in one
_WANDERING = 0.5  # the correlation of two rows of one block, above which a series wanders
_WHITE = 0.1  # the same, below which what the shared series leave of it is taken for noise
_TRENDING = 4.5  # a t statistic of the blocks' changes, which one random walk in 2,400 exceeds
_BEHIND = 2.0  # times a random walk's squared error, beyond which a series needs a level
_ROUNDING = 1e-9  # a variance that is no more than rounding


def wandering(cells: Tensor, present: Tensor) -> Tensor:
    """Which series remember for so long that the sample cannot have shown their whole range."""
    return _block_correlation(cells[present]) > _WANDERING


def trending(cells: Tensor) -> Tensor:
    """Which series rise or fall more steadily than a random walk would."""
    changes = carried_forward(cells).diff(dim=1).flatten(0, 1).nan_to_num()
    totals = torch.stack([block.sum(0) for block in changes.tensor_split(_BLOCKS)])
    return totals.mean(0).abs() * _BLOCKS**0.5 > _TRENDING * totals.std(0)


def needing_levels(cells: Tensor, residuals: Tensor, present: Tensor, wanders: Tensor) -> Tensor:
    """Which series need a level of their own, given what the shared components leave of them.

    They are those that a random walk would forecast far better than the components do, and those
    that wander, unless the components are seen to leave only noise of them.
    """
    behind = mean_square(residuals) > _BEHIND * mean_square_change(cells) + _ROUNDING
    return behind | (wanders & ~(_block_correlation(residuals[present]) < _WHITE))


def carried_forward(cells: Tensor) -> Tensor:
    """The cells, with each gap filled by the latest value before it, or else by the first."""
    seen, times = cells == cells, torch.arange(cells.shape[1], device=cells.device)[:, None]
    return cells.gather(1, (times * seen).cummax(1).values.maximum(seen.int().argmax(1, True)))


def _block_correlation(rows: Tensor) -> Tensor:
    """Of two cells of a series that lie in one block of the rows; NaN if the series is constant."""
    size = max(len(rows) // _BLOCKS, _LEAST_BLOCK)
    blocks = pad(rows, (0, 0, 0, -len(rows) % size), value=math.nan).unflatten(0, (-1, size))
    counts, variance = (blocks == blocks).sum(1), mean_square(blocks)
    products = (blocks.nansum(1).square() - blocks.square().nansum(1)).sum(0)
    pairs = (counts * (counts - 1)).sum(0)
    return (products / pairs / variance).where(variance > _ROUNDING, math.nan)
