"""The one way in which results read a posterior: a few draws at a time.

A posterior may be lazy, and far larger than memory.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..._checks import check_count
from ..._limits import check_memory
from ...parts import Law
from ._fitted import Fitted, law_of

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


def seeded(seed: int) -> torch.Generator:
    """A source of randomness that leaves the global one alone."""
    check_count("seed", seed, 0)
    return torch.Generator().manual_seed(int(seed) % 2**64)


def laws(fit: Fitted, doubles: float = 0, draws: int | None = None) -> Iterator[Law]:
    """The law of each run of :func:`walk`; ``doubles`` need not count the parameters themselves."""
    first = law_of(fit)
    for run in walk(fit.posterior, doubles + 2 * len(first.unit) * first.state_size, draws):
        yield first.with_draws(run)


def mean_of(fit: Fitted, compute: Callable[[Law], Tensor]) -> Any:
    """The posterior mean of what ``compute`` gives for each draw."""
    return sum(compute(law).numpy().sum(0) for law in laws(fit)) / count_draws(fit.posterior)


def collect(
    fit: Fitted,
    name: str,
    compute: Callable[[Law], Tensor],
    coords: dict[str, Any],
    doubles: float,
    draws: int | None,
    dtype: type = float,
) -> xr.DataArray:
    """``compute`` of every run of draws, as ``(sample, *coords)``."""
    parts = map(compute, laws(fit, doubles, draws))
    return gather(name, parts, count_draws(fit.posterior, draws), coords, dtype)


def gather(
    name: str, parts: Iterable[Tensor], count: int, coords: dict[str, Any], dtype: type = float
) -> xr.DataArray:
    """``count`` samples that come in ``parts``, as ``(sample, *coords)``."""
    shape = (count, *map(len, coords.values()))
    size = math.prod(shape) * np.dtype(dtype).itemsize / 8
    check_memory(f"The {name.replace('_', ' ')}", size, "Choose fewer series, steps or draws")
    values, done = np.empty(shape, np.dtype(dtype)), 0
    for part in parts:
        values[done : done + len(part)] = part.numpy()
        done += len(part)
    return xr.DataArray(values, coords, ("sample", *coords), name=name)
