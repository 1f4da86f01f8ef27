"""Rows that come after a fit, observed or supposed, lined up with those that were fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_count
from .._limits import MAX_HORIZON
from ._codes import without_codes
from ._frames import as_frame, depth, in_order, is_data_array, plain
from ._limits import check_shape
from ._matching import match_columns, positions
from ._messages import for_memory, label, listing, option, options_spelled, quote, warn
from ._transforms import check_same_units
from .time import (
    ROWS_AS_STEPS,
    extend_index,
    in_kind,
    is_dated,
    is_stepwise,
    locate,
    on_calendar,
)

_TELLING_BITS = 32  # in the changes from row to row, which chance would then not repeat
_FRACTION_BITS = 11  # in a change that is not a whole number, at a guess
_REPEATED_SHARE = 0.4  # of those bits, in a table that is a revision of the fitted one


def check_horizon(name: str, value: int, minimum: int = 1) -> None:
    """Refuse a number of steps that is not a whole number within the limit."""
    check_count(name, value, minimum)
    if value > MAX_HORIZON:
        raise ValueError(f"{name}={value} is above the limit of {MAX_HORIZON} steps. Use fewer.")


@options_spelled(for_memory)
def join_rows(old: pd.DataFrame, rows: Any, name: str, *, revise: bool) -> pd.DataFrame:
    """The fitted table, and then ``rows``, whose ``attrs`` the result takes.

    Rows are placed by their dates or numbers. If ``revise``, their values may also replace fitted
    ones, so that the whole of an updated table can be passed. No fitted value is ever dropped.
    """
    if is_data_array(rows) and rows.ndim == 1:
        rows = rows.to_pandas()
    if old.shape[1] > 1 and depth(rows) == 1 and not isinstance(rows, Mapping):  # a single row
        rows = rows.to_frame().T if isinstance(rows, pd.Series) else [rows]
    new = in_kind(as_frame(rows, name), old.index, name).sort_index()
    new = match_columns(new, old, name, allow_more=True)
    check_same_units(old, new, name)
    if is_dated(old.index) and is_dated(new.index):
        index, places = _place_by_date(old, new, name)
    else:
        index, places = _place_by_number(old, new, name, revise)
    if not revise and places[0] < len(old):
        raise ValueError(
            f"{name} must follow the fitted rows, which end at {label(old.index[-1])}, but it "
            f"begins with the fitted rows or earlier ones, at {label(new.index[0])}."
        )
    values = np.full((len(index), old.shape[1]), np.nan)
    values[places[places >= 0]] = new[places >= 0]
    np.copyto(values[: len(old)], old, where=np.isnan(values[: len(old)]))
    table = pd.DataFrame(values, index, old.columns)
    table.attrs = new.attrs | ({ROWS_AS_STEPS: True} if is_stepwise(old.index) else {})
    return without_codes([table], name, accepted=old)[0]


def _place_by_date(old: pd.DataFrame, new: pd.DataFrame, name: str) -> tuple[pd.Index, np.ndarray]:
    """The index of both tables together, and each new row's place in it; -1 if it is earlier."""
    places = locate(old.index, new.index)
    later = new.index[(places < 0) & (new.index > old.index[-1])]
    if later.empty and places[-1] != len(old) - 1:
        raise ValueError(
            f"{name} ends at {label(new.index[-1])}, before the fitted rows do, at "
            f"{label(old.index[-1])}."
        )
    index, is_in_step = extend_index(old.index, len(later)), True
    if is_stepwise(old.index) or new.attrs.get(ROWS_AS_STEPS):
        index = old.index.append(later)
    elif not is_dated(index) or (locate(index, later) < 0).any():
        both = pd.DataFrame({"": 0.0}, old.index.append(later))
        whole = on_calendar([f"the data with {name}"], [both])[0].index
        is_in_step = np.array_equal(locate(whole, old.index), np.arange(len(old)))
        index = old.index.append(whole[len(old) :])
    places = locate(index, new.index)
    is_lost = (places < 0) & (new.index > index[0]) & new.notna().any(axis=1)
    if not is_in_step or is_lost.any():
        raise ValueError(f"The dates of {name} are not on the calendar of the fitted rows.")
    return index.rename(old.index.name), places


