"""The gradients of the scan's likelihood and paths, from the smoother instead of a tape.

With x the smoothed states, and r and u the slopes in the state noise and in the cells, the paths
solve ``x[t] = F x[t-1] + drift[t] + Q r[t]``, ``r[t] = F' r[t+1] + C' u[t]``, ``y = C x + R u``.
The system is symmetric, so its adjoint is one more solution of it. The likelihood's gradient has
the same terms, less the curvatures N and D that go with r and u (Durbin and Koopman's smoother).
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._dispatch import needs_replay, replay
from ...maps import eye_like, symmetrize
from ._kalman_scan import Gains, scan_solve, solve
from ._state_space import EVENT_DIMS, StateSpace

_CHUNK = 2**21  # numbers in the variances and gains of the rows that are worked on at once
_MIN_CHUNK = 64  # rows, below which a chunk's time would be in its calls


def likelihood_of_columns(model: StateSpace, seen: Tensor, y: Tensor) -> Tensor:
    """Of ``(..., time, k, columns)`` series, whose columns share the model and the gaps."""
    gains = Gains.of(model, seen)
    return gains.log_likelihood(gains.filter(y, y.new_zeros(1, 1, 1))[1])


class ScanLikelihood(torch.autograd.Function):
    """``likelihood_of_columns``, in chunks of rows, of which it keeps only the last."""

    @staticmethod
    def forward(ctx: Any, seen: Tensor, y: Tensor, *fields: Tensor) -> Tensor:
        model, totals = StateSpace(*fields), []
        ctx.chunks, ctx.starts = _chunks(model, y), [(y.new_zeros(1, 1, 1), model.initial_cov)]
        for rows in ctx.chunks:
            ctx.last = gains, mean, errors = _filter(model, seen, y, rows, ctx.starts[-1])
            totals.append(gains.log_likelihood(errors))
            if rows is not ctx.chunks[-1]:
                f, cov = model.transition, gains.filtered[..., -1, :, :]
                start = gains.transition @ mean[..., -1:, :, :], f @ cov @ f.mT + model.noise_cov
                ctx.starts.append(start)
        ctx.save_for_backward(seen, y, *fields)
        return sum(totals[1:], totals[0])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        seen, y, *fields = ctx.saved_tensors
        if needs_replay([grad]):

            def twin(y: Tensor, *fields: Tensor) -> list[Tensor]:
                return [likelihood_of_columns(StateSpace(*fields), seen, y)]

            return None, *replay(twin, [y, *fields], [grad])
        model, weights = StateSpace(*fields), grad[..., None, None, :]
        found: list[list[Tensor]] = []
        slope = curvature = None
        for rows, start in zip(ctx.chunks[::-1], ctx.starts[::-1], strict=True):
            last = rows is ctx.chunks[-1]
            gains, mean, errors = ctx.last if last else _filter(model, seen, y, rows, start)
            slopes, curvatures = gains.slopes(errors, slope), gains.curvatures(curvature)
            bars = _likelihood_bars(model, gains, mean, errors, slopes, curvatures, weights)
            found.insert(0, bars)
            slope, curvature = slopes[..., :1, :, :].clone(), curvatures[..., :1, :, :].clone()
        y_bar, f_bar, q_bar, p0_bar, c_bar, r_bar = zip(*found, strict=True)
        bars = [_over_time(y_bar, y), sum(f_bar[1:], f_bar[0]), sum(q_bar[1:], q_bar[0]), p0_bar[0]]
        bars += [_over_time(c_bar, model.obs_matrix), _over_time(r_bar, model.obs_cov)]
        return None, *(bar.sum_to_size(x.shape) for bar, x in zip(bars, (y, *fields), strict=True))


def _chunks(model: StateSpace, y: Tensor) -> list[slice]:
    (steps, k), n = y.shape[-3:-1], model.transition.shape[-1]
    shapes = (x.shape[:-dims] for x, dims in zip(model, EVENT_DIMS, strict=True))
    batch = math.prod(torch.broadcast_shapes(y.shape[:-3], *shapes))
    width = n + min(k, 32 if model.obs_cov.shape[-1] == 1 else k) + y.shape[-1]
    size = max(_CHUNK // max(batch * (n + k) * width, 1), _MIN_CHUNK)
    return [slice(start, start + size) for start in range(0, steps, size)]


def _filter(
    model: StateSpace, seen: Tensor, y: Tensor, rows: slice, start: tuple[Tensor, Tensor]
) -> tuple[Gains, Tensor, list[Tensor]]:
    """The gains, means and errors of ``rows``, from the predicted moments of the first."""
    c, r = (x if x.shape[-3] == 1 else x[..., rows, :, :] for x in model[3:])
    gains = Gains.of(StateSpace(*model[:2], start[1], c, r), seen[..., rows, :])
    return gains, *gains.filter(y[..., rows, :, :], start[0])


def _over_time(parts: Sequence[Tensor], like: Tensor) -> Tensor:
    return sum(parts[1:], parts[0]) if like.shape[-3] == 1 else torch.cat(list(parts), -3)


def _likelihood_bars(
    model: StateSpace,
    gains: Gains,
    mean: Tensor,
    errors: list[Tensor],
    slopes: Tensor,
    curvatures: Tensor,
    weights: Tensor,
) -> list[Tensor]:
    """One chunk's gradients in y and in each field of the model, with the columns weighted."""
    f, cov, total = gains.transition, gains.filtered, weights.sum(-1, keepdim=True)
    noise_bar = ((slopes * weights) @ slopes.mT - total * curvatures) / 2
    later, bent = slopes[..., 1:, :, :], curvatures[..., 1:, :, :] @ f
    slope, curvature = f.mT @ later, f.mT @ bent
    states = mean + cov @ slope
    f_bar = ((later * weights) @ states.mT - total * (bent @ cov)).sum(-3)
    by_block = []
    for block, part in zip(
        gains.blocks[::-1], gains.pull_back(errors, slope)[1][::-1], strict=True
    ):
        w, spread = block.whitener, block.gain @ curvature
        u, inner = w.mT @ part, eye_like(w) + spread @ block.gain.mT
        weighted = u * weights
        c_bar = weighted @ states.mT - total * (w.mT @ (block.gain - spread @ cov))
        r_bar = _cell_noise_bar(
            (weighted @ u.mT - total * (w.mT @ inner @ w)) / 2, block.missing, model
        )
        by_block.append((-weighted, _kept(c_bar, model.obs_matrix), _kept(r_bar, model.obs_cov)))
        if block is not gains.blocks[0]:
            cross = block.load.mT @ spread
            curvature = curvature + block.load.mT @ inner @ block.load - cross - cross.mT
            cov = cov + block.gain.mT @ block.gain
    y_bar, c_bar, r_bar = (torch.cat(x[::-1], -2) for x in zip(*by_block, strict=True))
    return [y_bar, f_bar, noise_bar[..., 1:, :, :].sum(-3), noise_bar[..., 0, :, :], c_bar, r_bar]


