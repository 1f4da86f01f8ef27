"""What every predictive distribution offers: draws of rows, and the shocks behind them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import process
from ...maps import eye_like, split_blocks
from ...process import Recursion, Shocks, linear_scan
from .._aggregates import aggregated
from ._hidden import HiddenState
from ._process import Process
from ._rows import STRETCH, Errors, Latent, Paths, Prediction, Rows, Targets, as_float64


class _Propagation(NamedTuple):
    """How errors move the rows: these are ``loadings`` times a VAR that ``impact @ errors`` drives.

    ``errors`` is their own law, as white noise.
    """

    recursion: Recursion
    loadings: Tensor
    impact: Tensor
    errors: Recursion


class Law(Process, ABC):
    """What a batch of draws says about rows.

    The shocks are the innovations of the VAR, hidden or not. Where the series have modes of their
    own, they are instead the errors of one-step forecasts from a long past, as in a VARMA.
    """

    @abstractmethod
    def predict(
        self, rows: Rows, targets: Targets, copies: int, generator: torch.Generator
    ) -> Prediction:
        """Forecasts from rolling origins, each given only the rows before it."""

    @abstractmethod
    def errors(self, rows: Rows) -> Errors:
        """One-step forecasts of the rows after the ``given_rows``."""

    def draw_scales(self, rows: Rows, copies: int, generator: torch.Generator) -> Tensor | None:
        """``(copy, draw, time, 1 or k)`` scales of the innovations given ``rows``, if any."""
        return None

    def volatility(self) -> Tensor:
        """``(draw, time, k)``: the sd of each of the VAR's innovations at each fitted row."""
        raise ValueError(
            "The noise of this fit has no path of volatility. Fit again with "
            "noise='stochastic_volatility'."
        )

    @property
    def given_rows(self) -> int:
        """How many first rows the density conditions on, and so leaves out."""
        return 0 if self.stationary else self.spec.lags

    def relevant_from(self, values: np.ndarray) -> int:
        """The first row of ``values`` that bears on what follows them.

        In a VAR that is seen exactly, p complete rows in a row screen off the past, but for
        the effect of inputs.
        """
        if self.spec.is_hidden or self.spec.inputs or not len(values):
            return 0
        complete = np.convolve(~np.isnan(values).any(1), np.ones(p := self.spec.lags))
        return int(np.flatnonzero(complete == p).max(initial=p - 1)) + 1 - p

    def uncertain_entries(self, rows: Rows) -> int:
        """The most entries of one filtered state that are unknown at once, along ``rows``."""
        if self.spec.is_hidden:
            return self.state_size // (self.dim if self.form.is_split else 1)
        return int(
            np.convolve(np.append(np.isnan(rows.values).sum(1), 0), np.ones(self.spec.lags)).max()
        )

    def footprint(self, rows: Rows, drawn: int = 0) -> tuple[int, int]:
        """About how many numbers a draw holds to filter ``rows``, and then for each copy of them.

        Callers size their batches by it. ``drawn`` is how many of the last rows a copy has.
        """
        size, m, count = self.state_size, len(self.unit), len(rows.values)
        shared, unsure = 3 * count * m + min(count, STRETCH) * size, self.uncertain_entries(rows)
        if self.spec.is_hidden:
            held = (drawn or min(count, STRETCH)) + 8
            return shared + 3 * held * (size + m // 4) * unsure, 6 * drawn * (size + m)
        conditions = np.isfinite(rows.values[count - drawn :]).sum()
        projection = 3 * conditions * drawn * m if conditions <= size else 12 * (size + m) ** 2
        return shared + 2 * (m + unsure) ** 2 + int(projection), 6 * count * m + 4 * size

    def sampler(
        self, rows: Rows, past: int, first: int, generator: torch.Generator
    ) -> Callable[[int], Paths]:
        """A function that draws so many copies of ``rows`` from ``first`` on, given known cells.

        The first ``past`` are history. Any known cell after them is a condition on a forecast.
        """
        known, location = as_float64(rows.values), self.location(rows)
        x, known, location = known / self.unit - location, known[first:], location[:, first:]
        shared = self.system.sampler(x, past, first, generator) if self.spec.is_gaussian else None

        def draw(copies: int) -> Paths:
            sampler = shared or self.system.sampler(
                x, past, first, generator, self.draw_scales(rows, copies, generator)
            )
            return Paths(
                *(known.where(known == known, (location + x) * self.unit) for x in sampler(copies))
            )

        return draw

    def latent(self, rows: Rows, copies: int, generator: torch.Generator) -> Latent:
        """The factors at each of ``rows`` given them all; or the series, less their errors."""
        spec, system = self.spec, self.system
        has_more = (
            spec.periods or spec.aggregate or spec.counts or "measurement_sd" in self.described
        )
        if not (isinstance(system, HiddenState) and has_more):
            raise self.lacks("factors. Fit again with factors= or measurement_error=True")
        scales, weights = self.draw_scales(rows, copies, generator), system.signal
        model, y = system.given(self.deviations(rows), 0, scales)
        paths = process.kalman_sample(
            model, y, (copies,) if scales is None else (), generator=generator
        )
        mean, cov = process.kalman_smoother(model, y)
        variance = (weights[..., None, :, :] @ cov * weights[..., None, :, :]).sum(-1).clamp(min=0)
        paths, mean, variance = map(
            self.form.join, (paths @ weights.mT, mean @ weights.mT, variance)
        )
        if scales is not None:
            mean, variance = mean.mean(0), variance.mean(0) + mean.var(0, correction=0)
        if spec.factors:
            return Latent(paths, mean, variance.sqrt())
        location = self.location(rows) / self.form.weights.sum(1)
        return Latent(
            *(x * self.unit for x in (location + paths, location + mean, variance.sqrt()))
        )

    @property
    def _is_steady(self) -> bool:
        """Whether the shocks are the errors of the steady filter."""
        return bool(self.spec.periods and not (self.spec.factors or self.spec.aggregate))

    @property
    def remainder(self) -> str | None:
        """The name of what the rows hold besides the shocks, which decompositions then show."""
        if self._is_steady or not (self.spec.periods or "measurement_sd" in self.described):
            return None
        return "(drift and measurement error)" if self.spec.periods else "(measurement error)"

    @cached_property
    def _propagation(self) -> _Propagation:
        if not self._is_steady:
            recursion = self.recursion
            errors = Recursion(recursion.scale * 0, recursion.scale, self.dim)
            return _Propagation(
                recursion, self.loadings(slice(None)), eye_like(recursion.scale), errors
            )
        assert isinstance(self.system, HiddenState)
        (gain, sigma), (transition, _, loadings, _) = (
            self.system.steady_filter(),
            self.system.matrices,
        )
        # The state is the filter's mean, and then the error itself.
        k, identity = sigma.shape[-1], eye_like(sigma).expand_as(sigma)
        row = pad(transition, (0, k, 0, k)).expand(*sigma.shape[:-2], -1, -1)
        loadings = torch.cat([loadings.expand_as(gain.mT), identity - loadings @ gain], -1)
        loadings = loadings * self.form.split(self.unit[None]).mT
        scale = torch.linalg.cholesky(self._joined(sigma[..., None, :, :])[:, 0])
        errors = Recursion(scale * 0, scale, self.dim)
        return _Propagation(
            Recursion(row, eye_like(row), row.shape[-1]),
            loadings,
            torch.cat([gain, identity], -2),
            errors,
        )

    def _joined(self, blocks: Tensor, series: list[int] | slice = slice(None)) -> Tensor:
        """``(draw, step, series, m)`` matrices. Series that are apart make them diagonal."""
        return (
            self.form.join(blocks[..., 0]).diag_embed()[:, :, series]
            if self.form.is_split
            else blocks
        )

    def _weights(self, count: int, series: list[int]) -> Tensor:
        """``(draw, count, series, shock)``: what an error adds to its own row and to later ones."""
        recursion, loadings, impact, _ = self._propagation
        weights = recursion.weights(count, loadings if self.form.is_split else loadings[:, series])
        return self._joined(
            weights @ impact[..., None, :, :] if self._is_steady else weights, series
        )

    def responses(
        self, steps: int, kind: Shocks, series: list[int], shocks: list[int] | None
    ) -> Tensor:
        """``(draw, steps + 1, series, shock)`` impulse responses; None means every shock."""
        impact = process.impact(self._propagation.errors, kind)
        impact = impact / self.unit if kind == "unit" and not self.spec.factors else impact
        return self._weights(steps + 1, series) @ impact[:, None, :, shocks or slice(None)]

    def long_run_responses(self) -> Tensor:
        """``(draw, m, shock)`` sums of all the Cholesky responses; NaN where these diverge."""
        recursion, loadings, impact, errors = self._propagation
        recursion = recursion if self._is_steady else self.stable
        blocks, identity = split_blocks(recursion.row), recursion.eye(recursion.dim)
        phi, theta = (x.sum(-3) for x in blocks.tensor_split([recursion.lags], -3))
        total = loadings @ torch.linalg.solve(identity - phi, (identity + theta) @ impact)
        return self.where_stationary(self._joined(total[..., None, :, :])[:, 0] @ errors.scale)

    def variance_shares(self, steps: int, kind: Shocks, series: list[int]) -> Tensor:
        """``(draw, steps, series, shock)`` shares of the forecast variance, then any remainder."""
        errors, weights = self._propagation.errors, self._weights(steps, series)
        shares = process.shares(errors, weights, kind)
        if not self.remainder:
            return shares
        signal = (weights @ errors.scale[:, None]).square().cumsum(1).sum(-1)
        rest = self.error_variances(series)[:, None]
        if self.spec.periods:
            faded = 1 - 0.25 ** (
                as_float64(np.arange(1, steps + 1))[:, None] / self.read("half_life")[:, None]
            )
            rest = rest + faded @ self.read("mode_sd").square() @ self.loadings(series).square().mT
        share = (signal / (signal + rest))[..., None]
        return torch.cat([shares * share, 1 - share], -1)

    def decompose(
        self, rows: Rows, generator: torch.Generator, rotation: Tensor | None = None
    ) -> Tensor:
        """``(draw, time, m, entry)``: what each shock has added, any remainder, and the baseline.

        The shocks are the Cholesky ones, or those times an orthogonal ``rotation``.
        """
        (recursion, loadings, impact, white), form = self._propagation, self.form
        y, signal, errors = self._draw_errors(rows, generator)
        apart = form.split(process.contributions(white, errors, rotation).movedim(-1, 0))
        moved = recursion.run(
            y.new_zeros(recursion.size), apart @ impact.mT if self._is_steady else apart
        )
        parts = aggregated(form.join(moved @ loadings.mT), form.weights).movedim(0, -1)
        rest = [y - signal] if self.remainder else []
        return torch.cat([parts, torch.stack([*rest, signal - parts.sum(-1)], -1)], -1)

    def _draw_errors(self, rows: Rows, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """A draw of the rows without gaps, of those less any remainder, and of their errors."""
        system, p, x = self.system, self.spec.lags, self.deviations(rows)
        scales = self.draw_scales(rows, 1, generator)
        x = x.where(x == x, system.sampler(x, x.shape[1], 0, generator, scales)(1).samples[0])
        y = (self.location(rows) + x) * self.unit
        if not isinstance(system, HiddenState):
            return y, y, pad(process.residuals(self.phi, x), (0, 0, p, 0))
        if not self._is_steady:
            model, _ = system.with_innovations.given(x, 0, scales)
            states = process.kalman_sample(model, x, generator=generator).reshape(*x.shape[:2], -1)
            errors = pad(states[:, p:, -self.dim :] @ system.root.mT, (0, 0, min(p, x.shape[1]), 0))
            own = states[..., : -self.dim]
            modes = (own @ system.signal.mT - own[..., : self.dim]) @ self.loadings(slice(None)).mT
            signal = (
                y
                + (own @ system.matrices[2].mT - x) * self.unit
                - aggregated(modes, self.form.weights)
            )
            return y, signal if self.remainder else y, errors
        x, gain = self.form.split(x), self._propagation.impact[..., : system.signal.shape[-1], :]
        transition, ahead = system.matrices[0], system.pull_back(system.matrices[2])
        states = pad(linear_scan(transition - gain @ ahead, x @ gain.mT)[..., :-1, :], (0, 0, 1, 0))
        return y, y, self.form.join(x - states @ ahead.mT)
