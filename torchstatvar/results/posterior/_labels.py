"""Arrays of draws as labelled datasets."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr

_NONE: Mapping[str, Any] = MappingProxyType({})


def table_coordinates(series: Sequence[str], regressors: Sequence[str]) -> dict[str, Any]:
    """The labels of the axes that run over a table's columns."""
    names = dict.fromkeys(("row", "col", "series"), np.array(series, dtype=object))
    return names | {"regressor": np.array(regressors, dtype=object)}


def label(
    values: Mapping[str, Any],
    coords: Mapping[str, Any] = _NONE,
    dims: Mapping[str, Sequence[str]] = _NONE,
    site_dims: Mapping[str, Sequence[str]] = _NONE,
) -> xr.Dataset:
    """``(chain, draw, ...)`` arrays as a dataset, those in ``dims`` first.

    Axes that neither ``dims`` nor ``site_dims`` names are numbered.
    """
    named, variables = {**site_dims, **dims}, {}
    for name in sorted(values, key=lambda name: [*dims, name].index(name)):
        x, own = values[name], tuple(named.get(name, ()))
        sizes = zip(own, x.shape[2:], strict=False)
        if len(own) != x.ndim - 2 or any(d in coords and len(coords[d]) != n for d, n in sizes):
            own = tuple(f"{name}_dim_{i}" for i in range(x.ndim - 2))
        clashes = name in coords or name in ("chain", "draw")
        variables[f"{name}_site" if clashes else name] = xr.Variable(("chain", "draw", *own), x)
    dataset = xr.Dataset(variables)
    return dataset.assign_coords(
        {d: coords.get(str(d), np.arange(n)) for d, n in dataset.sizes.items()}
    )
