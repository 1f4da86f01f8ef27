"""Matching by label: columns by their names, and rows of covariates by their times."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._codes import without_codes
from ._frames import as_frame, is_unnamed
from ._messages import label, listing
from ._source import as_list
from .time import in_kind, is_dated, locate

Names = str | Sequence[str] | None
_MOST_ROWS_LOST = 2  # to the differences of read_table


def positions(known: Sequence[str] | pd.Index, names: Names, argument: str = "series") -> list[int]:
    """Where ``names`` stand among the ``known`` series; None means all of them."""
    known = list(known)
    if names is None:
        return list(range(len(known)))
    wanted = list(map(str, as_list(names)))
    if unknown := [name for name in wanted if name not in known]:
        raise ValueError(f"{argument} names {listing(unknown)}; the series are {listing(known)}.")
    if not wanted or len(set(wanted)) < len(wanted):
        raise ValueError(f"{argument} must name at least one series, and none twice: {wanted}.")
    return list(map(known.index, wanted))


def match_columns(
    frame: pd.DataFrame, known: Iterable[str], name: str, *, allow_more: bool = False
) -> pd.DataFrame:
    """The ``known`` columns of ``frame``: by name, or by position if it has no names."""
    known, own = list(known), frame.columns.tolist()
    if own == known:
        return frame
    lacking, more = pd.Index(known).difference(own, False), frame.columns.difference(known, False)
    if lacking.empty and (allow_more or more.empty):
        return frame[known].copy()  # a view may have negative strides, which torch refuses
    if not is_unnamed(own):
        found = f"lacks {listing(lacking)}" if len(lacking) else f"also has {listing(more)}"
    elif len(own) != len(known):
        found = f"has {len(own)} columns"
    else:
        return frame.set_axis(known, axis=1)
    raise ValueError(
        f"{name} {found}, but must have the columns [{listing(known)}]. Give tables that go "
        "together the same columns, with NaN for a series that was not observed."
    )


def read_covariates(
    covariates: Any, index: pd.Index, name: str, fitted: pd.DataFrame | None = None
) -> pd.DataFrame:
    """``covariates`` as numbers, with dates like those of ``index``, and any ``fitted`` columns."""
    has_times = True
    if isinstance(covariates, pd.DataFrame):
        if not is_dated(covariates.index):
            # Beside data that have no times, a numeric column such as "year" is a covariate too.
            is_numeric = all(x.kind in "biuf" for x in covariates.dtypes)
            has_times = is_dated(index) or index.name is not None or not is_numeric
        elif fitted is not None and set(fitted) <= set(covariates):
            covariates = covariates[list(fitted)]  # the other columns may hold anything
    frame = as_frame(covariates, name, "x", date_column=has_times)
    frame = in_kind(frame.sort_index(), index, name)
    if fitted is not None:
        frame = match_columns(frame, fitted, name, allow_more=True)
    return without_codes([frame], name)[0]


def align(covariates: Any, index: pd.Index, name: str) -> pd.DataFrame:
    """The rows of ``covariates`` that go with ``index``; see :func:`match_rows`."""
    return match_rows(read_covariates(covariates, index, name), index, name)


def match_rows(
    frame: pd.DataFrame,
    index: pd.Index,
    name: str,
    empty: Any = False,
    given: pd.Index | None = None,
    before: dict[str, float] | None = None,
) -> pd.DataFrame:
    """The rows of ``frame`` for ``index``: by their times if both have them, and else by position.

    Args:
        frame: Covariates from :func:`read_covariates`. With times they may cover more.
        index: The rows of the series.
        name: What to call the covariates in messages.
        empty: A mask of the rows in which no series is seen or asked for, such as holidays. Such a
            row needs no covariates, and takes those of the row before if it has none.
        given: The times of the series in the order that they were given, before any was added.
        before: The covariates of the row before the first, if there is one.
    """
    empty = np.broadcast_to(empty, len(index))
    is_counted = index.name is not None and frame.index.name == index.name
    if not (is_dated(frame.index) and is_dated(index)) and not (
        is_counted and index[~empty].isin(frame.index).all()
    ):
        # Rows without times are those that were given; or all; or all that are not empty.
        times = given if given is not None and len(given) == len(frame) else index
        if len(times) != len(frame) and len(times := index[~empty]) != len(frame):
            raise ValueError(
                f"{name} has {len(frame)} rows, but {len(index)} are needed: one a period."
            )
        if not frame.index.equals(times):
            frame = in_kind(frame.set_axis(times), index, name).sort_index()
    rows = locate(frame.index, index)
    if (lacking := (rows < 0) & ~empty).any():
        raise ValueError(
            f"{name} has no value of {frame.columns[0]!r} for {label(index[lacking][0])}. "
            f"Its dates must cover {label(index[0])} to {label(index[-1])}."
        )
    values = np.where(rows[:, None] < 0, np.nan, frame.to_numpy()[rows])
    matched = pd.DataFrame(values, index, frame.columns)
    if (is_idle := empty & np.isnan(values).all(axis=1)).any():
        matched[is_idle] = matched.ffill().fillna(before or {}).bfill()[is_idle]
    return matched


def without_fitted(frame: pd.DataFrame, fitted: pd.DataFrame, empty: np.ndarray) -> pd.DataFrame:
    """Undated covariates may repeat the fitted rows, and those that differences used up.

    The result has the rows after them; or, if they do not come first, all the rows. ``empty`` marks
    the fitted and later rows without data. Covariates may lack those, so rows that are left over
    are dropped only where there are none among the later ones.
    """
    known, later = np.split(empty, [len(fitted)])
    if len(frame) > len(later) and not (is_dated(frame.index) and is_dated(fitted.index)):
        for rows, lost in itertools.product((fitted, fitted[~known]), range(_MOST_ROWS_LOST + 1)):
            if np.array_equal(frame.iloc[lost : (end := lost + len(rows))], rows):
                return frame.iloc[end : None if later.any() else end + len(later)]
    return frame
