"""A VAR with any noise, whose forecasts and scores follow by simulation."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ... import process
from ..._random import forked_rng
from .._law import Errors, Paths, Prediction, Rows, Targets, as_float64
from ._linear import LinearLaw


class NoiseLaw(LinearLaw):
    """The law of a VAR, from that of one error given the ``memory`` errors before it.

    The errors must have mean zero and, on average, variance Sigma. The density is conditional on
    the first ``lags + memory`` rows. The rows that a forecast follows must be complete.
    """

    memory: ClassVar[int] = 0

    @abstractmethod
    def noise(self, earlier: Tensor) -> Distribution:
        """The joint law of the next ``(..., draw, m)`` error, after ``(..., draw, memory, m)``."""

    @abstractmethod
    def cells(self, earlier: Tensor) -> Distribution:
        """The law of each of its entries alone."""

    @property
    def given_rows(self) -> int:
        return self.lags + self.memory

    def relevant_from(self, values: np.ndarray) -> int:
        return max(len(values) - self.given_rows, 0)

    def draw_errors(self, x: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        if x.isnan().any():
            raise self._lacks("law of rows that follow a gap")
        return x, process.residuals(self.phi, x)

    def sample(self, rows: Rows, past: int, copies: int, generator: torch.Generator) -> Paths:
        if not np.isnan(rows.values[past:]).all():
            raise self._lacks("conditional forecasts")
        x, steps = self.deviations(rows.cut(0, past)), len(rows.values) - past
        state, earlier = (part[-1] for part in self._after_each_row(x))
        errors = [x.new_zeros(copies, len(x), 0, x.shape[-1])]
        errors += [e[..., None, :] for _, e in self._simulate(earlier, steps, copies, generator)]
        drawn = torch.cat(errors, -2)
        future = self.recursion.run(state, torch.cat([torch.zeros_like(drawn[:1]), drawn]))
        paths = torch.cat([x.expand(len(future), *x.shape), future], -2)
        paths = self.location(rows) + paths * self.unit
        return Paths(paths[1:], paths[0])

    def predict(
        self, rows: Rows, targets: Targets, copies: int, generator: torch.Generator
    ) -> Prediction:
        x, chosen = self.deviations(rows.cut(0, targets.origins[-1])), targets.chosen
        state, earlier = (part[-len(targets.origins) :] for part in self._after_each_row(x))
        befores, drawn = zip(
            *self._simulate(earlier, targets.horizons[-1], max(copies, 1), generator), strict=True
        )
        errors = torch.stack(drawn, -2)  # (copy, origin, draw, step, m)
        paths = self.recursion.run(state, errors)
        means = self.recursion.run(state, torch.zeros_like(errors[0]))
        at = np.minimum(targets.rows(), len(rows.values) - 1)
        outcomes = self.deviations(rows).movedim(0, 1)[torch.from_numpy(at)]

        # Given the errors before it, an outcome has a known density; average that over the copies.
        densities = []
        for outcome, step in zip(outcomes, targets.horizons, strict=True):
            expected = (paths - errors)[..., step - 1, :]
            terms = self.cells(befores[step - 1]).log_prob((outcome - expected).nan_to_num())
            densities.append(terms.logsumexp(0) - math.log(len(terms)) - self.unit.log())
        log_density = torch.stack(densities).movedim(2, 0)[..., chosen]
        unknown = as_float64(targets.outcomes(rows.values)).isnan()

        def in_units(values: Tensor) -> Tensor:
            wanted = values[..., [step - 1 for step in targets.horizons], :].movedim(-4, -2)
            return (self.location(rows)[:, at] + wanted * self.unit)[..., chosen]

        samples = in_units(paths)[:copies]
        return Prediction(in_units(means), log_density.masked_fill(unknown, torch.nan), samples)

    def prediction_cost(self, rows: Rows, targets: Targets) -> int:
        paths = len(targets.origins) * targets.horizons[-1] * len(self.unit)
        return super().prediction_cost(rows, targets) + (4 + self.memory) * paths

    def errors(self, rows: Rows) -> Errors:
        x = self.deviations(rows)
        earlier = self._after_each_row(x)[1][:-1]
        errors = process.residuals(self.phi, x)[:, self.memory :].movedim(1, 0)
        log_density = self.noise(earlier).log_prob(errors) - self.unit.log().sum()
        sd = self.cells(earlier).stddev.expand_as(errors)
        return Errors(*(x.movedim(0, 1) for x in (errors * self.unit, sd * self.unit, log_density)))

    def _after_each_row(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """From the last given row on: the ``(time, draw, ...)`` states, and the latest errors."""
        errors = self.draw_errors(x, None)[1]
        windows = x[:, self.memory :].unfold(1, self.lags, 1).mT.movedim(1, 0)
        return self.recursion.state(windows), errors.unfold(1, self.memory, 1).mT.movedim(1, 0)

    def _simulate(
        self, earlier: Tensor, steps: int, copies: int, generator: torch.Generator
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """For each step, ``copies`` of the errors before it and of its own."""
        earlier = earlier.expand(copies, *earlier.shape)
        for seed in torch.randint(2**62, (steps,), generator=generator, device="cpu").tolist():
            with forked_rng(seed, earlier.device):  # torch's distributions take no generator
                error = self.noise(earlier).expand(earlier.shape[:-2]).sample()
            yield earlier, error
            earlier = torch.cat([earlier, error[..., None, :]], -2)[..., 1:, :]
