"""The predictive distribution of counts, given whose log rates the model is a Gaussian one.

Rolling forecasts come from a particle filter over the log rates, in which a Kalman filter
integrates out each one's state. A whole path is picked by weight from Gaussian ones near its mode.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._random import forked_rng
from ...process import LinearGaussian, Moments, kalman_sample, kalman_smoother, times_root
from .._counts import LOG_RATE, count_log_density, gamma_variance
from .._state_space import with_scales
from ._law import Law
from ._particles import PARTICLES, REFILTERED, ParticleLaw, picks, resample, seeded_by, trace_back
from ._rows import Errors, Paths, Prediction, Rows, Targets, as_float64, normal, times

_NEWTON_STEPS = 5  # towards the mode of a log rate given its count
_WIDTH = 0.6  # the scale of a logistic proposal that is nearest to a normal of unit sd
_MAX_LOG_RATE = 40.0  # torch draws counts as 64-bit integers


class _Particles(NamedTuple):
    """Equally weighted ones, ``(particle or 1, ..., draw, ...)``.

    Attributes:
        mean: that of the state, given the particle's log rates.
        cov: its variance, which all share unless the innovations have scales.
        scales: those of the last innovation, if any.
    """

    mean: Tensor
    cov: Tensor
    scales: Tensor | None

    def take(self, *at: Tensor) -> "_Particles":
        """Those in these positions."""
        return _Particles(*(x if x is None or len(x) == 1 else x[at] for x in self))  # type: ignore[arg-type]


class CountLaw(Law):
    """The draws hold the log rates of the fitted rows, which shocks and moments describe."""

    system: Any  # always a hidden state

    @cached_property
    def _fitted_logs(self) -> Tensor:
        """``(draw, time, m)``. A panel's population has no rows."""
        return self.read(LOG_RATE) if LOG_RATE in self.names else self.read("mean")[:, None][:, :0]

    @cached_property
    def _spread(self) -> Tensor:
        """``(draw, m)`` variances of the gamma factors, which are zero for Poisson counts."""
        if self.spec.observations == "poisson":
            return 0 * self.read("mean")
        return gamma_variance(self.read("overdispersion") * self.unit)

    @cached_property
    def _model(self) -> LinearGaussian:
        """That of all the series, whether a VAR links them or not."""
        model = self.system.model
        return model.joined() if self.form.is_split else model

    def deviations(self, rows: Rows) -> Tensor:
        logs = pad(self._fitted_logs, (0, 0, 0, len(rows.values)), value=torch.nan)
        return logs[:, : len(rows.values)] / self.unit - self.location(rows)

    def _settled(self, rows: Rows) -> int:
        """How many first rows keep the log rates that the draws have, whatever has come since."""
        fitted = self.arrays[LOG_RATE].shape[1] if LOG_RATE in self.names else 0
        if rows.revised is None and np.isnan(rows.values[fitted:]).all():
            return fitted
        return max((fitted if rows.revised is None else rows.revised) - REFILTERED, 0)

    def footprint(self, rows: Rows, drawn: int = 0) -> tuple[int, int]:
        (shared, each), size = super().footprint(rows, drawn), self.state_size
        particle = size * (1 if self.spec.is_gaussian else size) + 3 * len(self.unit)
        later = rows.values[self._settled(rows) :]
        if not drawn:  # the particles of every origin are held, and those of the rows before not
            return shared + PARTICLES * particle * max(len(later) - REFILTERED + 8, 8), each
        return shared, each + particle * len(later) * (1 if np.isnan(later).all() else PARTICLES)

    def _earlier_scales(self, x: Tensor) -> Tensor | None:
        """``(draw, time, 1 or k)``, of these settled rows."""
        return None

    def _advance(self, last: _Particles) -> _Particles:
        """The particles at the next row, before it is seen."""
        model, scales = self._next_model(last)
        cov = model.after(Moments(model.initial_cov[..., 0], last.cov)).initial_cov
        return _Particles(times(model.transition[:, 0], last.mean), cov, scales)

    def _next_model(self, last: _Particles) -> tuple[LinearGaussian, Tensor | None]:
        return self._model, None

    def _cells(self, now: _Particles, location: Tensor, series: Any) -> tuple[Tensor, ...]:
        """The mean and variance of some log rates, and their covariance with the state."""
        unit, errors = self.unit[series], self._model.obs_cov[..., 0, series, 0]
        loadings = self._model.obs_matrix[..., 0, series, :] * unit[:, None]
        cross = loadings @ now.cov
        cov = cross @ loadings.mT + (errors * unit.square()).diag_embed()
        return location[..., series] * unit + times(loadings, now.mean), cov, cross

    def _weigh(self, y: Tensor, mean: Tensor, cov: Tensor, series: Any) -> tuple[Tensor, Tensor]:
        """Normal log rates, each drawn near its law given its count y, and their log weights.

        A weight's mean is the probability of its count.
        """
        spread, variance = self._spread[:, series], cov.diagonal(0, -2, -1)
        mode = mean.lerp((y + 0.5).log(), 1 - 1 / (1 + (y + 0.5) * variance))
        for _ in range(_NEWTON_STEPS):
            reading, doubt = _stand_in(y, mode, spread)
            mode = mean.lerp(reading, gain := variance / (variance + doubt)).minimum(mode + 1)
        share, scale = torch.rand_like(mode).clamp(min=1e-300), _WIDTH * (gain * doubt).sqrt()
        logs = mode + scale * share.logit()
        prior = -((logs - mean).square() / variance + (2 * math.pi * variance).log()) / 2
        density = self._log_density(y, logs, spread)
        return logs, prior + density - (share * (1 - share) / scale).log()

    def _log_density(self, y: Tensor, logs: Tensor, spread: Tensor) -> Tensor:
        return count_log_density(y, logs, spread if spread.any() else None)

    def _draw_counts(self, logs: Tensor, series: Any = slice(None)) -> Tensor:
        """From ``(..., draw, series)`` log rates."""
        rate, spread = logs.exp(), self._spread[:, series]
        if spread.any():
            rate = torch.distributions.Gamma(1 / spread, 1 / spread).sample(rate.shape[:-2]) * rate
        return torch.poisson(rate.clamp(max=math.exp(_MAX_LOG_RATE)))

    def _follow(
        self, rows: Rows, start: int, count: int
    ) -> Iterator[tuple[_Particles, Tensor, Tensor]]:
        """After the ``start`` settled rows, and then after each further one, a cell at a time.

        Yields:
            ``count`` particles; for each, the one before the row that it came from; and the log
            probability of the row given the earlier ones.
        """
        x, location = self.deviations(rows.cut(0, start)), self.location(rows)
        mean, _, cov = self.system.state_after(x, scales := self._earlier_scales(x))
        if self.form.is_split:
            mean, cov = mean.flatten(1), self.system.model._replace(initial_cov=cov).joined()[2]
        last = None if scales is None or not start else scales[None, :, -1]
        now, draws = (
            _Particles(mean.expand(count, -1, -1), cov[None], last),
            torch.arange(len(x), device=x.device),
        )
        own = torch.arange(count, device=x.device)[:, None, None].expand(-1, len(x), 1)
        yield now, own, x
        for t, row in enumerate(as_float64(rows.values[start:]), start):
            now, parents, total = self._advance(now), own, x.new_zeros(len(x))
            for i in np.flatnonzero(row == row).tolist():
                mean, cov, cross = self._cells(now, location[:, t], [i])
                (logs, weights), gain = self._weigh(row[i], mean, cov, [i]), cross / cov
                moved, (at, density) = now.mean + gain[..., 0, :] * (logs - mean), resample(weights)
                now = _Particles(moved, now.cov - gain.mT * cross, now.scales).take(
                    at[..., 0], draws
                )
                parents, total = parents.gather(0, at), total + density
            yield now, parents, total

    def sampler(
        self, rows: Rows, past: int, first: int, generator: torch.Generator
    ) -> Callable[[int], Paths]:
        start, known = (
            min(self._settled(rows), len(rows.values) - 1),
            as_float64(rows.values[first:]),
        )

        def draw(copies: int) -> Paths:
            scales = self.draw_scales(rows, copies, generator)
            with seeded_by(generator):
                logs = self._draw_logs(rows, start, copies, scales)
                earlier = self._fitted_logs[:, first:start].expand(copies, -1, -1, -1)
                logs = torch.cat([earlier, logs], 2)[:, :, -len(known) :]
                counts = self._draw_counts(logs.transpose(1, 2)).transpose(1, 2)
            return Paths(*(known.where(known == known, x) for x in (counts, logs.exp().mean(0))))

        return draw

    def _draw_logs(self, rows: Rows, start: int, copies: int, scales: Tensor | None) -> Tensor:
        """``(copy, draw, time, m)`` log rates of the rows from ``start`` on, given their counts."""
        y, form, spread = as_float64(rows.values[start:]), self.form, self._spread[:, None]
        skip = 0 if self.spec.of_rates.is_hidden else max(start - self.spec.lags, 0)
        x, later = self.deviations(rows)[:, skip:], None if scales is None else scales[:, :, skip:]
        model = self.system.given(x, start - skip, later)[0]
        location, errors = (
            self.location(rows)[:, start:],
            self.error_variances(slice(None))[:, None],
        )
        logs, steps = (y + 0.5).log(), 0 if y.isnan().all() else _NEWTON_STEPS
        for left in range(steps, -1, -1):
            reading, doubt = _stand_in(y, logs, spread)
            variance = ((errors + doubt) / self.unit.square()).nan_to_num(1.0)
            given = model._replace(obs_cov=form.split(variance)[..., None])
            seen = form.split(reading / self.unit - location)
            shape = (PARTICLES if steps else 1, *[copies] * (scales is None))
            states = (
                kalman_smoother(given, seen).mean if left else kalman_sample(given, seen, shape)
            )
            signal = (location + form.join(states @ self.system.matrices[2].mT)) * self.unit
            share = (errors / (errors + doubt)).nan_to_num()
            mean = signal.lerp(reading.nan_to_num(), share)
            logs = (
                mean.minimum(logs + 1)
                if left
                else mean + (errors - share * errors).sqrt() * normal(mean.shape)
            )
        weights = self._log_density(y, logs, spread) + (logs - reading).square() / (2 * doubt)
        chosen = resample(weights.nansum((-2, -1))[..., None])[0][picks(len(logs), 1)]
        return logs.take_along_dim(chosen[..., None], 0)[0]

    def predict(
        self, rows: Rows, targets: Targets, copies: int, generator: torch.Generator
    ) -> Prediction:
        (origins, horizons, chosen), found = targets, list[tuple[Tensor, ...]]()
        past, count = rows.cut(0, origins[-1]), max(copies, PARTICLES)
        start = min(self._settled(past), origins[0])
        location = self.location(rows).movedim(1, 0)[targets.rows().clip(max=len(rows.values) - 1)]
        outcomes = as_float64(targets.outcomes(rows.values))[:, :, None]
        with seeded_by(generator):
            filtered = (
                x[0] for x in islice(self._follow(past, start, count), origins[0] - start, None)
            )
            now = _Particles(*map(_by_origin, zip(*filtered, strict=True)))  # type: ignore[arg-type]
            for step in range(1, horizons[-1] + 1):  # with the axes (particle, origin, draw, ...)
                now = self._advance(now)
                if step not in horizons:
                    continue
                cells = self._cells(now, location[len(found)], chosen)
                expected = (cells[0] + cells[1].diagonal(0, -2, -1) / 2).exp().mean(0)
                mean, cov, _ = _Particles(*cells).take(picks(count, max(copies, 1)))
                weights = self._weigh(outcomes[len(found)], mean, cov, chosen)[1]
                drawn = self._draw_counts(mean + times_root(cov, normal(mean.shape)), chosen)
                found.append((expected, weights.logsumexp(0) - math.log(len(mean)), drawn[:copies]))
        return Prediction(*(torch.stack(x, -4).movedim(-2, -4) for x in zip(*found, strict=True)))

    def errors(self, rows: Rows) -> Errors:
        found, location = [], self.location(rows)
        with forked_rng(0, self.unit.device):
            last = next(steps := self._follow(rows, 0, PARTICLES))[0]
            for t, (now, _, density) in enumerate(steps):
                mean, cov, _ = self._cells(self._advance(last), location[:, t], slice(None))
                variance = cov.diagonal(0, -2, -1)
                rate, square = ((k * mean + k**2 * variance / 2).exp().mean(0) for k in (1, 2))
                sd = (rate + (1 + self._spread) * square - rate.square()).sqrt()
                found.append((as_float64(rows.values[t]) - rate, sd, density))
                last = now
        return Errors(*(torch.stack(x, 1) for x in zip(*found, strict=True)))


