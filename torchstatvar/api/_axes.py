"""The names and labels of the axes of a user's sites."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..results.posterior import label

_RESERVED = ("chain", "draw")


def stored_name(name: str) -> str:
    """A tree reads "/" as a path, and Pyro's scopes put it in names."""
    return name.replace("/", "::")


class Axes:
    """Each axis is named by ``dims``, or else after its plate, or else by its number.

    Args:
        sites: for each axis of each site, its length and its plate's name or None.
        dims: by site, the names of its last axes.
        coords: by axis, its labels.
    """

    def __init__(
        self,
        sites: Mapping[str, Sequence[tuple[int, str | None]]],
        dims: Mapping[str, Sequence[str]] | None,
        coords: Mapping[str, Any] | None,
    ) -> None:
        axes = {stored_name(name): own for name, own in sites.items()}
        given = {stored_name(k): [x] if isinstance(x, str) else x for k, x in (dims or {}).items()}
        if unknown := given.keys() - axes.keys():
            raise ValueError(f"dims names {min(unknown)!r}, which is no site. Use {list(axes)}.")
        taken = (*_RESERVED, *axes)
        self.lengths: dict[str, int] = {}
        self.names: dict[str, list[str]] = {}
        for site, own in axes.items():
            last = given.get(site, [])
            if len(last) > len(own):
                raise ValueError(
                    f"dims gives {site!r} {len(last)} axes, but it has {len(own)}. Name only its "
                    "own, without chain and draw."
                )
            names = self.names[site] = []
            for i, (length, plate) in enumerate(own):
                plate = plate and stored_name(plate)
                name = plate if plate and plate not in taken else f"{site}_dim_{i}"
                name = last[i - len(own)] if i >= len(own) - len(last) else name
                if name in taken or name in names:
                    raise ValueError(
                        f"dims calls an axis of {site!r} {name!r}, which is already the name of a "
                        "site or of another of its axes. Choose another."
                    )
                if self.lengths.setdefault(name, length) != length:
                    raise ValueError(
                        f"The axis {name!r} has the length {length} in {site!r}, and "
                        f"{self.lengths[name]} elsewhere. Give the two different names in dims."
                    )
                names.append(name)
        self.coords = {name: self._labels(name, x) for name, x in (coords or {}).items()}

    def _labels(self, name: str, labels: Any) -> pd.Index:
        if name not in self.lengths:
            raise ValueError(
                f"coords names {name!r}, which is no axis. Name one so in dims, or use "
                f"{list(self.lengths)}."
            )
        if np.ndim(labels) != 1 or len(labels) != self.lengths[name]:
            raise ValueError(f"coords[{name!r}] must be a list of {self.lengths[name]} labels.")
        return pd.Index(labels if isinstance(labels, pd.Index) else np.asarray(labels), name=name)

    def label(self, values: Mapping[str, np.ndarray]) -> xr.Dataset:
        """``(chain, draw, ...)`` arrays by site, which may lack a site's last axes."""
        values, dims = {stored_name(name): x for name, x in values.items()}, {}
        for site, x in values.items():
            names = self.names[site][: x.ndim - 2]
            if x.shape[2:] == tuple(map(self.lengths.get, names)):
                dims[site] = names
        used = {name for names in dims.values() for name in names}
        return label(values, {k: x for k, x in self.coords.items() if k in used}, site_dims=dims)
