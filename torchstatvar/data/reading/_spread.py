"""Long tables of date, name and value, with one column for each name."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._frames import clean_names
from .._limits import check_shape
from .._long import Rows
from .._messages import Source, listing, quote, warn
from .._stacked import distinguishing, holds_labels, is_text, member_option


class Dated(NamedTuple):
    """The cells of the series, each row's time if there is any, and a panel's members."""

    frame: pd.DataFrame
    times: pd.Index | None
    rows: Rows
    source: Source


def spread(table: Dated, numbers: Callable[[pd.DataFrame], np.ndarray]) -> Dated:
    """``table`` with one row a date, if it has one column of values beside their names.

    ``numbers`` reads cells, and does so while a fault can still be traced to its line.
    """
    frame, index, rows, source = table
    if index is None or not index.has_duplicates or frame.columns.has_duplicates:
        return table
    owner = np.zeros(len(frame), int)
    for at, own in enumerate(rows.values()):
        owner[own] = at
    slots = pd.MultiIndex.from_arrays([owner, index]).factorize()[0]
    if slots.max() + 1 == len(slots) or not (keys := distinguishing(frame, pd.Index(slots))):
        return table
    series, names = pd.MultiIndex.from_frame(frame[keys]).factorize()
    rest = frame.drop(columns=keys)
    values = [name for name, cells in rest.items() if _is_measured(cells, series)]
    if len(values) != 1 or not all(holds_labels(key, frame[key]) for key in keys):
        return table
    check_shape(slots.max() + 1, len(names), source.name)
    wide = np.full((slots.max() + 1, len(names)), np.nan)
    wide[slots, series] = numbers(rest[values])[:, 0]
    others = [name for name in rest if name not in values]
    warn(
        f"{source.name} is a long table: {quote(values[0] or 'the value')} was spread into "
        f"{len(names)} series by {listing(keys)}."
        + (f" Columns left out: {listing(others)}." if others else "")
        + ("" if rows else f" For a panel instead, pass {member_option(keys, source)}.")
    )
    first = np.unique(slots, return_index=True)[1]
    return Dated(
        pd.DataFrame(wide, columns=clean_names(names)),
        index[first],
        {key: np.unique(slots[own]) for key, own in rows.items()},
        replace(source, numbers=np.asarray(source.numbers)[first].tolist()),
    )


def _is_measured(cells: pd.Series, series: np.ndarray) -> bool:
    """Whether a column holds numbers that change within a series, unlike a code or a unit."""
    filled = cells[cells.astype(str).str.strip() != ""]
    return (
        not is_text(filled)
        and bool((cells.groupby(series).nunique() > 1).any())
        and len(filled) > 0
    )
