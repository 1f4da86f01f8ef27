"""A module's state dict as a dataset, and back."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
import xarray as xr
from torch import Tensor

_STORED_AS = {torch.bool: torch.uint8, torch.float16: torch.float32, torch.bfloat16: torch.float32}


class Network(NamedTuple):
    """A model as plain ``settings``, from which it is built, and the ``weights`` that it loads."""

    settings: dict[str, Any]
    weights: Mapping[str, Tensor]


def as_dataset(state: Mapping[str, Any]) -> tuple[xr.Dataset, dict[str, str]]:
    """The tensors in the types that netCDF has, and the names of their own types."""
    variables, dtypes = {}, {}
    for name, x in state.items():
        if not isinstance(x, Tensor):
            raise TypeError(
                f"The state dict holds a {type(x).__name__} under {name!r}, and only tensors can "
                "be saved without pickle. Use torch.save on the state_dict() instead."
            )
        dtypes[name] = str(x.dtype).removeprefix("torch.")
        x = torch.view_as_real(x) if x.is_complex() else x
        values = x.to(_STORED_AS.get(x.dtype, x.dtype)).numpy(force=True)
        variables[name] = [f"{name}_dim_{i}" for i in range(x.ndim)], values
    return xr.Dataset(variables), dtypes


def as_tensors(dataset: xr.Dataset, dtypes: dict[str, str]) -> dict[str, Tensor]:
    """The inverse of :func:`as_dataset`."""
    state = {}
    for name, kind in dtypes.items():
        x, dtype = torch.from_numpy(dataset[name].values), getattr(torch, kind)
        state[name] = torch.view_as_complex(x) if dtype.is_complex else x.to(dtype)
    return state
