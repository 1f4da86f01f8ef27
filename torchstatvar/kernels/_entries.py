"""Entries with a learned scale, and their adjoint. Mirrors ``priors._entries.sample_entries``."""

import math

import numpy as np

from ._jit import entry, kernel
from ._linalg import Array


@kernel
def entry_value(raw: float, loc: float, scale: float, knee: float) -> float:
    """x, from ``raw`` in the units of x."""
    q = scale / math.sqrt(scale * scale + knee * knee)
    return loc + q * (raw - q * loc)


@kernel
def standardized(raw: float, loc: float, scale: float, knee: float) -> tuple[float, float, float]:
    """``u = (x - loc) / scale``, ``1 / width`` and q. The density of raw is ``f(u) / width``."""
    narrow = 1.0 / math.sqrt(scale * scale + knee * knee)
    q = scale * narrow
    return (raw - q * loc) * narrow, narrow, q


@kernel
def entry_adjoint(
    raw: float, loc: float, u: float, narrow: float, q: float, slope: float, x_bar: float
) -> tuple[float, float, float]:
    """The adjoints of raw, loc and log scale, given ``slope``, the derivative of log f at u."""
    pull, rest = slope * narrow, 1.0 - q * q
    log_scale_bar = q * rest * (x_bar * (raw - 2.0 * q * loc) - pull * loc)
    return q * x_bar + pull, rest * x_bar - q * pull, log_scale_bar - q * q * (slope * u + 1.0)


@entry
def fill_entries(raw: Array, unit: float, scale: Array, knee: float, x: Array) -> None:
    """Entries centred on zero. All arrays are flat, and ``raw`` is in units of ``unit``."""
    for i in range(len(x)):
        x[i] = entry_value(unit * raw[i], 0.0, scale[i], knee)


@entry
def finish_entries(
    raw: Array,
    unit: float,
    scale: Array,
    knee: float,
    df: float,
    x_bar: Array,
    raw_bar: Array,
    log_scale_bar: Array,
) -> float:
    """Their log density, less a constant, as Student's t; normal if ``df`` is infinite."""
    total = 0.0
    for i in range(len(raw)):
        value = unit * raw[i]
        u, narrow, q = standardized(value, 0.0, scale[i], knee)
        if df == math.inf:
            density, slope = -0.5 * u * u, -u
        else:
            density = -0.5 * (df + 1.0) * math.log(1.0 + u * u / df)
            slope = -(df + 1.0) * u / (df + u * u)
        total += density + math.log(narrow)
        value_bar, _, log_scale_bar[i] = entry_adjoint(value, 0.0, u, narrow, q, slope, x_bar[i])
        raw_bar[i] = unit * value_bar
    return total


class Entries:
    """A site of ``sample_entries``, centred on zero, that begins at ``z[start]``."""

    def __init__(
        self, start: int, shape: tuple[int, ...], unit: float, knee: float, df: float = math.inf
    ) -> None:
        self.scale, self.log_scale_bar = np.empty(shape), np.empty(shape)
        self._span = slice(start, start + self.scale.size)
        self._unit, self._knee, self._df = unit, knee, df

    def fill(self, z: Array, x: Array) -> None:
        """Write the contiguous ``x``, for the ``scale`` that the caller has set."""
        fill_entries(z[self._span], self._unit, self.scale.ravel(), self._knee, x.ravel())

    def finish(self, z: Array, x_bar: Array, grad: Array) -> float:
        """Return the site's log density; write its part of ``grad``, and ``log_scale_bar``."""
        return finish_entries(
            z[self._span], self._unit, self.scale.ravel(), self._knee, self._df, x_bar.ravel(),
            grad[self._span], self.log_scale_bar.ravel(),
        )  # fmt: skip
