"""A long table, in which a column says whose each row is, as one table for each member."""

import re
import unicodedata
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ._choices import named_columns
from ._frames import (
    clean_names,
    dates_of_index,
    name_series,
    to_pandas,
    with_clean_names,
    with_time,
    without_columns,
)
from ._messages import DataWarning, Source, listing, quote, warn
from ._numbers import MISSING, to_numbers
from ._stacked import index_levels, whole_numbers
from .time import common_step, find_time_columns, names_a_clock, time_index

Member = str | Sequence[str]
Rows = dict[Hashable, np.ndarray]  # the positions of each member's rows
_MOST_WARNINGS = 3  # of a hundred members, most may skip a period


def split_long(data: Any, member: Member, name: str, stem: str = "y") -> dict[Hashable, Any]:
    """Each member's rows of a long table in memory, as numbers under their dates.

    >>> long = pd.DataFrame({"id": ["a", "b", "a"], "y": [1, 2, 3]})
    >>> {key: x["y"].tolist() for key, x in split_long(long, "id", "data").items()}
    {'a': [1.0, 3.0], 'b': [2.0]}
    """
    source = Source(name)
    frame, rows = take_members(with_clean_names(to_pandas(data, name)), member, source)
    index = times_of_index(frame.index, source)
    if index is None and (found := find_time_columns(frame, source) or find_steps(frame, rows)):
        index = time_index(frame.iloc[:, found], source).rename(frame.columns[found[0]] or None)
        frame = without_columns(frame, found, source)
    frame = name_series(frame, source, stem)
    table = pd.DataFrame(to_numbers(frame, source), columns=frame.columns)
    return by_member(table, index, rows, source)


def has_members(data: Any, member: Member) -> bool:
    """Whether ``data`` is a pandas table with the columns or levels that ``member`` names."""
    if not isinstance(data, pd.DataFrame | pd.Series):
        return False
    known = {*index_levels(data.index), *clean_names(getattr(data, "columns", ()))}
    names = member.split(",") if isinstance(member, str) and member not in known else member
    return set(clean_names([names] if isinstance(names, str) else names)) <= known


def take_members(frame: pd.DataFrame, member: Member, source: Source) -> tuple[pd.DataFrame, Rows]:
    """``frame`` without the columns or levels that name the members, and each member's rows.

    Members keep the order in which they first appear. Several names give tuples as keys.
    """
    levels = index_levels(frame.index)
    names = named_columns(member, [*levels, *frame], "member")
    if not names or frame.empty:
        raise ValueError(f"member={member!r} finds no members in {source.name}.")
    labels = [_labels((levels if x in levels else frame)[[x]].iloc[:, 0], source) for x in names]
    rows: dict[Hashable, list[int]] = {}
    for row, key in enumerate(labels[0] if len(names) == 1 else zip(*labels, strict=True)):
        rows.setdefault(key, []).append(row)
    if used := [at for at, level in enumerate(levels) if level in names]:
        whole = len(used) == levels.shape[1]
        frame = frame.reset_index(drop=True) if whole else frame.droplevel(used)
        if not whole and frame.index.nlevels == 1 and frame.index.name is None:
            frame = frame.rename_axis("step")
    frame = frame.loc[:, ~frame.columns.isin(names)]
    if not frame.shape[1]:
        raise ValueError(f"{source.name} has members but no series.")
    return frame, {key: np.array(positions) for key, positions in rows.items()}


def times_of_index(index: pd.Index, source: Source) -> pd.Index | None:
    """The dates in the index of a long table, or the steps in a named one."""
    dates = dates_of_index(index, source)
    return index if dates is None and index.name is not None and index.dtype.kind in "iu" else dates


def find_steps(frame: pd.DataFrame, rows: Rows) -> list[int]:
    """The position of a column that counts the rows of every member, if there is one."""
    for at, (name, cells) in enumerate(frame.items()):
        if (values := whole_numbers(cells)) is None or np.isnan(values).any():
            continue
        if frame.shape[1] == 1 and not names_a_clock(name):
            continue  # the only series, however steadily it rises
        own = [np.sort(values[x]) if names_a_clock(name) else values[x] for x in rows.values()]
        steps = np.concatenate([np.diff(x) for x in own])
        if len(steps) > 2 and steps.min() > 0:
            usual = 1 if not names_a_clock(name) else steps.min()
            if np.mean(steps == usual) > 0.5:
                return [at]
    return []


def by_member(
    table: pd.DataFrame, index: pd.Index | None, rows: Rows, source: Source
) -> dict[Hashable, pd.DataFrame]:
    """Each member's rows of ``table``, in order, and all on the same step of time."""
    if index is None:
        return {key: table.iloc[own].reset_index(drop=True) for key, own in rows.items()}
    step = common_step(index, list(rows.values()))
    numbers = np.arange(len(table)) if source.numbers is None else np.asarray(source.numbers)
    members = {}
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        for key, own in rows.items():
            name = f"member {key!r} of {source.name}"
            place = replace(source, name=name, numbers=numbers[own].tolist())
            members[key] = with_time(table.iloc[own], index[own], place, step=step)
    for warning in caught[:_MOST_WARNINGS]:
        warn(str(warning.message))
    if len(caught) > _MOST_WARNINGS:
        warn(f"{source.name}: {len(caught) - _MOST_WARNINGS} more warnings on members' dates.")
    return members


def _labels(cells: pd.Series, source: Source) -> list[Any]:
    """The members' keys. Whole numbers become integers, unless that would lose a leading zero."""
    codes, unique = pd.factorize(cells, use_na_sentinel=False)
    keys = [key.strip() if isinstance(key, str) else key for key in unique.tolist()]
    for at, key in enumerate(keys):
        # NA may be Namibia or North America, but not among numbers.
        is_gap = isinstance(key, str) and key.lower() in MISSING
        if pd.isna(key) is True or key == "" or (is_gap and whole_numbers(cells) is not None):
            raise ValueError(
                f"{source.cell(int(np.argmax(codes == at)), cells.name)}: {quote(key)} names no "
                "member. Give every row its member."
            )
    is_written = source.is_file or cells.dtype.kind == "f"
    if is_written and all(re.fullmatch(r"-?(0|[1-9]\d*)([.,]0+)?", str(key)) for key in keys):
        keys = [int(re.split("[.,]", str(key))[0]) for key in keys]
    _warn_of_twins(keys, source)
    return [keys[code] for code in codes]


def _warn_of_twins(keys: list[Any], source: Source) -> None:
    """One member that is typed in two ways would become two."""
    spellings: dict[str, set[str]] = {}
    for key in (x for x in keys if isinstance(x, str)):
        plain = " ".join(unicodedata.normalize("NFKC", key).casefold().split()).rstrip(".")
        spellings.setdefault(plain, set()).add(key)
    if twins := next((x for x in spellings.values() if len(x) > 1), None):
        warn(
            f"{source.name} has the members {listing(sorted(twins))}, which are taken as "
            "different. If they are one, spell it in one way."
        )
