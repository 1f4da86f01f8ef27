"""The predictive distribution under any other innovations, by a particle filter over their scales.

Given its scales the model is Gaussian, so a Kalman filter integrates out each particle's state.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._random import forked_rng
from ...maps import matrix_root
from ...process import times_root
from .._innovations import Evidence, Innovations, innovations_named
from .._spec import Spec
from ._hidden import HiddenState
from ._law import Law
from ._observed import ObservedVAR, Regression
from ._rows import (
    Errors,
    Prediction,
    Rows,
    State,
    Step,
    Targets,
    as_float64,
    last_seen,
    normal,
    times,
)

PARTICLES = 32  # for each draw; proposals that have seen the row make so few enough
_SPARE_DOUBLES = 2**16  # few draws cannot average out the filter's noise: they get this much more
REFILTERED = 30  # fitted rows whose scales later rows may still revise


class Particles(NamedTuple):
    """Equally weighted particles after a row, ``(particle, draw, ...)``.

    Attributes:
        scales: those of the row's innovation; None before the first row.
        parents: for each of these, the particle before the row that it came from.
        step: the row given the earlier ones, over all particles, and each one's state after it. If
            that is known, one particle stands for all.
    """

    scales: Tensor | None
    parents: Tensor | None
    step: Step


class ParticleLaw(Law):
    """The draws may hold the scales of the fitted rows. Those of all other rows are filtered."""

    def __init__(
        self, arrays: Mapping[Any, Any], unit: np.ndarray, spec: Spec, stationary: bool = True
    ) -> None:
        super().__init__(arrays, unit, spec)
        self.law = innovations_named(spec.noise)
        self.root, self.width = self.law.root, self.dim if self.law.per_series else 1
        self.fitted = arrays[self.law.path].shape[1] if self.law.path in self.names else 0

    @cached_property
    def values(self) -> dict[str, Tensor]:
        """The parameters of the innovations."""
        return {name: self.read(name) for name in self.law.arrays}

    @cached_property
    def tracked(self) -> ObservedVAR | HiddenState:
        """The system whose steps show what a row says of its innovation."""
        return self.system.with_innovations if isinstance(self.system, HiddenState) else self.system

    def volatility(self) -> Tensor:
        if not (self.law.persistent and self.fitted):
            return super().volatility()
        scales, root = self.read(self.law.path).exp(), matrix_root(self.read("sigma"), self.root)[0]
        sds = (scales.expand(-1, -1, self.dim) @ root.square().mT).sqrt()
        return sds if self.spec.factors else sds * self.unit

    def relevant_from(self, values: np.ndarray) -> int:
        return super().relevant_from(
            values[: max(self.fitted - REFILTERED, 0)] if self.law.persistent else values
        )

    def footprint(self, rows: Rows, drawn: int = 0) -> tuple[int, int]:
        (shared, each), particle = super().footprint(rows, drawn), self._particle_size(rows)
        path = 2 * len(rows.values) * self.width * bool(drawn)
        seen = last_seen(as_float64(rows.values)[None])
        states = seen * self.uncertain_entries(rows.cut(0, seen)) ** 2
        count = self._count(rows) if not drawn or rows.first + seen > self.fitted else 1
        return shared + count * (particle + path), each + particle + path + states

    def _count(self, rows: Rows) -> int:
        """How many particles a draw needs. One will do where every row's density is exact."""
        exact = self.law.closed_form and not self.uncertain_entries(rows)
        return 1 if exact else PARTICLES

    def _particle_size(self, rows: Rows) -> int:
        m, unsure = len(self.unit), self.uncertain_entries(rows)
        width = unsure + self.dim
        return (
            6 * width**2 + 3 * (self.state_size + m * width * self.spec.is_hidden)
            if unsure
            else 8 * m
        )

    def draw_scales(self, rows: Rows, copies: int, generator: torch.Generator) -> Tensor:
        x = self.deviations(rows)
        known = self._known_scales(rows.first, x)
        seen = max(last_seen(x), known.shape[1])
        with seeded_by(generator):
            path = list(known.expand(copies, *known.shape).unbind(2))
            if seen > len(path):
                history = [x[:2] for x in self._filter(rows.cut(0, seen), known, copies)]
                path += trace_back(history[1:], copies)
            while len(path) < x.shape[1]:
                path.append(self._prior(path[-1] if path else None, (copies, len(x))).sample())
        return torch.stack(path, 2)

    def _known_scales(self, first: int, x: Tensor) -> Tensor:
        """``(draw, time, 1 or k)``, for those leading rows of x that need no particles."""
        if not self.fitted:  # rows that begin later than the first begin with p complete ones
            return x.new_ones(len(x), self.spec.lags * bool(first), self.width)
        news = not x[:, self.fitted - first :].isnan().all()
        stop = max(self.fitted - REFILTERED, 0) if news else self.fitted
        return self.read(self.law.path)[:, first:stop].exp()

    def _prior(self, last: Tensor | None, batch: tuple[int, ...]) -> Distribution:
        return self.law.scales(self.values, last).expand(torch.Size([*batch, self.width]))

    def predict(
        self, rows: Rows, targets: Targets, copies: int, generator: torch.Generator
    ) -> Prediction:
        (origins, horizons, chosen), system, count = targets, self.tracked, max(copies, 1)
        x, at = self.deviations(rows), np.minimum(targets.rows(), len(rows.values) - 1)
        known, (loadings, errors) = (
            self._known_scales(rows.first, x[:, : origins[-1]]),
            system.reading(chosen),
        )
        noise, outcomes = system.regression, x[..., chosen].movedim(0, 1)[at]
        cells = (Innovations if self.spec.is_hidden else self.law).cells
        found = []
        with seeded_by(generator):
            filtered = self._filter(rows.cut(0, origins[-1]), known, count)
            starts = (
                _draw_states(x, count)
                for x in itertools.islice(filtered, origins[0] - known.shape[1], None)
            )
            expected, states, scales = (torch.stack(x, -3) for x in zip(*starts, strict=True))
            for step in range(1, horizons[-1] + 1):  # with the axes (copy, origin, draw, ...)
                scales = self._prior(scales, scales.shape[:-1]).sample()
                expected, before = system.push(expected), system.push(states)
                states = before + system.noise(scales)
                if step not in horizons:
                    continue
                # Given the state before it, an outcome has a known density to average over copies.
                variances = (
                    noise.cell_variances(s)[..., chosen] for s in (scales[0, 0] ** 0, scales)
                )
                needed = outcomes[horizons.index(step)] - times(loadings, before)
                terms = cells(self.values, *variances).log_prob(needed.nan_to_num())
                drawn = times(loadings, states) + errors.sqrt() * normal(needed.shape)
                found.append(
                    (
                        times(loadings, expected),
                        terms.logsumexp(0) - math.log(count),
                        drawn[:copies],
                    )
                )
        mean, log_density, samples = (
            torch.stack(x, -4).movedim(-2, -4) for x in zip(*found, strict=True)
        )
        location, unit = self.location(rows)[..., chosen][:, at], self.unit[chosen]
        log_density = (log_density - unit.log()).masked_fill(
            as_float64(targets.outcomes(rows.values)).isnan(), torch.nan
        )
        return Prediction((location + mean) * unit, log_density, (location + samples) * unit)

    def errors(self, rows: Rows) -> Errors:
        with forked_rng(0, self.unit.device):
            _, *steps = (
                x.step[:3]
                for x in self._filter(rows, self.unit.new_ones(len(self), 0, self.width), 1)
            )
        error, variance, log_density = (torch.stack(x, 1) for x in zip(*steps, strict=True))
        units = as_float64(~np.isnan(rows.values)) @ self.unit.log()
        return Errors(error * self.unit, variance.sqrt() * self.unit, log_density - units)

    def _filter(self, rows: Rows, known: Tensor, copies: int) -> Iterator[Particles]:
        """After the leading rows whose scales are ``known``, and then after each further row.

        Where particles matter there are at least ``copies`` of them.
        """
        x, first, system, count = (
            self.deviations(rows),
            known.shape[1],
            self.tracked,
            self._count(rows),
        )
        if count > 1:
            count = max(count, copies, _SPARE_DOUBLES // (len(x) * self._particle_size(rows)))
        mean, at, cov = system.state_after(x[:, :first], known)
        scales = known[None, :, -1] if first else None
        yield (last := Particles(scales, None, Step(x, x, x, State(mean[None], at, cov[None]))))
        model: Any
        for model, y in itertools.islice(
            zip(system.steps(x, first), x.unbind(1), strict=False), first, None
        ):
            prior, state = self._prior(last.scales, (count, len(x))), last.step.state
            if isinstance(model, Regression) and not (len(state.at) or y.isnan().any()):
                yield (last := self._update_seen(model, state, prior, y))
            else:
                yield (last := self._update(model, state, prior, y))

    def _update_seen(
        self, model: Regression, state: State, prior: Distribution, y: Tensor
    ) -> Particles:
        """Take in a row that shows its innovation. Scales of their own are then resampled apart."""
        error = y - times(model.row, state.mean[0])
        white = times(model.inverse, error)
        scales, ratio = self._propose(prior, Evidence(white.square(), torch.ones_like(white)))
        terms = -(white.square() / scales + (2 * math.pi * scales).log()) / 2
        parents, log_density = resample(terms.sum_to_size(scales.shape) + ratio)
        after = State.known(torch.cat([y, state.mean[0, :, : -y.shape[-1]]], -1)[None])
        step = Step(
            error,
            model.cell_variances(prior.mean.mean(0)),
            log_density - model.log_det,
            after,
        )
        return Particles(scales.gather(0, parents), parents, step)

    def _update(
        self, model: Regression | HiddenState, state: State, prior: Distribution, y: Tensor
    ) -> Particles:
        """Take in any row. A step at scales of one shows where to propose them."""
        count, ones = prior.batch_shape[0], y.new_ones(prior.batch_shape)
        state = State(
            state.mean.expand(count, -1, -1), state.at, state.cov.expand(count, -1, -1, -1)
        )
        typical = model.step(state, y, ones)
        assert typical.evidence is not None
        scales, ratio = self._propose(prior, typical.evidence)
        step = model.step(state, y, scales)
        parents, log_density = resample((step.log_density + ratio.sum(-1))[..., None])
        chosen, (mean, at, cov) = (
            (parents[..., 0], torch.arange(len(y), device=y.device)),
            step.state,
        )
        after = State(mean[chosen], at, cov[chosen]) if len(at) else State.known(mean[:1])
        variance = typical.variance + model.cell_variances(prior.mean) - model.cell_variances(ones)
        error = step.error.mean(0)
        step = Step(error, (variance + (step.error - error).square()).mean(0), log_density, after)
        return Particles(scales[chosen], parents.expand_as(scales), step)

    def _propose(self, prior: Distribution, evidence: Evidence) -> tuple[Tensor, Tensor]:
        """Scales, and the log of the weight that makes them draws from ``prior``."""
        proposal = self.law.propose(self.values, prior, evidence)
        scales = proposal.expand(prior.batch_shape).sample()
        return scales, prior.log_prob(scales) - proposal.log_prob(scales)


def resample(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Systematic resampling along the first axis, and the log mean weight summed over the last."""
    count, by_particle = len(log_weights), log_weights.movedim(0, -1).contiguous()
    totals = by_particle.softmax(-1).cumsum(-1)
    marks = torch.arange(count, device=totals.device) + torch.rand_like(totals[..., :1])
    parents = torch.searchsorted(totals[..., :-1].contiguous(), marks / count).movedim(-1, 0)
    return parents, (by_particle.logsumexp(-1) - math.log(count)).sum(-1)


def picks(count: int, copies: int) -> Tensor:
    """Positions of ``copies`` among so many particles, which repeat only if there are too few."""
    return torch.randperm(max(count, copies), device="cpu")[:copies] % count


def _draw_states(particles: Particles, copies: int) -> tuple[Tensor, Tensor, Tensor]:
    """The state's mean, and ``copies`` draws of it with their scales."""
    (mean, at, cov), scales = particles.step.state, particles.scales
    assert scales is not None
    at_random = picks(len(scales), copies)
    states = mean[at_random % len(mean)]
    if len(at):
        states[..., at] += times_root(cov[at_random % len(mean)], normal(states[..., at].shape))
    return mean.mean(0), states, scales[at_random]


def trace_back(history: list[Any], copies: int) -> list[Tensor]:
    """From each row's scales and parents, the scales of the ancestors of some last particles."""
    last = history[-1][0]
    at, path = picks(len(last), copies)[:, None, None].expand(-1, *last.shape[1:]), []
    for scales, parents in reversed(history):
        path.append(scales.gather(0, at))
        at = parents.gather(0, at)
    return path[::-1]


def seeded_by(generator: torch.Generator) -> contextlib.AbstractContextManager[None]:
    """torch's distributions take no generator."""
    seed = torch.randint(2**62, (), generator=generator, device=generator.device)
    return forked_rng(int(seed), generator.device)
