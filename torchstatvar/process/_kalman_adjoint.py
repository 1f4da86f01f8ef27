"""The scan's likelihood and paths, with their gradients from the smoother instead of a tape.

With x the smoothed states, and r and u the slopes in the state noise and in the cells, the paths
solve ``x[t] = F x[t-1] + drive[t] + Q r[t]``, ``r[t] = F' r[t+1] + C' u[t]``, ``y = C x + R u``.
The system is symmetric, so its adjoint is one more solution of it. The likelihood's gradient has
the same terms, less the curvatures N and D that go with r and u (Durbin and Koopman's smoother).

The arguments are as in ``_kalman_scan``, and ``model`` is the mask and then the five matrices.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._device import checks_are_deferred, device_memory
from .._dispatch import takes_adjoints, with_adjoint
from ..maps import eye_like
from ._kalman_scan import BLOCK, Block, Gains, joined
from ._linear_gaussian import take_rows
from ._scan import linear_scan
from ._values import is_readable

_CHUNK = 2**21  # numbers in the variances and gains of the rows that a CPU works on at once
_BYTES_PER_NUMBER = 512  # of a device's memory: the work takes about 70, so it leaves most free
_MIN_CHUNK = 64  # rows, below which a chunk's time would be in its calls
_MIN_ROWS = 512  # in all series, from which a look at the gaps saves more than its wait costs
_HEADS = 32, 128, 512, 2048  # rows after which the filter may have settled; they go on a tape
_FORGOTTEN = 1e-7  # of the start, in the means; the variances then keep its square


def scan_log_likelihood(y: Tensor, drive: Tensor, seen: Tensor, *model: Tensor) -> Tensor:
    """The log density of series of one column, with the work that their length or batch saves."""
    may_look = takes_adjoints() and is_readable(seen) and not checks_are_deferred()
    if may_look and y.shape[:-2].numel() >= _MIN_ROWS:
        first = seen.reshape(-1, *seen.shape[-3:])[0]
        complete, shared = torch.stack([seen.all(), (seen == first).all()]).tolist()
        seen, constant = first if shared else seen, all(x.shape[-3] == 1 for x in model)
        if complete and constant and (gains := _settled(seen, *model)) is not None:
            return _with_constant_tail(gains, y, drive)
        if shared and all(x.dim() == 3 for x in (drive, *model)):
            columns = y.reshape(-1, *y.shape[-3:-1]).movedim(0, -1)
            totals = with_adjoint(_likelihood, _in_chunks, columns, drive, seen, *model)
            return totals[0].view(y.shape[:-3])
    return with_adjoint(_likelihood, _in_chunks, y, drive, seen, *model)[0][..., 0]


def scan_solve(y: Tensor, drive: Tensor, *model: Tensor) -> Tensor:
    """The smoothed means of each column."""
    return with_adjoint(lambda *x: _solve(*x)[0], _solve, y, drive, *model)[0]


def _solve(y: Tensor, drive: Tensor, *model: Tensor) -> tuple[list[Tensor], Any]:
    gains = Gains.of(*model)
    solution = gains.smooth(*gains.filter(y, drive))

    def backward(tilt: Tensor) -> list[Any]:
        # A slope in a state moves its mean as a drive would, by its variance.
        filtered = gains.filter(torch.zeros_like(y), gains.predicted @ tilt)
        _, r, u = adjoint = gains.smooth(*filtered, tilt=tilt)
        pairs = list(zip(solution, adjoint, strict=True))
        one, other = ([torch.cat(x[::step], -1) for x in pairs] for step in (1, -1))
        return [-u, r[..., :-1, :, :], None, *_products(one, other, model[-1])]

    return [solution[0].clone()], backward


def _products(one: Sequence[Tensor], other: Sequence[Tensor], obs_cov: Tensor) -> list[Tensor]:
    """By row, the terms of the five matrices' gradients that are products of two solutions."""
    (_, r, u), (x2, r2, u2) = one, other
    noise = r @ r2.mT / 2
    cells = (u * u2).sum(-1, keepdim=True) if obs_cov.shape[-1] == 1 else u @ u2.mT
    return [
        r[..., 1:, :, :] @ x2.mT,
        noise[..., 1:, :, :],
        noise[..., :1, :, :],
        u @ x2.mT,
        cells / 2,
    ]


def _likelihood(y: Tensor, drive: Tensor, *model: Tensor) -> list[Tensor]:
    gains = Gains.of(*model)
    return [gains.log_likelihood(gains.filter(y, drive)[1]).sum(-2)]


