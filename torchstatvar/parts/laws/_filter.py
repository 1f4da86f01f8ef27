"""A Kalman filter that carries a variance only for the entries of the state that are uncertain.

In a VAR those are the missing cells of the last p rows, and in a VARMA the last q errors too. So a
step costs about m^3, where a filter on the whole state costs (mp)^3.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...process import Recursion


class Belief(NamedTuple):
    """The state's ``(draw, size)`` mean, and the variance of its uncertain entries, ``at``."""

    mean: Tensor
    at: Tensor
    cov: Tensor


class Step(NamedTuple):
    """One row, given those before it. Only ``belief`` has seen the row itself."""

    error: Tensor  # (draw, m), NaN where a cell is missing
    cov: Tensor  # (draw, m, m), of the error
    white: Tensor  # (draw, observed): independent standardised errors
    sds: Tensor  # (draw, observed): by which they were divided
    belief: Belief


def run_filter(
    steps: Iterable[tuple[Recursion, Tensor]], belief: Belief, x: Tensor
) -> Iterator[Step]:
    """A step for each row of ``(draw, time, m)``, by its recursion and its error's variance."""
    for (recursion, sigma), row in zip(steps, x.unbind(1), strict=False):
        yield (step := advance(recursion, sigma, belief, row))
        belief = step.belief


def advance(model: Recursion, sigma: Tensor, belief: Belief, y: Tensor) -> Step:
    """One step. ``sigma``, ``belief`` and ``y`` may share further axes before that of the draws."""
    m, split, seen = model.dim, model.split, ~y.flatten(0, -2)[0].isnan()
    predicted = (model.row @ belief.mean[..., None])[..., 0]
    error = y - predicted
    older = [torch.zeros_like(y), belief.mean[..., split:-m]] if model.ma_lags else []
    mean = torch.cat([torch.where(seen, y, predicted), belief.mean[..., : split - m], *older], -1)
    if not (len(belief.at) or model.ma_lags) and seen.all():
        white = torch.linalg.solve_triangular(model.scale, error[..., None], upper=False)[..., 0]
        return Step(error, sigma, white, _diagonal(model.scale), belief._replace(mean=mean))

    # The new row, its error and the uncertain entries that stay in the state are jointly normal.
    stays = (belief.at + m < split) | ((belief.at >= split) & (belief.at + m < model.size))
    loading = model.row[..., belief.at]
    carried = loading @ belief.cov
    cov, cross, old = (
        carried @ loading.mT + sigma,
        carried[..., stays],
        belief.cov[..., stays, :][..., stays],
    )
    new = torch.arange(m, device=y.device)
    blocks, at = [[cov, cross], [cross.mT, old]], [new, belief.at[stays] + m]
    if model.ma_lags:
        zero = torch.zeros_like(cross)
        blocks = [[cov, cross, sigma], [cross.mT, old, zero.mT], [sigma, zero, sigma]]
        at.append(new + split)
    joint = torch.cat([torch.cat(row, -1) for row in blocks], -2)
    known = pad(seen, (0, joint.shape[-1] - m))

    factor = torch.linalg.cholesky(cov[..., seen, :][..., seen])
    both = torch.cat([error[..., seen, None], joint[..., known, :][..., ~known]], -1)
    solved = torch.linalg.solve_triangular(factor, both, upper=False)
    white, gain, unknown = solved[..., :1], solved[..., 1:], torch.cat(at)[~known]
    mean[..., unknown] += (gain.mT @ white)[..., 0]
    spread = joint[..., ~known, :][..., ~known] - gain.mT @ gain
    after = Belief(mean, unknown, (spread + spread.mT) / 2)
    return Step(error, cov, white[..., 0], _diagonal(factor), after)


def certain(state: Tensor) -> Belief:
    """The belief in a state that is known."""
    nowhere = torch.arange(0, device=state.device)
    return Belief(state, nowhere, state.new_zeros(*state.shape[:-1], 0, 0))


def fill_gaps(steps: Iterable[tuple[Recursion, Tensor]], x: Tensor) -> tuple[Tensor, Tensor]:
    """A joint draw of a VAR's ``(..., time, m)`` rows without their gaps, and its mean.

    The filter runs with one lag to spare. Going back, the cells that are about to leave its state
    then depend on later rows only through the others in it, which have been drawn.
    """
    m, beliefs = x.shape[-1], list[Belief]()
    for (recursion, sigma), row in zip(steps, x.unbind(-2), strict=False):
        longer = Recursion(pad(recursion.row, (0, m)), recursion.scale, recursion.split + m)
        before = beliefs[-1] if beliefs else certain(x.new_zeros(*row.shape[:-1], longer.size))
        beliefs.append(advance(longer, sigma, before, row).belief)
    both = torch.stack([x, x]).flatten(-2)
    for t, (mean, at, cov) in reversed(list(enumerate(beliefs))):
        cells = (t - at // m) * m + at % m  # the newest first
        drawn = int((~both.flatten(0, -2)[0, cells].isnan()).sum())
        if drawn == len(at):
            continue
        factor, apart = torch.linalg.cholesky(cov), (both[..., cells] - mean[..., at])[..., None]
        white = torch.linalg.solve_triangular(
            factor[..., :drawn, :drawn], apart[..., :drawn, :], upper=False
        )
        noise = torch.zeros_like(apart[..., drawn:, :])
        noise[0].normal_()
        shift = factor[..., drawn:, :] @ torch.cat([white, noise], -2)
        both[..., cells[drawn:]] = mean[..., at[drawn:]] + shift[..., 0]
    return both[0].view(x.shape), both[1].view(x.shape)


def relevant_from(values: np.ndarray, lags: int) -> int:
    """Where the last ``lags`` complete rows in a row begin: in a VAR they screen off the past."""
    if len(values) < lags:
        return 0
    windows = np.lib.stride_tricks.sliding_window_view(~np.isnan(values).any(1), lags)
    runs = np.flatnonzero(windows.all(1))
    return int(runs[-1]) if len(runs) else 0


def most_uncertain(values: np.ndarray, lags: int) -> int:
    """The most cells that ``lags`` rows in a row lack."""
    return int(np.convolve(np.isnan(values).sum(1), np.ones(lags)).max())


def last_seen(values: np.ndarray) -> int:
    """How many rows there are up to the last that has a value."""
    return int(np.flatnonzero((values == values).any(1)).max(initial=-1)) + 1


def _diagonal(x: Tensor) -> Tensor:
    return x.diagonal(dim1=-2, dim2=-1)