def _cell_noise_bar(bar: Tensor, missing: Tensor, model: StateSpace) -> Tensor:
    if model.obs_cov.shape[-1] == 1:
        return bar.diagonal(dim1=-2, dim2=-1)[..., None].masked_fill(missing, 0.0)
    return bar.masked_fill(missing | missing.mT, 0.0)


def _kept(bar: Tensor, like: Tensor) -> Tensor:
    return bar.sum(-3, keepdim=True) if like.shape[-3] == 1 else bar


class ScanSolve(torch.autograd.Function):
    """``scan_solve``."""

    @staticmethod
    def forward(ctx: Any, seen: Tensor, y: Tensor, drift: Tensor, *fields: Tensor) -> Tensor:
        ctx.gains = Gains.of(StateSpace(*fields), seen)
        ctx.solution = solve(ctx.gains, y.movedim(0, -1), drift.movedim(0, -1))
        ctx.save_for_backward(seen, y, drift, *fields)
        return ctx.solution[0].movedim(-1, 0).clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        seen, *inputs = ctx.saved_tensors
        if needs_replay([grad]):

            def twin(y: Tensor, drift: Tensor, *fields: Tensor) -> list[Tensor]:
                return [scan_solve(StateSpace(*fields), seen, y, drift)]

            return None, *replay(twin, inputs, [grad])
        gains, tilt, y = ctx.gains, grad.movedim(0, -1), inputs[0].movedim(0, -1)
        # A slope in a state moves its mean as a drift would, by its variance.
        x, r, u = _completed(gains, *ctx.solution)
        adjoint = solve(gains, torch.zeros_like(y), gains.predicted @ tilt, tilt)
        x2, r2, u2 = _completed(gains, *adjoint)
        f_bar = r2[..., 1:, :, :] @ x[..., :-1, :, :].mT + r[..., 1:, :, :] @ x2[..., :-1, :, :].mT
        noise_bar = symmetrize(r2 @ r.mT)
        diagonal = inputs[-1].shape[-1] == 1
        bars = (
            -u2.movedim(-1, 0),
            r2.movedim(-1, 0),
            f_bar.sum(-3),
            noise_bar[..., 1:, :, :].sum(-3),
            noise_bar[..., 0, :, :],
            u2 @ x.mT + u @ x2.mT,
            (u2 * u).sum(-1, keepdim=True) if diagonal else symmetrize(u2 @ u.mT),
        )
        return None, *(bar.sum_to_size(x.shape) for bar, x in zip(bars, inputs, strict=True))


def _completed(
    gains: Gains, states: Tensor, slopes: Tensor, errors: list[Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """x, r and u."""
    _, parts = gains.pull_back(errors, gains.transition.mT @ slopes[..., 1:, :, :])
    u = [block.whitener.mT @ part for block, part in zip(gains.blocks, parts, strict=True)]
    return states, slopes[..., :-1, :, :], torch.cat(u, -2)
