"""A fit as one netCDF file, laid out as ArviZ expects. ``docs/files.md`` describes the format."""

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
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from ... import _limits
from ..._files import check_writable, replacing
from ..._version import __version__
from ...data import Labels
from ...inference.guides import describe_guide, rebuild_guide
from ..posterior import Fitted, lazy_array
from ._netcdf import by_draw, checksum, write
from ._weights import Network, as_dataset, as_tensors

FORMAT_VERSION = 3
_VERSION_KEY = "torchstatvar_format"
_LIBRARIES = ("torch", "pyro-ppl", "numba", "numpy", "pandas", "xarray", "lightning")
_GUIDE, _RECORD, _WEIGHTS = "guide", "torchstatvar", "weights"
_CORE = ("posterior", "sample_stats", "observed_data", "constant_data", _GUIDE, _RECORD)
_REPLACES_OPEN_FILES = sys.platform != "win32"
_OPEN: "weakref.WeakKeyDictionary[_Stored, os.stat_result]" = weakref.WeakKeyDictionary()


def to_datatree(fit: Fitted) -> xr.DataTree:
    """The groups that ArviZ reads, and the fit's further datasets."""
    groups = {"posterior": fit.posterior, "observed_data": _table_dataset(fit.data, "y", "series")}
    if fit.sample_stats:
        groups["sample_stats"] = fit.sample_stats
    if fit.exog is not None:
        groups["constant_data"] = _table_dataset(fit.exog, "exog", "regressor")
    return xr.DataTree.from_dict(groups | fit.extras)


