"""What follows from a linear recursion around a regression mean, whatever its noise."""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ... import process
from ..._errors import DomainError
from ...maps import Dynamics, from_var, solve_lyapunov, spectral_radius, to_var
from ...process import Recursion, Shocks
from .._law import Rows, as_float64
from ._mean import MeanLaw

MATRIX = ("row", "col")
_SAME_PHI = 1e-7  # relative: the map of a posterior's own A repeats its phi at least this closely


class LinearLaw(MeanLaw):
    """``y[t] = mean + exog[t] @ beta + x[t]``, where x is a VAR whose errors have variance Sigma.

    Its attributes are on the fitted scale, where each series is divided by its ``unit``.
    """

    dims: ClassVar = {
        "phi": ("lag", *MATRIX),
        "sigma": MATRIX,
        "gamma0": MATRIX,
        "mean": ("series",),
        "beta": ("regressor", "series"),
        "a": ("lag", *MATRIX),
        "pacf": ("lag", *MATRIX),
    }
    internal: ClassVar[tuple[str, ...]] = ("a", "pacf", "gamma0")
    derived: ClassVar[tuple[str, ...]] = ("phi", "gamma0", "pacf")

    @property
    def lags(self) -> int:
        """The autoregressive order, p."""
        return self.arrays["phi"].shape[1]

    @property
    def state_size(self) -> int:
        return len(self.unit) * self.lags

    @cached_property
    def phi(self) -> Tensor:
        return self.read("phi") * (self.unit / self.unit[:, None])

    @cached_property
    def theta(self) -> Tensor | None:
        return None

    @cached_property
    def sigma(self) -> Tensor:
        return self.read("sigma") / self.unit / self.unit[:, None]

    @cached_property
    def recursion(self) -> Recursion:
        return Recursion.of(self.phi, self.sigma, self.theta)

    @cached_property
    def dynamics(self) -> Dynamics:
        """Of a stationary VAR. ``a`` is the cheap way there, but a prior may mean its own by it."""
        tolerance = _SAME_PHI * (1 + float(self.phi.abs().max()))
        for root in ("symmetric", "cholesky"):
            try:
                dyn = to_var(self.read("a"), self.sigma, root=root)
            except DomainError:
                continue
            if (dyn.phi - self.phi).abs().max() <= tolerance:
                return dyn
        return to_var(from_var(self.phi, self.sigma), self.sigma)

    @abstractmethod
    def draw_errors(self, x: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """A draw of ``x`` without gaps, and the errors of its rows after the first p."""

    def responses(
        self, steps: int, kind: Shocks, series: list[int], shocks: list[int] | None
    ) -> Tensor:
        impact = process.impact(self.recursion, kind) / (self.unit if kind == "unit" else 1)
        values = self._weights(steps + 1, series) @ impact[:, None, :, shocks or slice(None)]
        return values * self.unit[series, None]

    def long_run_responses(self) -> Tensor:
        recursion, stationary = self._stationary_part()
        total = process.spectral_root(recursion, as_float64([0]))[:, 0].real * self.unit[:, None]
        return torch.where(stationary[:, None, None], total, torch.nan)

    def variance_shares(self, steps: int, kind: Shocks, series: list[int]) -> Tensor:
        return process.shares(self.recursion, self._weights(steps, series), kind)

    def _weights(self, count: int, series: list[int]) -> Tensor:
        return self.recursion.weights(count, self.recursion.eye(len(self.unit))[series])

    def decompose(
        self, rows: Rows, generator: torch.Generator, rotation: Tensor | None = None
    ) -> Tensor:
        x, errors = self.draw_errors(self.deviations(rows), generator)
        errors = torch.nn.functional.pad(errors, (0, 0, self.lags, 0))
        parts = process.contributions(self.recursion, errors, rotation)
        baseline = self.location(rows) + (x - parts.sum(-1)) * self.unit
        return torch.cat([parts * self.unit[:, None], baseline[..., None]], -1)

    def autocovariances(self, lags: int, series: list[int]) -> Tensor:
        recursion, stationary = self._stationary_part()
        values = process.extend_covariances(recursion, self._state_covariance(recursion), lags)
        values = values[..., series, :][..., series] * self.unit[series] * self.unit[series, None]
        return torch.where(stationary[:, None, None, None], values, torch.nan)

    def _state_covariance(self, recursion: Recursion) -> Tensor:
        """That of a row with the state that ends in it."""
        radius = float(self._radius.where(self._radius < 1, 0).max())
        return solve_lyapunov(*recursion.matrices(), radius=radius)[:, : recursion.dim]

    def spectral_density(self, frequencies: Tensor, series: list[int]) -> Tensor:
        recursion, stationary = self._stationary_part()
        root = process.spectral_root(recursion, frequencies)[..., series, :]
        root = root * self.unit[series, None]
        return torch.where(stationary[:, None, None, None], root @ root.mH, torch.nan)

    @cached_property
    def _radius(self) -> Tensor:
        return spectral_radius(self.phi)

    def _stationary_part(self) -> tuple[Recursion, Tensor]:
        """The recursion, with zeros for the draws that are not stationary; and which ones are."""
        if self.stationary:
            return self.recursion, torch.from_numpy(np.ones(len(self), bool))
        good = self._radius < 1
        return self.recursion._replace(row=self.recursion.row * good[:, None, None]), good

    @property
    def root_count(self) -> int:
        return len(self.unit) * self.lags

    def roots(self) -> Tensor:
        return process.companion_roots(self.phi)[:, : self.root_count]

    def first_lag(self) -> Tensor:
        if not self.lags:
            return super().first_lag()
        everything = list(range(len(self.unit)))
        sd = self.autocovariances(0, everything)[:, 0].diagonal(0, 1, 2).sqrt() / self.unit
        sd = sd.nan_to_num(1.0)  # a draw that is not stationary has only the sample's
        return self.phi[:, 0] * sd[:, None] / sd[..., None]

    def partial_autocorrelations(self) -> Tensor:
        return self.read("pacf") if self.stationary else super().partial_autocorrelations()
