"""Tensors, masked arrays and DataArrays as plain arrays, with their gaps and their axes right."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .time import is_dated, names_a_calendar

MEMBER, TIME, COLUMN = range(3)  # the axes of a stack
_AXIS_NAMES = {
    MEMBER: "sequences?|members?|batch",
    TIME: "times?|t|steps?",
    COLUMN: "series|variables?|features?|covariate|regressor",
}


def plain(data: Any) -> Any:
    """Tensors as arrays, and masked cells as NaN, also inside lists. Anything else is unchanged."""
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(float if data.dtype.kind in "biuf" else object), np.nan)
    if hasattr(data, "get_mask"):  # a torch.masked.MaskedTensor
        return np.where(plain(data.get_mask()), plain(data.get_data()), np.nan)
    if hasattr(type(data), "detach"):  # the type, since a DataFrame's columns are attributes
        tensor = data.detach().cpu()
        return (tensor if tensor.is_complex() else tensor.double()).numpy()
    if isinstance(data, list | tuple):
        return [x if isinstance(x, float | int) else plain(x) for x in data]
    return data


def is_data_array(data: Any) -> bool:
    """Whether ``data`` is an ``xarray.DataArray``, without the wait to import xarray."""
    return hasattr(type(data), "dims") and hasattr(type(data), "ndim")


def in_order(array: Any, known: Sequence[str] = ()) -> Any:
    """A DataArray with its axes as ``(member, time, column)``, or as ``(time, column)``.

    An axis is recognised by its name, which may be one of the ``known`` three of an earlier stack,
    or by its dates. Those that are not take the places left over, in the order that they have.
    """
    if array.ndim not in (2, 3):
        return array
    found = {axis: dim for axis, dim in enumerate(known) if dim in array.dims}
    for (axis, names), dim in itertools.product(_AXIS_NAMES.items(), array.dims):
        if dim not in known and re.fullmatch(names, str(dim).lower()):
            found.setdefault(axis, dim)
    others = [dim for dim in array.dims if dim not in found.values()]
    if TIME not in found:
        dated = [dim for dim in others if is_dated(array.get_index(dim))]
        if times := dated or [dim for dim in others if names_a_calendar(str(dim))]:
            # Of two, as cohorts and dates, time is the one that stands in its usual place.
            found[TIME] = array.dims[-2] if array.dims[-2] in times else times[0]
            others.remove(found[TIME])
    if array.ndim == 2 and MEMBER in found:
        if TIME in found:  # one series of each member
            return array.transpose(found[MEMBER], found[TIME]).expand_dims("series", -1)
        others = [dim for dim in array.dims if dim != found.get(COLUMN)]
    axes = (MEMBER, TIME, COLUMN)[-array.ndim :]
    return array.transpose(*(found[axis] if axis in found else others.pop(0) for axis in axes))


def is_numbered(labels: pd.Index) -> bool:
    """Whether ``labels`` are just 0, 1, ...: what pandas and xarray give where there are none."""
    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


def depth(data: Any) -> int:
    """How many axes ``data`` has, if its first entry is like the others."""
    if isinstance(data, Mapping):
        return depth(list(data.values()))
    if isinstance(data, list | tuple):
        return 1 + (depth(data[0]) if data else 0)
    return len(getattr(data, "shape", ()))
