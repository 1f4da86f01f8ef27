"""A Kalman filter that carries a variance only for the entries of the state that are uncertain.

In a VAR those are the missing cells of the last p rows, and in a VARMA the last q errors too. So a
step costs about m^3, where a filter on the whole state costs (mp)^3.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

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
        yield (step := _advance(recursion, sigma, belief, row))
        belief = step.belief


def _advance(model: Recursion, sigma: Tensor, belief: Belief, y: Tensor) -> Step:
    m, split, seen = model.dim, model.split, ~y[0].isnan()
    predicted = (model.row @ belief.mean[..., None])[..., 0]
    error = y - predicted
    older = [torch.zeros_like(y), belief.mean[:, split:-m]] if model.ma_lags else []
    mean = torch.cat([torch.where(seen, y, predicted), belief.mean[:, : split - m], *older], -1)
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
        belief.cov[:, stays][..., stays],
    )
    new = torch.arange(m, device=y.device)
    blocks, at = [[cov, cross], [cross.mT, old]], [new, belief.at[stays] + m]
    if model.ma_lags:
        zero = torch.zeros_like(cross)
        blocks = [[cov, cross, sigma], [cross.mT, old, zero.mT], [sigma, zero, sigma]]
        at.append(new + split)
    joint = torch.cat([torch.cat(row, -1) for row in blocks], -2)
    known = torch.nn.functional.pad(seen, (0, joint.shape[-1] - m))

    factor = torch.linalg.cholesky(cov[:, seen][..., seen])
    both = torch.cat([error[:, seen, None], joint[:, known][..., ~known]], -1)
    solved = torch.linalg.solve_triangular(factor, both, upper=False)
    white, gain, unknown = solved[..., :1], solved[..., 1:], torch.cat(at)[~known]
    mean[:, unknown] += (gain.mT @ white)[..., 0]
    spread = joint[:, ~known][..., ~known] - gain.mT @ gain
    after = Belief(mean, unknown, (spread + spread.mT) / 2)
    return Step(error, cov, white[..., 0], _diagonal(factor), after)


def certain(state: Tensor) -> Belief:
    """The belief in a state that is known."""
    return Belief(state, torch.arange(0, device=state.device), state.new_zeros(len(state), 0, 0))


def _diagonal(x: Tensor) -> Tensor:
    return x.diagonal(dim1=-2, dim2=-1)
