"""Forecasts in the units of the file, before its logs and differences."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ._messages import listing
from ._transforms import ATTRS_KEY, Transform, read_transforms, to_levels


class Levels(NamedTuple):
    """The way back to levels for paths that follow ``table``.

    Each series starts from the last level on record. The rows after it, which are new or missing,
    are taken from the paths: these must begin ``rows_needed`` rows before the end of ``table``.
    """

    table: pd.DataFrame
    anchors: list[pd.DataFrame]  # for each series, recorded rows that end at a known level
    behind: list[int]  # how many rows of the table follow each anchor

    @classmethod
    def of(cls, fitted: pd.DataFrame, table: pd.DataFrame) -> "Levels":
        """``table`` is ``fitted`` and any newer rows, which may bring a record of their own."""
        recorded = table.iloc[-1:]
        if ATTRS_KEY in table.attrs:
            covered = table.index.isin(read_transforms(table.attrs[ATTRS_KEY])[0])
            recorded = table[covered] if covered[-1] else table.iloc[:0]
        if ATTRS_KEY not in recorded.attrs or recorded.empty or not _is_intact(recorded):
            recorded = fitted
        after = 0 if recorded is not fitted else len(table) - len(fitted)
        anchors = [_anchor(recorded[[name]]) for name in table]
        return cls(table, anchors, [after + len(recorded) - len(x) for x in anchors])

    @property
    def rows_needed(self) -> int:
        return max(self.behind)

    def paths(self, paths: np.ndarray) -> np.ndarray:
        """``(sample, rows_needed + steps, m)`` values as ``(sample, steps, m)`` levels."""
        result = np.empty_like(paths[:, self.rows_needed :])
        for j, (anchor, behind) in enumerate(zip(self.anchors, self.behind, strict=True)):
            with np.errstate(over="ignore"):
                levels = to_levels(anchor, paths[:, self.rows_needed - behind :, [j]])
            result[..., j] = levels[:, behind:, 0]
        return result

    def history(self) -> pd.DataFrame:
        """``table`` in levels, with NaN where they are not known."""
        values = self.table.to_numpy(copy=True)
        if ATTRS_KEY in self.anchors[0].attrs:
            index, _, lost, series = read_transforms(self.anchors[0].attrs[ATTRS_KEY])
            for j, (anchor, behind) in enumerate(zip(self.anchors, self.behind, strict=True)):
                if (name := self.table.columns[j]) in series:
                    end = len(values) - behind
                    later = to_levels(anchor, values[end:, [j]])[:, 0]
                    past = series[name][1][: index.get_loc(anchor.index[-1]) + lost + 1]
                    whole = np.concatenate([np.full(end, np.nan), past, later])
                    values[:, j] = whole[-len(values) :]
        return pd.DataFrame(values, self.table.index, self.table.columns)


def transforms_of(table: pd.DataFrame) -> dict[str, Transform]:
    """The logs and differences that ``read_table`` applied to the columns of ``table``."""
    if ATTRS_KEY not in table.attrs:
        return {}
    series = read_transforms(table.attrs[ATTRS_KEY])[3]
    return {name: how for name, (how, _) in series.items() if name in table}


def check_same_units(first: pd.DataFrame, other: pd.DataFrame, name: str) -> None:
    """Refuse two tables that ``read_table`` gave different logs or differences."""
    known, taken = transforms_of(first), transforms_of(other)
    if known and taken and (differ := [x for x in first if known.get(x) != taken.get(x)]):
        raise ValueError(
            f"{name} was read with other logs or differences of {listing(differ)} than the table "
            "that it goes with. Read both in the same way."
        )


def _is_intact(table: pd.DataFrame) -> bool:
    try:
        for name in table:
            _anchor(table[[name]])
    except ValueError:
        return False
    return True


def _anchor(column: pd.DataFrame) -> pd.DataFrame:
    """All of ``column``, or if its last level is unknown, the rows up to its last value."""
    try:
        to_levels(column, [[0.0]])
    except ValueError:
        if not len(seen := np.flatnonzero(column.notna().to_numpy())):
            raise
        column = column.iloc[: seen[-1] + 1]
        to_levels(column, [[0.0]])
    return column
