"""Between a table and the deep model's law, and from its draws back to labels."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from ...data import Table, TableNames, is_dated, values_of
from ...data.time import future_index
from ...models import Paths, Rows
from ...results import Forecast


def stacked(table: Table, ahead: int = 0) -> tuple[Rows, np.ndarray]:
    """The members' rows, padded with NaN to the longest and by ``ahead``; and their context."""
    count, length = len(table.series), max(map(len, values_of(table.series))) + ahead

    def padded(frames: Sequence[pd.DataFrame] | None) -> np.ndarray:
        values = np.full((count, length, frames[0].shape[1] if frames else 0), np.nan)
        for at, own in enumerate(values_of(frames or ())):
            values[at, : len(own)] = own
        return values

    context = np.empty((count, 0)) if table.context is None else table.context.to_numpy()
    return Rows(padded(table.series), padded(table.covariates)), context


def labelled(table: Table, draws: Tensor, columns: pd.Index) -> xr.DataArray:
    """``(sample, sequence, time, column)`` draws of a stack; of one table, without ``sequence``."""
    dims = "sample", "sequence", "time", str(columns.name)
    times = table.series[0].index
    if table.coords is not None:  # under the stack's own labels, xarray lines the two up
        own, names = table.coords
        times = own if len(own) == len(times) and own.is_monotonic_increasing else times
        columns = columns.map({x: x for x in columns} | {str(x): x for x in names})
    coords = {"time": times.rename("time"), dims[-1]: columns}
    array = xr.DataArray(draws.numpy(force=True), dims=dims, coords=coords)
    if table.form != "stack":
        return array.isel(sequence=0)
    keys = pd.RangeIndex(len(table.series)) if table.keys is None else table.keys.rename(None)
    return array.assign_coords(sequence=keys)


def forecasts(table: Table, paths: Paths) -> Any:
    """Paths that follow ``table``, as one forecast, or for a stack a list of them."""
    samples, mean = paths.samples.numpy(), paths.mean.numpy()
    index, steps = table.series[0].index, mean.shape[1]
    ahead = future_index(index, steps)
    if table.covariates and is_dated(known := table.covariates[0].index[len(index) :]):
        ahead = known if len(known) else ahead  # which passes over the days that they skip
    return table.in_kind(
        [Forecast.of(samples[:, at], mean[at], ahead, y) for at, y in enumerate(table.series)]
    )


def encode_names(names: TableNames) -> Tensor:
    """The bytes of their JSON, because tools that take a state dict expect only tensors in it."""
    return torch.tensor(list(json.dumps(dict(names)).encode()), dtype=torch.uint8, device="cpu")


def decode_names(code: Tensor) -> TableNames:
    """The inverse of :func:`encode_names`, even if the state dict was cast or averaged."""
    return json.loads(bytes(code.double().round().long().tolist()))
