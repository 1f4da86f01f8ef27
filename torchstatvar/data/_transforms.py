"""Logs, differences and FRED codes, with a record of the levels before them.

The levels travel with the table as one string in its ``attrs``. pandas copies ``attrs`` at almost
every step, and copying a string costs nothing.
"""

import base64
import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ._messages import label, option, quote, warn
from .time import decode_index, encode_index, longest_holiday

ATTRS_KEY = "torchstatvar"
_FEWEST_LEVELS = 12  # fewer may miss each other by chance, as in a sparse member of a panel


class Transform(NamedTuple):
    """Take the log, or the growth x[t] / x[t-1] - 1; then take ``diff`` differences."""

    log: bool = False
    diff: int = 0
    growth: bool = False

    @property
    def rows_lost(self) -> int:
        return self.diff + self.growth

    def apply(self, levels: np.ndarray, holiday: int = 0) -> np.ndarray:
        """The transformed series, with NaN where a value that it needs is missing.

        A change runs over one of the series' own steps, or over up to ``holiday`` missing rows.
        """
        seen = np.flatnonzero(~np.isnan(levels))
        is_broken = np.diff(seen, prepend=-np.inf) > max(own_step(levels), holiday + 1)
        values = np.log(levels[seen]) if self.log else levels[seen]
        if self.growth:
            values = np.where(is_broken, np.nan, values) / np.roll(values, 1) - 1
        for _ in range(self.diff):
            values = np.where(is_broken, np.nan, values) - np.roll(values, 1)
        result = np.full(len(levels), np.nan)
        result[seen] = values
        return result

    def undo(self, paths: np.ndarray, past: np.ndarray) -> np.ndarray:
        """The levels of ``paths`` (..., steps), which follow the levels ``past`` without a gap."""
        for order in reversed(range(self.diff)):
            paths = self._replace(diff=order).apply(past)[-1] + np.cumsum(paths, axis=-1)
        if self.growth:
            paths = past[-1] * np.cumprod(1 + paths, axis=-1)
        return np.exp(paths) if self.log else paths


class Record(NamedTuple):
    """What a table keeps of its transforms.

    Attributes:
        rows: the index of the transformed table.
        columns: all of its series.
        lost: how many rows of levels come before its first.
        series: the transform and the levels of each series that has one.
        holiday: how many missing rows a change may run over.
    """

    rows: pd.Index
    columns: set[str]
    lost: int
    series: dict[str, tuple[Transform, np.ndarray]]
    holiday: int


def own_step(levels: np.ndarray) -> int:
    """The rows from one value of a series to the next: three, for quarters among months."""
    gaps = np.diff(np.flatnonzero(~np.isnan(levels)))
    return int(gaps.min()) if len(gaps) > 2 and not (gaps % gaps.min()).any() else 1


# McCracken and Ng's codes for FRED-MD and FRED-QD.
FRED_CODES = {
    1: Transform(),
    2: Transform(diff=1),
    3: Transform(diff=2),
    4: Transform(log=True),
    5: Transform(log=True, diff=1),
    6: Transform(log=True, diff=2),
    7: Transform(growth=True, diff=1),
}


def transformed(
    table: pd.DataFrame, transforms: Mapping[str, Transform], name: str
) -> pd.DataFrame:
    """``table`` with ``transforms`` applied and recorded, less the rows that differences use up."""
    transforms = {column: how for column, how in transforms.items() if how != Transform()}
    if not transforms:
        return table
    lost = max(how.rows_lost for how in transforms.values())
    if len(table) <= lost:
        raise ValueError(f"{name} has too few rows to difference: {len(table)}.")
    values, record, holiday = table.to_numpy(copy=True), {}, longest_holiday(table.index)
    for column, how in transforms.items():
        levels = table[column].to_numpy()
        wrong = levels <= 0 if how.log else (levels[:-1] == 0) & how.growth
        if wrong.any():
            at = int(np.argmax(wrong))
            raise ValueError(
                f"{name}, at {label(table.index[at])}, column {quote(column)}: {levels[at]:g} has "
                f"no {'logarithm' if how.log else 'growth rate'}. Choose other series with "
                f"{option('log')} or {option('columns')}; {option('diff')} replaces a FRED code."
            )
        values[:, table.columns.get_loc(column)] = changes = how.apply(levels, holiday)
        if np.isnan(changes).all() and np.isfinite(levels).sum() >= _FEWEST_LEVELS:
            raise ValueError(
                f"{name}: the values of {quote(column)} are unevenly spaced and never adjacent, so "
                "differences would leave none. Give the series a table with its own step."
            )
        if how.rows_lost and (step := own_step(levels)) > 1:
            warn(f"{name}: {quote(column)} has a value every {step} rows, as its changes do.")
        record[column] = {
            **how._asdict(),
            "levels": base64.b64encode(levels.astype("<f8").tobytes()).decode(),
        }
    index = table.index[lost:]
    if isinstance(index, pd.RangeIndex) and index.name is None:
        index = pd.RangeIndex(len(index))
    result = pd.DataFrame(values[lost:], index=index, columns=table.columns)
    about = {"index": encode_index(index), "columns": list(table), "lost": lost, "series": record}
    result.attrs = table.attrs | {ATTRS_KEY: json.dumps(about | {"holiday": holiday})}
    return result


def read_transforms(text: str) -> Record:
    """The record that :func:`transformed` wrote."""
    try:
        record = json.loads(text)
        index, lost = decode_index(record["index"]), int(record["lost"])
        series = {}
        for column, how in record["series"].items():
            levels = np.frombuffer(base64.b64decode(how.pop("levels")), "<f8")
            series[column] = Transform(**how), levels.reshape(len(index) + lost)
        return Record(index, set(record["columns"]), lost, series, record.get("holiday", 0))
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise ValueError("Cannot return to levels: the record of them is damaged.") from error
