"""The stored form of a fit or a network: named datasets, laid out as ArviZ expects.

``docs/files.md`` describes them. A file and a pickle hold the same.
"""

import json
from collections.abc import Mapping
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from ... import _limits
from ...data import Labels
from ...formats.fits import upgrade
from ..posterior import Fitted
from ._netcdf import Groups, by_draw, runs

_RECORD = "torchstatvar"
_STORED_AS = {torch.bool: torch.uint8, torch.float16: torch.float32, torch.bfloat16: torch.float32}


class Network(NamedTuple):
    """A module as plain ``settings``, from which it is built, and the ``weights`` that it loads."""

    settings: dict[str, Any]
    weights: Mapping[str, Tensor]


@singledispatch
def stored_guide(guide: object) -> Network | None:
    """A guide as plain data, or None if it has no such form. Each class registers its own."""
    return None


def to_datatree(fit: Fitted) -> xr.DataTree:
    """The groups that ArviZ reads, and the fit's further datasets."""
    return xr.DataTree.from_dict(_for_arviz(fit))


def _for_arviz(fit: Fitted) -> Groups:
    groups = {"posterior": fit.posterior, "observed_data": _table_dataset(fit.data, "y", "series")}
    if fit.sample_stats:
        groups["sample_stats"] = fit.sample_stats
    if fit.exog is not None:
        groups["constant_data"] = _table_dataset(fit.exog, "exog", "regressor")
    return groups | fit.extras


def fit_groups(fit: Fitted, guide: Network | None) -> Groups:
    """The stored form of a fit, with this guide."""
    labels = Labels.of(fit.data)
    record = _record(
        settings=fit.settings,
        warnings=fit.warnings,
        complete=fit.complete,
        index=labels.rows,
        transforms=labels.transforms,
        variables=list(fit.posterior),
        guide=guide and guide.settings,
    )
    return _for_arviz(fit) | record | ({"guide": _weights_dataset(guide.weights)} if guide else {})


def network_groups(network: Network) -> Groups:
    """The stored form of a model that has weights in place of draws."""
    weights = _weights_dataset(network.weights)
    dtypes = {name: str(x.dtype).removeprefix("torch.") for name, x in network.weights.items()}
    return {"weights": weights} | _record(settings=network.settings, dtypes=dtypes)


def from_groups(groups: Groups) -> Fitted | Network:
    """What ``groups`` store, which are used up. A fit's guide is left as a :class:`Network`."""
    record = json.loads(groups.pop(_RECORD)["record"].item())
    if "posterior" not in groups:
        return Network(record["settings"], _tensors(groups["weights"], record["dtypes"]))
    posterior, exog = groups.pop("posterior"), groups.pop("constant_data", None)
    guide: Any = record["guide"] and Network(record["guide"], _tensors(groups.pop("guide"), {}))
    fit = Fitted(
        posterior=posterior[record["variables"]].assign_coords(posterior.coords),
        sample_stats=groups.pop("sample_stats", xr.Dataset()),
        data=_frame(groups.pop("observed_data")["y"], record["index"], record["transforms"]),
        exog=exog and _frame(exog["exog"], record["index"]),
        settings=record["settings"],
        warnings=record["warnings"],
        complete=record["complete"],
        guide=guide,
        extras=groups,
    )
    upgrade(fit)
    return fit


def to_pickle(fit: Fitted) -> dict[str, Any]:
    """The stored form as arrays and text. Draws that are made on demand are made now."""
    groups, posterior = fit_groups(fit, None), fit.posterior
    if posterior.nbytes > _limits.MAX_HELD_BYTES:
        _limits.check_memory("The pickled draws", posterior.nbytes / 8, "Use Fit.save")
        held = {name: np.empty(posterior[name].shape) for name in by_draw(posterior)}
        for name, where, values in runs(posterior):
            held[name][where] = values
        groups["posterior"] = posterior.assign({k: (posterior[k].dims, x) for k, x in held.items()})
    plain = {name: group.to_dict(data="array") for name, group in groups.items()}
    return {"groups": plain, "guide": stored_guide(fit.guide) or fit.guide}


def from_pickle(state: dict[str, Any]) -> Any:
    """The inverse of :func:`to_pickle`. An earlier release pickled the fields themselves."""
    if "groups" not in state:
        upgrade(fit := Fitted(**state))
        return fit
    found: Any = from_groups({name: xr.Dataset.from_dict(x) for name, x in state["groups"].items()})
    found.guide = state["guide"]
    return found


def _record(**fields: Any) -> Groups:
    text = json.dumps(fields, default=lambda x: x.tolist() if hasattr(x, "tolist") else repr(x))
    return {_RECORD: xr.Dataset({"record": text})}


def _table_dataset(table: pd.DataFrame, name: str, columns: str) -> xr.Dataset:
    coords = {"time": table.index.astype(str).to_numpy(object), columns: np.array(table.columns)}
    return xr.Dataset({name: (list(coords), table.to_numpy())}, coords)


def _frame(array: xr.DataArray, rows: str, transforms: str | None = None) -> pd.DataFrame:
    return Labels(rows, array[array.dims[1]].values.tolist(), transforms).frame(array.values)


def _weights_dataset(state: Mapping[str, Any]) -> xr.Dataset:
    """A state dict, in the types that netCDF has."""
    variables = {}
    for name, x in state.items():
        if not isinstance(x, Tensor):
            raise TypeError(
                f"The state dict holds a {type(x).__name__} under {name!r}, and only tensors can "
                "be saved without pickle. Use torch.save on the state_dict() instead."
            )
        x = torch.view_as_real(x) if x.is_complex() else x.to(_STORED_AS.get(x.dtype, x.dtype))
        variables[name] = [f"{name}_dim_{i}" for i in range(x.ndim)], x.numpy(force=True)
    return xr.Dataset(variables)


def _tensors(dataset: xr.Dataset, dtypes: dict[str, str]) -> dict[str, Tensor]:
    """A state dict, with the tensors that ``dtypes`` names back in their own types."""
    state = {str(name): torch.from_numpy(x.values) for name, x in dataset.items()}
    for name, kind in dtypes.items():
        dtype = getattr(torch, kind)
        x = state.pop(name)
        state[name] = torch.view_as_complex(x) if dtype.is_complex else x.to(dtype)
    return state
