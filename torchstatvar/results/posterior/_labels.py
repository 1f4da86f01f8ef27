"""Arrays of draws as labelled datasets."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

_MATRIX = ("row", "col")
DIMS: dict[str, tuple[str, ...]] = {
    "phi": ("lag", *_MATRIX),
    "theta": ("ma_lag", *_MATRIX),
    "sigma": _MATRIX,
    "gamma0": _MATRIX,
    "mean": ("series",),
    "beta": ("regressor", "series"),
    "a": ("lag", *_MATRIX),
    "pacf": ("lag", *_MATRIX),
}


def coordinates(
    series: Sequence[str], regressors: Sequence[str], lags: int, ma_lags: int
) -> dict[str, Any]:
    """The labels of every axis that has a meaning of its own."""
    return {
        **dict.fromkeys(("row", "col", "series"), np.array(series, dtype=object)),
        "regressor": np.array(regressors, dtype=object),
        "lag": np.arange(1, lags + 1),
        "ma_lag": np.arange(1, ma_lags + 1),
        "entry": np.array(["diagonal", "off-diagonal"], dtype=object),
    }


def label(
    values: Mapping[str, Any], coords: Mapping[str, Any], site_dims: Mapping[str, Sequence[str]]
) -> xr.Dataset:
    """``(chain, draw, ...)`` arrays as a dataset. Axes that nobody named are numbered."""
    dims = {**site_dims, **DIMS}
    variables = {}
    for name in sorted(values, key=lambda name: [*DIMS, name].index(name)):
        x, own = values[name], tuple(dims.get(name, ()))
        sizes = zip(own, x.shape[2:], strict=False)
        if len(own) != x.ndim - 2 or any(d in coords and len(coords[d]) != n for d, n in sizes):
            own = tuple(f"{name}_dim_{i}" for i in range(x.ndim - 2))
        clashes = name in coords or name in ("chain", "draw")
        variables[f"{name}_site" if clashes else name] = xr.Variable(("chain", "draw", *own), x)
    dataset = xr.Dataset(variables)
    return dataset.assign_coords(
        {d: coords.get(str(d), np.arange(n)) for d, n in dataset.sizes.items()}
    )
