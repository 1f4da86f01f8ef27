"""The laws of a stationary VAR that is seen only through noisy series."""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ... import process
from ...process import Shocks, StateSpace
from .._law import Latent, Rows, as_float64
from ._gaussian import VARLaw
from ._state_space import StateSpaceLaw
from ._system import System

_DYNAMICS = ("phi", "sigma", "a", "pacf")


class LatentVARLaw(StateSpaceLaw):
    """``y[t] = mean + exog[t] @ beta + loadings @ x[t] + e[t]``, where x is a stationary VAR.

    The measurement errors e are independent. The shocks are those of x.
    """

    internal: ClassVar[tuple[str, ...]] = VARLaw.internal
    measured_with_error = True

    @property
    @abstractmethod
    def latent_unit(self) -> Tensor:
        """``(k,)``: the size of each entry of x."""

    @property
    @abstractmethod
    def loadings(self) -> Tensor:
        """``(draw, m, k)``, from x to the series, each in the units that it is reported in."""

    @cached_property
    def var(self) -> VARLaw:
        """The law of x."""
        mean = np.zeros((len(self), len(self.latent_unit)))
        arrays = {name: self.arrays[name] for name in _DYNAMICS} | {"mean": mean}
        return VARLaw(arrays, self.latent_unit.numpy())

    @property
    def sizes(self) -> tuple[int, int]:
        return 1, self.var.state_size

    def build(self) -> System:
        loadings = self.loadings * self.latent_unit / self.unit[:, None]
        model = StateSpace.of(self.var.dynamics, loadings)
        variances = (self.read("measurement_sd") / self.unit).square()
        return System(*(x[:, None] for x in (*model[:4], variances)))

    def _hidden(self, rows: Rows, copies: int, generator: torch.Generator) -> Latent:
        """x itself, which is the first part of the state."""
        paths, (mean, cov) = self._states(rows, copies, generator)
        unit, parts = self.latent_unit, (paths, mean, cov.diagonal(0, -2, -1).clamp(min=0).sqrt())
        return Latent(*(x[..., 0, :, : len(unit)] * unit for x in parts))

    def _every(self) -> list[int]:
        return list(range(len(self.latent_unit)))

    def responses(
        self, steps: int, kind: Shocks, series: list[int], shocks: list[int] | None
    ) -> Tensor:
        own = self.var.responses(steps, kind, self._every(), shocks)
        return self.loadings[:, None, series] @ own

    def long_run_responses(self) -> Tensor:
        return self.loadings @ self.var.long_run_responses()

    def variance_shares(self, steps: int, kind: Shocks, series: list[int]) -> Tensor:
        weights = self.responses(steps - 1, "unit", series, None) * self.latent_unit
        signal = (weights @ self.var.recursion.scale[:, None]).square().cumsum(1).sum(-1)
        noise = self.read("measurement_sd")[:, None, series].square()
        share = (signal / (signal + noise))[..., None]
        return torch.cat([process.shares(self.var.recursion, weights, kind) * share, 1 - share], -1)

    def decompose(
        self, rows: Rows, generator: torch.Generator, rotation: Tensor | None = None
    ) -> Tensor:
        x = self._hidden(rows, 1, generator).samples[0]
        errors = process.residuals(self.var.phi, x / self.latent_unit)
        errors = torch.nn.functional.pad(errors, (0, 0, self.var.lags, 0))
        own = process.contributions(self.var.recursion, errors, rotation)
        parts = self.loadings[:, None] @ (own * self.latent_unit[:, None])
        signal = self.location(rows) + x @ self.loadings.mT
        noise = as_float64(rows.values) - signal
        drawn = torch.empty_like(noise).normal_(generator=generator)
        noise = torch.where(noise.isnan(), drawn * self.read("measurement_sd")[:, None], noise)
        return torch.cat([parts, torch.stack([noise, signal - parts.sum(-1)], -1)], -1)

    def first_lag(self) -> Tensor:
        return self.var.first_lag()

    def partial_autocorrelations(self) -> Tensor:
        return self.read("pacf")


class MeasuredVARLaw(LatentVARLaw):
    """Each series is one entry of the VAR, with an error of its own."""

    kind = "measured_var"
    dims: ClassVar = VARLaw.dims | {"measurement_sd": ("series",), "signal_share": ("series",)}
    derived: ClassVar[tuple[str, ...]] = (*VARLaw.derived, "signal_share")

    @property
    def latent_unit(self) -> Tensor:
        return self.unit

    @property
    def loadings(self) -> Tensor:
        return torch.ones_like(self.unit).diag().expand(len(self), -1, -1)


class FactorLaw(LatentVARLaw):
    """A few factors, uncorrelated and of unit variance, behind any number of series."""

    kind = "factors"
    dims: ClassVar = {"loadings": ("series", "factor")} | {
        name: axes for name, axes in MeasuredVARLaw.dims.items() if name != "gamma0"
    }
    derived: ClassVar[tuple[str, ...]] = ("phi", "sigma", "pacf", "signal_share")

    @property
    def latent_unit(self) -> Tensor:
        return self.unit.new_ones(self.arrays["phi"].shape[-1])

    @cached_property
    def loadings(self) -> Tensor:
        return self.read("loadings")

    @property
    def latent_names(self) -> list[str]:
        return factor_names(len(self.latent_unit))

    def latent(self, rows: Rows, copies: int, generator: torch.Generator) -> Latent:
        return self._hidden(rows, copies, generator)

    def factor_correlations(self) -> Tensor:
        variances = self.loadings.square().sum(-1) + self.read("measurement_sd").square()
        return self.loadings / variances.sqrt()[..., None]

    def _only(self, series: list[int]) -> StateSpaceLaw:
        """The law of some series about their mean, so that no matrix is made for all."""
        arrays = {name: self.arrays[name] for name in _DYNAMICS}
        arrays |= {x: self.read(x)[:, series].numpy() for x in ("loadings", "measurement_sd")}
        return FactorLaw(arrays, self.unit[series].numpy())

    def autocovariances(self, lags: int, series: list[int]) -> Tensor:
        return StateSpaceLaw.autocovariances(self._only(series), lags, list(range(len(series))))

    def spectral_density(self, frequencies: Tensor, series: list[int]) -> Tensor:
        every = list(range(len(series)))
        return StateSpaceLaw.spectral_density(self._only(series), frequencies, every)


def factor_names(count: int) -> list[str]:
    """The labels of so many factors."""
    return [f"factor{i + 1}" for i in range(count)]
