"""Tables whose rows keep their own times, for a model in continuous time."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._codes import without_codes
from ._frames import as_frame, depth, in_order, is_numbered, plain
from ._matching import match_columns
from ._members import Panel, context_of, covariates_of, split
from ._table import Table, TableNames

_GAPS = "time since the row before", "seconds since the row before"


def uneven_table(
    data: Any,
    covariates: Any = None,
    context: Any = None,
    *,
    like: TableNames,
    width: int,
    name: str,
    after: pd.Index | None = None,
    ahead: Any = None,
) -> Table:
    """As ``make_table``, but on no calendar. The last covariate is the time since the row before.

    Args:
        data: tables whose index holds numbers, timestamps, periods or durations, which may repeat.
        covariates: matched with the rows by time, or by position if they have no index.
        context: as in ``make_table``.
        like: the ``names`` of an earlier table.
        width: the number of covariates. Beside rows with no times, one more holds the gaps.
        name: what to call the data in messages.
        after: the times of earlier rows, which these follow.
        ahead: later times that the covariates must cover too, for all members or for each.
    """
    if isinstance(data, Table):
        return data.like(like, name=name)
    panel, names = split(data, like.get("axes", ()), name=name), like.get("covariates")
    series = _read(panel.parts, like.get("data"), name, "y")
    times = [x.index for x in series]
    if ahead is not None:
        if isinstance(ahead, Mapping):
            ahead = panel.match(Panel(list(ahead.values()), "dict", pd.Index(ahead)), "steps")
        else:
            ahead = panel.match(Panel(ahead), "steps") if depth(ahead) > 1 else [ahead] * len(times)
        times = [x.append(pd.Index(plain(y))) for x, y in zip(times, ahead, strict=True)]
    known, columns, has_gaps = [np.empty((len(x), 0)) for x in times], [], False
    if covariates is not None:
        parts = covariates_of(panel, covariates, "covariates", None)
        has_gaps = is_numbered(series[0].index) and np.shape(in_order(parts[0]))[1:] > (width,)
        frames = _read(parts, names and names[: width + has_gaps], "covariates", "x")
        known, columns = list(map(_rows_at, frames, times, parts)), list(frames[0])
    if not has_gaps:
        gaps = [_gaps(x, after, name) for x in times]
        own = _GAPS[times[0].dtype.kind not in "iuf"]
        known = list(map(np.column_stack, zip(known, gaps, strict=True)))
        # An earlier table's own name for its gaps says nothing of their unit.
        columns.append(names[-1] if names and names[-1] not in _GAPS else own)
    if context is not None:
        context = context_of(panel, context, "context", None).set_axis(panel.labels)
    covariates = [pd.DataFrame(*x, pd.Index(columns)) for x in zip(known, times, strict=True)]
    return Table(series, covariates, context, panel.keys, panel.form, panel.axes).like(like)


def _read(parts: Sequence[Any], like: Any, name: str, stem: str) -> list[pd.DataFrame]:
    """Tables of numbers with their own indexes. Thousands are read as one, which is far quicker."""
    frames = [in_order(x).to_pandas() if hasattr(x, "to_pandas") else plain(x) for x in parts]
    frames = list(map(pd.DataFrame, frames))
    if any(x.empty or set(x) != set(frames[0]) for x in frames):
        raise ValueError(f"The tables of {name} must have the same columns, and at least one row.")
    whole = as_frame(pd.concat(frames, ignore_index=True), name, stem, date_column=False)
    (whole,) = without_codes([match_columns(whole, like or whole, name)], name)
    ends = itertools.accumulate(map(len, frames))
    return [whole[at - len(x) : at].set_axis(x.index) for x, at in zip(frames, ends, strict=True)]


def _rows_at(frame: pd.DataFrame, times: pd.Index, given: Any) -> np.ndarray:
    """The covariates at these times; by position, if they were ``given`` without any."""
    if frame.index.equals(times) or (len(frame) == len(times) and not hasattr(given, "loc")):
        return frame.to_numpy()
    if not (found := times.isin(frame.index)).all():
        raise ValueError(f"covariates has no row for the time {times[~found][0]}.")
    return frame[~frame.index.duplicated("last")].loc[times].to_numpy()


def _gaps(times: pd.Index, after: pd.Index | None, name: str) -> np.ndarray:
    """The time from each row to the one before, which is zero for the first of all."""
    times = (times[:1] if after is None else after[-1:]).append(times)
    if times.dtype.kind not in "iufmM" and not isinstance(times, pd.PeriodIndex):
        raise ValueError(
            f"The times of {name} must all be numbers, or all be timestamps, periods or durations, "
            f"but they are of type {times.dtype}. Put them in the index."
        )
    points = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    gaps = np.asarray(points[1:] - points[:-1])
    gaps = gaps / (np.timedelta64(1, "s") if gaps.dtype.kind == "m" else 1)
    for at in np.flatnonzero(~np.isfinite(gaps) | (points[1:] < points[:-1])):
        raise ValueError(
            f"The times of {name} must be finite and must not fall, but {times[at + 1]} follows "
            f"{times[at]}. Sort the rows by time."
        )
    return gaps
