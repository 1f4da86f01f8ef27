"""The one way in which results read a posterior: a few draws at a time.

A posterior may be lazy, and far larger than memory.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from ..._checks import check_count
from ..._errors import DomainError
from ..._limits import check_memory
from ...data import Scaling, without_regressors
from ...maps import Dynamics, from_var, to_var
from ...process import Recursion

if TYPE_CHECKING:
    from .._fit import Fit

CHUNK_DOUBLES = 2**21  # 16 MB: large enough to hide the cost of dispatch


def count_draws(posterior: xr.Dataset, draws: int | None = None) -> int:
    """How many draws a walk gives: all of them, or at most ``draws``."""
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    if draws is None:
        return total
    check_count("draws", draws)
    return min(int(draws), total)


def walk(posterior: xr.Dataset, doubles: float, draws: int | None = None) -> Iterator[xr.Dataset]:
    """Runs of draws, chain by chain, for a task that needs ``doubles`` numbers for each.

    ``draws`` thins every chain evenly.
    """
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    total, size = count_draws(posterior, draws), max(1, int(CHUNK_DOUBLES // max(doubles, 1)))
    for chain in range(chains):
        quota = total // chains + (chain < total % chains)
        stride = length // max(quota, 1)
        for start in range(0, quota, size):
            last = min(start + size, quota) - 1
            yield posterior.isel(chain=chain, draw=slice(start * stride, last * stride + 1, stride))


def fitted_scale(fit: "Fit") -> np.ndarray:
    """The unit in which each series was fitted, and in which results are computed."""
    if not fit.settings["standardize"]:
        return np.ones(fit.data.shape[1])
    exog = fit.data.iloc[:, :0] if fit.exog is None else fit.exog
    rest = without_regressors(fit.data, exog, centred=True)
    return Scaling.of(rest, exog, mean=True, standardize=True).scale


def is_stationary_by_construction(fit: "Fit") -> bool:
    """False for the comparators, whose likelihood conditions on the first p rows."""
    return "a" in fit.posterior or "theta" in fit.posterior


def state_size(fit: "Fit") -> int:
    """The length of the state: the last p rows, at least one, and the last q errors."""
    return fit.data.shape[1] * (max(fit.settings["lags"], 1) + fit.settings["ma_lags"])


def seeded(seed: int) -> torch.Generator:
    """A source of randomness that leaves the global one alone."""
    check_count("seed", seed, 0)
    return torch.Generator().manual_seed(int(seed) % 2**64)


def as_tensor(x: object) -> Tensor:
    """A float64 copy on the CPU, whatever torch's defaults are."""
    return torch.from_numpy(np.array(x, dtype=np.float64, order="C"))


class Chunk:
    """A run of draws as tensors ``(draw, ...)`` on the fitted scale, each read on first use."""

    def __init__(self, draws: xr.Dataset, scale: np.ndarray, stationary: bool) -> None:
        self.draws, self.unit, self.stationary = draws, as_tensor(scale), stationary

    def __len__(self) -> int:
        return self.draws.sizes["draw"]

    def _read(self, name: str) -> Tensor:
        return as_tensor(self.draws[name].values)

    @cached_property
    def phi(self) -> Tensor:
        """A pure moving average gets one lag of zeros."""
        if "phi" not in self.draws or not self.draws.sizes["lag"]:
            return self.unit.new_zeros(len(self), 1, len(self.unit), len(self.unit))
        return self._read("phi") * (self.unit / self.unit[:, None])

    @cached_property
    def theta(self) -> Tensor | None:
        if "theta" not in self.draws:
            return None
        return self._read("theta") * (self.unit / self.unit[:, None])

    @cached_property
    def sigma(self) -> Tensor:
        return self._read("sigma") / self.unit / self.unit[:, None]

    @cached_property
    def model(self) -> Recursion:
        return Recursion.of(self.phi, self.sigma, self.theta)

    @cached_property
    def dynamics(self) -> Dynamics:
        """Of a stationary VAR. ``a`` is the cheap way there, but a prior may mean its own by it."""
        tolerance = 1e-7 * (1 + float(self.phi.abs().max()))
        for root in ("symmetric", "cholesky"):
            try:
                dyn = to_var(self._read("a"), self.sigma, root=root)
            except DomainError:
                continue
            if (dyn.phi - self.phi).abs().max() <= tolerance:
                return dyn
        return to_var(from_var(self.phi, self.sigma), self.sigma)

    def location(self, exog: pd.DataFrame) -> Tensor:
        """``mean + exog @ beta`` in the data's units, ``(draw, time, m)``."""
        mean = self._read("mean")[:, None].expand(-1, len(exog), -1)
        return mean + as_tensor(exog) @ self._read("beta") if exog.shape[1] else mean

    def deviations(self, table: pd.DataFrame, exog: pd.DataFrame) -> Tensor:
        """The zero-mean process behind ``table``, on the fitted scale, ``(draw, time, m)``."""
        return (as_tensor(table) - self.location(exog)) / self.unit


def chunks(fit: "Fit", doubles: float = 0, draws: int | None = None) -> Iterator[Chunk]:
    """The parameters of :func:`walk`; ``doubles`` need not count the parameters themselves."""
    scale, stationary = fitted_scale(fit), is_stationary_by_construction(fit)
    for run in walk(fit.posterior, doubles + 2 * len(scale) * state_size(fit), draws):
        yield Chunk(run, scale, stationary)


def collect(
    fit: "Fit",
    name: str,
    compute: Callable[[Chunk], Tensor],
    coords: dict[str, Any],
    doubles: float,
    draws: int | None,
    dtype: type = float,
) -> xr.DataArray:
    """``compute`` of every chunk, as ``(sample, *coords)``."""
    shape = (count_draws(fit.posterior, draws), *map(len, coords.values()))
    size = math.prod(shape) * np.dtype(dtype).itemsize / 8
    check_memory(f"The {name.replace('_', ' ')}", size, "Choose fewer series, steps or draws")
    values: np.ndarray = np.empty(shape, dtype)
    done = 0
    for chunk in chunks(fit, doubles, draws):
        values[done : done + len(chunk)] = compute(chunk).numpy()
        done += len(chunk)
    return xr.DataArray(values, coords, ("sample", *coords), name=name)
