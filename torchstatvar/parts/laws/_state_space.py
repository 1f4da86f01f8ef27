"""The exact law of any stationary linear Gaussian state-space model."""

import copy
import itertools
import math
from abc import abstractmethod
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ... import process
from ...process import Moments, Recursion, Shocks
from ...process.definitions import linear_scan, times_root
from .._law import Errors, Latent, Paths, Prediction, Rows, Targets, as_float64
from ._mean import MeanLaw
from ._system import PIECE, System, join_matrices, join_rows


class StateSpaceLaw(MeanLaw):
    """``y[t] = mean + exog[t] @ beta + unit * x[t]``, where x is what a :class:`System` shows.

    A subclass gives ``kind``, ``dims``, :meth:`build` and :attr:`sizes`. Costs are linear in the
    rows, and in the series too unless a result has a row and a column for each. The shocks are the
    errors of one-step forecasts from a long past, as they are in a VAR.
    """

    absorbs_rows = True

    @abstractmethod
    def build(self) -> System:
        """The system of every draw, on the fitted scale."""

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, int]:
        """The number of groups and of the states in each, without reading any array."""

    @cached_property
    def system(self) -> System:
        return self.build()

    @cached_property
    def start(self) -> Moments:
        """What is believed of the state just before the first row."""
        cov = self.system.stationary_cov
        return Moments(cov.new_zeros(cov.shape[:-1]), cov)

    @property
    def state_size(self) -> int:
        return math.prod(self.sizes)

    def _variance_cost(self, rows: int) -> int:
        """Of holding a few variances of the state for so many rows."""
        return 5 * (rows + 8) * self.state_size * self.sizes[1]

    def after(self, rows: Rows) -> Self:
        x = self.system.split(self.deviations(rows))
        ((mean, cov),) = self.system.beliefs(x, self.start, len(rows.values))
        law = copy.copy(self)
        law.start = Moments(mean[:, :, 0], cov[:, :, 0])
        return law

    def absorbing_cost(self, rows: Rows) -> int:
        return 4 * rows.values.size + self._variance_cost(min(len(rows.values), PIECE))

    def sample(self, rows: Rows, past: int, copies: int, generator: torch.Generator) -> Paths:
        system, values = self.system, as_float64(rows.values)
        model, path = system.after(self.start, len(values))
        location = self.location(rows) + join_rows(path @ system.loadings.mT) * self.unit
        x = system.split((values - location) / self.unit)
        drawn = process.kalman_sample(model, x, (copies,), generator=generator) @ system.loadings.mT
        drawn += _normal(drawn.shape, generator) * system.obs_var[:, :, None].sqrt()
        mean = process.kalman_smoother(model, x).mean @ system.loadings.mT
        both = (location + join_rows(part) * self.unit for part in (drawn, mean))
        return Paths(*(torch.where(values.isnan(), part, values) for part in both))

    def latent(self, rows: Rows, copies: int, generator: torch.Generator) -> Latent:
        """The series without their white noise."""
        paths, (mean, cov) = self._states(rows, copies, generator)
        loadings, location = self.system.loadings, self.location(rows)
        variances = ((loadings[:, :, None] @ cov) * loadings[:, :, None]).sum(-1).clamp(min=0)
        paths, mean = (location + join_rows(x @ loadings.mT) * self.unit for x in (paths, mean))
        return Latent(paths, mean, join_rows(variances).sqrt() * self.unit)

    def _states(
        self, rows: Rows, copies: int, generator: torch.Generator
    ) -> tuple[Tensor, Moments]:
        """Paths and moments of the states, given ``rows`` and nothing earlier."""
        model, x = self.system.state_space(), self.system.split(self.deviations(rows))
        paths = process.kalman_sample(model, x, (copies,), generator=generator)
        return paths, process.kalman_smoother(model, x)

    def sampling_cost(self, rows: Rows, past: int) -> tuple[int, int]:
        steps = len(rows.values)
        return self._variance_cost(steps), 6 * steps * (self.state_size + len(self.unit))

    def predict(
        self, rows: Rows, targets: Targets, copies: int, generator: torch.Generator
    ) -> Prediction:
        system, (origins, horizons, chosen) = self.system, targets
        weights, unforeseen = _ahead(system, horizons)
        x = system.split(self.deviations(rows.cut(0, origins[-1])))
        parts = [
            _forecast(system, weights, unforeseen, belief, copies, generator)
            for belief in system.beliefs(x, self.start, origins[0])
        ]
        mean, sd, spread = (
            torch.cat([join_rows(x.transpose(-4, -3))[..., chosen] for x in part], -2)
            for part in zip(*parts, strict=True)
        )
        at, unit = np.minimum(targets.rows(), len(rows.values) - 1), self.unit[chosen]
        mean, sd = self.location(rows)[..., chosen][:, at] + mean * unit, sd * unit
        z = (as_float64(targets.outcomes(rows.values)) - mean).div_(sd)  # in place, as it is large
        log_density = z.square_().add_(math.log(2 * math.pi)).mul_(-0.5).sub_(sd.log())
        return Prediction(mean, log_density, spread.mul_(unit).add_(mean), sd)

    def prediction_cost(self, rows: Rows, targets: Targets) -> int:
        each = 4 * len(targets.origins) + self.sizes[1] ** 2
        return self.absorbing_cost(rows) + len(targets.horizons) * len(self.unit) * each

    def errors(self, rows: Rows) -> Errors:
        system, parts, done = self.system, [], 0
        x, ahead = system.split(self.deviations(rows)), system.transition[:, :, None]
        for mean, cov in system.beliefs(x[:, :, :-1], self.start, 0):
            row = x[:, :, done : (done := done + mean.shape[2])]
            error = row - mean @ (system.loadings @ system.transition).mT
            cov = ahead @ cov @ ahead.mT + system.noise_cov[:, :, None]
            loadings = system.loadings[:, :, None]
            sd = (((loadings @ cov) * loadings).sum(-1) + system.obs_var[:, :, None]).sqrt()
            parts.append((join_rows(error), join_rows(sd), system.log_density(error, cov).sum(1)))
        error, sd, log_density = (torch.cat(part, 1) for part in zip(*parts, strict=True))
        units = as_float64(~np.isnan(rows.values)) @ self.unit.log()
        return Errors(error * self.unit, sd * self.unit, log_density - units)

    def error_cost(self, rows: Rows) -> int:
        piece = min(len(rows.values), PIECE)
        return 2 * self.absorbing_cost(rows) + 4 * piece * len(self.unit) * self.sizes[1]

    @cached_property
    def _steady(self) -> tuple[Tensor, Recursion]:
        """The gain, and the errors as white noise."""
        gain, blocks = self.system.steady_filter()
        sigma = join_matrices(blocks[:, :, None])
        return gain, Recursion.of(torch.zeros_like(sigma), sigma[:, 0])

    def _weights(self, count: int, series: list[int]) -> Tensor:
        """``(draw, count, series, m)``: what an error adds to its own row and to the next ones."""
        gain = self._steady[0]
        later = [x @ gain for x in itertools.islice(self.system.powers(), count)]
        later[0] = torch.ones_like(self.system.obs_var).diag_embed()
        return join_matrices(torch.stack(later, 2), series)

    def responses(
        self, steps: int, kind: Shocks, series: list[int], shocks: list[int] | None
    ) -> Tensor:
        impact = process.impact(self._steady[1], kind) / (self.unit if kind == "unit" else 1)
        values = self._weights(steps + 1, series) @ impact[:, None, :, shocks or slice(None)]
        return values * self.unit[series, None]

    def long_run_responses(self) -> Tensor:
        system, (gain, errors) = self.system, self._steady
        gap = errors.eye(self.sizes[1]) - system.transition
        later = system.loadings @ torch.linalg.solve(gap, system.transition @ gain)
        total = errors.eye(errors.dim) + join_matrices(later[:, :, None])[:, 0]
        return total @ errors.scale * self.unit[:, None]

    def variance_shares(self, steps: int, kind: Shocks, series: list[int]) -> Tensor:
        return process.shares(self._steady[1], self._weights(steps, series), kind)

    def decompose(
        self, rows: Rows, generator: torch.Generator, rotation: Tensor | None = None
    ) -> Tensor:
        system, (gain, white) = self.system, self._steady
        y = self.sample(rows, len(rows.values), 1, generator).samples[0]
        x, ahead = system.split((y - self.location(rows)) / self.unit), system.transition

        def forecasts(states: Tensor) -> Tensor:
            before = torch.nn.functional.pad(states[..., :-1, :], (0, 0, 1, 0))
            return before @ (system.loadings @ ahead).mT

        errors = x - forecasts(linear_scan(ahead - gain @ system.loadings @ ahead, x @ gain.mT))
        apart = process.contributions(white, join_rows(errors), rotation).movedim(-1, 0)
        later = forecasts(linear_scan(ahead, system.split(apart) @ gain.mT))
        parts = (apart + join_rows(later)).movedim(0, -1) * self.unit[:, None]
        return torch.cat([parts, (y - parts.sum(-1))[..., None]], -1)

    def _in_units(self, blocks: Tensor, series: list[int]) -> Tensor:
        return (
            join_matrices(blocks, series)[..., series] * self.unit[series] * self.unit[series, None]
        )

    def autocovariances(self, lags: int, series: list[int]) -> Tensor:
        system = self.system
        cross = system.loadings @ system.stationary_cov
        blocks = [cross @ x.mT for x in itertools.islice(system.powers(), lags + 1)]
        blocks[0] = blocks[0] + system.obs_var.diag_embed()
        return self._in_units(torch.stack(blocks, 2), series)

    def spectral_density(self, frequencies: Tensor, series: list[int]) -> Tensor:
        system, blocks = System(*(x.to(torch.cdouble) for x in self.system)), []
        identity = torch.ones_like(system.transition[..., 0]).diag_embed()
        for lag in (-2j * math.pi * frequencies).exp():
            gain = torch.linalg.solve(
                identity - lag * system.transition, system.loadings, left=False
            )
            blocks.append(gain @ system.noise_cov @ gain.mH + system.obs_var.diag_embed())
        return self._in_units(torch.stack(blocks, 2), series)

    @property
    def root_count(self) -> int:
        return self.state_size

    def roots(self) -> Tensor:
        values = process.companion_roots(self.system.transition[:, :, None]).flatten(1)
        return values.gather(1, values.abs().argsort(dim=1, descending=True, stable=True))


