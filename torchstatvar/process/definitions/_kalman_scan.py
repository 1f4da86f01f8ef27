"""The Kalman filter and smoother in torch, parallel in time: what the kernels mirror.

The variances come first, since they depend on the gaps but not on the data. Each step is described
given the state z before it: the state after has the mean A z and the variance P, and the step's
observations have the curvature J in z. Two steps in a row have the same form, so a scan filters.
The means, and the smoother, are then affine recursions, which invert no state variance.

Everything is float64. Vectors stand as columns, so that many draws or series share one set of
matrices.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...maps import cholesky, eye_like, symmetrize
from ._scan import Parts, affine_scan, scan
from ._state_space import EVENT_DIMS, StateSpace

_BLOCK = 32  # cells absorbed at once under diagonal noise, whose cost is then linear in k
_MAX_STRAIN = 2.0**48  # a variance this much smaller than the terms it came from is only rounding


class Block(NamedTuple):
    """Some of each row's cells, whose errors ``whitener @ y - load @ x`` are standard normal.

    The state's mean then moves by ``gain.T @ errors``. ``missing`` is a column.
    """

    missing: Tensor
    whitener: Tensor
    load: Tensor
    gain: Tensor


class Gains(NamedTuple):
    """All that the filter knows before it sees the data. Time is axis -3 of every tensor.

    Attributes:
        transition: F, with a time axis of length one.
        predicted: the variance of each state, given the rows before it.
        filtered: given its own row too.
        blocks: the row's cells, in the order in which they are absorbed.
        closed: how the mean of the next state depends on the predicted mean of this one.
        curvature: of the row's log likelihood, in that predicted mean.
    """

    transition: Tensor
    predicted: Tensor
    filtered: Tensor
    blocks: list[Block]
    closed: Tensor
    curvature: Tensor

    @classmethod
    def of(cls, model: StateSpace, seen: Tensor) -> Self:
        """For the ``(..., time, k)`` cells that are ``seen``."""
        shapes = (x.shape[:-n] for x, n in zip(model, EVENT_DIMS, strict=True))
        shape = *torch.broadcast_shapes(seen.shape[:-2], *shapes), seen.shape[-2], -1, -1
        f, q, p0 = (x[..., None, :, :] for x in model[:3])
        first = (torch.arange(seen.shape[-2], device=seen.device) == 0)[:, None, None]
        fresh, missing = symmetrize(torch.where(first, p0, q)).expand(shape), ~seen[..., None]
        _, *steps = _observe(model, missing, f.masked_fill(first, 0.0), fresh)
        steps = [x[..., :-1, :, :] for x in steps]
        before = scan(_combine, _apply, steps, torch.zeros_like(fresh[..., :1, :, :]))
        predicted = symmetrize(f @ before @ f.mT) + fresh
        blocks, carried, filtered, curvature = _observe(model, missing, eye_like(f), predicted)
        return cls(f, predicted, filtered, blocks, f @ carried, curvature)

    def absorb(self, y: Tensor, mean: Tensor | None) -> tuple[Tensor, list[Tensor]]:
        """From predicted means (None for zero) to filtered ones, and each block's errors."""
        errors = []
        for block, cells in zip(self.blocks, y.split(self.sizes, -2), strict=True):
            error = block.whitener @ cells.masked_fill(block.missing, 0.0)
            errors.append(error if mean is None else error - block.load @ mean)
            move = block.gain.mT @ errors[-1]
            mean = move if mean is None else mean + move
        assert mean is not None
        return mean, errors

    def filter(self, y: Tensor, drift: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The filtered means and the errors, when ``drift[t]`` is added to each state.

        A ``drift`` of one row is only the first state's.
        """
        offsets = (self.transition @ self.absorb(y, None)[0])[..., :-1, :, :]
        if drift.shape[-3] > 1:
            offsets = offsets + drift[..., 1:, :, :]
        return self.absorb(
            y, affine_scan(self.closed[..., :-1, :, :], offsets, drift[..., :1, :, :])
        )

    def pull_back(self, errors: list[Tensor], slope: Tensor | None) -> tuple[Tensor, list[Tensor]]:
        """From slopes in the filtered means to those in the predicted; and each block's part."""
        parts: list[Tensor] = []
        for block, error in zip(self.blocks[::-1], errors[::-1], strict=True):
            parts.insert(0, error if slope is None else error - block.gain @ slope)
            pull = block.load.mT @ parts[0]
            slope = pull if slope is None else slope + pull
        assert slope is not None
        return slope, parts

    def slopes(
        self, errors: list[Tensor], last: Tensor | None = None, tilt: Tensor | None = None
    ) -> Tensor:
        """Of the log likelihood of rows t on, in the predicted mean of t; and then ``last``."""
        own = self.pull_back(errors, None)[0]
        return self._run_back(own if tilt is None else own + tilt, last, both=False)

    def curvatures(self, last: Tensor | None = None) -> Tensor:
        """Likewise."""
        return self._run_back(self.curvature, last, both=True)

    def _run_back(self, own: Tensor, last: Tensor | None, *, both: bool) -> Tensor:
        last = own.new_zeros(()) if last is None else last
        return affine_scan(self.closed.mT.flip(-3), own.flip(-3), last, both=both).flip(-3)

    def log_likelihood(self, errors: list[Tensor]) -> Tensor:
        """Of each column."""
        whiteners = [block.whitener.diagonal(dim1=-2, dim2=-1) for block in self.blocks]
        missing = _joined([block.missing for block in self.blocks], -2)
        norms = _joined(whiteners, -1)[..., None].log() - math.log(2 * math.pi) / 2
        terms = norms.masked_fill(missing, 0.0).sub(_joined(errors, -2).square(), alpha=0.5)
        return terms.sum((-3, -2))

    @property
    def sizes(self) -> list[int]:
        """The number of cells in each block."""
        return [block.load.shape[-2] for block in self.blocks]


def scan_infer(model: StateSpace, seen: Tensor, y: Tensor, smooth: bool) -> tuple[Tensor, ...]:
    """The log likelihood of the ``seen`` cells, and the filtered or smoothed moments."""
    gains = Gains.of(model, seen)
    mean, errors = gains.filter(y[..., None], y.new_zeros(1, 1, 1))
    cov = gains.filtered
    if smooth:
        onward = gains.transition @ cov
        mean = mean + onward.mT @ gains.slopes(errors)[..., 1:, :, :]
        cov = symmetrize(cov - onward.mT @ gains.curvatures()[..., 1:, :, :] @ onward)
    return gains.log_likelihood(errors)[..., 0], mean[..., 0], cov.expand(*mean.shape[:-1], -1)


def scan_solve(model: StateSpace, seen: Tensor, y: Tensor, drift: Tensor) -> Tensor:
    """Smoothed means when ``drift[t]`` is added to each state. Axis 0 of all three is the draw."""
    return solve(Gains.of(model, seen), y.movedim(0, -1), drift.movedim(0, -1))[0].movedim(-1, 0)


def solve(
    gains: Gains, y: Tensor, drift: Tensor, tilt: Tensor | None = None
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """The smoothed means, with the slopes and the errors that they were made of.

    ``tilt`` is a further slope of the log density in each state.
    """
    mean, errors = gains.filter(y, drift)
    slopes = gains.slopes(errors, tilt=tilt)
    return mean + gains.filtered @ (gains.transition.mT @ slopes[..., 1:, :, :]), slopes, errors


def _observe(
    model: StateSpace, missing: Tensor, a: Tensor, p: Tensor
) -> tuple[list[Block], Tensor, Tensor, Tensor]:
    """Condition every state N(a z, p) on its own row: the blocks, then A, P and J."""
    diagonal = model.obs_cov.shape[-1] == 1
    size = _BLOCK if diagonal else missing.shape[-2]
    before = p.detach().diagonal(dim1=-2, dim2=-1)[..., None]
    blocks, curvature = [], None
    parts = (x.split(size, -2) for x in (missing, model.obs_matrix, model.obs_cov))
    for gap, c, r in zip(*parts, strict=True):
        # A missing cell becomes unit noise that loads on nothing.
        c = c.masked_fill(gap, 0.0)
        cp = c @ p
        s = cp @ c.mT
        eye = eye_like(s)
        noise = r.masked_fill(gap, 1.0) * eye if diagonal else torch.where(gap | gap.mT, eye, r)
        s = symmetrize(s + noise)
        whitener = torch.linalg.solve_triangular(cholesky(s), eye, upper=False)
        sizes = s.diagonal(dim1=-2, dim2=-1)[..., None] + c.square() @ before
        whitener = whitener.masked_fill(whitener.square() @ sizes > _MAX_STRAIN, math.nan)
        block = Block(gap, whitener, whitener @ c, whitener @ cp)
        load = block.load @ a
        a, p = a - block.gain.mT @ load, p - block.gain.mT @ block.gain
        curvature = load.mT @ load if curvature is None else curvature + load.mT @ load
        blocks.append(block)
    assert curvature is not None
    return blocks, a, p, curvature


def _combine(earlier: Parts, later: Parts) -> Parts:
    (a1, p1, j1), (a2, p2, j2) = earlier, later
    inverse = torch.linalg.inv_ex(eye_like(p1) + p1 @ j2).inverse
    onward = a2 @ inverse
    return onward @ a1, onward @ p1 @ a2.mT + p2, (inverse @ a1).mT @ j2 @ a1 + j1


def _apply(step: Parts, cov: Tensor) -> Tensor:
    a, p, j = step
    return a @ torch.linalg.inv_ex(eye_like(p) + cov @ j).inverse @ cov @ a.mT + p


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)
