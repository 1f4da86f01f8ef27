"""Logs, differences and FRED codes, and the way back to levels.

The levels travel with the table as one string in its ``attrs``. pandas copies ``attrs`` at almost
every step, and copying a string costs nothing.
"""

import base64
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._messages import listing, option, quote
from .time import decode_index, encode_index, label

ATTRS_KEY = "torchstatvar"


class Transform(NamedTuple):
    """Take the log, or the growth x[t] / x[t-1] - 1; then take ``diff`` differences."""

    log: bool = False
    diff: int = 0
    growth: bool = False

    @property
    def rows_lost(self) -> int:
        return self.diff + self.growth

    def apply(self, levels: np.ndarray) -> np.ndarray:
        """The transformed series, NaN in its first ``rows_lost`` rows."""
        values = np.log(levels) if self.log else levels
        if self.growth:
            values = np.concatenate([[np.nan], values[1:] / values[:-1] - 1])
        for _ in range(self.diff):
            values = np.diff(values, prepend=np.nan)
        return values

    def undo(self, paths: np.ndarray, past: np.ndarray) -> np.ndarray:
        """The levels of ``paths`` (..., steps), which follow the levels ``past``."""
        for order in reversed(range(self.diff)):
            paths = self._replace(diff=order).apply(past)[-1] + np.cumsum(paths, axis=-1)
        if self.growth:
            paths = past[-1] * np.cumprod(1 + paths, axis=-1)
        return np.exp(paths) if self.log else paths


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
    values, record = table.to_numpy(copy=True), {}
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
        values[:, table.columns.get_loc(column)] = how.apply(levels)
        record[column] = {
            **how._asdict(),
            "levels": base64.b64encode(levels.astype("<f8").tobytes()).decode(),
        }
    index = table.index[lost:]
    if isinstance(index, pd.RangeIndex) and index.name is None:
        index = pd.RangeIndex(len(index))
    result = pd.DataFrame(values[lost:], index=index, columns=table.columns)
    result.attrs[ATTRS_KEY] = json.dumps(
        {"index": encode_index(index), "columns": list(table), "lost": lost, "series": record}
    )
    return result


def to_levels(table: pd.DataFrame, paths: Any) -> np.ndarray:
    """Undo the transforms of ``read_table`` for values that follow the last row of ``table``.

    Args:
        table: What ``read_table`` returned, or any run of its rows and choice of its columns.
        paths: ``(..., steps, m)``, in the units of ``table``.

    Returns:
        The same shape in the units of the file; a copy of ``paths`` if nothing was transformed.

    >>> table = transformed(pd.DataFrame({"y": [1.0, 3, 6]}), {"y": Transform(diff=1)}, "data")
    >>> to_levels(table, [[4.0], [5.0]]).ravel().tolist()
    [10.0, 15.0]
    """
    result = np.array(paths, dtype=np.float64)
    if result.ndim < 2 or result.shape[-1] != table.shape[1]:
        raise ValueError(f"paths must be (..., steps, {table.shape[1]}), not {result.shape}.")
    if ATTRS_KEY not in table.attrs:
        return result
    index, columns, lost, series = read_transforms(table.attrs[ATTRS_KEY])
    if unknown := [column for column in table if column not in columns]:
        raise _no_levels(f"the file has no series {listing(unknown)}")
    changed = [(at, column) for at, column in enumerate(table) if column in series]
    rows = index.get_indexer(table.index) if index.dtype == table.index.dtype else np.array([-1])
    if changed and (not len(rows) or rows.min() < 0 or (np.diff(rows) != 1).any()):
        raise _no_levels("the table's rows are no longer a run of the file's rows")
    for at, column in changed:
        how, levels = series[column]
        now, read = table[column].to_numpy(np.float64), how.apply(levels)[rows + lost]
        if (np.abs(now - read) > 1e-6 * np.abs(read)).any():  # float32 passes; so does NaN
            raise _no_levels(f"the values of {quote(column)} have changed since they were read")
        past = levels[: rows[-1] + lost + 1]
        if np.isnan(past[len(past) - how.rows_lost :]).any():
            known = np.flatnonzero(~np.isnan(read))
            remedy = (
                f"End the table at {label(table.index[known[-1]])}, or leave"
                if len(known)
                else "Leave"
            )
            raise ValueError(
                f"Cannot return to levels: {quote(column)} is missing at the end of the table, so "
                f"its changes have no level to start from. {remedy} the series out."
            )
        result[..., at] = how.undo(result[..., at], past)
    return result


def _no_levels(cause: str) -> ValueError:
    return ValueError(
        f"Cannot return to levels: {cause}. After read_table, only slice rows and choose columns."
    )


def read_transforms(
    text: str,
) -> tuple[pd.Index, set[str], int, dict[str, tuple[Transform, np.ndarray]]]:
    try:
        record = json.loads(text)
        index, lost = decode_index(record["index"]), int(record["lost"])
        series = {}
        for column, how in record["series"].items():
            levels = np.frombuffer(base64.b64decode(how.pop("levels")), "<f8")
            series[column] = Transform(**how), levels.reshape(len(index) + lost)
        return index, set(record["columns"]), lost, series
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise ValueError("Cannot return to levels: the record of them is damaged.") from error
