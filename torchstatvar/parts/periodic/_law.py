"""The law of modes around a seasonal mean."""

from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from .._law import Rows
from ..laws import StateSpaceLaw, System, VARLaw
from ._design import Layout, waves

FREQUENCIES = ("mode_frequency", "harmonic_frequency")


class PeriodicLaw(StateSpaceLaw):
    """A VAR is added if the arrays have "phi", and white noise if "measurement_sd"."""

    kind = "periodic"
    dims: ClassVar = (
        {"half_life": ("mode",), "mode_sd": ("mode", "series"), "measurement_sd": ("series",)}
        | VARLaw.dims
        | dict.fromkeys(("cosine", "sine"), ("harmonic", "series"))
        | {"mode_frequency": ("mode",), "harmonic_frequency": ("harmonic",)}
    )
    internal = (*VARLaw.internal, *FREQUENCIES)
    derived = (*VARLaw.derived, *FREQUENCIES)

    @cached_property
    def var(self) -> VARLaw | None:
        return VARLaw(self.arrays, self.unit.numpy()) if "phi" in self.arrays else None

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.read("mode_frequency")[0].tolist(), self.unit)

    @property
    def sizes(self) -> tuple[int, int]:
        m, n = len(self.unit), len(self.layout.owner)
        return (m, n) if self.var is None else (1, self.var.state_size + m * n)

    def build(self) -> System:
        noise_sd = (
            self.read("measurement_sd") / self.unit if "measurement_sd" in self.arrays else None
        )
        dyn = None if self.var is None else self.var.dynamics
        mode_sd = self.read("mode_sd") / self.unit
        return self.layout.system(self.read("half_life"), mode_sd, noise_sd, dyn)

    def location(self, rows: Rows) -> Tensor:
        numbers = rows.first + np.arange(len(rows.values))
        times = numbers if rows.clock is None else rows.clock[numbers]
        cos, sin = waves(self.read("harmonic_frequency")[0], times)
        return super().location(rows) + cos @ self.read("cosine") + sin @ self.read("sine")

    def partial_autocorrelations(self) -> Tensor:
        """Those of the VAR, which may have no lags."""
        if self.var is None:
            return torch.outer(self.unit, self.unit).expand(len(self), 0, -1, -1)
        return self.var.partial_autocorrelations()
