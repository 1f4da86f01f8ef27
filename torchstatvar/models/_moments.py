"""The linear factor model that the deep one starts from, and the series too persistent for it.

Both are found by moments. Cells are standardised, and laid out as ``(sequence, time, series)`` with
NaN in their gaps.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..maps import eye_like

_LEAST_NOISE = 0.1  # of the variance that a series' noise would have if its changes were all noise
_SIGNAL_ERRORS = 5.0  # standard errors of an autocorrelation, in the least share that is signal
_MOST_CORRECTION = 50.0  # times longer than it seems through the noise may a memory be taken to be
TINY = 1e-6  # a variance for series that have none, and the closest that a root starts to one
_BLOCKS, _LEAST_BLOCK = 16, 8  # into which the rows are cut, and the fewest rows in one
_WANDERING = 0.5  # the correlation of two rows of one block, above which a series wanders
_WHITE = 0.1  # the same, below which what the shared series leave of it is taken for noise
_TRENDING = 4.5  # a t statistic of the blocks' changes, which one random walk in 2,400 exceeds
_BEHIND = 2.0  # times a random walk's squared error, beyond which a series needs a level
_ROUNDING = 1e-9  # a variance that is no more than rounding


class Factors(NamedTuple):
    """Principal components, shrunk for the white noise in them.

    Attributes:
        scores: ``(sequence, time, rank)``, orthonormal over the rows, and zero on empty ones.
        loadings: ``(series, rank)``, on factors of unit variance.
        signal: ``(rank, rank)``, the part of the scores' variance that is not noise.
        residuals: the cells, less their projection on the components.
        noise: ``(series,)``, the variance of each series' white noise.
    """

    scores: Tensor
    loadings: Tensor
    signal: Tensor
    residuals: Tensor
    noise: Tensor

    @classmethod
    def of(cls, cells: Tensor, present: Tensor, dim: int) -> "Factors":
        """At most ``dim`` components of the ``(sequence, time)`` rows that are ``present``."""
        rows = cells[present].nan_to_num()
        _, values, vectors = torch.linalg.svd(rows, full_matrices=False)
        rank = min(dim, int((values.square() > TINY * len(rows)).sum()))
        values, vectors = values[:rank], vectors[:rank].T
        scores = cells.nan_to_num() @ vectors * present[..., None]
        residuals = cells - scores @ vectors.T
        # A series' own autocovariances bound its noise, and so does what the components leave.
        room = 1 - vectors.square().sum(-1)
        left = (mean_square(residuals) / room).where(room > TINY, math.inf)
        noise = _white_variance(cells).fmin(left).fmin(mean_square(cells)).clamp(min=TINY)
        weights = vectors / values
        in_scores = weights.T * (noise * (cells == cells).sum((0, 1))) @ weights
        shares, axes = torch.linalg.eigh(eye_like(in_scores) - in_scores)
        shares = shares.clamp(min=min(_SIGNAL_ERRORS / len(rows) ** 0.5, 0.8))
        root = axes * shares.sqrt() @ axes.T
        loadings = vectors * values / len(rows) ** 0.5 @ root
        return cls(scores / values, loadings, root @ root, residuals, noise)


def autocorrelation(scores: Tensor, present: Tensor, signal: Tensor) -> Tensor:
    """``Cov(x[t], x[t-1])`` of the factors of unit variance behind orthonormal, noisy scores.

    Its symmetric part comes from the scores' changes. A sum of lagged products would lose the ends
    of each sequence, which for a random walk matter as much as all of its steps.
    """
    pairs, eye = present[:, 1:] & present[:, :-1], eye_like(signal)
    now, before = scores[:, 1:][pairs], scores[:, :-1][pairs]
    if not len(now):
        return 0 * eye
    change = (now.T @ before - before.T @ now - (now - before).T @ (now - before)) / 2
    seen = eye + change * present.sum() / len(now)
    shares, axes = torch.linalg.eigh(signal)
    whiten = axes * shares.rsqrt() @ axes.T
    left, values, right = torch.linalg.svd(whiten @ seen @ whiten)
    nearest = ((1 - torch.linalg.svdvals(seen)) / _MOST_CORRECTION).clamp(min=TINY)
    return left * values.minimum(1 - nearest) @ right


def _white_variance(cells: Tensor) -> Tensor:
    """The variance of each series' noise, if the rest of it is an AR(1).

    That is ``g0 - g1^2 / g2`` in its autocovariances. They come from its changes, so that the
    estimate holds for a random walk too, and a small ``g2`` is kept from dividing.
    """
    first, second = (mean_square_change(cells, lag) / 2 for lag in (1, 2))
    variance = mean_square(cells)
    bend = (second - first).square() / (variance - second).maximum(variance / 4)
    return (2 * first - second - bend).clamp(_LEAST_NOISE * first, first)


def mean_square(cells: Tensor) -> Tensor:
    """Of each series' observed cells."""
    return cells.square().nanmean((0, 1))


def mean_square_change(cells: Tensor, lag: int = 1) -> Tensor:
    """Of each series over ``lag`` rows; NaN for one that is never observed so far apart."""
    return mean_square(cells[:, lag:] - cells[:, :-lag])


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
