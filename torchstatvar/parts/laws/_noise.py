"""A VAR whose errors are normal given their scales, with forecasts and scores by simulation."""

import contextlib
import itertools
import math
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from pyro.distributions import Delta
from torch import Tensor
from torch.distributions import Distribution, Normal

from ... import process
from ..._random import forked_rng
from ...maps import Root, matrix_root, side_by_side
from ...process import Recursion
from .._law import Errors, Paths, Prediction, Rows, Targets, as_float64
from ._filter import certain, fill_gaps, last_seen, most_uncertain
from ._linear import LinearLaw
from ._particles import Evidence, Particles, Regression, Surprise, times, trace_back, update

_PARTICLES = 32  # for each draw; proposals that have seen the row make so few enough
_SPARE_DOUBLES = 2**16  # few draws cannot average out the filter's noise: they get this much more


class NoiseLaw(LinearLaw):
    """The law of a VAR whose error is ``root(Sigma) @ (sqrt(scales) * z)``, for standard normal z.

    A row has one scale, or one for each series. These have a mean of one, and those of different
    series are independent. Each of the first p rows is predicted from those before it as in the
    stationary process, and the variance of that error takes the place of Sigma.

    Attributes:
        root: which root of Sigma. With one scale it makes no difference, and Cholesky's is cheap.
        persistent: whether the next scales depend on some that complete rows do not reveal.
    """

    root: ClassVar[Root] = "cholesky"
    persistent: ClassVar[bool] = False

    @abstractmethod
    def next_scales(self, scales: Tensor, white: Tensor) -> Distribution:
        """The law of a row's ``(..., draw, 1 or m)`` scales, entry by entry.

        It may read the last row's ``scales``, and ``white``: its error times the inverse root.
        """

    def first_scales(self) -> Distribution:
        """The law of the first row's scales."""
        typical = torch.ones_like(self.sigma[:, 0])
        return self.next_scales(typical, typical)

    def propose(self, prior: Distribution, evidence: Evidence) -> Distribution | None:
        """A law near that of the scales given their row, for particles to be drawn from."""
        return None

    def cells(self, variances: Tensor) -> Distribution:
        """The law of each entry of an error. ``variances`` are those given a draw of the scales."""
        return Normal(torch.zeros_like(variances), variances.sqrt(), validate_args=False)

    def known_scales(self, first: int, x: Tensor) -> Tensor:
        """``(draw, time, ...)`` scales that the draws hold, for leading rows of x. By default none.

        ``first`` is the number of its first row.
        """
        return x[:, :0]

    def sample(self, rows: Rows, past: int, copies: int, generator: torch.Generator) -> Paths:
        known = max(past, last_seen(rows.values))
        with _seeded_by(generator):
            filled, mean, last = self._fill(rows.first, self.deviations(rows.cut(0, known)), copies)
            drawn = [error for _, error in self._simulate(*last, len(rows.values) - known)]
        errors = torch.stack(drawn, -2) if drawn else filled[..., :0, :]

        def continued(x: Tensor, errors: Tensor) -> Tensor:
            future = self.recursion.run(self.recursion.state(x), errors)
            return self.location(rows) + torch.cat([x, future], -2) * self.unit

        return Paths(continued(filled, errors), continued(mean, torch.zeros_like(errors[0])))

    def sampling_cost(self, rows: Rows, past: int) -> tuple[int, int]:
        seen = rows.values[: max(past, last_seen(rows.values))]
        drawn = len(seen) - self.known_scales(rows.first, as_float64(seen)[None]).shape[1]
        particle, each = self._particle_cost(seen), super().sampling_cost(rows, past)[1]
        if np.isnan(seen).any():  # then every row's scales and beliefs are kept
            unsure = np.convolve(np.isnan(seen).sum(1), np.ones(self.lags + 1))
            each += 2 * len(seen) * self.state_size + int(unsure @ unsure)
            particle += 2 * drawn * len(self.unit)
        return particle * self._particles(seen) * bool(drawn), each + particle

    def draw_errors(self, x: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        if x.isnan().any():
            with _seeded_by(generator):
                x = self._fill(0, x, 1)[0][0]
        return x, process.residuals(self.phi, x)

    def predict(
        self, rows: Rows, targets: Targets, copies: int, generator: torch.Generator
    ) -> Prediction:
        x, chosen = self.deviations(rows), targets.chosen
        with _seeded_by(generator):
            expected, states, scales, white = self._origins(rows.first, x, targets, max(copies, 1))
            steps = list(self._simulate(scales, white, targets.horizons[-1]))
        errors = torch.stack([error for _, error in steps], -2)  # (copy, origin, draw, step, m)
        paths = self.recursion.run(states, errors)
        means = self.recursion.run(expected, torch.zeros_like(errors[0]))
        at = np.minimum(targets.rows(), len(rows.values) - 1)

        # Given the errors before it, an outcome has a known density; average that over the copies.
        densities = []
        for outcome, step in zip(x.movedim(0, 1)[at], targets.horizons, strict=True):
            cells = self.cells(self._regression.cell_variances(steps[step - 1][0]))
            needed = outcome - paths[..., step - 1, :] + errors[..., step - 1, :]
            terms = cells.log_prob(needed.nan_to_num())
            densities.append(terms.logsumexp(0) - math.log(len(terms)) - self.unit.log())
        log_density = torch.stack(densities).movedim(2, 0)[..., chosen]
        unknown = as_float64(targets.outcomes(rows.values)).isnan()

        def in_units(values: Tensor) -> Tensor:
            wanted = values[..., [step - 1 for step in targets.horizons], :].movedim(-4, -2)
            return (self.location(rows)[:, at] + wanted * self.unit)[..., chosen]

        samples = in_units(paths)[:copies]
        return Prediction(in_units(means), log_density.masked_fill(unknown, torch.nan), samples)

    def prediction_cost(self, rows: Rows, targets: Targets) -> int:
        each = 5 * targets.horizons[-1] * len(self.unit) + 3 * self.state_size
        filtering = self._particle_cost(rows.values) * self._particles(rows.values)
        return super().prediction_cost(rows, targets) + len(targets.origins) * each + filtering

    def errors(self, rows: Rows) -> Errors:
        x = self.deviations(rows)
        with forked_rng(0, x.device):
            found = [surprise for _, surprise in self._filter(0, x, 1, x[:, :0])]
        error, variance, log_density = (torch.stack(x, 1) for x in zip(*found, strict=True))
        constants = as_float64(~np.isnan(rows.values)) @ self.unit.log()
        return Errors(error * self.unit, variance.sqrt() * self.unit, log_density - constants)

    def error_cost(self, rows: Rows) -> int:
        filtering = self._particle_cost(rows.values) * self._particles(rows.values)
        return super().error_cost(rows) + filtering

    @cached_property
    def _regression(self) -> Regression:
        return Regression(self.recursion, *matrix_root(self.sigma, self.root))

    def _regressions(self, first: int) -> Iterator[Regression]:
        """One a row. Rows that start later than the first begin with p complete ones."""
        for t in range(0 if first else self.lags):
            row, scale = side_by_side(self.dynamics.predictors[:, t]), self.dynamics.scales[:, t]
            roots = matrix_root(scale @ scale.mT, self.root)
            yield Regression(Recursion(row, scale, self.state_size), *roots)
        yield from itertools.repeat(self._regression)

    def _next(self, scales: Tensor, white: Tensor) -> Distribution:
        law = self.next_scales(scales, white)
        if white.isnan().any() and law.mean.isnan().any():
            raise self._lacks("law of rows that follow a gap")
        return law

    def _filter(
        self, first: int, x: Tensor, copies: int, known: Tensor
    ) -> Iterator[tuple[Particles, Surprise]]:
        """A step for each row of x, with at least ``copies`` particles where they matter."""
        if (count := self._particles(values := x[0].numpy())) > 1:
            count = max(count, copies, _SPARE_DOUBLES // (len(x) * self._particle_cost(values)))
        belief, last = certain(x.new_zeros(1, len(x), self.state_size)), None
        for t, (model, y) in enumerate(zip(self._regressions(first), x.unbind(1), strict=False)):
            if t < known.shape[1]:
                step = update(model, belief, Delta(known[None, :, t]), lambda *_: None, y)
            else:
                prior = self.first_scales() if last is None else self._next(last.scales, last.white)
                prior = prior.expand(torch.Size([count, len(x), prior.batch_shape[-1]]))
                step = update(model, belief, prior, self.propose, y)
            yield step
            last, belief = step[0], step[0].belief

    def _fill(
        self, first: int, x: Tensor, copies: int
    ) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
        """``copies`` of x without gaps; their mean; and their last scales and white errors."""
        gaps = bool(x.isnan().any())
        history = deque[tuple[Tensor, Tensor]](maxlen=None if gaps else 1)
        for particles, _ in self._filter(first, x, copies, self.known_scales(first, x)):
            history.append((particles.scales, particles.parents))
        path = trace_back(history, _picks(particles, copies))
        last, filled = (path[-1], particles.white), x.expand(copies, *x.shape)
        if not gaps:
            return filled, x, last
        models = zip(self._regressions(first), path, strict=False)
        filled, means = fill_gaps(((x.recursion, x.variance(s)) for x, s in models), filled)
        return filled, means.mean(0), last

    def _origins(self, first: int, x: Tensor, targets: Targets, copies: int) -> list[Tensor]:
        """By origin: the state's mean, and ``copies`` of it, of the scales and of the error."""
        x, found = x[:, : targets.origins[-1]], []
        steps = self._filter(first, x, copies, self.known_scales(first, x))
        for particles, _ in itertools.islice(steps, targets.origins[0] - 1, None):
            mean, picks = particles.belief.mean.mean(0), _picks(particles, copies)
            states = particles.draw_states(picks)
            found.append((mean, states, particles.scales[picks], particles.white))
        return [torch.stack(parts, -3) for parts in zip(*found, strict=True)]

    def _simulate(
        self, scales: Tensor, white: Tensor, steps: int
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """For each step, the scales and the error that follow those given."""
        shape = (*scales.shape[:-1], len(self.unit))
        for _ in range(steps):
            scales = self._next(scales, white).expand(scales.shape).sample()
            white = scales.sqrt() * scales.new_empty(shape).normal_()
            yield scales, times(self._regression.root, white)

    def _particles(self, values: np.ndarray) -> int:
        return _PARTICLES if self.persistent or np.isnan(values).any() else 1

    def _particle_cost(self, values: np.ndarray) -> int:
        m, unsure = len(self.unit), most_uncertain(values, self.lags)
        return 6 * (m + unsure) ** 2 + 3 * self.state_size if unsure else 8 * m


def _picks(particles: Particles, copies: int) -> Tensor:
    """Positions of ``copies`` particles, which repeat only if there are too few."""
    count = len(particles.scales)
    return torch.randperm(max(count, copies), device=particles.scales.device)[:copies] % count


def _seeded_by(generator: torch.Generator) -> contextlib.AbstractContextManager[None]:
    """torch's distributions take no generator."""
    seed = torch.randint(2**62, (), generator=generator, device=generator.device)
    return forked_rng(int(seed), generator.device)
