"""One table that a user passes, in any container, as a DataFrame of numbers with its labels."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from ._columns import Members, read_frame
from ._messages import for_memory, options_spelled
from ._source import Source, clean_name, stand_ins
from .time import is_dated, names_a_calendar

MEMBER, TIME, COLUMN = range(3)  # the axes of a stack, and the names that each may have
_AXIS_NAMES = (
    "sequences?|members?|batch",
    "times?|t|steps?",
    "series|variables?|features?|covariate|regressor",
)


def example_table() -> pd.DataFrame:
    """Three quarterly US series, 1959Q2 to 2009Q3, in per cent a year.

    ``gdp_growth`` and ``inflation`` are 400 times the change in the log of real GDP and of the
    consumer price index; ``interest_rate`` is the 3-month Treasury bill rate. The figures come
    from the public-domain ``macrodata`` set in statsmodels, which Skipper Seabold compiled from
    FRED (Federal Reserve Bank of St. Louis) and the US Bureau of Labor Statistics.

    Returns:
        A new ``(202, 3)`` table without gaps, indexed by quarter.

    >>> example_table().tail(2)  # doctest: +NORMALIZE_WHITESPACE
             gdp_growth  inflation  interest_rate
    quarter
    2009Q2        -0.74       3.37           0.18
    2009Q3         2.74       3.56           0.12
    """
    with files(__package__).joinpath("us_macro.csv").open("rb") as file:
        return as_frame(pd.read_csv(file))


def as_frame(data: Any, name: str = "data", stem: str = "y", **options: Any) -> pd.DataFrame:
    """``data`` as a new float64 table, with its rows in the order that they were given.

    Args:
        data: A DataFrame, Series, array, nested list or tensor, ``(time, m)`` or ``(time,)``.
            NaN marks a missing cell.
        name: What to call the data in messages.
        stem: Unnamed columns are called by this and their position.
        **options: Fields of ``Source``. ``member=None`` refuses a panel in one table.

    Returns:
        A table with text column names and the ``attrs`` of ``data``. Its index holds periods,
        timestamps or integers, which ``on_calendar`` puts in order and completes.

    >>> as_frame([[1, 2], [3, 4]])
        y1   y2
    0  1.0  2.0
    1  3.0  4.0
    """
    if is_bare(data):  # there are no labels to read
        return pd.DataFrame(data, columns=stand_ins([""] * data.shape[1], stem), copy=True)
    return as_members(data, name, stem=stem, **options)[None]


@options_spelled(for_memory)
def as_members(data: Any, name: str, **options: Any) -> Members:
    """Each member's rows of a long table in memory, as :func:`as_frame` gives them.

    >>> long = pd.DataFrame({"id": ["a", "b", "a"], "y": [1, 2, 3]})
    >>> {key: x["y"].tolist() for key, x in as_members(long, "data", member="id").items()}
    {'a': [1.0, 3.0], 'b': [2.0]}
    """
    return read_frame(to_pandas(data, name), Source(name, **options))


def is_unnamed(columns: Iterable[str]) -> bool:
    """Whether these are just the names that stand in where the user gave none."""
    names = list(columns)
    return any(names == stand_ins([""] * len(names), stem) for stem in "xy")


def is_bare(data: Any) -> bool:
    """Whether ``data`` is an array that holds just what a table does."""
    is_matrix = type(data) is np.ndarray and data.ndim == 2 and data.dtype == float
    return is_matrix and data.size > 0 and not np.isinf(data).any()


def is_numbered(labels: pd.Index) -> bool:
    """Whether ``labels`` are just 0, 1, ...: what pandas and xarray give where there are none."""
    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


def is_data_array(data: Any) -> bool:
    """Whether ``data`` is an ``xarray.DataArray``, without the wait to import xarray."""
    return hasattr(type(data), "dims") and hasattr(type(data), "ndim")


def depth(data: Any) -> int:
    """How many axes ``data`` has, if its first entry is like the others."""
    if isinstance(data, Mapping):
        data = list(data.values())
    if isinstance(data, list | tuple):
        return 1 + sum(map(depth, data[:1]))
    return len(getattr(data, "shape", ()))


def to_pandas(data: Any, name: str) -> pd.DataFrame:
    """``data`` as a DataFrame with clean names, and with its cells and index as they are."""
    if isinstance(data, str | bytes | os.PathLike):
        raise ValueError(f"{name} is a path or text, not a table. Read a file with read_table.")
    data = in_order(data)
    if hasattr(data, "to_pandas") and getattr(data, "ndim", 2) in (1, 2):  # xarray, Polars, Arrow
        data = data.to_pandas()
    try:
        array = pd.DataFrame(plain(data)) if isinstance(data, Mapping) else data
        if not isinstance(array, pd.DataFrame | pd.Series):
            array = np.asanyarray(plain(data))
            array = array.astype(array.dtype.newbyteorder("="), copy=False)
    except ValueError as error:
        raise ValueError(f"{name} is not a table with rows of one length: {error}") from error
    if array.ndim not in (1, 2):
        found = f"has shape {array.shape}" if array.ndim else f"is of type {type(data).__name__}"
        raise ValueError(f"{name} must be a table of shape (time, series), but {found}.")
    frame = pd.DataFrame(array)
    frame.columns = (
        [""] * frame.shape[1] if is_numbered(frame.columns) else [*map(clean_name, frame)]
    )
    frame.attrs = getattr(array, "attrs", {})
    return frame


def plain(data: Any) -> Any:
    """Tensors as arrays, and masked cells as NaN, also inside lists and dicts."""
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(float if data.dtype.kind in "biuf" else object), np.nan)
    if hasattr(type(data), "get_mask"):  # the type, since a DataFrame's columns are attributes
        return np.where(plain(data.get_mask()), plain(data.get_data()), np.nan)
    if hasattr(type(data), "detach"):
        tensor = data.detach().cpu()
        return (tensor if tensor.is_complex() else tensor.double()).numpy()
    if isinstance(data, list | tuple):
        return [x if isinstance(x, float | int) else plain(x) for x in data]
    return {key: plain(x) for key, x in data.items()} if isinstance(data, Mapping) else data


def in_order(array: Any, known: Sequence[str] = ()) -> Any:
    """A DataArray with its axes as ``(member, time, column)``, or as ``(time, column)``.

    An axis is recognised by its name, which may be one of the ``known`` three of an earlier stack,
    or by its dates. Those that are not take the places left over, in the order that they have.
    Anything but a DataArray of two or three axes is unchanged.
    """
    if not is_data_array(array) or array.ndim not in (2, 3):
        return array
    found = {axis: dim for axis, dim in enumerate(known) if dim in array.dims}
    for axis, names in enumerate(_AXIS_NAMES):
        for dim in array.dims:
            if dim not in known and re.fullmatch(names, str(dim).lower()):
                found.setdefault(axis, dim)
    # Of two that may be time, as cohorts and dates, it is the one that stands in its usual place.
    others = [x for x in (array.dims[-2], *array.dims) if x not in found.values()]
    for dim in [x for x in others if is_dated(array.get_index(x))] + [
        *filter(names_a_calendar, others)
    ]:
        found.setdefault(TIME, dim)
    if array.ndim == 2 and found.keys() == {MEMBER, TIME}:  # one series of each member
        return array.transpose(found[MEMBER], found[TIME]).expand_dims("series", -1)
    axes = range(3 - array.ndim, 3)
    others = [dim for dim in array.dims if dim not in map(found.get, axes)]
    return array.transpose(*(found[axis] if axis in found else others.pop(0) for axis in axes))
