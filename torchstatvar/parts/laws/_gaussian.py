"""The exact laws of Gaussian noise: of a VAR, of a VAR given its first rows, and of a VARMA."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import process
from ..._limits import check_memory
from ...maps import side_by_side, solve_lyapunov
from ...process import Recursion, StateSpace
from .._law import Errors, Paths, Prediction, Rows, Targets, as_float64
from ._ahead import Ahead
from ._filter import Belief, Step, certain, last_seen, most_uncertain, relevant_from, run_filter
from ._linear import MATRIX, LinearLaw

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


class GaussianLaw(LinearLaw):
    """Conditioning by the Kalman filter."""

    def initial_variance(self) -> Tensor:
        """That of the state before the first row."""
        radius = float(self._radius.max())
        return solve_lyapunov(*self.recursion.matrices(), radius=radius if radius < 1 else None)

    def relevant_from(self, values: np.ndarray) -> int:
        return relevant_from(values, self.lags)

    def shows_state(self, values: np.ndarray | Tensor) -> bool:
        """Whether the state is just the last p of these ``(..., time, m)`` rows."""
        return values.shape[-2] >= self.lags and not np.isnan(np.asarray(values)).any()

    def uncertain_entries(self, values: np.ndarray) -> int:
        """The most entries of the state that are unknown at once, along ``values``."""
        return most_uncertain(values, self.lags)

    def fill(self, x: Tensor, copies: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """``(copies, draw, time, m)`` joint draws of ``x`` without gaps, and of its last state."""
        if self.shows_state(x):
            return x.expand(copies, *x.shape), self.recursion.state(x).expand(copies, -1, -1)
        states = self._draw_states(x, copies, generator)
        return torch.where(x.isnan(), states[..., : x.shape[-1]], x), states[..., -1, :]

    def _draw_states(self, x: Tensor, copies: int, generator: torch.Generator) -> Tensor:
        recursion = self.recursion
        observe = recursion.eye(recursion.dim, recursion.size)[None]
        exactly = observe.new_zeros(1, recursion.dim, 1)
        model = StateSpace(*recursion.matrices(), self.initial_variance(), observe, exactly)
        return process.kalman_sample(model, x, (copies,), generator=generator)

    def filling_cost(self, values: np.ndarray) -> int:
        """Of :meth:`fill`."""
        return 0 if self.shows_state(values) else (len(values) + 30) * self.state_size**2 // 2

    def draw_errors(self, x: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        filled = self.fill(x, 1, generator)[0][0]
        return filled, process.residuals(self.phi, filled)

    def sample(self, rows: Rows, past: int, copies: int, generator: torch.Generator) -> Paths:
        location, known = self.location(rows), self._filtered_rows(rows, past)
        x = (as_float64(rows.values) - location) / self.unit

        def complete(x: Tensor) -> Tensor:
            filled, state = self.fill(x[:, :known], copies, generator)
            if known == x.shape[1]:
                return filled
            noise = x.new_empty(copies, *x[:, known:].shape).normal_(generator=generator)
            return torch.cat(
                [filled, process.drive(self.recursion, state, noise, x[:, known:])], -2
            )

        before = generator.get_state()
        drawn = complete(x)
        generator.set_state(before)
        # A draw is linear in the data and the noise, so flipping the data alone isolates the mean.
        mean = (drawn[0] - complete(-x)[0]) / 2
        return Paths(location + drawn * self.unit, location + mean * self.unit)

    def _filtered_rows(self, rows: Rows, past: int) -> int:
        """Conditions on a known state are met by projection; otherwise they are filtered too."""
        return past if self.shows_state(rows.values[:past]) else max(past, last_seen(rows.values))

    def sampling_cost(self, rows: Rows, past: int) -> tuple[int, int]:
        each, known = super().sampling_cost(rows, past)[1], self._filtered_rows(rows, past)
        if not self.shows_state(rows.values[:past]):
            return self.filling_cost(rows.values[:known]), each + 4 * known * self.state_size
        future = rows.values[past:]
        shared = 3 * int((future == future).sum()) * last_seen(future) * len(self.unit)
        check_memory("Conditioning on given", shared, "Fix fewer cells")
        return shared, each

    def filter_from_start(self, x: Tensor) -> Iterator[Step]:
        """A step for each row of ``x`` after the ``given_rows``."""
        everywhere = torch.arange(self.state_size, device=x.device)
        belief = Belief(x.new_zeros(len(x), self.state_size), everywhere, self.initial_variance())
        return self._filter(belief, x)

    def _filter(self, belief: Belief, x: Tensor) -> Iterator[Step]:
        return run_filter(itertools.repeat((self.recursion, self.sigma)), belief, x)

    def _beliefs(self, x: Tensor, count: int) -> list[Belief]:
        """What is known of the state after each of the last ``count`` rows of ``x``."""
        if not self.shows_state(start := x[:, : self.lags]):
            return list(deque((step.belief for step in self.filter_from_start(x)), count))
        found = deque([certain(self.recursion.state(start))], count)
        found.extend(step.belief for step in self._filter(found[0], x[:, self.lags :]))
        return list(found)

    def predict(
        self, rows: Rows, targets: Targets, copies: int, generator: torch.Generator
    ) -> Prediction:
        x = self.deviations(rows.cut(0, targets.origins[-1]))
        ahead = Ahead.of(self.recursion, self._beliefs(x, len(targets.origins)), targets)
        at = np.minimum(targets.rows(), len(rows.values) - 1)
        location, unit = self.location(rows)[..., targets.chosen][:, at], self.unit[targets.chosen]
        mean, sd = location + ahead.mean * unit, ahead.variance().sqrt() * unit
        white = (as_float64(targets.outcomes(rows.values)) - mean) / sd
        log_density = -white.square() / 2 - sd.log() - _LOG_ROOT_2PI
        return Prediction(mean, log_density, location + ahead.sample(copies, generator) * unit, sd)

    def prediction_cost(self, rows: Rows, targets: Targets) -> int:
        unsure = self.uncertain_entries(rows.values[: targets.origins[-1]])
        forecasts = targets.rows().size * len(targets.chosen)
        carried = unsure * (forecasts + (len(targets.origins) + 4) * unsure)
        return super().prediction_cost(rows, targets) + carried

    def errors(self, rows: Rows) -> Errors:
        found = [
            (
                x.error,
                x.cov.diagonal(0, -2, -1).sqrt(),
                (x.white.square() / 2 + x.sds.log()).sum(-1),
            )
            for x in self.filter_from_start(self.deviations(rows))
        ]
        error, sd, surprise = (torch.stack(x, 1) for x in zip(*found, strict=True))
        seen = as_float64(~np.isnan(rows.values[self.given_rows :]))
        constants = seen @ (self.unit.log() + _LOG_ROOT_2PI)
        return Errors(error * self.unit, sd * self.unit, -surprise - constants)

    def error_cost(self, rows: Rows) -> int:
        width = len(self.unit) + self.uncertain_entries(rows.values)
        return super().error_cost(rows) + 2 * width**2


class VARLaw(GaussianLaw):
    """A stationary VAR, for which the reverse map has done the work of a Lyapunov equation."""

    kind = "var"

    def fill(self, x: Tensor, copies: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        if (short := self.lags - x.shape[1]) > 0:  # a state reaches back before the first row
            filled, state = self.fill(pad(x, (0, 0, short, 0), value=torch.nan), copies, generator)
            return filled[..., short:, :], state
        if self.shows_state(x):
            return super().fill(x, copies, generator)
        filled = process.impute(self.dynamics, x.expand(copies, *x.shape), generator=generator)
        return filled, self.recursion.state(filled)

    def filling_cost(self, values: np.ndarray) -> int:
        return 5 * values.size + 12 * (self.state_size + len(self.unit)) ** 2

    def filter_from_start(self, x: Tensor) -> Iterator[Step]:
        def steps() -> Iterator[tuple[Recursion, Tensor]]:
            for t in range(self.lags):  # the first rows are predicted from those there are
                row, scale = self.dynamics.predictors[:, t], self.dynamics.scales[:, t]
                yield Recursion(side_by_side(row), scale, self.state_size), scale @ scale.mT
            yield from itertools.repeat((self.recursion, self.sigma))

        return run_filter(steps(), certain(x.new_zeros(len(x), self.state_size)), x)

    def _state_covariance(self, recursion: Recursion) -> Tensor:
        return side_by_side(self.dynamics.gamma[:, :-1].mT)


class ConditionalVARLaw(GaussianLaw):
    """A VAR that need not be stationary, given its first p rows."""

    kind = "conditional_var"
    stationary = False

    @property
    def given_rows(self) -> int:
        return self.lags

    def initial_variance(self) -> Tensor:
        return self.recursion.eye(self.state_size)  # p complete rows fix the state from any start

    def fill(self, x: Tensor, copies: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        self._first_state(x)
        return super().fill(x, copies, generator)

    def filter_from_start(self, x: Tensor) -> Iterator[Step]:
        return self._filter(certain(self._first_state(x)), x[:, self.lags :])

    def _first_state(self, x: Tensor) -> Tensor:
        if not self.shows_state(start := x[:, : self.lags]):
            raise ValueError(
                f"This model is conditional on {self.lags} complete rows in a row, and the data "
                "have none. Fill some gaps, or use a stationary prior."
            )
        return self.recursion.state(start)


class VARMALaw(GaussianLaw):
    """A stationary VARMA, whose state holds errors and so is never seen."""

    kind = "varma"
    dims: ClassVar = (
        {"phi": ("lag", *MATRIX), "theta": ("ma_lag", *MATRIX)}
        | LinearLaw.dims
        | dict.fromkeys(("ma_a", "ma_pacf"), ("ma_lag", *MATRIX))
    )
    internal = (*LinearLaw.internal, "ma_a", "ma_pacf")
    derived = (*LinearLaw.derived, "theta", "ma_pacf")

    @property
    def lags(self) -> int:
        return super().lags if "phi" in self.arrays else 0

    @property
    def state_size(self) -> int:
        return len(self.unit) * (max(self.lags, 1) + self.arrays["theta"].shape[1])

    @cached_property
    def phi(self) -> Tensor:
        """A pure moving average gets one lag of zeros."""
        return super().phi if self.lags else torch.zeros_like(self.sigma[:, None])

    @cached_property
    def theta(self) -> Tensor:
        return self.read("theta") * (self.unit / self.unit[:, None])

    def relevant_from(self, values: np.ndarray) -> int:
        return 0

    def shows_state(self, values: np.ndarray | Tensor) -> bool:
        return False

    def uncertain_entries(self, values: np.ndarray) -> int:
        return self.state_size

    def draw_errors(self, x: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        states, m = self._draw_states(x, 1, generator)[0], len(self.unit)
        errors = states[:, self.lags :].narrow(-1, self.recursion.split, m)
        return torch.where(x.isnan(), states[..., :m], x), errors

    def partial_autocorrelations(self) -> Tensor:
        return super().partial_autocorrelations() if self.lags else self.phi[:, :0]
