"""A panel's members as one table, end to end, which is how a model and a file hold them."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._checks import check_complete
from ._labels import Labels
from ._members import split
from ._messages import listing
from ._table import Table


def member_lengths(table: Table) -> tuple[int, ...]:
    """The rows of each member of a panel; nothing for one table."""
    if len(table.series) == 1 and table.form == "dict":
        raise ValueError(
            f"A panel needs at least two members, and this has only {listing(member_keys(table))}. "
            "Pass that table on its own."
        )
    return tuple(map(len, table.series)) if len(table.series) > 1 else ()


def member_keys(table: Table) -> list[Hashable]:
    """Members that came without keys are known by their positions."""
    return list(range(len(table.series)) if table.keys is None else table.keys)


def end_to_end(table: Table) -> tuple[pd.DataFrame, pd.DataFrame]:
    """All members' series and regressors, with numbered rows; one table stays as it is."""
    if len(table.series) == 1:
        return table.frame, table.regressors()
    names = pd.Index([str(key) for key in member_keys(table)])
    if names.has_duplicates:
        raise ValueError(
            f"Several members are called {listing(names[names.duplicated()])}. Rename them."
        )
    regressors = [table.member(at).regressors() for at in range(len(names))]
    for name, exog in zip(names, regressors, strict=True):
        check_complete(exog, f"exog[{name!r}]")
    series, exog = (
        pd.DataFrame(np.vstack(x), columns=x[0].columns) for x in (table.series, regressors)
    )
    return series, exog


def within_members(series: pd.DataFrame, lengths: Sequence[int]) -> pd.DataFrame:
    """``series`` with every member moved to the common mean: the part that is to be stationary."""
    if not lengths:
        return series
    groups = series.groupby(np.repeat(np.arange(len(lengths)), lengths))
    shifted = series - groups.transform("first")  # so that a constant leaves exactly zero
    return shifted - shifted.groupby(groups.ngroup()).transform("mean") + series.mean()


def describe_members(table: Table) -> list[list[Any]]:
    """As plain JSON, what :func:`end_to_end` loses: each member's key, length and labels."""
    pairs = zip(member_keys(table), table.series, strict=True)
    return [[_plain(key), len(frame), *Labels.of(frame)] for key, frame in pairs]


def take_apart(series: pd.DataFrame, exog: pd.DataFrame | None, members: list[list[Any]]) -> Table:
    """The inverse of :func:`end_to_end`, given what :func:`describe_members` wrote."""
    frames, covariates, start = {}, [], 0
    for key, length, *labels in members:
        rows = slice(start, start := start + length)
        frame = Labels(*labels).frame(series.to_numpy()[rows])
        frames[tuple(key) if isinstance(key, list) else key] = frame
        if exog is not None:
            covariates.append(exog.iloc[rows].set_axis(frame.index))
    panel = split(frames)
    return Table(panel.parts, covariates or None, keys=panel.keys, form="dict")


def _plain(key: Any) -> Any:
    """Text, numbers and tuples of them are kept. Any other key becomes its text."""
    parts = key if isinstance(key, tuple) else (key,)
    values = [x.item() if isinstance(x, np.number | np.bool_) else x for x in parts]
    if not all(isinstance(x, str | int | float) for x in values):
        return str(key)
    return values if isinstance(key, tuple) else values[0]
