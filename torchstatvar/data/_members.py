"""The members of a panel, in whatever form they come, and their covariates and context."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ._frames import (
    as_frame,
    as_members,
    depth,
    in_order,
    is_data_array,
    is_numbered,
    plain,
    to_pandas,
)
from ._matching import match_columns
from ._messages import listing
from ._numbers import as_number
from ._source import names_in

Form = Literal["table", "list", "dict", "stack"]
Member = str | Sequence[str] | bool | None  # the columns that say whose each row is, if any


class Panel(NamedTuple):
    """Input taken apart into its members, which have not been read yet."""

    parts: Sequence[Any]
    form: Form = "list"
    keys: pd.Index | None = None
    axes: tuple[str, ...] = ()  # of a DataArray, as (member, time, column)

    @property
    def labels(self) -> pd.Index:
        """The keys of the members, or their positions if they have none."""
        return pd.RangeIndex(len(self.parts)) if self.keys is None else self.keys

    def has_keys_of(self, extra: Any) -> bool:
        """Whether ``extra`` is a dict of these members, and not one of columns."""
        is_dict = self.form != "table" and isinstance(extra, Mapping)
        return is_dict and any(key in extra for key in self.labels)

    def match(self, other: "Panel", name: str) -> list[Any]:
        """The parts of ``other`` for these members: by key if both have keys, or else by position.

        Beside members that have no keys, the keys of a dict are their positions.
        """
        keys = other.keys if self.keys is not None or other.form == "dict" else None
        if keys is None or keys.equals(self.labels):
            if len(other.parts) == len(self.parts):
                return list(other.parts)
            fault = f"has {len(other.parts)} for {len(self.parts)}"
        elif keys.has_duplicates:
            raise ValueError(f"{name} has {listing(keys[keys.duplicated()])} twice. Keep one.")
        elif (found := keys.get_indexer(self.labels)).min() >= 0:
            return [other.parts[at] for at in found]
        else:
            fault = "lacks " + listing(self.labels[found < 0])
        raise ValueError(f"{name} must have one entry for each sequence of the data, but {fault}.")


def is_file(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def split(data: Any, axes: Sequence[str] = (), *, name: str = "data") -> Panel:
    """The members of a list or dict of tables, or of a stack. Anything else is one table."""
    data = in_order(data, axes)
    if depth(data) not in (0, 2) and not len(data):
        raise ValueError(f"{name} is empty: give at least one table.")
    if isinstance(data, Mapping):
        if data and all(map(_is_table, data.values())):
            return _keyed(data)
    elif isinstance(data, list | tuple):
        if all(map(_is_table, data)):
            return Panel(data)
    elif depth(data) == 3 and is_data_array(data):
        first, *others = axes = tuple(map(str, data.dims))
        labels = list(map(data.get_index, others))
        parts = [pd.DataFrame(x, *labels) for x in data.to_numpy()]
        return Panel(parts, "stack", data.indexes.get(first), axes)
    elif depth(data) == 3:
        return Panel(list(plain(data)), "stack")
    return Panel([data], "table")


def by_member(data: Any, member: Member, name: str, stem: str = "y", **options: Any) -> Any:
    """A long table that has the columns ``member`` as a dict of tables; anything else unchanged."""
    if member and (isinstance(data, pd.DataFrame | pd.Series) or hasattr(data, "schema")):
        frame = to_pandas(data, name)
        known = {*frame, *(x or f"level_{at}" for at, x in enumerate(frame.index.names))}
        if known.issuperset(names_in(member, known, "member")):
            members = as_members(frame, name, stem=stem, member=member, **options)
            return {key: x.sort_index() for key, x in members.items()}
    return data


def covariates_of(panel: Panel, covariates: Any, name: str, member: Member) -> Sequence[Any]:
    """The covariates of each member. One table of them serves all, unless it names the members."""
    own, count = (
        split(by_member(covariates, member, name, "x"), panel.axes, name=name),
        len(panel.parts),
    )
    if panel.form == "table" and len(own.parts) != 1:
        raise ValueError(f"{name} must be a table, as the data are, not {len(own.parts)} of them.")
    if own.form != "table":
        return panel.match(own, name)
    # A single covariate may come as one vector for each member.
    if panel.has_keys_of(covariates):
        return panel.match(_keyed(covariates), name)
    has_names = any(hasattr(covariates, x) for x in ("keys", "dims", "columns"))
    is_vectors = depth(covariates) > 1 and not has_names and len(covariates) == count
    return (
        list(covariates) if is_vectors and panel.form in ("list", "dict") else [*own.parts] * count
    )


def context_of(panel: Panel, context: Any, name: str, member: Member) -> pd.DataFrame:
    """The context as numbers, one row a member. One row of it serves all, unless it has a key."""
    context = by_member(context, member, name, "x", date_column=False)
    if is_data_array(context):
        first = [dim for dim in (*panel.axes[:1], "sequence", "member") if dim in context.dims]
        context = context.transpose(*first[:1], ...).to_pandas()
    is_keyed = panel.has_keys_of(context)
    if is_keyed or (isinstance(context, list | tuple) and depth(context) > 1):
        rows = panel.match(_keyed(context) if is_keyed else Panel(context), name)
        rows = [_features(row, name) for row in rows]
        rows = [x if len(x) == 1 else x.drop_duplicates() for x in rows]  # a long table repeats it
        if varying := [key for key, x in zip(panel.labels, rows, strict=True) if len(x) > 1]:
            raise ValueError(
                f"{name} must be constant within a member, but varies for {listing(varying)}. "
                "Pass what changes over time as covariates."
            )
        return pd.concat([match_columns(row, rows[0], name) for row in rows])
    keys = None
    if isinstance(context, pd.DataFrame | pd.Series) and panel.keys is not None:
        is_table = context.ndim == 2
        if panel.keys.isin(context.index).all() or (is_table and not is_numbered(context.index)):
            context, keys = pd.DataFrame(context), context.index
    frame = _features(context, name)
    if len(frame) == 1 and keys is None:
        return frame.iloc[[0] * len(panel.parts)]
    return frame.iloc[panel.match(Panel(range(len(frame)), keys=keys), name)]


def _features(context: Any, name: str) -> pd.DataFrame:
    """A table of features, or one row of them, with named columns."""
    if depth(context := plain(context)) > 2:
        raise ValueError(f"{name} must have shape (sequence, feature), not {np.shape(context)}.")
    if not isinstance(context, Mapping | pd.DataFrame | pd.Series):
        context = np.atleast_2d(context)
    frame = pd.DataFrame([context] if depth(context) < 2 else context)
    return as_frame(frame.reset_index(drop=True), name, "x", date_column=False)


def _keyed(parts: Mapping[Any, Any]) -> Panel:
    return Panel(list(parts.values()), "dict", pd.Index(list(parts), object, tupleize_cols=False))


def _is_table(data: Any) -> bool:
    return not as_number(str(data)) if is_file(data) else depth(data) == 2
