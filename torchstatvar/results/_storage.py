"""A fit as one netCDF file, laid out as ArviZ expects. ``docs/files.md`` describes the format."""

import hashlib
import json
import os
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._files import check_writable, write_atomically
from .._version import __version__
from ..data._index_codec import decode_index, encode_index
from ._fit import Fit

FORMAT_VERSION = 1
_VERSION_KEY = "torchstatvar_format"
_LIBRARIES = ("torch", "pyro-ppl", "numba", "numpy", "pandas", "xarray", "lightning")
_RECORD = "torchstatvar"
_CORE = ("posterior", "sample_stats", "observed_data", "constant_data", _RECORD)


def to_datatree(fit: Fit) -> xr.DataTree:
    """The groups that ArviZ reads, and the fit's further datasets."""
    groups = {"posterior": fit.posterior, "observed_data": _table_dataset(fit.data, "y", "series")}
    if fit.sample_stats:
        groups["sample_stats"] = fit.sample_stats
    if fit.exog is not None:
        groups["constant_data"] = _table_dataset(fit.exog, "exog", "regressor")
    return xr.DataTree.from_dict(groups | fit.extras)


def save(fit: Fit, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Write ``fit``. The file is built in memory, as HDF5 does not recover from a full disk."""
    check_writable(path, overwrite=overwrite)
    tree = to_datatree(fit)
    record = {
        "settings": fit.settings,
        "warnings": fit.warnings,
        "complete": fit.complete,
        "index": encode_index(fit.data.index),
        "transforms": fit.data.attrs.get("torchstatvar"),
    }
    tree[_RECORD] = xr.DataTree(xr.Dataset({"record": json.dumps(record, default=_plain)}))
    versions = {"torchstatvar": __version__} | {x: metadata.version(x) for x in _LIBRARIES}
    tree.attrs = {
        _VERSION_KEY: FORMAT_VERSION,
        "versions": json.dumps(versions),
        "checksum": _checksum(tree),
    }
    write_atomically(path, tree.to_netcdf(engine="h5netcdf"), overwrite=overwrite)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read the whole of a saved fit, or say why it cannot be read."""
    path = Path(path).expanduser()
    path = path / "fit.nc" if path.is_dir() else path
    path.open("rb").close()  # a missing or forbidden file keeps its own error
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="access") as opened:
            tree = opened.load()
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{path} is damaged, or is not a saved fit: it is no netCDF.") from error
    version = tree.attrs.get(_VERSION_KEY)
    if not isinstance(version, int | np.integer):
        raise ValueError(f"{path} is a netCDF file, but not a fit that torchstatvar saved.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade torchstatvar."
        )
    if tree.attrs.get("checksum") != _checksum(tree):
        raise ValueError(f"{path} is damaged: its contents do not match their checksum.")
    return _as_fit({name: node.to_dataset() for name, node in tree.children.items()})


def _as_fit(groups: dict[str, xr.Dataset]) -> Fit:
    record = json.loads(groups[_RECORD]["record"].item())
    index = decode_index(record["index"])
    data = _as_frame(groups["observed_data"]["y"], index)
    if record["transforms"] is not None:
        data.attrs["torchstatvar"] = record["transforms"]
    exog = groups.get("constant_data")
    return Fit(
        posterior=groups["posterior"],
        sample_stats=groups.get("sample_stats", xr.Dataset()),
        data=data,
        exog=None if exog is None else _as_frame(exog["exog"], index),
        settings=record["settings"],
        warnings=record["warnings"],
        complete=record["complete"],
        extras={name: group for name, group in groups.items() if name not in _CORE},
    )


def _table_dataset(table: pd.DataFrame, name: str, columns: str) -> xr.Dataset:
    labels = {"time": table.index.astype(str), columns: table.columns}
    coords = {dim: np.array(values, dtype=object) for dim, values in labels.items()}
    return xr.Dataset({name: (("time", columns), table.to_numpy())}, coords)


def _as_frame(array: xr.DataArray, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(array.values, index, [str(name) for name in array[array.dims[1]].values])


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else repr(value)


def _checksum(tree: xr.DataTree) -> str:
    """Of every variable's name and values, in a form that does not depend on the libraries."""
    digest = hashlib.sha256()
    for group, node in sorted(tree.children.items()):
        for name in sorted(map(str, node.variables)):
            values = node.variables[name].values
            digest.update(f"{group}/{name}{values.shape}".encode())
            if values.dtype.kind in "biuf":
                digest.update(np.ascontiguousarray(values, dtype="<f8").reshape(-1).data)
            else:
                digest.update(json.dumps([str(x) for x in values.flat]).encode())
    return digest.hexdigest()
