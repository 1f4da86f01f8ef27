"""A fit or a network as one netCDF file, which no fault leaves half written."""

import contextlib
import errno
import gc
import json
import os
import shutil
import sys
import weakref
from collections.abc import Iterator
from functools import partial
from importlib import metadata
from pathlib import Path

import numpy as np
import xarray as xr

from ... import _limits
from ..._files import check_writable, replacing
from ..._version import __version__
from ..posterior import Fitted, lazy_array
from ._groups import Network, fit_groups, from_groups, network_groups, stored_guide
from ._netcdf import Groups, by_draw, checksum, runs, write

FORMAT_VERSION = 3
_VERSION_KEY = "torchstatvar_format"
_LIBRARIES = ("torch", "pyro-ppl", "numba", "numpy", "pandas", "xarray", "lightning")
_REPLACES_OPEN_FILES = sys.platform != "win32"
_OPEN: "weakref.WeakKeyDictionary[_Stored, os.stat_result]" = weakref.WeakKeyDictionary()


def save(fit: Fitted, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Write ``fit``. Draws may take minutes to make, so what would fail late is refused first."""
    path = check_writable(path, overwrite=overwrite)
    if not _REPLACES_OPEN_FILES and _OPEN and path.exists():
        gc.collect()  # a fit that was deleted may linger in a cycle
        if any(os.path.samestat(path.stat(), other) for other in _OPEN.values()):
            raise PermissionError(
                errno.EACCES,
                f"Cannot write {path}: a large fit that was loaded from it still reads its draws "
                "there, and Windows cannot replace an open file. Save under another name, or "
                "delete that fit first. The file is untouched",
            )
    if (needed := fit.posterior.nbytes) > (free := shutil.disk_usage(path.parent).free):
        raise OSError(
            errno.ENOSPC,
            f"Cannot write {path}: the draws take {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB "
            "are free. Any earlier file is untouched",
        )
    _write(fit_groups(fit, stored_guide(fit.guide)), path, overwrite)


def save_network(network: Network, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Write a model that has weights in place of draws."""
    _write(network_groups(network), path, overwrite)


def _write(groups: Groups, path: str | os.PathLike[str], overwrite: bool) -> None:
    versions = {"torchstatvar": __version__} | {x: metadata.version(x) for x in _LIBRARIES}
    with replacing(path, overwrite=overwrite) as file:
        write(file, groups, {_VERSION_KEY: FORMAT_VERSION, "versions": json.dumps(versions)})


def read(path: str | os.PathLike[str]) -> Fitted | Network:
    """Read what was saved, or say why it cannot be read. Very large draws stay in the file."""
    path = Path(path).expanduser()
    path = path / "fit.nc" if path.is_dir() else path
    with contextlib.ExitStack() as stack:
        # An open file stays the same file, whatever is saved under its name later.
        file = stack.enter_context(path.open("rb"))
        with _blaming(f"{path} is damaged, or is not a saved fit: it is no netCDF."):
            tree = xr.open_datatree(file, engine="h5netcdf", phony_dims="access", cache=False)
            stack.enter_context(tree)
        _check_version(path, tree.attrs.get(_VERSION_KEY))
        with _blaming(f"{path} is damaged: its contents do not match their checksum."):
            groups = {name: x.to_dataset().drop_encoding() for name, x in tree.children.items()}
            posterior = groups.get("posterior", xr.Dataset())
            large = by_draw(posterior) if posterior.nbytes > _limits.MAX_HELD_BYTES else []
            for group in groups.values():
                for name, x in group.variables.items():
                    if group is not posterior or name not in large:
                        x.load()
            if checksum(groups, runs(posterior)) != tree.attrs["checksum"]:
                raise ValueError("The checksums differ.")
        if large:
            source = _Stored(posterior, stack.pop_all())
            _OPEN[source] = os.fstat(file.fileno())
            groups["posterior"] = posterior.assign({name: source.lazy(name) for name in large})
    return from_groups(groups)


@contextlib.contextmanager
def _blaming(message: str) -> Iterator[None]:
    """HDF5 and its wrappers report damage by errors of every kind."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(message) from error


def _check_version(path: Path, version: object) -> None:
    if not isinstance(version, int | np.integer):
        raise ValueError(f"{path} is a netCDF file, but not a fit that torchstatvar saved.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade torchstatvar."
        )


class _Stored:
    """Draws in a file, which stays open for as long as any array refers to them."""

    def __init__(self, posterior: xr.Dataset, opened: contextlib.ExitStack) -> None:
        self.variables = posterior.variables
        weakref.finalize(self, opened.close)

    def _read(self, name: str, chain: int, draw: int) -> np.ndarray:
        return self.variables[name][chain, draw].values

    def lazy(self, name: str) -> xr.Variable:
        x = self.variables[name]
        return xr.Variable(x.dims, lazy_array(partial(self._read, name), x.shape), x.attrs)
