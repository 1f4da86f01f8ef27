"""One table that a user passes, as a DataFrame of numbers with its names and its times."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._arrays import in_order, is_data_array, is_numbered, plain
from ._choices import clean_names
from ._columns import Options, read_columns
from ._messages import Source, for_memory, options_spelled

Member = str | Sequence[str]


def as_frame(data: Any, name: str = "data", stem: str = "y", **options: Any) -> pd.DataFrame:
    """``data`` as a new float64 table, with its rows in the order that they were given.

    Args:
        data: A DataFrame, Series, array, nested list or tensor, ``(time, m)`` or ``(time,)``.
            NaN marks a missing cell.
        name: What to call the data in messages.
        stem: Unnamed columns are called by this and their position.
        **options: Fields of ``Options``. ``member=None`` refuses a panel in one table.

    Returns:
        A table with text column names and the ``attrs`` of ``data``. Its index holds periods,
        timestamps or integers, which ``on_calendar`` puts in order and completes.

    >>> as_frame([[1, 2], [3, 4]])
        y1   y2
    0  1.0  2.0
    1  3.0  4.0
    """
    if is_bare(data):  # there are no labels to read
        return pd.DataFrame(data, columns=_stand_ins(stem, data.shape[1]), copy=True)
    return as_members(data, name, stem, **{"member": False} | options)[None]


@options_spelled(for_memory)
def as_members(data: Any, name: str, stem: str, **options: Any) -> dict[Hashable, pd.DataFrame]:
    """Each member's rows of a long table in memory, as :func:`as_frame` gives them.

    >>> long = pd.DataFrame({"id": ["a", "b", "a"], "y": [1, 2, 3]})
    >>> {key: x["y"].tolist() for key, x in as_members(long, "data", "y", member="id").items()}
    {'a': [1.0, 3.0], 'b': [2.0]}
    """
    frame = to_pandas(data, name)
    if frame.empty and not options.get("member"):
        raise ValueError(f"{name} is empty: it has shape {frame.shape}.")
    return read_columns(frame, Source(name), Options(**options), stem=stem)


def has_members(data: Any, member: Member | None) -> bool:
    """Whether ``data`` is a table with the columns or levels that ``member`` names."""
    if not member or not (isinstance(data, pd.DataFrame | pd.Series) or hasattr(data, "schema")):
        return False
    frame = to_pandas(data, "data")
    known = {*frame, *(x or f"level_{at}" for at, x in enumerate(frame.index.names))}
    names = member.split(",") if isinstance(member, str) and member not in known else member
    return set(clean_names([names] if isinstance(names, str) else names)) <= known


def is_unnamed(columns: Iterable[str]) -> bool:
    """Whether these are just the names that stand in where the user gave none."""
    names = list(columns)
    return any(names == _stand_ins(stem, len(names)) for stem in "xy")


def is_bare(data: Any) -> bool:
    """Whether ``data`` is an array that holds just what a table does."""
    if type(data) is not np.ndarray or data.ndim != 2 or data.dtype != np.float64:
        return False
    return data.size > 0 and not np.isinf(data).any()


def _stand_ins(stem: str, count: int) -> list[str]:
    return [f"{stem}{i + 1}" for i in range(count)]


def to_pandas(data: Any, name: str) -> pd.DataFrame:
    """``data`` as a DataFrame with clean names, and with its cells and index as they are."""
    if isinstance(data, str | bytes | os.PathLike):
        raise ValueError(f"{name} is a path or text, not a table. Read a file with read_table.")
    data = in_order(data) if is_data_array(data) else data
    if hasattr(data, "to_pandas") and getattr(data, "ndim", 2) in (1, 2):  # xarray, Polars, Arrow
        data = data.to_pandas()
    try:
        if isinstance(data, Mapping):
            data = pd.DataFrame({key: plain(value) for key, value in data.items()})
        array = data if isinstance(data, pd.DataFrame | pd.Series) else np.asanyarray(plain(data))
    except ValueError as error:
        raise ValueError(f"{name} is not a table with rows of one length: {error}") from error
    if array.ndim not in (1, 2):
        found = f"has shape {array.shape}" if array.ndim else f"is of type {type(data).__name__}"
        raise ValueError(f"{name} must be a table of shape (time, series), but {found}.")
    if isinstance(array, np.ndarray):
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
    frame = pd.DataFrame(array)
    frame = frame.set_axis(
        [""] * frame.shape[1] if is_numbered(frame.columns) else clean_names(frame), axis=1
    )
    frame.attrs = getattr(array, "attrs", {})
    return frame
