"""Logs, differences and FRED codes, and the way back to the levels before them.

The levels travel with the table as one string in its ``attrs``. pandas copies ``attrs`` at almost
every step, and copying a string costs nothing.
"""

import base64
import contextlib
import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._messages import label, listing, option, quote, warn
from ._source import named_columns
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


def chosen_transforms(
    columns: list[str], codes: Mapping[str, str], log: Any, diff: Any
) -> dict[str, Transform]:
    """What to do to each column. ``log`` and ``diff`` replace the FRED code of those they name."""
    logged = named_columns(columns * log if isinstance(log, bool) else log, columns, "log")
    if isinstance(diff, int):
        diff = dict.fromkeys(columns if diff else (), diff)
    names = named_columns(diff, columns, "diff")
    counts = diff.values() if isinstance(diff, Mapping) else [1] * len(names)
    orders = dict(zip(names, counts, strict=True))
    chosen = {}
    for column in columns:
        if (order := orders.get(column, 0)) not in (0, 1, 2):
            raise ValueError(f"{option('diff')} takes 0, 1 or 2 differences, not {order!r}.")
        if column in logged or column in orders:
            chosen[column] = Transform(column in logged, int(order))
        elif re.fullmatch(r"[1-7]([.,]0*)?", code := codes.get(column, "1")):
            chosen[column] = FRED_CODES[int(code[0])]
        else:
            raise ValueError(
                f"The transformation code of {quote(column)} is {quote(code)}; FRED's run from 1 "
                f"to 7. Correct it, or pass {option('fred_codes', False)}."
            )
    return chosen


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


