"""The Kalman filter and smoother in torch, parallel in time: what the kernels mirror.

The variances come first, since they depend on the gaps but not on the data. Each step is described
given the state z before it: the state after has the mean A z and the variance P, and the step's
observations have the curvature J in z. Two steps in a row have the same form, so a scan filters.
The means, and the smoother, are then affine recursions, which invert no state variance.

Everything is float64, and has time as its axis -3. Vectors stand as columns, so that many draws or
series share one set of matrices. Row t of the transition and of its noise leads on to row t + 1.
"""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._device import checks_are_deferred, on_host
from .._dispatch import takes_adjoints
from ..maps import cholesky, eye_like, solve, symmetrize
from ._scan import Parts, affine_scan, scan

BLOCK = 32  # cells absorbed at once under diagonal noise, whose cost is then linear in k
_MAX_CANCELLATION = 2.0**48  # a variance this much smaller than its terms is only rounding
_ROUNDING, _TINY = 2.0**-49, 1e-100  # for each term of a sum; and a curvature that stands for none


class Block(NamedTuple):
    """Some of each row's cells, whose errors ``whitener @ y - load @ x`` are standard normal.

    The state's mean then moves by ``gain.T @ errors``. ``missing`` is a column.
    """

    missing: Tensor
    whitener: Tensor
    load: Tensor
    gain: Tensor