def _normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")


def _ahead(system: System, horizons: list[int]) -> tuple[Tensor, Tensor]:
    """By horizon, after the group: the weights on the state, and the variance of later noise."""
    powers, cov, kept, wanted = system.powers(), 0 * system.noise_cov, [], set(horizons)
    for step, weights in enumerate(itertools.islice(powers, 1, horizons[-1] + 1), 1):
        cov = system.transition @ cov @ system.transition.mT + system.noise_cov
        if step in wanted:
            kept.append((weights, cov))
    return torch.stack([x[0] for x in kept], 2), torch.stack([x[1] for x in kept], 2)


def _forecast(
    system: System,
    weights: Tensor,
    unforeseen: Tensor,
    belief: Moments,
    copies: int,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor, Tensor]:
    """``(draw, group, horizon, origin, k)`` means and sds, and copies of samples about the means.

    All horizons share their noise, since a sample is joint over the series alone.
    """
    loadings, (draws, groups, origins, n) = system.loadings[:, :, None], belief.mean.shape
    mean = torch.einsum("dghkn,dgon->dghok", weights, belief.mean)
    products = weights[..., None] * weights[..., None, :]
    fresh = ((loadings @ unforeseen) * loadings).sum(-1) + system.obs_var[:, :, None]
    sd = (torch.einsum("dghkab,dgoab->dghok", products, belief.cov) + fresh[:, :, :, None]).sqrt()
    own = _normal((copies, draws, groups, 1, *mean.shape[-2:]), generator)
    if mean.shape[-1] == 1 or not copies:
        return mean, sd, sd * own
    now, later = _normal((2, copies, draws, groups, origins, n), generator)
    units = torch.eye(n, dtype=sd.dtype, device=sd.device)[:, None, None, None]
    roots = times_root(unforeseen, units.expand(n, *unforeseen.shape[:-1])).movedim(0, -1)
    return (
        mean,
        sd,
        torch.einsum("dghkn,cdgon->cdghok", weights, times_root(belief.cov, now))
        + torch.einsum("dghkn,cdgon->cdghok", loadings @ roots, later)
        + own * system.obs_var[:, :, None, None].sqrt(),
    )
