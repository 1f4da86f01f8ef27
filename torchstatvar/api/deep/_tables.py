"""Between a table and the deep model's tensors, and from its draws back to labels."""

import json
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from ...data import Table, TableNames
from ...data.time import future_index
from ...results import Forecast


def tensors(table: Table, ahead: int = 0) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The series, covariates and context, padded with NaN to the longest member and ``ahead``."""
    rows = max(map(len, table.series)) + ahead

    def padded(frames: list[pd.DataFrame]) -> Tensor:
        values = np.full((len(frames), rows, frames[0].shape[1]), np.nan)
        for member, frame in zip(values, frames, strict=True):
            member[: len(frame)] = frame.to_numpy()
        return torch.from_numpy(values)

    return (
        padded(table.series),
        None if table.covariates is None else padded(table.covariates),
        None if table.context is None else torch.from_numpy(table.context.to_numpy(copy=True)),
    )


def labelled(table: Table, draws: Tensor, columns: pd.Index) -> xr.DataArray:
    """``(sample, sequence, time, column)`` draws of a stack; of one table, without ``sequence``."""
    dims = "sample", "sequence", "time", str(columns.name)
    coords = {"time": table.series[0].index.rename("time"), dims[-1]: columns}
    array = xr.DataArray(draws.numpy(force=True), dims=dims, coords=coords)
    if table.form != "stack":
        return array.isel(sequence=0)
    keys = pd.RangeIndex(len(table.series)) if table.keys is None else table.keys.rename(None)
    return array.assign_coords(sequence=keys)


def forecasts(table: Table, draws: Tensor) -> Any:
    """``(sample, sequence, step, series)`` draws: one forecast, or for a stack a list."""
    ahead = future_index(table.series[0].index, draws.shape[2])
    members = zip(draws.double().movedim(1, 0).numpy(force=True), table.series, strict=True)
    return table.in_kind([Forecast.of(x, x.mean(0), ahead, history) for x, history in members])


def encode_names(names: TableNames) -> Tensor:
    """The bytes of their JSON, because tools that take a state dict expect only tensors in it."""
    return torch.tensor(list(json.dumps(dict(names)).encode()), dtype=torch.uint8, device="cpu")


def decode_names(code: Tensor) -> TableNames:
    """The inverse of :func:`encode_names`, even if the state dict was cast or averaged."""
    return json.loads(bytes(code.double().round().long().tolist()))