def _in_chunks(*inputs: Tensor) -> tuple[list[Any], Any]:
    """``_likelihood`` in chunks of rows, of which it keeps only the last."""
    (steps, k, columns), initial_cov, obs_cov = inputs[0].shape[-3:], inputs[5], inputs[7]
    batch, n = (
        math.prod(torch.broadcast_shapes(*(x.shape[:-3] for x in inputs))),
        initial_cov.shape[-1],
    )
    width = n + min(k, BLOCK if obs_cov.shape[-1] == 1 else k) + columns
    room = max(_CHUNK, device_memory(obs_cov.device) // _BYTES_PER_NUMBER)
    size = max(room // max(batch * (n + k) * width, 1), _MIN_CHUNK)
    chunks = [slice(first, first + size) for first in range(0, steps, size)]
    starts: dict[int, tuple[Any, Tensor]] = {0: (0, initial_cov)}  # predicted moments, by row

    def run(rows: slice) -> tuple[Gains, Tensor, Tensor]:
        y, drive, seen, f, q, _, c, r = (take_rows(x, rows) for x in inputs)
        gains = Gains.of(seen, f, q, starts[rows.start][1], c, r)
        means, errors = gains.filter(y, drive, starts[rows.start][0])
        if rows.stop < steps:
            mean, cov, f, q = (x[..., -1:, :, :] for x in (means, gains.filtered, f, q))
            starts[rows.stop] = f @ mean, f @ cov @ f.mT + q
        return gains, means, errors

    total: Any = 0
    for rows in chunks:
        gains, _, errors = last = run(rows)
        total = total + gains.log_likelihood(errors).sum(-2)

    def backward(grad: Tensor) -> list[Any]:
        weights, slope, curvature = grad[..., None, None, :], None, None
        bars = [torch.zeros_like(x) if x.is_floating_point() else None for x in inputs]
        weight = weights.sum(-1, keepdim=True)
        for rows in reversed(chunks):
            gains, mean, errors = last if rows is chunks[-1] else run(rows)
            (x, r, u), curvatures = gains.smooth(mean, errors, slope), gains.curvatures(curvature)
            slope, curvature = r[..., :1, :, :], curvatures[..., :1, :, :]
            _, r_bar, u_bar = weighted = x, r * weights, u * weights
            terms = _products(weighted, (x, r, u), obs_cov), _curved(gains, curvatures, obs_cov)
            parts = [
                -u_bar,
                r_bar[..., :-1, :, :],
                None,
                *(a - weight * b for a, b in zip(*terms, strict=True)),
            ]
            if rows.start:  # only the first chunk begins with the initial variance
                parts[5] = None
            for bar, part in zip(bars, parts, strict=True):
                if bar is not None and part is not None:
                    (own := take_rows(bar, rows)).add_(part.sum_to_size(own.shape))
        return bars

    return [total], backward


def _curved(gains: Gains, curvatures: Tensor, obs_cov: Tensor) -> list[Tensor]:
    """By row, the five matrices' gradients of the log determinant, halved."""
    cov, noise, bent = gains.filtered, curvatures / 2, curvatures[..., 1:, :, :] @ gains.transition
    curvature, parts = gains.transition.mT @ bent, []
    for block in reversed(gains.blocks):
        w, spread = block.whitener.masked_fill(block.missing, 0.0), block.gain @ curvature
        inner = eye_like(w) + spread @ block.gain.mT
        d = w.mT @ inner @ w / 2
        d = d.diagonal(dim1=-2, dim2=-1)[..., None] if obs_cov.shape[-1] == 1 else d
        parts.append((w.mT @ (block.gain - spread @ cov), d))
        if block is not gains.blocks[0]:
            cross = block.load.mT @ spread
            curvature = curvature + block.load.mT @ inner @ block.load - cross - cross.mT
            cov = cov + block.gain.mT @ block.gain
    first, later = noise[..., :1, :, :], noise[..., 1:, :, :]
    return [bent @ gains.filtered, later, first, *map(joined, zip(*parts[::-1], strict=True))]


def _settled(seen: Tensor, *model: Tensor) -> Gains | None:
    """The gains of a few first rows, if all later ones are those of the last.

    That the variance stands still is not enough: its derivatives must too, and they do once the
    filter has forgotten its start.
    """
    for head in (x for x in _HEADS if 4 * x <= len(seen)):
        gains = Gains.of(seen[:head], *model)
        with torch.no_grad():
            before, cov = gains.predicted[..., -2:, :, :].unbind(-3)
            sd = (cov + model[2][..., 0, :, :]).diagonal(dim1=-2, dim2=-1).sqrt()[..., None]
            memory = torch.linalg.matrix_power(gains.closed[..., -1, :, :], head)
            own = cov.diagonal(dim1=-2, dim2=-1).abs().sqrt()[..., None] + _FORGOTTEN * sd
            still = (cov - before).abs() <= 100 * _FORGOTTEN**2 * own * own.mT
            if (still & (memory.abs() * sd.mT <= _FORGOTTEN * sd)).all():
                return gains
    return None


def _with_constant_tail(gains: Gains, y: Tensor, drive: Tensor) -> Tensor:
    head = gains.closed.shape[-3]
    mean, errors = gains.filter(y[..., :head, :, :], drive[..., :head, :, :])

    def last(x: Tensor) -> Tensor:
        return x[..., -1:, :, :]

    # One row of matrices serves the rest, whose rows stand as its columns.
    steady = gains._replace(blocks=[Block(*map(last, block)) for block in gains.blocks])
    tail, pushes = (x[..., head:, :, :].transpose(-3, -1) for x in (y, drive))
    moves = steady.absorb(tail[..., :-1], None)[0].expand(*mean.shape[:-3], -1, -1, -1)
    moves = gains.transition @ torch.cat([last(mean), moves], -1) + pushes
    rest = steady.log_likelihood(
        steady.absorb(tail, linear_scan(last(gains.closed), moves.mT).mT)[1]
    )
    return gains.log_likelihood(errors).sum((-2, -1)) + rest.sum((-2, -1))