def save(fit: Fitted, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Write ``fit``, a few draws at a time."""
    path = check_writable(path, overwrite=overwrite)
    _check_not_open(path)
    _check_room(path, fit.posterior.nbytes)
    groups = {name: node.to_dataset() for name, node in to_datatree(fit).children.items()}
    labels = Labels.of(fit.data)
    record = {
        "settings": fit.settings,
        "warnings": fit.warnings,
        "complete": fit.complete,
        "index": labels.rows,
        "transforms": labels.transforms,
        "variables": list(fit.posterior),
        "guide": describe_guide(fit.guide),
    }
    if fit.guide is not None and record["guide"] is not None:
        groups[_GUIDE] = as_dataset(fit.guide.state_dict())[0]
    _write(path, groups, record, overwrite=overwrite)


def save_network(network: Network, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Write a model that has weights in place of draws."""
    weights, dtypes = as_dataset(network.weights)
    record = {"settings": network.settings, "dtypes": dtypes}
    _write(path, {_WEIGHTS: weights}, record, overwrite=overwrite)


def _write(
    path: str | os.PathLike[str],
    groups: dict[str, xr.Dataset],
    record: dict[str, Any],
    *,
    overwrite: bool,
) -> None:
    groups[_RECORD] = xr.Dataset({"record": json.dumps(record, default=_plain)})
    versions = {"torchstatvar": __version__} | {x: metadata.version(x) for x in _LIBRARIES}
    with replacing(path, overwrite=overwrite) as file:
        write(file, groups, {_VERSION_KEY: FORMAT_VERSION, "versions": json.dumps(versions)})


def _check_not_open(path: Path) -> None:
    """Windows would refuse only at the end, after all the draws had been written."""

    def is_open() -> bool:
        return any(os.path.samestat(path.stat(), other) for other in list(_OPEN.values()))

    if _REPLACES_OPEN_FILES or not path.exists() or not is_open():
        return
    gc.collect()  # a fit that was deleted may linger in a cycle
    if is_open():
        raise PermissionError(
            errno.EACCES,
            f"Cannot write {path}: a large fit that was loaded from it still reads its draws "
            "there, and Windows cannot replace an open file. Save under another name, or delete "
            "that fit first. The file is untouched",
        )


def _check_room(path: Path, needed: int) -> None:
    """Lazy draws take minutes to make, so a disk that is too small is refused first."""
    if needed > (free := shutil.disk_usage(path.parent).free):
        raise OSError(
            errno.ENOSPC,
            f"Cannot write {path}: the draws take {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB "
            "are free. Any earlier file is untouched",
        )


def read(path: str | os.PathLike[str]) -> Fitted | Network:
    """Read what was saved, or say why it cannot be read. Very large draws stay in the file."""
    path = Path(path).expanduser()
    path = path / "fit.nc" if path.is_dir() else path
    with contextlib.ExitStack() as stack:
        # An open file stays the same file, whatever is saved under its name later.
        file = stack.enter_context(path.open("rb"))
        with _blaming(f"{path} is damaged, or is not a saved fit: it is no netCDF."):
            tree = xr.open_datatree(file, engine="h5netcdf", phony_dims="access", cache=False)
            stack.callback(tree.close)
        _check_version(path, tree.attrs.get(_VERSION_KEY))
        with _blaming(f"{path} is damaged: its contents do not match their checksum."):
            groups = {name: node.to_dataset() for name, node in tree.children.items()}
            if _WEIGHTS in groups and "posterior" not in groups:
                return _as_network(groups, tree.attrs["checksum"])
            posterior = groups["posterior"]
            large = by_draw(posterior) if posterior.nbytes > _limits.MAX_HELD_BYTES else []
            groups["posterior"] = posterior.drop_vars(large)
            groups = {name: group.compute().drop_encoding() for name, group in groups.items()}
            stored = {name: posterior.variables[name] for name in large}
            whole = groups | {"posterior": groups["posterior"].assign(stored)}
            _verify(whole, tree.attrs["checksum"])
        if large:
            source = _Stored(stored, stack.pop_all())
            _OPEN[source] = os.fstat(file.fileno())
            groups["posterior"] = groups["posterior"].assign(source.variables())
    return _as_fit(groups)


def _verify(groups: dict[str, xr.Dataset], expected: str) -> None:
    if checksum(groups) != expected:
        raise ValueError("The checksums differ.")


def _as_network(groups: dict[str, xr.Dataset], expected: str) -> Network:
    _verify(groups, expected)
    record = json.loads(groups[_RECORD]["record"].item())
    return Network(record["settings"], as_tensors(groups[_WEIGHTS], record["dtypes"]))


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

    def __init__(self, stored: dict[str, xr.Variable], opened: contextlib.ExitStack) -> None:
        self.stored = stored
        weakref.finalize(self, opened.close)

    def _read(self, name: str, chain: int, draw: int) -> np.ndarray:
        return self.stored[name][chain, draw].values

    def variables(self) -> dict[str, xr.Variable]:
        return {
            name: xr.Variable(x.dims, lazy_array(partial(self._read, name), x.shape), x.attrs)
            for name, x in self.stored.items()
        }


def _as_fit(groups: dict[str, xr.Dataset]) -> Fitted:
    record = json.loads(groups[_RECORD]["record"].item())
    data = _as_frame(groups["observed_data"]["y"], record["index"], record["transforms"])
    exog, posterior, guide = groups.get("constant_data"), groups["posterior"], None
    if record["guide"] is not None:
        state = {str(name): torch.from_numpy(x.values) for name, x in groups[_GUIDE].items()}
        guide = rebuild_guide(record["guide"], state)
    return Fitted(
        posterior=posterior[record["variables"]].assign_coords(posterior.coords),
        sample_stats=groups.get("sample_stats", xr.Dataset()),
        data=data,
        exog=None if exog is None else _as_frame(exog["exog"], record["index"]),
        settings=record["settings"],
        warnings=record["warnings"],
        complete=record["complete"],
        extras={name: group for name, group in groups.items() if name not in _CORE},
        guide=guide,
    )


def _table_dataset(table: pd.DataFrame, name: str, columns: str) -> xr.Dataset:
    labels = {"time": table.index.astype(str), columns: table.columns}
    coords = {dim: np.array(values, dtype=object) for dim, values in labels.items()}
    return xr.Dataset({name: (("time", columns), table.to_numpy())}, coords)


def _as_frame(array: xr.DataArray, rows: str, transforms: str | None = None) -> pd.DataFrame:
    columns = [str(name) for name in array[array.dims[1]].values]
    return Labels(rows, columns, transforms).frame(array.values)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else repr(value)
