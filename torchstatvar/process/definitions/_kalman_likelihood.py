"""The likelihood by the scan, with the work that a long series or a batch can save."""

import torch
from torch import Tensor

from ..._device import checks_are_deferred
from ..._dispatch import takes_adjoints
from ._kalman_adjoint import ScanLikelihood, likelihood_of_columns
from ._kalman_scan import Block, Gains
from ._scan import linear_scan
from ._state_space import EVENT_DIMS, StateSpace
from ._values import is_readable

_MIN_ROWS = 512  # in all series, from which a look at the gaps saves more than its wait costs
_FIRST_HEAD = 32  # rows, after which most filters have settled
_GROWTH = 4  # of the head at each attempt, so that failures cost a third of the last attempt
_MAX_HEAD = 2048  # the head's gradient is by a tape, which takes ten times the memory
_FORGOTTEN = 1e-7  # of the start, in the means; the variances then keep its square


def scan_log_likelihood(model: StateSpace, seen: Tensor, y: Tensor) -> Tensor:
    """The log density of the ``seen`` cells of ``(..., time, k)`` series."""
    if not takes_adjoints():
        return likelihood_of_columns(model, seen, y[..., None])[..., 0]
    if y.shape[:-1].numel() >= _MIN_ROWS and is_readable(seen) and not checks_are_deferred():
        first = seen.flatten(0, -3)[0] if seen.dim() > 2 else seen
        complete, shared = torch.stack([seen.all(), (seen == first).all()]).tolist()
        seen = first if shared else seen
        constant = model.obs_matrix.shape[-3] == model.obs_cov.shape[-3] == 1
        if complete and constant and (gains := _settled(model, seen)) is not None:
            return _with_constant_tail(gains, y)
        if shared and all(x.dim() == n for x, n in zip(model, EVENT_DIMS, strict=True)):
            columns = y.reshape(-1, *y.shape[-2:]).movedim(0, -1)
            return ScanLikelihood.apply(seen, columns, *model).view(y.shape[:-2])
    return ScanLikelihood.apply(seen, y[..., None], *model)[..., 0]


def _settled(model: StateSpace, seen: Tensor) -> Gains | None:
    """The gains of a few first rows, if all later ones are those of the last.

    That the variance stands still is not enough: its derivatives must too, and they do once the
    filter has forgotten its start.
    """
    head = _FIRST_HEAD
    while _GROWTH * head <= len(seen) and head <= _MAX_HEAD:
        gains = Gains.of(model, seen[:head])
        with torch.no_grad():
            before, cov = gains.predicted[..., -2:, :, :].unbind(-3)
            sd = (cov + model.initial_cov).diagonal(dim1=-2, dim2=-1).sqrt()[..., None]
            memory = torch.linalg.matrix_power(gains.closed[..., -1, :, :], head)
            own = cov.diagonal(dim1=-2, dim2=-1).abs().sqrt()[..., None] + _FORGOTTEN * sd
            still = (cov - before).abs() <= 100 * _FORGOTTEN**2 * own * own.mT
            if (still & (memory.abs() * sd.mT <= _FORGOTTEN * sd)).all():
                return gains
        head *= _GROWTH
    return None


def _with_constant_tail(gains: Gains, y: Tensor) -> Tensor:
    head = gains.closed.shape[-3]
    mean, errors = gains.filter(y[..., :head, :, None], y.new_zeros(1, 1, 1))

    def last(x: Tensor) -> Tensor:
        return x[..., -1:, :, :]

    # One row of matrices serves the rest, whose rows stand as its columns.
    steady = gains._replace(blocks=[Block(*map(last, block)) for block in gains.blocks])
    tail = y[..., None, head:, :].mT
    moves = torch.cat([last(mean), steady.absorb(tail[..., :-1], None)[0]], -1)
    means = linear_scan(last(gains.closed), (gains.transition @ moves).mT).mT
    rest = steady.log_likelihood(steady.absorb(tail, means)[1])
    return gains.log_likelihood(errors)[..., 0] + rest.sum(-1)
