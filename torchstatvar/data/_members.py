"""The members of a panel, in whatever form they come, and their covariates and context."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ._arrays import depth, in_order, is_data_array, is_numbered, plain
from ._frames import Member, as_frame, as_members, has_members
from ._matching import match_columns, match_members
from ._messages import listing
from ._numbers import looks_like_number

Form = Literal["table", "list", "dict", "stack"]


class Panel(NamedTuple):
    """Input taken apart into its members, which have not been read yet."""

    parts: list[Any]
    form: Form
    keys: pd.Index | None = None
    axes: tuple[str, ...] = ()  # of a DataArray, as (member, time, column)

    @property
    def members(self) -> pd.Index | int:
        """As :func:`match_members` takes them."""
        return len(self.parts) if self.keys is None else self.keys


def is_file(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def split(
    data: Any, axes: Sequence[str] = (), *, member: Member | None = None, name: str = "data"
) -> Panel:
    """The members of a list or dict of tables, of a stack, or of a long table by ``member``.

    Anything else is one table.
    """
    if member is not None:
        if split(data, axes).form != "table":
            raise ValueError(f"{name} is a panel already: member= is for one long table.")
        return _keyed(as_members(data, name, "y", member=member))
    if is_data_array(data):
        data = in_order(data, axes)
        if data.ndim == 3:
            index, columns = (data.get_index(dim) for dim in data.dims[1:])
            parts = [pd.DataFrame(x, index, columns) for x in data.to_numpy()]
            return Panel(parts, "stack", data.indexes.get(data.dims[0]), tuple(map(str, data.dims)))
    elif isinstance(data, Mapping):
        if data and all(map(_is_table, data.values())):
            return _keyed(data)
    elif isinstance(data, list | tuple):
        if all(map(_is_table, data)):
            return Panel(list(data), "list")
    elif depth(data) == 3:
        return Panel(list(plain(data)), "stack")
    return Panel([data], "table")


def by_member(data: Any, member: Member | None, name: str, stem: str = "y") -> Any:
    """A long table that has the columns ``member`` as a dict of tables; anything else unchanged."""
    if not has_members(data, member):
        return data
    return {key: x.sort_index() for key, x in as_members(data, name, stem, member=member).items()}


def covariates_of(
    panel: Panel, covariates: Any, name: str, member: Member | None = None
) -> list[Any]:
    """The covariates of each member. One table of them serves all, unless it names the members."""
    own, count = split(by_member(covariates, member, name, "x"), panel.axes), len(panel.parts)
    if panel.form == "table" and len(own.parts) != 1:
        raise ValueError(f"{name} must be a table, as the data are, not {len(own.parts)} of them.")
    if own.form == "table" and panel.form != "table":
        # A single covariate may come as one vector for each member.
        if _is_keyed_by(covariates, panel):
            own = _keyed(covariates)
        elif panel.form != "stack" and _is_vectors(covariates) and len(covariates) == count:
            own = Panel(list(covariates), "list")
    if own.form == "table":
        return own.parts * count
    return [own.parts[at] for at in _find(own, panel, name)]


def context_of(panel: Panel, context: Any, name: str, member: Member | None = None) -> pd.DataFrame:
    """The context as numbers, one row a member. One row of it serves all, unless it has a key."""
    count = len(panel.parts)
    if has_members(context, member):
        context = _one_row_each(context, member, name)
    if is_data_array(context):
        first = [dim for dim in (*panel.axes[:1], "sequence", "member") if dim in context.dims]
        context = context.transpose(*first[:1], ...).to_pandas()
    if isinstance(context, pd.Series) and _holds(context.index, panel):
        context = context.to_frame()
    if _is_keyed_by(context, panel):
        own = _keyed(context)
    elif isinstance(context, list | tuple) and context and depth(context[0]):
        own = Panel(list(context), "list")
    else:
        frame = _features(context, name)
        has_keys = isinstance(context, pd.DataFrame) and (
            not is_numbered(frame.index) or _holds(frame.index, panel)
        )
        if len(frame) == 1 and not (has_keys and panel.keys is not None):
            return frame.iloc[[0] * count]
        return frame.iloc[
            match_members(frame.index if has_keys else len(frame), panel.members, name)
        ]
    rows = [_features(own.parts[at], name) for at in _find(own, panel, name)]
    frame = pd.concat([match_columns(row, rows[0], name) for row in rows])
    return frame.iloc[match_members(len(frame), count, name)]


def _one_row_each(context: Any, member: Member | None, name: str) -> dict[Any, pd.DataFrame]:
    """The row of each member, which a long table may repeat."""
    rows = as_members(context, name, "x", member=member, date_column=False)
    own = {key: frame.drop_duplicates() for key, frame in rows.items()}
    if varying := [key for key, found in own.items() if len(found) > 1]:
        raise ValueError(
            f"{name} must be constant within a member, but varies for {listing(varying)}. "
            "Pass what changes over time as covariates."
        )
    return own


def _features(context: Any, name: str) -> pd.DataFrame:
    """A table of features, or one row of them, with named columns."""
    if isinstance(context, Mapping):
        cells = {key: plain(x) for key, x in context.items()}
        context = pd.DataFrame(cells if any(map(depth, cells.values())) else [cells])
    elif isinstance(context, pd.Series):
        context = context.to_frame().T
    elif not isinstance(context, pd.DataFrame):
        if (values := np.atleast_2d(plain(context))).ndim > 2:
            raise ValueError(f"{name} must have shape (sequence, feature), not {values.shape}.")
        context = pd.DataFrame(values)
    features = as_frame(context.reset_index(drop=True), name, "x", date_column=False)
    return features.set_axis(context.index)


def _keyed(parts: Mapping[Any, Any]) -> Panel:
    keys = pd.Index(list(parts), dtype=object, tupleize_cols=False)
    return Panel(list(parts.values()), "dict", keys)


def _find(own: Panel, panel: Panel, name: str) -> list[int]:
    """Beside members that have no keys, the keys of a dict are their positions."""
    numbered = own.form == "dict" and panel.keys is None
    return match_members(
        own.members, pd.RangeIndex(len(panel.parts)) if numbered else panel.members, name
    )


def _holds(index: pd.Index, panel: Panel) -> bool:
    return panel.keys is not None and bool(panel.keys.isin(index).all())


def _is_keyed_by(extra: Any, panel: Panel) -> bool:
    """Whether ``extra`` is a dict of members, and not one of columns."""
    keys = range(len(panel.parts)) if panel.keys is None else panel.keys
    return panel.form != "table" and isinstance(extra, Mapping) and any(x in extra for x in keys)


def _is_vectors(data: Any) -> bool:
    """Whether ``data`` has rows and no labels, so that its rows may be the members."""
    labelled = isinstance(data, Mapping) or is_data_array(data) or hasattr(data, "columns")
    return depth(data) > 1 and not labelled


def _is_table(data: Any) -> bool:
    return not looks_like_number(str(data)) if is_file(data) else depth(data) == 2
