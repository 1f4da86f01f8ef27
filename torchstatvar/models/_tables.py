"""From a user's data to the deep model's tensors, and from its draws back to labels."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd
import xarray as xr
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map_only

from .._checks import check_finite
from ..data import Calendar, Table, make_table, uneven_table
from ..inference.batches import as_arguments
from ._observations import not_codes
from ._running import Batch, Deep, isolated

CALENDAR = "calendar"  # kept beside the names: that of the first dated table that was fitted


def read(model: Deep, *data: Any, name: str = "data", **rows: Any) -> Table:
    """The data, covariates and context in the model's order of columns, with checked values."""
    calendar = Calendar(*model._names[CALENDAR]) if CALENDAR in model._names else None
    if model.continuous:
        table = uneven_table(*data, like=model._names, width=model.covariate_dim, name=name, **rows)
    else:
        table = make_table(*data, like=model._names, calendar=calendar, name=name, **rows)
    check_values(model, table, name)
    return table


def read_series(model: Deep, data: Any, name: str) -> Table:
    """As :func:`read`, without the covariates that the model may have."""
    if model.continuous:
        return uneven_table(data, like=model._names | {"covariates": None}, width=0, name=name)
    return read(model, data, name=name)


def followed(model: Deep, frame: pd.DataFrame, rows: Any, name: str) -> pd.DataFrame:
    """``frame`` and then ``rows``, which are a table or one row."""
    if not model.continuous:
        return Table([frame]).with_rows(rows, name, revise=False)
    if isinstance(rows, pd.Series) and model.series > 1:
        rows = rows.to_frame().T
    return pd.concat([frame, read_series(model, rows, name).frame])


def check_values(model: Deep, table: Table, name: str) -> None:
    """Refuse a count or a choice by its labels, since reordered columns make a position mislead."""
    if not (limit := model.observations.limit):
        return
    (values,) = as_arguments(Table(table.series))
    for at, row, column in not_codes(values, limit).nonzero()[:1].tolist():
        frame, key = table.series[at], at if table.keys is None else table.keys.tolist()[at]
        member = name if table.form == "table" else f"{name}[{key!r}]"
        cell = f"In {member}, the series {frame.columns[column]!r} at {frame.index[row]}"
        model.observations.check(values[at, row, column], cell)


def remember_names(model: Deep, table: Table) -> None:
    """Keep what later data are matched with."""
    calendar = not model.continuous and table.calendar
    dated = {CALENDAR: list(calendar)} if calendar else {}
    model._names = dated | model._names | table.names


def as_batch(model: Deep, table: Table, window: int | None = None, *, drawn: bool = False) -> Batch:
    """The members, or their windows, as one padded batch on the model's device.

    If its rows are to be ``drawn``, the empty ones need covariates too, and any covariates beyond
    the series add empty rows.
    """
    y, *known = tree_map_only(Tensor, lambda x: x.to(model._like), as_arguments(table, window))
    if drawn and table.covariates:
        check_finite("covariates", known[0])
        y = pad(y, (0, 0, 0, known[0].shape[1] - y.shape[1]), value=math.nan)
    return model._checked(y, *known)


def warn_if_untrained(model: Deep, stacklevel: int = 3) -> None:
    """The dynamics are built at exactly zero, so any optimiser at all leaves its mark there."""
    latent = model.latent
    if not (model.initialized or any(map(Tensor.any, latent.locs if latent.prior else [latent.a]))):
        warnings.warn(
            "The model has not been trained, so its answers come from random weights and "
            "ignore the data's units. Call fit, or load a state dict, first.",
            stacklevel=stacklevel,
        )


def in_kind(model: Deep, table: Table, seed: int | None, answer: Callable[..., Any]) -> Any:
    """``answer(table, batch)`` for a table or a stack, or for each member of a list or a dict."""
    warn_if_untrained(model, stacklevel=4)
    is_whole = table.form in ("table", "stack")
    with isolated(model, seed):
        parts = [table] if is_whole else map(table.member, range(len(table.series)))
        answers = [answer(part, as_batch(model, part, drawn=True)) for part in parts]
    return answers[0] if is_whole else table.in_kind(answers)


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
