"""A batch of draws as a process around a mean, and the second moments and roots that it has."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import process
from ..._errors import DomainError
from ...maps import (
    Dynamics,
    Root,
    VARMADynamics,
    from_var,
    side_by_side,
    solve_lyapunov,
    spectral_radius,
    to_var,
)
from ...process import Recursion
from .._catalogue import arrays_of
from .._factors import factor_names
from .._inputs import response
from .._modes import mode_spectra
from .._seasons import waves
from .._spec import Spec
from .._state_space import StateSpaceForm, count_states
from ._hidden import HiddenState
from ._observed import ObservedVAR
from ._rows import Rows, as_float64

_SAME_PHI = 1e-7  # relative: the map of a posterior's own A repeats its phi at least this closely


class Process:
    """What the parameters alone imply. Results are float64 on the CPU, in the data's units.

    Making one reads no array, so that a posterior may be far larger than memory.

    Args:
        arrays: the draws, ``(draw, ...)``, under the names that a posterior gives them.
        unit: ``(m,)`` the size of each series, in which to compute.
        spec: the parts.
        stationary: whether every draw is so by construction. If not, the first p rows are given.

    Attributes:
        described: how a posterior of these parts holds each array.
        dim: the number of the VAR's variables.
        state_size: about how many numbers carry the past into the future.
    """

    root: Root = "cholesky"

    def __init__(
        self, arrays: Mapping[Any, Any], unit: np.ndarray, spec: Spec, stationary: bool = True
    ) -> None:
        self.arrays = getattr(arrays, "variables", arrays)  # a Dataset labels all that it gives
        self.unit, self.spec, self.stationary = as_float64(unit), spec, stationary
        self.described, self.dim = arrays_of(spec), spec.factors or len(unit)
        self.state_size = count_states(spec, len(unit)) * (1 if spec.order else len(unit))

    def __len__(self) -> int:
        return len(self.arrays["mean"])

    def with_draws(self, arrays: Mapping[Any, Any]) -> Self:
        """The same model at other draws."""
        return type(self)(arrays, self.unit.numpy(), self.spec, self.stationary)

    def take(self, draws: np.ndarray) -> Self:
        """At the draws in these positions, which may repeat."""
        return self.with_draws({x: np.asarray(self.arrays[x])[draws] for x in self.names})

    @property
    def names(self) -> list[str]:
        """Those of the arrays that belong to the parts, and not to a prior."""
        return [name for name in self.described if name in self.arrays]

    @property
    def internal(self) -> list[str]:
        """The arrays that a summary leaves out."""
        return [name for name, x in self.described.items() if x.internal]

    @property
    def derived(self) -> list[str]:
        """The arrays that follow from others."""
        return [name for name, x in self.described.items() if x.derived]

    @property
    def latent_names(self) -> list[str] | None:
        """The names of the VAR's variables, and so of the shocks, unless they are the series."""
        return factor_names(self.dim) if self.spec.factors else None

    def read(self, name: str) -> Tensor:
        """One of the arrays, on the fitted scale."""
        return as_float64(
            np.asarray(self.arrays[name]) / self.described[name].unit(self.unit.numpy())
        )

    def location(self, rows: Rows) -> Tensor:
        """The mean of ``rows`` on the fitted scale, ``(draw, time, m)``."""
        mean = self.read("mean")[:, None].expand(-1, len(rows.exog), -1)
        exog = as_float64(rows.exog)
        if self.spec.inputs:
            inputs = torch.zeros_like(exog)
            for x in self.spec.inputs.values():
                inputs[:, x["column"]], exog[:, x["column"]] = exog[:, x["column"]] - x["centre"], 0
            first = pad(self.read("input_start"), (0, 0, 0, len(exog) - self.spec.lags))
            values = {x: self.read(x) for x in {"loadings", "measurement_sd"} & set(self.names)}
            impact = inputs @ self.read("beta") + first
            mean = mean + response(impact, self.phi, values, self.form.weights)
        if exog.shape[1]:
            mean = mean + exog @ self.read("beta")
        if not self.spec.periods:
            return mean
        numbers = rows.first + np.arange(len(rows.values))
        cos, sin = waves(
            self.read("harmonic_frequency")[0],
            numbers if rows.clock is None else rows.clock[numbers],
        )
        return mean + cos @ self.read("cosine") + sin @ self.read("sine")

    def deviations(self, rows: Rows) -> Tensor:
        """The zero-mean process behind ``rows``, on the fitted scale."""
        return as_float64(rows.values) / self.unit - self.location(rows)

    @cached_property
    def phi(self) -> Tensor:
        """On the fitted scale. With no lags it is empty."""
        return (
            self.read("phi")
            if self.spec.lags
            else self.unit.new_zeros(len(self), 0, self.dim, self.dim)
        )

    @cached_property
    def recursion(self) -> Recursion:
        """That of the VAR or VARMA."""
        return Recursion.of(
            self.phi, self.read("sigma"), self.read("theta") if self.spec.ma_lags else None
        )

    @cached_property
    def dynamics(self) -> Dynamics:
        """Of a stationary VAR. ``a`` is the cheap way there, but a prior may mean its own by it."""
        tolerance, sigma = _SAME_PHI * (1 + float(self.phi.abs().max())), self.read("sigma")
        for root in ("symmetric", "cholesky"):
            try:
                dyn = to_var(self.read("a"), sigma, root=root)
            except DomainError:
                continue
            if (dyn.phi - self.phi).abs().max() <= tolerance:
                return dyn
        return to_var(from_var(self.phi, sigma), sigma)

    @cached_property
    def form(self) -> StateSpaceForm:
        """What builds the model of a hidden state."""
        frequencies = self.read("mode_frequency")[0].tolist() if self.spec.periods else ()
        return StateSpaceForm(self.spec, self.unit, frequencies)

    @cached_property
    def system(self) -> ObservedVAR | HiddenState:
        """The zero-mean process, as filters take it."""
        if not self.spec.is_hidden:
            return ObservedVAR(
                self.recursion, (lambda: self.dynamics) if self.stationary else None, self.root
            )
        names = {"loadings", "measurement_sd", "half_life", "mode_sd"}.intersection(self.names)
        values: dict[str, Any] = {name: self.read(name) for name in names}
        if self.spec.ma_lags:  # whose partial autocorrelations no filter reads
            values["dyn"] = VARMADynamics(
                self.phi, theta := self.read("theta"), self.read("sigma"), self.phi, theta
            )
        elif self.spec.lags:
            values["dyn"] = self.dynamics
        return HiddenState(self.form, values, self.root)

    def loadings(self, series: list[int] | slice) -> Tensor:
        """``(draw or 1, series, k)`` weights on the VAR's variables, in the data's units."""
        weights = (
            self.read("loadings") if self.spec.factors else torch.ones_like(self.unit).diag()[None]
        )
        return weights[:, series] * self.unit[series, None]

    def autocovariances(self, lags: int, series: list[int]) -> Tensor:
        """``(draw, lags + 1, series, series)``; NaN for a draw that is not stationary."""
        steps, modes = as_float64(np.arange(lags + 1))[:, None], None
        if self.spec.periods:
            waves = (2 * math.pi * steps * self.read("mode_frequency")[:, None]).cos()
            modes = 0.5 ** (steps / self.read("half_life")[:, None]) * waves
        return self._of_series(
            self._own_covariances(lags) if self.spec.order else None, modes, steps == 0, series
        )

    def _own_covariances(self, lags: int) -> Tensor:
        """Those of the VAR's variables."""
        if self.stationary and not self.spec.ma_lags:  # the map has solved the Lyapunov equation
            cross = side_by_side(self.dynamics.gamma[:, :-1].mT)
        else:
            radius = spectral_radius(self.phi) if self.spec.lags else self.unit.new_zeros(1)
            cross = solve_lyapunov(
                *self.stable.matrices(), radius=float(radius.where(radius < 1, 0).max())
            )
        return process.extend_covariances(self.stable, cross[:, : self.dim], lags)

    def spectral_density(self, frequencies: Tensor, series: list[int]) -> Tensor:
        """``(draw, frequency, series, series)``; NaN for a draw that is not stationary."""
        own = modes = None
        if self.spec.order:
            own = (root := process.spectral_root(self.stable, frequencies)) @ root.mH
        if self.spec.periods:
            modes = mode_spectra(
                self.read("half_life"), self.read("mode_frequency")[0], frequencies
            )
        return self._of_series(own, modes, torch.ones_like(frequencies)[:, None], series).to(
            torch.cdouble
        )

    def _of_series(
        self, own: Tensor | None, modes: Tensor | None, white: Tensor, series: list[int]
    ) -> Tensor:
        """A second moment, from those of the VAR, of modes of unit sd and of white noise."""
        weights = self.loadings(series)[:, None]
        total = 0 if own is None else weights.to(own) @ own @ weights.mT.to(own)
        if modes is not None:
            total = (
                total + weights * (modes @ self.read("mode_sd").square())[:, :, None] @ weights.mT
            )
        if "measurement_sd" in self.described:
            total = total + (white * self.error_variances(series)[:, None]).diag_embed()
        return self.where_stationary(total)

    def error_variances(self, series: list[int] | slice) -> Tensor:
        """``(draw or 1, series)``, of the measurement errors, which may be zero."""
        sd = self.read("measurement_sd") if "measurement_sd" in self.described else 0
        return (sd * self.unit[None])[:, series].square()

    @cached_property
    def _is_stationary(self) -> Tensor:
        return (
            self.unit.new_ones(len(self)).bool()
            if self.stationary
            else spectral_radius(self.phi) < 1
        )

    @cached_property
    def stable(self) -> Recursion:
        """The recursion, with zeros for the draws that are not stationary."""
        return self.recursion._replace(row=self.recursion.row * self._is_stationary[:, None, None])

    def where_stationary(self, values: Any) -> Tensor:
        """With NaN for the other draws."""
        return torch.where(self._is_stationary, values.movedim(0, -1), torch.nan).movedim(-1, 0)

    @property
    def root_count(self) -> int:
        """How many autoregressive roots a draw has."""
        return self.dim * (self.spec.lags + (self.form.modes.size if self.spec.periods else 0))

    def roots(self) -> Tensor:
        """``(draw, root_count)`` eigenvalues of the transition, the largest modulus first."""
        found = [process.companion_roots(self.phi)] if self.spec.lags else []
        if self.spec.periods:
            transition = self.form.modes.model(
                self.read("half_life"), self.read("mode_sd")
            ).transition
            found.append(process.companion_roots(transition[:, 0]).repeat(1, self.dim))
        values = torch.cat([self.phi.flatten(1)[:, :0].to(torch.cdouble), *found], 1)
        return values.gather(1, values.abs().argsort(dim=1, descending=True, stable=True))

    def first_lag(self) -> Tensor:
        """``(draw, k, k)`` weights on the VAR's last row, in units of the stationary sds."""
        if not self.spec.lags:
            raise self.lacks("lag-one network")
        sd = self.where_stationary(self._own_covariances(0)[:, 0].diagonal(0, 1, 2).sqrt())
        sd = sd.nan_to_num(1.0)  # a draw that is not stationary has only the sample's
        return self.phi[:, 0] * sd[:, None] / sd[..., None]

    def partial_autocorrelations(self) -> Tensor:
        """``(draw, lag, k, k)``, those of the VAR, which may have no lags."""
        if not self.stationary:
            raise ValueError(
                "This fit has no partial autocorrelations, which only stationary priors have. "
                "Fit again with one, such as priors.UnknownOrder()."
            )
        return self.read("pacf") if self.spec.lags else self.phi

    def factor_correlations(self) -> Tensor:
        """``(draw, m, k)``, of the series with the factors, about their mean and any modes."""
        if not self.spec.factors:
            raise self.lacks("loadings. Fit again with factors=")
        loadings = self.read("loadings")
        return (
            loadings
            / (loadings.square().sum(-1) + self.read("measurement_sd").square()).sqrt()[..., None]
        )

    def lacks(self, what: str) -> ValueError:
        """The error for a result that this model does not have."""
        return ValueError(f"A model of the kind {self.spec.kind!r} has no {what}.")
