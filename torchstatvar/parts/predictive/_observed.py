"""A VAR whose rows are seen exactly, but for gaps.

Its Kalman filter carries a variance only for the missing cells of the last p rows. So a step costs
about m^3, where a filter on the whole state costs (mp)^3, and complete rows need no steps at all.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import process
from ...maps import Dynamics, Root, matrix_root, side_by_side
from ...process import Recursion, lagged
from .._innovations import Evidence
from ._rows import STRETCH, Paths, State, Step, last_seen, normal, times


@dataclass
class Regression:
    """``x[t] = row @ state + root @ (sqrt(scales) * z)``, for standard normal z."""

    row: Tensor
    root: Tensor

    @cached_property
    def inverse(self) -> Tensor:
        """That of the root."""
        return torch.linalg.inv(self.root)

    @cached_property
    def log_det(self) -> Tensor:
        """That of the root."""
        return self.root.logdet()

    def cell_variances(self, scales: Tensor) -> Tensor:
        """Those of each entry of the innovation."""
        return times(self.root.square(), scales.expand(*scales.shape[:-1], self.root.shape[-1]))

    def push(self, mean: Tensor) -> Tensor:
        """The next state, less its innovation."""
        return torch.cat([times(self.row, mean), mean[..., : -self.row.shape[-2]]], -1)

    def step(self, state: State, y: Tensor, scales: Tensor | None = None) -> Step:
        """Take in the ``(draw, m)`` row y. The state and the scales may have further axes first."""
        (m, size), seen, (before, at, cov) = self.row.shape[-2:], ~y[0].isnan(), state
        mean = self.push(before)
        error = y - mean[..., :m]
        mean[..., :m] = torch.where(seen, y, mean[..., :m])
        # The new row and the uncertain entries that stay in the state are jointly normal.
        stays, loading = at + m < size, self.row[..., at]
        carried = loading @ cov
        noise = self.root if scales is None else self.root * scales[..., None, :]
        own, cross = carried @ loading.mT + noise @ self.root.mT, carried[..., stays]
        older = torch.cat([cross.mT, cov[..., stays, :][..., stays]], -1)
        joint = torch.cat([torch.cat([own, cross], -1), older], -2)
        known = pad(seen, (0, cross.shape[-1]))

        factor = torch.linalg.cholesky(own[..., seen, :][..., seen])
        white, gain = (
            torch.linalg.solve_triangular(factor, x, upper=False)
            for x in (error[..., seen, None], joint[..., known, :][..., ~known])
        )
        unknown = torch.cat([torch.arange(m, device=y.device), at[stays] + m])[~known]
        mean[..., unknown] += (gain.mT @ white)[..., 0]
        left = joint[..., ~known, :][..., ~known] - gain.mT @ gain
        after, evidence = State(mean, unknown, (left + left.mT) / 2), None
        if scales is not None:
            shares = torch.linalg.solve_triangular(factor, self.root[:, seen], upper=False)
            evidence = Evidence((white * shares).sum(-2).square(), shares.square().sum(-2))
        density = _log_density(white[..., 0], factor.diagonal(0, -2, -1))
        return Step(error, own.diagonal(0, -2, -1), density, after, evidence)


class ObservedVAR:
    """The zero-mean process of ``(draw, time, m)`` rows on the fitted scale.

    Args:
        recursion: each draw's coefficients.
        dynamics: gives the stationary law of the first p rows. Without it, these are given.
        root: the root of Sigma that any scales act through.
    """

    def __init__(
        self, recursion: Recursion, dynamics: Callable[[], Dynamics] | None, root: Root
    ) -> None:
        self.dynamics, self.root, self.lags = dynamics, root, recursion.lags
        self.regression = self._regression(recursion.row, recursion.scale)
        self.recursion = recursion._replace(scale=self.regression.root)
        self.pull_back, self.push = recursion.pull_back, self.regression.push

    def _regression(self, row: Tensor, scale: Tensor) -> Regression:
        return Regression(
            row, scale if self.root == "cholesky" else matrix_root(scale @ scale.mT, self.root)[0]
        )

    def steps(self, x: Tensor, first: int) -> Iterator[Regression]:
        """A regression for each row of x, which must be exact from the row ``first`` on."""
        if first < self.lags or not self._is_complete(x[:, : self.lags]):
            if self.dynamics is None:
                raise ValueError(
                    f"This model is conditional on {self.lags} complete rows in a row, and the "
                    "data have none. Fill some gaps, or use a stationary prior."
                )
            dyn = self.dynamics()
            for t in range(self.lags):  # the first rows are predicted from those there are
                yield self._regression(side_by_side(dyn.predictors[:, t]), dyn.scales[:, t])
        yield from itertools.repeat(self.regression)

    def _is_complete(self, x: Tensor) -> bool:
        """Whether these rows show a whole state."""
        return x.shape[1] >= self.lags and not x[0].isnan().any()

    def state_after(self, x: Tensor, scales: Tensor) -> State:
        """Given rows, and their ``(draw, time, 1 or m)`` scales."""
        if self._is_complete(x[:, -self.lags :]):
            return State.known(self.recursion.state(x))
        state = State.known(x.new_zeros(len(x), self.recursion.size))
        for model, y, s in zip(
            self.steps(x, self.lags), x.unbind(1), scales.unbind(1), strict=False
        ):
            state = model.step(state, y, s).state
        return state

    def filter(self, x: Tensor, first: int) -> Iterator[Step]:
        """The rows from ``first`` on, in stretches along time, and the states before them."""
        p, count, gaps = self.lags, x.shape[1], np.flatnonzero(x[0].isnan().any(1))
        models, t = self.steps(x, first), 0
        state, root = State.known(x.new_zeros(len(x), self.recursion.size)), self.regression.root
        while t < count:
            model, stop = next(models), min(gaps[gaps >= t].min(initial=count), t + STRETCH)
            if model is self.regression and not len(state.at) and t < stop:
                start = max(t - p, 0)
                before = lagged(pad(x[:, start:stop], (0, 0, 0, 1)), p)[:, t - start :]
                error = x[:, t:stop] - before[:, :-1] @ model.row.mT
                white = torch.linalg.solve_triangular(root.mT, error, upper=True, left=False)
                variance = root.square().sum(-1)[:, None].expand_as(error)
                found = error, variance, _log_density(white, root.diagonal(0, -2, -1)[:, None])
                earlier, state = State.known(before[:, :-1]), State.known(before[:, -1])
            else:
                step, stop = model.step(state, x[:, t]), t + 1
                found = step.error[:, None], step.variance[:, None], step.log_density[:, None]
                earlier, state = (
                    State(state.mean[:, None], state.at, state.cov[:, None]),
                    step.state,
                )
            if stop > first:
                kept = np.s_[:, max(first - t, 0) :]
                earlier = State(earlier.mean[kept], earlier.at, earlier.cov[kept])
                yield Step(found[0][kept], found[1][kept], found[2][kept], earlier)
            t = stop

    def states(self, x: Tensor, first: int) -> Iterator[State]:
        """The states before the rows from ``first`` on, in stretches."""
        short = max(self.lags - first, 0) if self.dynamics else 0  # a state reaches back so far
        return (
            step.state
            for step in self.filter(pad(x, (0, 0, short, 0), value=torch.nan), first + short)
        )

    def reading(self, series: list[int]) -> tuple[Tensor, Tensor]:
        """The weights of some series on the state, and the variances of their errors."""
        weights = self.recursion.eye(self.recursion.dim, self.recursion.size)[series]
        return weights.expand(len(self.recursion.row), -1, -1), weights.new_zeros(len(series))

    def join(self, rows: Tensor, series: list[int]) -> Tensor:
        """What ``reading`` gave, with the series last, as they are here already."""
        return rows

    def noise_of(self, weights: Tensor) -> Tensor:
        """The variance that one step adds to ``weights @ state``."""
        response = weights[..., : self.recursion.dim] @ self.regression.root
        return response @ response.mT

    def noise(self, scales: Tensor) -> Tensor:
        """A draw of what one step adds to the state."""
        m, size = self.recursion.row.shape[-2:]
        return pad(
            times(self.regression.root, scales.sqrt() * normal((*scales.shape[:-1], m))),
            (0, size - m),
        )

    def sampler(
        self,
        x: Tensor,
        past: int,
        first: int,
        generator: torch.Generator,
        scales: Tensor | None = None,
    ) -> Callable[[int], Paths]:
        """Draws of the rows from ``first`` on. Any ``scales`` are ``(copy, draw, time, 1 or m)``.

        A few conditions on a known state are met by projection. Any others are gaps' neighbours.
        """
        cells = int(x[0, past:].isfinite().sum())
        projects = (
            scales is None and self._is_complete(x[:, :past]) and cells <= self.recursion.size
        )
        short = max(self.lags - past, 0) if self.dynamics else 0  # a state reaches back so far
        known = short + (past if projects else max(past, last_seen(x)))
        x = pad(x, (0, 0, short, 0), value=torch.nan)
        scales = None if scales is None else pad(scales, (0, 0, short, 0), value=1.0)

        def draw(copies: int) -> Paths:
            rows = self._fill(x[:, :known], copies, generator, scales)  # the first is their mean
            if known < x.shape[1]:
                noise = normal((copies, *x[:, known:].shape), generator)
                noise = noise if scales is None else noise * scales[..., known:, :].sqrt()
                noise = torch.cat([torch.zeros_like(noise[:1]), noise])
                future = process.drive(
                    self.recursion, self.recursion.state(rows), noise, x[:, known:]
                )
                rows = torch.cat([rows, future], -2)
            return Paths(rows[1:, :, short + first :], rows[0, :, short + first :])

        return draw

    def _fill(
        self, x: Tensor, copies: int, generator: torch.Generator, scales: Tensor | None
    ) -> Tensor:
        """The mean of x without its gaps, and then ``copies`` joint draws."""
        if self._is_complete(x):
            return x.expand(1 + copies, *x.shape)
        if scales is not None or self.dynamics is None:
            return self._fill_backwards(x, copies, generator, scales)
        # A draw is linear in the data and the noise, so flipping the data alone isolates the mean.
        dyn, before = self.dynamics(), generator.get_state()
        drawn = process.impute(dyn, x.expand(copies, *x.shape), generator=generator)
        generator.set_state(before)
        flipped = process.impute(dyn, -x.expand(copies, *x.shape), generator=generator)
        return torch.cat([(drawn[:1] - flipped[:1]) / 2, drawn])

    def _fill_backwards(
        self, x: Tensor, copies: int, generator: torch.Generator, scales: Tensor | None
    ) -> Tensor:
        """The filter runs with one lag to spare.

        Going back, the cells that are about to leave its state then depend on later rows only
        through the others in it, which have been drawn.
        """
        m, batch = x.shape[-1], x.shape[:1] if scales is None else scales.shape[:2]
        states = [State.known(x.new_zeros(*batch, self.recursion.size + m))]
        for t, (model, y) in enumerate(zip(self.steps(x, self.lags), x.unbind(1), strict=False)):
            longer = Regression(pad(model.row, (0, m)), model.root)
            states.append(
                longer.step(states[-1], y, None if scales is None else scales[:, :, t]).state
            )
        both = x.flatten(1).repeat(2, copies, 1, 1)  # the means, and the draws
        for t, (mean, at, cov) in reversed(list(enumerate(states[1:]))):
            cells = (t - at // m) * m + at % m  # the newest first
            drawn = int(both[0, 0, 0, cells].isfinite().sum())
            if drawn == len(at):
                continue
            factor, apart = (
                torch.linalg.cholesky(cov),
                (both[..., cells] - mean[..., at])[..., None],
            )
            white = torch.linalg.solve_triangular(
                factor[..., :drawn, :drawn], apart[..., :drawn, :], upper=False
            )
            noise = torch.zeros_like(apart[..., drawn:, :])
            noise[1].normal_(generator=generator)
            shift = factor[..., drawn:, :] @ torch.cat([white, noise], -2)
            both[..., cells[drawn:]] = mean[..., at[drawn:]] + shift[..., 0]
        return torch.cat([both[0].mean(0, keepdim=True), both[1]]).unflatten(-1, x.shape[1:])


def _log_density(white: Tensor, sds: Tensor) -> Tensor:
    return -(white.square() / 2 + (math.sqrt(2 * math.pi) * sds).log()).sum(-1)