class Gains(NamedTuple):
    """All that the filter knows before it sees the data.

    Attributes:
        transition: F.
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
    def of(cls, seen: Tensor, f: Tensor, q: Tensor, p0: Tensor, c: Tensor, r: Tensor) -> Self:
        """For the ``(..., time, k, 1)`` cells that are ``seen``."""
        shape = torch.broadcast_shapes(*(x.shape[:-2] for x in (seen, f, q, p0, c, r)))
        first = (torch.arange(seen.shape[-3], device=seen.device) == 0)[:, None, None]
        into, missing = shift(f, 1).masked_fill(first, 0.0), ~seen
        fresh = symmetrize(torch.where(first, p0, shift(q, 1))).expand(*shape, -1, -1)
        steps = [x[..., :-1, :, :] for x in _observe(missing, c, r, into, fresh)[1:]]
        before = scan(_combine, _apply, steps, torch.zeros_like(fresh[..., :1, :, :]))
        predicted = symmetrize(into @ before @ into.mT) + fresh
        blocks, carried, filtered, curvature = _observe(missing, c, r, eye_like(f), predicted)
        return cls(f, predicted, filtered, blocks, f @ carried, curvature)

    def absorb(self, y: Tensor, mean: Tensor | None) -> tuple[Tensor, Tensor]:
        """From predicted means (None for zero) to filtered ones, and the standardised errors."""
        errors = []
        for block, cells in zip(self.blocks, self._split(y), strict=True):
            error = block.whitener @ cells.masked_fill(block.missing, 0.0)
            errors.append(error if mean is None else error - block.load @ mean)
            move = block.gain.mT @ errors[-1]
            mean = move if mean is None else mean + move
        assert mean is not None
        return mean, joined(errors)

    def filter(self, y: Tensor, drive: Tensor, start: Any = 0) -> tuple[Tensor, Tensor]:
        """The filtered means and the errors. ``start`` adds to the first state's drive."""
        offsets = (self.transition @ self.absorb(y, None)[0])[..., :-1, :, :] + drive[..., 1:, :, :]
        means = affine_scan(self.closed[..., :-1, :, :], offsets, drive[..., :1, :, :] + start)
        return self.absorb(y, means)

    def smooth(
        self, mean: Tensor, errors: Tensor, last: Tensor | None = None, tilt: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The smoothed means x, and the slopes r and u of the log density in the states and cells.

        r has one more row, which is ``last``. ``tilt`` is a further slope in each state.
        """
        own = self._pull_back(errors, None)[0]
        r = self._run_back(own if tilt is None else own + tilt, last, both=False)
        slope = self.transition.mT @ r[..., 1:, :, :]
        parts = zip(self.blocks, self._pull_back(errors, slope)[1], strict=True)
        return mean + self.filtered @ slope, r, joined([x.whitener.mT @ part for x, part in parts])

    def curvatures(self, last: Tensor | None = None) -> Tensor:
        """N, the variance of the slope r, whose row after the end is ``last``."""
        return self._run_back(self.curvature, last, both=True)

    def log_likelihood(self, errors: Tensor) -> Tensor:
        """The ``(..., time, column)`` log density of each row, given those before it."""
        pivots = joined([x.whitener.diagonal(dim1=-2, dim2=-1)[..., None] for x in self.blocks])
        norms = pivots.log() - math.log(2 * math.pi) / 2
        missing = joined([block.missing for block in self.blocks])
        return norms.masked_fill(missing, 0.0).sub(errors.square(), alpha=0.5).sum(-2)

    def _pull_back(self, errors: Tensor, slope: Tensor | None) -> tuple[Tensor, list[Tensor]]:
        """From slopes in the filtered means to those in the predicted; and each block's part."""
        parts: list[Tensor] = []
        for block, error in zip(self.blocks[::-1], self._split(errors)[::-1], strict=True):
            parts.insert(0, error if slope is None else error - block.gain @ slope)
            pull = block.load.mT @ parts[0]
            slope = pull if slope is None else slope + pull
        assert slope is not None
        return slope, parts

    def _run_back(self, own: Tensor, last: Tensor | None, *, both: bool) -> Tensor:
        last = own.new_zeros(()) if last is None else last
        return affine_scan(self.closed.mT.flip(-3), own.flip(-3), last, both=both).flip(-3)

    def _split(self, cells: Tensor) -> tuple[Tensor, ...]:
        return cells.split(self.blocks[0].load.shape[-2], -2)


def shift(x: Tensor, steps: int) -> Tensor:
    """Roll the time axis, unless its length is one."""
    return x if x.shape[-3] == 1 else x.roll(steps, -3)


def joined(parts: Parts) -> Tensor:
    """The blocks of a row's cells as one."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), -2)


def _observe(
    missing: Tensor, obs_matrix: Tensor, obs_cov: Tensor, a: Tensor, p: Tensor
) -> tuple[list[Block], Tensor, Tensor, Tensor]:
    """Condition every state N(a z, p) on its own row: the blocks, then A, P and J."""
    diagonal = obs_cov.shape[-1] == 1
    size = BLOCK if diagonal else missing.shape[-2]
    before = p.detach().diagonal(dim1=-2, dim2=-1)[..., None]
    blocks, curvature = [], None
    parts = (x.split(size, -2) for x in (missing, obs_matrix, obs_cov))
    for gap, c, r in zip(*parts, strict=True):
        # A missing cell becomes unit noise that loads on nothing.
        c = c.masked_fill(gap, 0.0)
        cp = c @ p
        s = cp @ c.mT
        eye = eye_like(s)
        noise = r.masked_fill(gap, 1.0) * eye if diagonal else torch.where(gap | gap.mT, eye, r)
        s = symmetrize(s + noise)
        whitener = solve(cholesky(s), eye)
        sizes = s.diagonal(dim1=-2, dim2=-1)[..., None] + c.square() @ before
        whitener = whitener.masked_fill(whitener.square() @ sizes > _MAX_CANCELLATION, math.nan)
        block = Block(gap, whitener, whitener @ c, whitener @ cp)
        load = block.load @ a
        a, p = a - block.gain.mT @ load, p - block.gain.mT @ block.gain
        curvature = load.mT @ load if curvature is None else curvature + load.mT @ load
        blocks.append(block)
    assert curvature is not None
    return blocks, a, p, curvature


def _combine(earlier: Parts, later: Parts) -> Parts:
    (a1, p1, j1), (a2, p2, j2) = earlier, later
    inverse, left, right = _update(p1, j2)
    onward = a2 @ inverse
    return onward @ a1, onward @ p1 @ a2.mT + p2, (left @ a1).mT @ (right @ a1) + j1


def _apply(step: Parts, cov: Tensor) -> Tensor:
    a, p, j = step
    return a @ _update(cov, j)[0] @ cov @ a.mT + p


def _update(p: Tensor, j: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``(I + P J)^-1``; and the curvature that P leaves of J, as ``left' @ right``.

    A graph cannot hold a batch of LU factors, so a device takes ``J = L L'`` as observations
    ``L' x`` with unit noise. J may be singular, and its diagonal is raised by its own rounding
    error. That leaves the first derivatives exact, but not the higher ones.
    """
    eye = eye_like(p)
    first_order = checks_are_deferred() or (takes_adjoints() and not torch.is_grad_enabled())
    if on_host(p) or not first_order:
        inverse = torch.linalg.inv_ex(eye + p @ j).inverse
        return inverse, inverse, j
    factor, failed = torch.linalg.cholesky_ex(j.addcmul(j + _TINY, eye, value=_ROUNDING * len(eye)))
    inner, too = torch.linalg.cholesky_ex(eye + factor.mT @ p @ factor)
    white = solve(inner, factor.mT).masked_fill(failed.logical_or(too)[..., None, None], math.nan)
    return eye - (white @ p).mT @ white, white, white
