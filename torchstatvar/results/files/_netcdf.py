"""Datasets into a netCDF file, with a checksum, and a few draws in memory at a time."""

import hashlib
import io
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

import h5netcdf
import numpy as np
import xarray as xr

from ..posterior import count_draws, walk

Groups = dict[str, xr.Dataset]
Run = tuple[str, tuple[int, slice], np.ndarray]


def by_draw(posterior: xr.Dataset) -> list[str]:
    """The variables that are read and written in runs of draws."""
    return [
        str(name)
        for name, x in posterior.items()
        if x.dims[:2] == ("chain", "draw") and x.dtype == np.float64 and x.size
    ]


def runs(posterior: xr.Dataset) -> Iterator[Run]:
    """Each such variable's name, place and values, for one run of draws after another."""
    if names := by_draw(posterior):
        done = 0
        for run in walk(posterior, posterior.nbytes / 8 / count_draws(posterior)):
            chain, first = divmod(done, posterior.sizes["draw"])
            done += (count := run.sizes["draw"])
            yield from ((x, (chain, slice(first, first + count)), run[x].values) for x in names)


def _bytes(values: np.ndarray) -> Any:
    if values.dtype.kind in "biuf":
        return np.ascontiguousarray(values, dtype="<f8")
    return json.dumps([str(x) for x in values.flat]).encode()


def checksum(groups: Groups, draws: Iterable[Run]) -> str:
    """Of every variable's name, shape and values, in a form that does not depend on the libraries.

    ``draws`` are the :func:`runs` of the posterior, which are read once.
    """
    digests: dict[str, Any] = defaultdict(hashlib.sha256)
    for name, _, values in draws:
        digests[f"posterior/{name}"].update(_bytes(values))
    total = hashlib.sha256()
    for group, dataset in sorted(groups.items()):
        for key, x in sorted(dataset.variables.items()):
            digest = digests.get(path := f"{group}/{key}") or hashlib.sha256(_bytes(x.values))
            total.update(f"{path}{x.shape}".encode() + digest.digest())
    return total.hexdigest()


class _Unfailing(io.FileIO):
    """A file that keeps its first error to itself, as HDF5 does not recover from a failed write."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: Any = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = error
        return size


def write(file: BinaryIO, groups: Groups, attrs: dict[str, Any]) -> None:
    """Write ``groups`` into an empty ``file``, with ``attrs`` and their "checksum"."""
    posterior = groups.get("posterior", xr.Dataset())
    names = by_draw(posterior)
    small = groups | {"posterior": posterior.drop_vars(names)} if names else groups
    file.write(xr.DataTree.from_dict(small).to_netcdf(engine="h5netcdf"))
    file.flush()

    def written() -> Iterator[Run]:
        for name, where, values in runs(posterior):
            targets[name][where] = values
            if guarded.error:
                raise guarded.error
            yield name, where, values

    guarded, targets = _Unfailing(file.fileno(), "r+", closefd=False), {}
    with h5netcdf.File(guarded, "r+") as opened:
        for name in names:
            group, x = opened["posterior"], posterior[name]
            group.dimensions.update({k: n for k, n in x.sizes.items() if k not in group.dimensions})
            targets[name] = group.create_variable(name, x.dims, np.float64)
            targets[name].attrs.update(x.attrs)
        opened.attrs.update(attrs, checksum=checksum(groups, written()))
    if guarded.error:
        raise guarded.error
