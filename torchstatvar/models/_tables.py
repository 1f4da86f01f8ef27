"""Between a table and the deep model's law, and from its draws back to labels."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from ..data import Table, TableNames, rows_ahead, values_of
from ..parts import Paths, Rows
from ..results import Forecast


def stacked(table: Table, ahead: int = 0) -> tuple[Rows, np.ndarray]:
    """The members' rows, padded with NaN to the longest and for ``ahead`` steps; and their context.

    A day that the covariates skip among those steps has a row too, so that the model steps over it.
    """
    count, past = len(table.series), max(map(len, values_of(table.series)))

    def padded(frames: Sequence[pd.DataFrame] | None, length: int) -> np.ndarray:
        values = np.full((count, length, frames[0].shape[1] if frames else 0), np.nan)
        for at, own in enumerate(values_of(frames or ())):
            values[at, : len(own)] = own
        return values

    exog = padded(table.covariates, past + ahead)
    if ahead and table.covariates:
        # A skipped day keeps the covariates of the day before, as a holiday in the data does.
        kept = _rows_ahead(table, ahead)[1]
        exog = np.repeat(exog, np.diff([*range(past), *(past + kept), past + kept[-1] + 1]), axis=1)
    context = np.empty((count, 0)) if table.context is None else table.context.to_numpy()
    return Rows(padded(table.series, exog.shape[1]), exog), context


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
    """Paths that follow ``table``, as one forecast, or for a stack a list of them.

    The paths run through any days that the covariates skip, and the forecast leaves those out.
    """
    samples, mean = paths.samples.numpy(), paths.mean.numpy()
    steps = len(table.covariates[0]) - len(table.series[0]) if table.covariates else mean.shape[1]
    labels, kept = _rows_ahead(table, steps)
    if len(labels) > steps:
        samples, mean, labels = samples[:, :, kept], mean[:, kept], labels[kept]
    return table.in_kind(
        [Forecast.of(samples[:, at], mean[at], labels, y) for at, y in enumerate(table.series)]
    )


def _rows_ahead(table: Table, steps: int) -> tuple[pd.Index, np.ndarray]:
    """The rows that a forecast of one table or a stack runs through, and those that it keeps."""
    known = [frame.index for frame in table.covariates or ()]
    if not all(index.equals(known[0]) for index in known):
        raise ValueError(
            "The covariates of the stack's members skip different days of the forecast. Give them "
            "the same dates, or pass the members as a list or a dict."
        )
    return rows_ahead(table.series[0].index, steps, known[:1])


def encode_names(names: TableNames) -> Tensor:
    """The bytes of their JSON, because tools that take a state dict expect only tensors in it."""
    return torch.tensor(list(json.dumps(dict(names)).encode()), dtype=torch.uint8, device="cpu")


def decode_names(code: Tensor) -> TableNames:
    """The inverse of :func:`encode_names`, even if the state dict was cast or averaged."""
    return json.loads(bytes(code.double().round().long().tolist()))