class _Anchor(NamedTuple):
    """Where one series starts from.

    Attributes:
        how: its transform.
        levels: those on record, up to the last that later changes can start from.
        counted: for each later row of the table, whether its change counts towards the level.
        step: the rows from one of its values to the next.
    """

    how: Transform
    levels: np.ndarray
    counted: np.ndarray
    step: int

    def undo(self, changes: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """The levels after ``(..., rows)`` changes, standing still where one is not counted."""
        if not self.how.rows_lost:
            return self.how.undo(changes, self.levels)
        counted = counted & (np.arange(1, len(counted) + 1) % self.step == 0)
        levels = self.how.undo(changes[..., counted], self.levels[~np.isnan(self.levels)])
        return np.insert(levels, 0, self.levels[-1], axis=-1)[..., np.cumsum(counted)]


class Levels(NamedTuple):
    """The way back to levels for paths that follow ``table``.

    Each series starts from the last level on record. The rows after it, which are new or missing,
    are taken from the paths: these must begin ``rows_needed`` rows before the end of ``table``.

    >>> table = transformed(pd.DataFrame({"y": [1.0, 3, 6]}), {"y": Transform(diff=1)}, "data")
    >>> Levels.of(table, table).paths(np.array([[[4.0], [5.0]]]), np.arange(2)).ravel().tolist()
    [10.0, 15.0]
    """

    table: pd.DataFrame
    anchors: dict[int, _Anchor]  # by the position of each series that was transformed

    @classmethod
    def of(cls, fitted: pd.DataFrame, table: pd.DataFrame) -> "Levels":
        """``table`` is ``fitted`` and any newer rows, which may bring a record of their own."""
        if ATTRS_KEY in table.attrs:
            covered = table.index.isin(read_transforms(table.attrs[ATTRS_KEY]).rows)
            with contextlib.suppress(ValueError):
                if covered[-1]:
                    return cls(table, _anchors(table[covered], table.iloc[:0]))
        has_record = ATTRS_KEY in fitted.attrs
        return cls(table, _anchors(fitted, table.iloc[len(fitted) :]) if has_record else {})

    @property
    def rows_needed(self) -> int:
        """How many of the table's last rows the paths must begin with."""
        return max((len(anchor.counted) for anchor in self.anchors.values()), default=0)

    def paths(self, paths: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """``(sample, rows_needed + ahead, m)`` values as levels, at some ``steps`` of those ahead.

        The others are days that are passed over, on which nothing changes.
        """
        result = paths[:, self.rows_needed + steps]
        is_step = np.isin(np.arange(paths.shape[1] - self.rows_needed), steps)
        for at, anchor in self.anchors.items():
            counted = np.append(anchor.counted, is_step)
            with np.errstate(over="ignore"):
                levels = anchor.undo(paths[:, -len(counted) :, at], counted)
            result[..., at] = levels[:, len(anchor.counted) + steps]
        return result

    def history(self) -> pd.DataFrame:
        """``table`` in levels, with NaN where they are not known."""
        values = self.table.to_numpy(copy=True)
        for at, anchor in self.anchors.items():
            changes = values[len(values) - len(anchor.counted) :, at]
            later = np.where(np.isnan(changes), np.nan, anchor.undo(changes, anchor.counted))
            whole = np.concatenate([np.full(len(values), np.nan), anchor.levels, later])
            values[:, at] = whole[-len(values) :]
        return pd.DataFrame(values, self.table.index, self.table.columns)


def transforms_of(table: pd.DataFrame) -> dict[str, Transform]:
    """The logs and differences that ``read_table`` applied to the columns of ``table``."""
    if ATTRS_KEY not in table.attrs:
        return {}
    series = read_transforms(table.attrs[ATTRS_KEY]).series
    return {name: how for name, (how, _) in series.items() if name in table}


def check_same_units(first: pd.DataFrame, other: pd.DataFrame, name: str) -> None:
    """Refuse two tables that ``read_table`` gave different logs or differences."""
    known, taken = transforms_of(first), transforms_of(other)
    if known and taken and (differ := [x for x in first if known.get(x) != taken.get(x)]):
        raise ValueError(
            f"{name} was read with other logs or differences of {listing(differ)} than the table "
            "that it goes with. Read both in the same way."
        )


def _anchors(table: pd.DataFrame, later: pd.DataFrame) -> dict[int, _Anchor]:
    """Where each series starts from, by the record of ``table``, which ``later`` rows follow."""
    index, columns, lost, series, holiday = read_transforms(table.attrs[ATTRS_KEY])
    if unknown := [column for column in table if column not in columns]:
        raise _no_levels(f"the file has no series {listing(unknown)}")
    changed = {at: column for at, column in enumerate(table) if column in series}
    rows = index.get_indexer(table.index) if index.dtype == table.index.dtype else np.array([-1])
    if changed and (rows.min() < 0 or (np.diff(rows) != 1).any()):
        raise _no_levels("the table's rows are no longer a run of the file's rows")
    anchors = {}
    for at, column in changed.items():
        how, levels = series[column]
        read = how.apply(levels, holiday)[rows + lost]
        if (abs(table[column] - read) > 1e-6 * abs(read)).any():  # float32 passes; so does NaN
            raise _no_levels(f"the values of {quote(column)} have changed since they were read")
        end = last = rows[-1] + lost + 1
        if how.rows_lost:  # the next change needs a level, and a second difference a change too
            known = ~np.isnan(how._replace(diff=how.diff - 1).apply(levels, holiday)[:end])
            if not known[rows[0] + lost :].any():
                raise ValueError(
                    f"Cannot return to levels: the changes of {quote(column)} have no level to "
                    "start from. Leave the series out."
                )
            last = np.flatnonzero(known)[-1] + 1
        # The change after a holiday covers the holiday too.
        seen = last + np.flatnonzero(np.append(np.zeros(end - last), later[column].notna()))
        counted = np.ones(end - last + len(later), bool)
        for start, stop in zip([last - 1, *seen], seen, strict=False):
            counted[start + 1 - last : stop - last] = stop - start > holiday + 1
        anchors[at] = _Anchor(how, levels[:last], counted, own_step(levels))
    return anchors


def _no_levels(cause: str) -> ValueError:
    return ValueError(
        f"Cannot return to levels: {cause}. After read_table, only slice rows and choose columns."
    )
