"""Rows that come after a fit, observed or supposed, lined up with those that were fitted."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_count
from .._limits import MAX_HORIZON
from ._arrays import in_order, is_data_array, plain
from ._codes import find_codes, warn_of_codes
from ._frames import as_frame
from ._levels import check_same_units
from ._matching import match_columns, positions
from ._messages import Source, listing, option, quote, warn
from .time import extend_index, is_dated, label

_TELLING_BITS = 32  # in the changes from row to row, which chance would then not repeat
_FRACTION_BITS = 11  # in a change that is not a whole number, at a guess


def check_horizon(name: str, value: int, minimum: int = 1) -> None:
    """Refuse a number of steps that is not a whole number within the limit."""
    check_count(name, value, minimum)
    if value > MAX_HORIZON:
        raise ValueError(f"{name}={value} is above the limit of {MAX_HORIZON} steps. Use fewer.")


def join_rows(old: pd.DataFrame, rows: Any, name: str, *, revise: bool) -> pd.DataFrame:
    """The fitted table, and then ``rows``, whose ``attrs`` the result takes.

    Dated rows are placed by their dates. If ``revise``, they may also replace fitted rows, so
    that the whole of an updated table can be passed.
    """
    if is_data_array(rows) and rows.ndim == 1:
        rows = rows.to_pandas()
    if isinstance(rows, pd.Series) and old.shape[1] > 1:  # one row, as table.iloc[i] gives it
        rows = rows.to_frame().T
    elif old.shape[1] > 1 and getattr(rows, "ndim", None) == 1:
        rows = rows[None]
    elif old.shape[1] > 1 and isinstance(rows, list | tuple) and all(map(np.isscalar, rows)):
        rows = [rows]
    new = as_frame(rows, name=name, like=old.index)
    new = match_columns(new, old, name, allow_more=True)
    check_same_units(old, new, name)
    if is_dated(old.index) and is_dated(new.index):
        table = _join_by_date(old, new, name, revise=revise)
    else:
        repeats = np.array_equal(new.iloc[: len(old)], old, equal_nan=True)
        if repeats and revise:
            new = new.iloc[len(old) :]
        elif repeats and _is_telling(old):
            raise ValueError(f"{name} begins with the fitted rows. Pass only later ones.")
        elif len(new) >= len(old) and _is_telling(old) and _mostly_repeats(new, old):
            warn(
                f"{name} begins much as the fitted rows do, but not exactly, so all of its rows "
                "are taken as later ones. If it is a revised table, give both tables dates, or "
                "pass only the later rows."
            )
        index = extend_index(old.index, len(new))
        numbered = len(new) and old.index.dtype.kind == new.index.dtype.kind == "i"
        if numbered and not repeats and new.index[0] not in (0, index[len(old)]):
            warn(
                f"The rows of {name} are numbered from {new.index[0]}, but are taken to follow the "
                f"fitted ones, which end at {old.index[-1]}."
            )
        table = pd.DataFrame(np.vstack([old, new]), index, old.columns)
    if find_codes(table.to_numpy()).keys() - find_codes(old.to_numpy()).keys():
        warn_of_codes(table.to_numpy(), list(table), Source(name))
    table.attrs = dict(new.attrs)
    return table


def _is_telling(rows: pd.DataFrame) -> bool:
    """Whether chance would not repeat them, as it does a short or quiet stretch of counts."""
    changes = np.abs(np.nan_to_num(np.diff(rows.to_numpy(), axis=0)))
    bits = np.where(changes % 1, _FRACTION_BITS, np.log2(1 + changes))
    return bool(bits.max(axis=1).sum() >= _TELLING_BITS)


def _mostly_repeats(new: pd.DataFrame, old: pd.DataFrame) -> bool:
    """Whether most fitted rows come again in their places, not counting those that stand still."""
    fitted, again = old.to_numpy(), new.to_numpy()[: len(old)]
    same = ((fitted == again) | (np.isnan(fitted) & np.isnan(again))).all(axis=1)
    moves = (np.abs(np.diff(fitted, axis=0)) > 0).any(axis=1)
    return bool(same[1:][moves].mean() > 0.75)


def _join_by_date(old: pd.DataFrame, new: pd.DataFrame, name: str, *, revise: bool) -> pd.DataFrame:
    last = old.index[-1]
    if getattr(old.index, "tz", None) is not None and getattr(new.index, "tz", None) is not None:
        new = new.tz_convert(old.index.tz)
    try:
        later = new.index > last
    except (TypeError, ValueError):
        raise ValueError(
            f"The dates of {name} ({new.index.dtype}) are not of the kind that was fitted "
            f"({old.index.dtype})."
        ) from None
    if not (revise or later.all()):
        raise ValueError(
            f"{name} must follow the fitted rows, which end at {label(last)}, "
            f"but it starts at {label(new.index[0])}."
        )
    if new.index[-1] < last:
        raise ValueError(
            f"{name} ends at {label(new.index[-1])}, before the fitted rows do, at {label(last)}."
        )
    if later.all() and isinstance(old.index, pd.DatetimeIndex) and old.index.freq is not None:
        new = new.set_axis(pd.DatetimeIndex(new.index, freq=None))
    kept = old[old.index < new.index[0]]
    joined = pd.DataFrame(np.vstack([kept, new]), kept.index.append(new.index), old.columns)
    joined = joined.loc[old.index[0] :].rename_axis(old.index.name)
    if joined.index.equals(regular := extend_index(old.index, max(len(joined) - len(old), 0))):
        return joined.set_axis(regular)
    table = as_frame(joined, name=f"the data with {name}", like=old.index)
    if not table.index[: len(old)].equals(old.index):
        raise ValueError(f"The dates of {name} are not on the calendar of the fitted rows.")
    return table


def conditions(given: Any, future: pd.Index, series: pd.Index) -> np.ndarray:
    """``given`` as ``(steps, m)`` values, with NaN in the cells that are free."""
    values = np.full((len(future), len(series)), np.nan)
    if given is None:
        return values
    if is_data_array(given):
        given = in_order(given).to_pandas()
    if isinstance(given, pd.Series):
        given = given.to_dict() if given.index.isin(series).all() else given.to_frame()
    if hasattr(given, "items") and not isinstance(given, pd.DataFrame):
        for name, path in given.items():
            column = path.to_frame(name) if isinstance(path, pd.Series) else None
            if column is None:
                cells = np.full(len(future), plain(path)) if np.ndim(path) == 0 else path
                column = as_frame(cells, name=f"given[{quote(name)}]")
                if column.shape[1] != 1:
                    raise ValueError(f"given[{quote(name)}] must be a number, or one a step.")
                column.columns = pd.Index([name])
            values = np.fmax(values, conditions(column, future, series))
        return values
    frame = as_frame(given, name="given", like=future)
    if not isinstance(given, pd.DataFrame):
        frame = match_columns(frame, series, "given", allow_more=True)
    columns = positions(series, list(frame), "given")
    rows = np.arange(len(frame))
    numbered = frame.index.dtype.kind == "i" and frame.index[0] and frame.index[0] in future
    if numbered or (is_dated(frame.index) and is_dated(future)):
        rows = future.get_indexer(frame.index)
    if len(frame) > len(future) or (rows < 0).any():
        raise ValueError(
            f"given reaches outside the {len(future)} steps of the forecast, from "
            f"{label(future[0])} to {label(future[-1])}. Raise {option('steps')}, or shorten it."
        )
    if frame.isna().all(axis=None):
        warn(f"given has no value for {listing(frame)}, so it fixes nothing.")
    values[rows[:, None], columns] = frame.to_numpy()
    return values