def _place_by_number(
    old: pd.DataFrame, new: pd.DataFrame, name: str, revise: bool
) -> tuple[pd.Index, np.ndarray]:
    """As :func:`_place_by_date`, where a table has no dates. Repeated rows show where it starts."""
    first, places = 0, np.arange(len(new))
    if not (is_dated(old.index) or is_dated(new.index) or is_stepwise(old.index)):
        step = extend_index(old.index, 1)[-1] - old.index[-1]
        numbers, rest = np.divmod(new.index.to_numpy() - old.index[0], step)
        if not rest.any() and not new.attrs.get(ROWS_AS_STEPS):
            check_shape(
                int(numbers[-1]) - len(old) - len(new), old.shape[1], f"The gap before {name}"
            )
            first, places = numbers[0] if new.index[0] else 0, numbers - numbers[0]
    if revise and np.array_equal(new.iloc[: len(old)], old, equal_nan=True):
        first = 0  # the whole table, unchanged, is known for what it is however short
    elif first < len(old) and not _repeats(old.to_numpy(), new.to_numpy(), first + places):
        if first:
            warn(
                f"The rows of {name} are numbered from {new.index[0]}, but are taken to follow the "
                f"fitted ones, which end at {old.index[-1]}."
            )
        first = len(old)
    if (added := first + places[-1] + 1 - len(old)) > len(new):
        warn(f"The row numbers of {name} skip {added - len(new)} row(s), which have become gaps.")
    return extend_index(old.index, max(added, 0)), first + places


def _repeats(old: np.ndarray, new: np.ndarray, places: np.ndarray) -> bool:
    """Whether the ``new`` rows at those ``places`` are the last fitted ones, perhaps revised.

    They must repeat more than chance would, as it does a short or quiet stretch of counts.
    """
    is_inside = (places >= 0) & (places < len(old))
    fitted, again = old[places[is_inside]], new[is_inside]
    changes = np.abs(np.nan_to_num(np.diff(fitted, axis=0)))
    bits = np.where(changes % 1, _FRACTION_BITS, np.log2(1 + changes))
    is_same = fitted == again
    repeated = bits * (is_same[1:] & is_same[:-1])
    is_telling = repeated.max(axis=1, initial=0).sum() >= _TELLING_BITS
    return bool(is_telling and repeated.sum() >= _REPEATED_SHARE * bits.sum())


def read_conditions(
    given: Any, index: pd.Index, series: pd.Index, steps: int
) -> list[pd.DataFrame]:
    """``given`` as tables of some of the ``series``, for the ``steps`` after ``index``."""
    if given is None:
        return []
    if is_data_array(given):
        given = in_order(given).to_pandas()
    if isinstance(given, pd.Series):
        given = given.to_dict() if given.index.isin(series).all() else given.to_frame()
    if hasattr(given, "items") and not isinstance(given, pd.DataFrame):
        frames = []
        for name, path in given.items():
            cells = np.full(steps, plain(path)) if np.ndim(path) == 0 else path
            if (column := as_frame(cells, f"given[{quote(name)}]")).shape[1] != 1:
                raise ValueError(f"given[{quote(name)}] must be a number, or one a step.")
            frames.append(column.set_axis([str(name)], axis=1))
    elif isinstance(given, pd.DataFrame):
        frames = [as_frame(given, "given")]
    else:
        frames = [match_columns(as_frame(given, "given"), series, "given", allow_more=True)]
    return [in_kind(frame, index, "given").sort_index() for frame in frames]


def conditions(given: list[pd.DataFrame], future: pd.Index, series: pd.Index) -> np.ndarray:
    """Tables from :func:`read_conditions` as ``(steps, m)`` values, with NaN in the free cells."""
    values = np.full((len(future), len(series)), np.nan)
    for frame in given:
        columns = positions(series, list(frame), "given")
        if frame.isna().all(axis=None):
            warn(f"given has no value for {listing(frame)}, so it fixes nothing.")
        numbered = not is_dated(frame.index) and frame.index[0] and frame.index[0] in future
        if numbered or (is_dated(frame.index) and is_dated(future)):
            frame = frame.dropna(how="all")
            rows = locate(future, frame.index)
        else:
            rows = np.arange(len(frame))
        if len(frame) > len(future) or (rows < 0).any():
            raise ValueError(
                f"given reaches outside the {len(future)} steps of the forecast, from "
                f"{label(future[0])} to {label(future[-1])}. Raise {option('steps')}, or "
                "shorten it."
            )
        values[rows[:, None], columns] = frame.to_numpy()
    return values