def _stand_in(counts: Tensor, logs: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """The normal reading, and its variance, whose density has the counts' shape at these logs."""
    damping = 1 + spread * (rate := logs.exp())
    share = damping / (rate * (1 + spread * counts))
    return logs + (counts - rate) * share, damping * share


def _by_origin(fields: tuple[Any, ...]) -> Tensor | None:
    return None if fields[0] is None else torch.stack(torch.broadcast_tensors(*fields), 1)


class ScaledCountLaw(CountLaw, ParticleLaw):
    """Counts over innovations of another law, whose scales each particle draws from that law."""

    def draw_scales(self, rows: Rows, copies: int, generator: torch.Generator) -> Tensor:
        start = self._settled(rows)
        known = self._earlier_scales(self.deviations(rows.cut(0, start)))
        count = max(copies, 1 if np.isnan(rows.values[start:]).all() else PARTICLES)
        with seeded_by(generator):
            _, *steps = self._follow(rows, start, count)
            history = [(x.scales, at.expand_as(x.scales)) for x, at, _ in steps]  # type: ignore[arg-type]
            later = trace_back(history, copies) if history else []
        return torch.stack([*known.expand(copies, *known.shape).unbind(2), *later], 2)

    def _earlier_scales(self, x: Tensor) -> Tensor:
        return self._known_scales(0, x)[:, : x.shape[1]]

    def _next_model(self, last: _Particles) -> tuple[LinearGaussian, Tensor]:
        scales = self._prior(last.scales, last.mean.shape[:-1]).sample()
        return with_scales(self._model, self.system.inverse_root, scales[..., None, :]), scales
