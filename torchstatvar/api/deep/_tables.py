"""Between the deep model's tensors and labelled data.

This is the one place where a model meets tables and results, so it is loaded only on use.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from ...data import as_table
from ...data.time import future_index
from ...results import Forecast


class Series(NamedTuple):
    """One sequence, or a stack of them that share their labels."""

    y: Tensor
    covariates: Tensor | None
    context: Tensor | None
    index: pd.Index
    columns: pd.Index
    sequences: pd.Index | None

    def label(self, draws: Tensor, columns: pd.Index) -> xr.DataArray:
        """``(sample, sequence, time, column)`` draws, without the axis that the input lacked."""
        dims = "sample", "sequence", "time", str(columns.name)
        coords = {"time": self.index.rename("time"), dims[-1]: columns}
        array = xr.DataArray(draws.numpy(force=True), dims=dims, coords=coords)
        if self.sequences is None:
            return array.isel(sequence=0)
        return array.assign_coords(sequence=self.sequences)

    def forecasts(self, draws: Tensor) -> Forecast | list[Forecast]:
        """``(sample, sequence, step, series)`` draws: one forecast, or for a stack a list."""
        ahead, found = future_index(self.index, draws.shape[2]), []
        histories = self.y.reshape(-1, *self.y.shape[-2:])[:, : len(self.index)].numpy(force=True)
        for paths, y in zip(draws.double().movedim(1, 0).numpy(force=True), histories, strict=True):
            history = pd.DataFrame(y, self.index, self.columns.rename(None))
            found.append(Forecast.of(paths, paths.mean(0), ahead, history))
        return found[0] if self.sequences is None else found


def is_panel(data: Any) -> bool:
    """Whether ``data`` is a list or dict of tables, whose lengths may differ."""
    parts = data.values() if isinstance(data, Mapping) else data if isinstance(data, list) else ()
    return len(parts) > 0 and all(getattr(part, "ndim", 0) == 2 for part in parts)


def split_panel(data: Any, covariates: Any, context: Any) -> dict[Any, tuple[Any, ...]]:
    """The data, covariates and context of each member of a panel, by its key or position."""
    keys = list(data) if isinstance(data, Mapping) else list(range(len(data)))

    def members(name: str, extra: Any) -> list[Any]:
        if extra is None:
            return [None] * len(keys)
        if isinstance(extra, pd.DataFrame):
            extra = dict(extra.iterrows()) if isinstance(data, Mapping) else extra.to_numpy()
        if len(extra) != len(keys) or (isinstance(extra, Mapping) and set(extra) != set(keys)):
            raise ValueError(f"{name} must have one entry for each sequence of the data: {keys}.")
        return [extra[key] for key in keys] if isinstance(extra, Mapping) else list(extra)

    parts = members("data", data), members("covariates", covariates), members("context", context)
    return dict(zip(keys, zip(*parts, strict=True), strict=True))


def read(
    data: Any, covariates: Any, context: Any, names: dict[str, list[str]], steps: int = 0
) -> Series:
    """One table or stack, and ``steps`` empty rows after it, which the covariates must cover.

    ``names`` holds the columns of the tables that were fitted, and gains any that it lacks.
    """
    y, index, columns = _values("data", data, names, None)
    sequences = _axis(data, 0) if y.dim() == 3 else None
    if covariates is not None:
        dated = isinstance(index, pd.PeriodIndex | pd.DatetimeIndex)
        covariates, times, _ = _values("covariates", covariates, names, index if dated else None)
        if dated and type(times) is type(index):
            ahead = future_index(index, steps)
            # Irregular dates do not say which come next, so the covariates' own next rows serve.
            ahead = ahead if type(ahead) is type(index) else times[times > index[-1]][:steps]
            wanted = index.append(ahead)
            if len(absent := wanted.difference(times)):
                raise ValueError(f"covariates has no row for {absent[0]}.")
            covariates = covariates[..., times.get_indexer(wanted), :]
        if covariates.shape[-2] != len(index) + steps:
            raise ValueError(
                f"covariates must have {len(index) + steps} rows, for the {len(index)} of the data "
                f"and {steps} to be forecast, not {covariates.shape[-2]}."
            )
    y = torch.nn.functional.pad(y, (0, 0, 0, steps), value=torch.nan)
    context = None if context is None else _tensor(context)
    return Series(y, covariates, context, index, columns.rename("series"), sequences)


def stack(parts: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """Join batches of values, covariates and context, padding the shorter with NaN."""
    steps = max(part[0].shape[1] for part in parts)

    def padded(x: Tensor) -> Tensor:
        extra = (0, 0, 0, steps - x.shape[1]) if x.dim() == 3 else (0, 0)
        return torch.nn.functional.pad(x, extra, value=torch.nan)

    return [torch.cat([padded(x) for x in field]) for field in zip(*parts, strict=True)]


def _tensor(x: Any) -> Tensor:
    return x.detach() if isinstance(x, Tensor) else torch.from_numpy(np.array(x, dtype=np.float64))


def _axis(data: Any, axis: int) -> pd.Index:
    if isinstance(data, xr.DataArray):
        return data.get_index(data.dims[axis]).rename(None)
    return pd.RangeIndex(data.shape[axis])


def _values(
    name: str, data: Any, names: dict[str, list[str]], like: pd.Index | None
) -> tuple[Tensor, pd.Index, pd.Index]:
    """The numbers, times and columns of a table or stack. Named columns take the fitted order."""
    if getattr(data, "ndim", 2) == 3:
        values, index, columns = _tensor(data).double(), _axis(data, 1), _axis(data, 2)
        if isinstance(columns, pd.RangeIndex):
            columns = pd.Index([f"y{i + 1}" for i in columns])
    else:
        table = as_table(data, name=name, like=like)
        values, index, columns = _tensor(table), table.index, table.columns
    if list(columns) == [f"y{i + 1}" for i in range(len(columns))]:
        fitted = names.get(name, ())
        return values, index, pd.Index(fitted) if len(fitted) == len(columns) else columns
    fitted = names.setdefault(name, list(columns))
    if set(fitted) != set(columns):
        raise ValueError(f"{name} must have the columns {fitted}, not {list(columns)}.")
    return values[..., columns.get_indexer(fitted)], index, pd.Index(fitted)
