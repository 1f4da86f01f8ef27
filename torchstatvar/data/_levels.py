"""Forecasts in the units of the file, before its logs and differences."""

import contextlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from ._messages import listing, quote
from ._transforms import ATTRS_KEY, Transform, own_step, read_transforms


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

    >>> from ._transforms import transformed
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
            behind = len(anchor.counted)
            changes, counted = (
                paths[:, self.rows_needed - behind :, at],
                np.append(anchor.counted, is_step),
            )
            with np.errstate(over="ignore"):
                result[..., at] = anchor.undo(changes, counted)[:, behind + steps]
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
        if (
            np.abs(table[column] - read) > 1e-6 * np.abs(read)
        ).any():  # float32 passes; so does NaN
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
