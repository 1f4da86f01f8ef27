"""A tree of datasets to and from netCDF, with a checksum, and a few draws in memory at a time."""

import hashlib
import io
import json
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import h5netcdf
import numpy as np
import xarray as xr

_CHUNK_BYTES = 32 * 2**20
_Sink = Callable[[str, tuple[int, slice], np.ndarray], None]


def by_draw(posterior: xr.Dataset) -> list[str]:
    """The variables that are read and written in runs of draws."""
    return [
        str(name)
        for name, x in posterior.data_vars.items()
        if x.dims[:2] == ("chain", "draw") and x.dtype == np.float64 and x.size
    ]


def _runs(posterior: xr.Dataset) -> Iterator[tuple[int, slice]]:
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    size = max(1, _CHUNK_BYTES * chains * draws // max(posterior.nbytes, 1))
    for chain in range(chains):
        for start in range(0, draws, size):
            yield chain, slice(start, min(start + size, draws))


def _feed(digest: Any, values: np.ndarray) -> None:
    if values.dtype.kind in "biuf":
        digest.update(np.ascontiguousarray(values, dtype="<f8").reshape(-1).data)
    else:
        digest.update(json.dumps([str(x) for x in values.flat]).encode())


def checksum(groups: dict[str, xr.Dataset], sink: _Sink | None = None) -> str:
    """Of every variable's name, shape and values, in a form that does not depend on the libraries.

    The draws are read once, and ``sink`` is shown each run of them.
    """
    posterior = groups.get("posterior", xr.Dataset())
    streamed = {name: hashlib.sha256() for name in by_draw(posterior)}
    for where in _runs(posterior) if streamed else ():
        for name, digest in streamed.items():
            values = posterior.variables[name][where].values
            _feed(digest, values)
            if sink is not None:
                sink(name, where, values)
    total = hashlib.sha256()
    for group, dataset in sorted(groups.items()):
        for name in sorted(map(str, dataset.variables)):
            if group == "posterior" and name in streamed:
                digest = streamed[name]
            else:
                _feed(digest := hashlib.sha256(), dataset.variables[name].values)
            total.update(f"{group}/{name}{dataset.variables[name].shape}".encode())
            total.update(digest.digest())
    return total.hexdigest()


class _Unfailing(io.RawIOBase):
    """A file that keeps its first error to itself, as HDF5 does not recover from a failed write."""

    def __init__(self, file: BinaryIO) -> None:
        file.flush()
        self.raw = io.FileIO(file.fileno(), "r+", closefd=False)
        self.error: OSError | None = None

    def _attempt(self, action: Callable[..., Any], *args: Any) -> None:
        try:
            if self.error is None:
                action(*args)
        except OSError as error:
            self.error = error

    def _write_all(self, data: memoryview) -> None:
        while len(data):
            data = data[self.raw.write(data) :]

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        self._attempt(self._write_all, view)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._attempt(self.raw.truncate, size)
        return size or 0

    def readinto(self, buffer: Any) -> int:
        return self.raw.readinto(buffer)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self.raw.seek(offset, whence)

    def check(self) -> None:
        if self.error is not None:
            raise self.error


def write(file: BinaryIO, groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> None:
    """Write ``groups`` into an empty ``file``, with ``attrs`` and their "checksum"."""
    if "posterior" not in groups:
        tree = xr.DataTree.from_dict(groups)
        tree.attrs = attrs | {"checksum": checksum(groups)}
        file.write(tree.to_netcdf(engine="h5netcdf"))
        return
    posterior = groups["posterior"]
    names = by_draw(posterior)
    tree = xr.DataTree.from_dict(groups | {"posterior": posterior.drop_vars(names)})
    tree.attrs = attrs
    file.write(tree.to_netcdf(engine="h5netcdf"))
    guarded = _Unfailing(file)
    with h5netcdf.File(guarded, "r+") as opened:
        group, targets = opened["posterior"], {}
        for dim, size in posterior.sizes.items():
            if dim not in group.dimensions:
                group.dimensions[dim] = size
        for name in names:
            targets[name] = group.create_variable(name, posterior[name].dims, np.float64)
            targets[name].attrs.update(posterior[name].attrs)

        def sink(name: str, where: tuple[int, slice], values: np.ndarray) -> None:
            targets[name][where] = values
            guarded.check()

        opened.attrs["checksum"] = checksum(groups, sink)
    guarded.check()
