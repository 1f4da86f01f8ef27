"""Stationary linear Gaussian systems, and the algebra that their law needs."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...maps import eye_like, symmetrize
from ...process import Moments, StateSpace, kalman_filter
from ...process.definitions import linear_scan

PIECE = 256  # rows filtered at once: enough to hide the cost of a call, and few enough for a cache
_DOUBLINGS = 40  # the steady filter is that after 2^40 rows


class System(NamedTuple):
    """For each draw, independent groups of k consecutive series, each with n states::

        x[t] = transition @ x[t-1] + Normal(0, noise_cov)
        y[t] = loadings @ x[t] + Normal(0, diag(obs_var))

    Series that all depend on each other are one group. Correlated errors belong in the state. Any
    variance may be singular, so long as a row has a density given the state before it.

    Attributes:
        transition: ``(draw, group, n, n)``.
        noise_cov: ``(draw, group, n, n)``.
        stationary_cov: ``(draw, group, n, n)``, the variance of every state.
        loadings: ``(draw, group, k, n)``.
        obs_var: ``(draw, group, k)``.
    """

    transition: Tensor
    noise_cov: Tensor
    stationary_cov: Tensor
    loadings: Tensor
    obs_var: Tensor

    def state_space(self, first_cov: Tensor | None = None) -> StateSpace:
        """As the Kalman filter takes it; by default the first state is stationary."""
        return StateSpace(
            self.transition,
            self.noise_cov,
            self.stationary_cov if first_cov is None else first_cov,
            self.loadings[..., None, :, :],
            self.obs_var[..., None, :, None],
        )

    def split(self, y: Tensor) -> Tensor:
        """``(..., time, m)`` rows as ``(..., group, time, k)``."""
        return y.unflatten(-1, self.loadings.shape[-3:-1]).transpose(-3, -2)

    def after(self, belief: Moments, steps: int) -> tuple[StateSpace, Tensor]:
        """The model of the next states less their means, and those ``(..., steps, n)`` means."""
        moved = belief.mean[..., None, :] @ self.transition.mT
        cov = self.transition @ belief.cov @ self.transition.mT + self.noise_cov
        path = linear_scan(self.transition, pad(moved, (0, 0, 0, steps - 1)))
        return self.state_space(symmetrize(cov)), path

    def beliefs(self, y: Tensor, start: Moments, first: int) -> Iterator[Moments]:
        """The state given the ``first`` rows of a split ``y``, and then given each further one.

        They come in pieces, with time after the group, so that memory does not grow with the rows.
        """
        if not first:
            yield Moments(start.mean[..., None, :], start.cov[..., None, :, :])
        for done in range(0, y.shape[-2], PIECE):
            piece = y[..., done : done + PIECE, :]
            model, path = self.after(start, piece.shape[-2])
            mean, cov = kalman_filter(model, piece, loc=path @ self.loadings.mT)
            mean = mean + path
            start = Moments(mean[..., -1, :], cov[..., -1, :, :])
            if (skipped := max(first - 1 - done, 0)) < piece.shape[-2]:
                yield Moments(mean[..., skipped:, :], cov[..., skipped:, :, :])

    def powers(self) -> Iterator[Tensor]:
        """``loadings @ transition^h``, from h = 0."""
        weights = self.loadings
        while True:
            yield weights
            weights = weights @ self.transition

    def row_cov(self, state_cov: Tensor) -> Tensor:
        """The ``(draw, group, time, k, k)`` variance of rows whose states have ``state_cov``."""
        loadings = self.loadings[:, :, None]
        return loadings @ state_cov @ loadings.mT + self.obs_var[:, :, None].diag_embed()

    def log_density(self, errors: Tensor, state_cov: Tensor) -> Tensor:
        """Of the known cells of ``(draw, group, time, k)`` errors, of variance ``row_cov``."""
        seen, (k, n) = ~errors.isnan(), self.loadings.shape[-2:]
        errors = torch.where(seen, errors, 0.0)[..., None]
        if k > n and (self.obs_var > 0).all():  # by Woodbury's identity, at a cost linear in k
            variance = torch.where(seen, self.obs_var[:, :, None], 1.0)[..., None]
            weighted = (self.loadings[:, :, None] * seen[..., None] / variance).mT
            inner = eye_like(state_cov) + state_cov @ weighted @ self.loadings[:, :, None]
            pull = weighted @ errors
            explained = pull * torch.linalg.solve(inner, state_cov @ pull)
            total = (errors.square() / variance + variance.log()).sum((-2, -1))
            total = total - explained.sum((-2, -1)) + inner.logdet()
        else:
            cov = self.row_cov(state_cov)
            both = seen[..., None] & seen[..., None, :]
            factor = torch.linalg.cholesky(torch.where(both, cov, eye_like(cov)))
            white = torch.linalg.solve_triangular(factor, errors, upper=False)[..., 0]
            total = (white.square() + 2 * factor.diagonal(0, -2, -1).log()).sum(-1)
        return -(total + seen.sum(-1).double() * math.log(2 * math.pi)) / 2

    def steady_filter(self) -> tuple[Tensor, Tensor]:
        """After endless complete rows: the ``(..., n, k)`` gain, and the variance of an error.

        Each pass doubles the rows. Given them and the state before them, the last state has the
        mean ``carry @ state`` and the variance ``cov``; they say ``information`` of that state.
        """

        def update(state_cov: Tensor) -> tuple[Tensor, Tensor]:
            sigma = symmetrize(self.row_cov(state_cov[:, :, None])[:, :, 0])
            return torch.linalg.solve(sigma, self.loadings @ state_cov).mT, sigma

        (gain, sigma), ahead = update(self.noise_cov), self.loadings @ self.transition
        carry, cov = self.transition - gain @ ahead, self.noise_cov - gain @ sigma @ gain.mT
        information = ahead.mT @ torch.linalg.solve(sigma, ahead)
        for _ in range(_DOUBLINGS):
            inverse = torch.linalg.inv(eye_like(cov) + cov @ information)
            carry, cov, information = (
                carry @ inverse @ carry,
                symmetrize(cov + carry @ inverse @ cov @ carry.mT),
                symmetrize(information + carry.mT @ information @ inverse @ carry),
            )
        return update(self.transition @ cov @ self.transition.mT + self.noise_cov)


def join_rows(y: Tensor) -> Tensor:
    """The inverse of :meth:`System.split`."""
    return y.transpose(-3, -2).flatten(-2)


def join_matrices(blocks: Tensor, series: list[int] | slice = slice(None)) -> Tensor:
    """``(draw, group, step, k, k)`` blocks as the rows ``series`` of ``(draw, step, m, m)``."""
    groups, k = blocks.shape[1], blocks.shape[-1]
    group = torch.arange(groups * k, device=blocks.device)[series] // k
    own = group[:, None] == torch.arange(groups, device=blocks.device)
    rows = blocks.transpose(1, 2).flatten(2, 3)[:, :, series]
    return (rows[..., None, :] * own[..., None]).flatten(-2)
