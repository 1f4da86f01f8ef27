"""A particle filter over the scales of a VAR's errors.

Given its scales a VAR is Gaussian, so each particle integrates the gaps out by a Kalman filter.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...process import Recursion
from ._filter import Belief, advance, certain


class Regression(NamedTuple):
    """``x[t] = recursion.row @ state + root @ (sqrt(scales) * z)``, for standard normal z."""

    recursion: Recursion
    root: Tensor
    inverse: Tensor

    def variance(self, scales: Tensor) -> Tensor:
        """The error's, ``(..., draw, m, m)``."""
        return self.root * scales[..., None, :] @ self.root.mT

    def cell_variances(self, scales: Tensor) -> Tensor:
        """The diagonal of that."""
        return times(self.root.square(), scales.expand(*scales.shape[:-1], self.recursion.dim))


class Evidence(NamedTuple):
    """What a row says of a scale s: a likelihood of ``s^(-counts / 2) exp(-squares / (2 s))``.

    Both are ``(..., draw, m)``. This is exact, with counts of one, where no gap is near.
    """

    squares: Tensor
    counts: Tensor


Propose = Callable[[Distribution, Evidence], Distribution | None]


class Particles(NamedTuple):
    """Equally weighted particles after a row, ``(particle, draw, ...)``.

    Attributes:
        scales: those of the row's error: one for all series, or one each.
        parents: for each of these, the particle before the row that it came from.
        white: the error times the inverse root; NaN if a gap hides it.
        belief: in the state. If that is certain, one particle stands for all.
    """

    scales: Tensor
    parents: Tensor
    white: Tensor
    belief: Belief

    def draw_states(self, picks: Tensor) -> Tensor:
        """A draw of the state from each of the particles ``picks``."""
        mean, at, cov = self.belief
        state = mean[picks % len(mean)]
        if len(at):
            factor = torch.linalg.cholesky(cov[picks % len(mean)])
            state[..., at] += (factor @ torch.randn_like(state[..., at, None]))[..., 0]
        return state


class Surprise(NamedTuple):
    """A row given the earlier ones: ``(draw, m)`` errors and variances, and its log density."""

    error: Tensor
    variance: Tensor
    log_density: Tensor


def update(
    model: Regression, belief: Belief, prior: Distribution, propose: Propose, y: Tensor
) -> tuple[Particles, Surprise]:
    """Take in the ``(draw, m)`` row y, whose ``(particle, draw, ...)`` scales follow ``prior``."""
    if len(belief.at) or y.isnan().any():
        return _update_near_gap(model, belief, prior, propose, y)
    error = y - times(model.recursion.row, belief.mean)
    white = times(model.inverse, error)
    scales, ratio = _draw(prior, propose, Evidence(white.square(), torch.ones_like(white)))
    terms = -(white.square() / scales + (2 * math.pi * scales).log()) / 2
    # With a scale each the series are independent, and so many of them need no more particles.
    parents, log_density = _resample(terms.sum_to_size(scales.shape) + ratio)
    log_density = log_density - model.recursion.scale.diagonal(0, -2, -1).log().sum(-1)
    state = torch.cat([y[None], belief.mean[..., : -y.shape[-1]]], -1)
    return (
        Particles(scales.gather(0, parents), parents, white, certain(state)),
        Surprise(error[0], model.cell_variances(prior.mean.mean(0)), log_density),
    )


def _update_near_gap(
    model: Regression, belief: Belief, prior: Distribution, propose: Propose, y: Tensor
) -> tuple[Particles, Surprise]:
    count, seen = prior.batch_shape[0], ~y[0].isnan()
    mean, cov = (x.expand(count, *x.shape[1:]) for x in (belief.mean, belief.cov))
    belief, y = Belief(mean, belief.at, cov), y.expand(count, *y.shape)
    typical = advance(model.recursion, model.variance(torch.ones_like(y)), belief, y)
    factor = torch.linalg.cholesky(typical.cov[..., seen, :][..., seen])
    shares = torch.linalg.solve_triangular(factor, model.root[:, seen], upper=False)
    squares = (typical.white[..., None] * shares).sum(-2).square()
    scales, ratio = _draw(prior, propose, Evidence(squares, shares.square().sum(-2)))

    step = advance(model.recursion, model.variance(scales), belief, y)
    terms = -(step.white.square() + (2 * math.pi * step.sds.square()).log()) / 2
    parents, log_density = _resample((terms.sum(-1) + ratio.sum(-1))[..., None])
    chosen = parents[..., 0], torch.arange(y.shape[1], device=y.device)
    mean, at, cov = step.belief
    after = Belief(mean[chosen], at, cov[chosen]) if len(at) else certain(mean[:1])
    hidden = torch.full_like(y[:1], torch.nan)
    variance = typical.cov.diagonal(0, -2, -1) + model.cell_variances(prior.mean - 1)
    error = step.error.mean(0)
    return (
        Particles(scales[chosen], parents.expand_as(scales), hidden, after),
        Surprise(error, (variance + (step.error - error).square()).mean(0), log_density),
    )


def _draw(prior: Distribution, propose: Propose, evidence: Evidence) -> tuple[Tensor, Tensor]:
    """Scales, and the log of the weight that makes them draws from ``prior``."""
    if (proposal := propose(prior, evidence)) is None:
        return (scales := prior.sample()), torch.zeros_like(scales)
    scales = proposal.expand(prior.batch_shape).sample()
    return scales, prior.log_prob(scales) - proposal.log_prob(scales)


def _resample(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Systematic resampling along the first axis, and the log mean weight summed over the last."""
    count, by_particle = len(log_weights), log_weights.movedim(0, -1).contiguous()
    totals = by_particle.softmax(-1).cumsum(-1)
    marks = torch.arange(count, device=totals.device) + torch.rand_like(totals[..., :1])
    parents = torch.searchsorted(totals[..., :-1].contiguous(), marks / count).movedim(-1, 0)
    return parents, (by_particle.logsumexp(-1) - math.log(count)).sum(-1)


def trace_back(history: Sequence[tuple[Tensor, Tensor]], picks: Tensor) -> list[Tensor]:
    """From each row's scales and parents, the scales of the ancestors of the last ``picks``."""
    at, path = picks[:, None, None].expand(-1, *history[-1][0].shape[1:]), []
    for scales, parents in reversed(history):
        at = at % len(scales)
        path.append(scales.gather(0, at))
        at = parents.gather(0, at)
    return path[::-1]


def times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Each draw's matrix times its ``(..., draw, n)`` vectors, without a copy for each."""
    return torch.einsum("dmn,...dn->...dm", matrix, vectors)
