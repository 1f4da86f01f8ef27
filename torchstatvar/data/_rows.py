"""Rows, regressors and names that come after a fit, lined up with those that were fitted."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import check_count
from .._limits import MAX_HORIZON
from ._frames import as_table
from ._levels import transforms_of
from ._messages import listing, quote, warn
from ._regressors import align
from .time import future_index, label

if TYPE_CHECKING:
    from ..results import Fit

Names = str | Sequence[str] | None


def check_horizon(name: str, value: int, minimum: int = 1) -> None:
    """Refuse a number of steps that is not a whole number within the limit."""
    check_count(name, value, minimum)
    if value > MAX_HORIZON:
        raise ValueError(f"{name}={value} is above the limit of {MAX_HORIZON} steps. Use fewer.")


def positions(known: Sequence[str] | pd.Index, names: Names, argument: str = "series") -> list[int]:
    """Where ``names`` stand among the ``known`` series; None means all of them."""
    known = list(known)
    if names is None:
        return list(range(len(known)))
    single = isinstance(names, str) or not isinstance(names, Iterable)
    wanted = [str(names)] if single else [str(name) for name in names]
    if unknown := [name for name in wanted if name not in known]:
        raise ValueError(f"{argument} names {listing(unknown)}; the series are {listing(known)}.")
    if not wanted or len(set(wanted)) < len(wanted):
        raise ValueError(f"{argument} must name at least one series, and none twice: {wanted}.")
    return [known.index(name) for name in wanted]


def choose(fit: "Fit", names: Names, argument: str = "series") -> tuple[list[int], np.ndarray]:
    """The positions of some of the fit's series, and their labels."""
    at = positions(fit.data.columns, names, argument)
    return at, np.array(fit.data.columns[at], dtype=object)


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex | pd.DatetimeIndex)


def extend_index(index: pd.Index, steps: int) -> pd.Index:
    """``index`` and ``steps`` more labels; row numbers throughout, if its dates are irregular."""
    future = future_index(index, steps) if steps else index[:0]
    if is_dated(index) and not is_dated(future):
        return pd.RangeIndex(len(index) + steps)
    return index.append(future)


def with_new_rows(fit: "Fit", rows: Any, name: str, *, revise: bool) -> pd.DataFrame:
    """The fitted table, and then ``rows``, whose ``attrs`` the result takes.

    Dated rows are placed by their dates. If ``revise``, they may also replace fitted rows, so
    that the whole of an updated table can be passed.
    """
    old = fit.data
    if isinstance(rows, pd.Series) and old.shape[1] > 1:  # one row, as table.iloc[i] gives it
        rows = rows.to_frame().T
    elif old.shape[1] > 1 and getattr(rows, "ndim", None) == 1:
        rows = rows[None]
    elif old.shape[1] > 1 and isinstance(rows, list | tuple) and all(map(np.isscalar, rows)):
        rows = [rows]
    new = as_table(rows, name=name, like=old.index)
    new = _match_columns(new, old.columns, name, "y")
    fitted, taken = transforms_of(old), transforms_of(new)
    if fitted and taken and (differ := [x for x in old if fitted.get(x) != taken.get(x)]):
        raise ValueError(
            f"{name} was read with other logs or differences of {listing(differ)} than the fitted "
            "table. Read both in the same way."
        )
    if is_dated(old.index) and is_dated(new.index):
        table = _join_by_date(old, new, name, revise)
    else:
        if repeats := np.array_equal(new.iloc[: len(old)], old, equal_nan=True):
            if not revise:
                raise ValueError(f"{name} begins with the fitted rows. Pass only later ones.")
            new = new.iloc[len(old) :]
        index = extend_index(old.index, len(new))
        numbered = len(new) and old.index.dtype.kind == new.index.dtype.kind == "i"
        if numbered and not repeats and new.index[0] not in (0, index[len(old)]):
            warn(
                f"The rows of {name} are numbered from {new.index[0]}, but are taken to follow the "
                f"fitted ones, which end at {old.index[-1]}."
            )
        table = pd.DataFrame(np.vstack([old, new]), index, old.columns)
    table.attrs = dict(new.attrs)
    return table


def _join_by_date(old: pd.DataFrame, new: pd.DataFrame, name: str, revise: bool) -> pd.DataFrame:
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
    table = as_table(joined, name=f"the data with {name}", like=old.index)
    if not table.index[: len(old)].equals(old.index):
        raise ValueError(f"The dates of {name} are not on the calendar of the fitted rows.")
    return table


def _match_columns(frame: pd.DataFrame, known: pd.Index, name: str, stem: str) -> pd.DataFrame:
    """The ``known`` columns of ``frame``: by name, or by position if it has no names."""
    if set(known) <= set(frame):
        return frame[list(known)]
    if list(frame) != [f"{stem}{i + 1}" for i in range(frame.shape[1])]:
        raise ValueError(f"{name} lacks {listing(x for x in known if x not in frame)}.")
    if frame.shape[1] != len(known):
        raise ValueError(f"{name} has {frame.shape[1]} columns, but the fit has {len(known)}.")
    return frame.set_axis(known, axis=1)


def regressors(fit: "Fit", index: pd.Index, exog: Any = None) -> pd.DataFrame:
    """The regressors on ``index``, which begins with the fitted rows; ``exog`` has the others."""
    known = len(fit.data)
    if fit.exog is None:
        if exog is not None:
            raise ValueError("exog was given, but the model was fitted without regressors.")
        return pd.DataFrame(np.empty((len(index), 0)), index)
    if len(index) == known:
        return fit.exog
    if exog is None:
        raise ValueError(
            f"The model has the regressors {listing(fit.exog)}: pass exog (--exog), with their "
            f"values for the {len(index) - known} rows after {label(fit.data.index[-1])}."
        )
    if isinstance(exog, pd.DataFrame) and set(fit.exog) <= set(exog) and is_dated(exog.index):
        exog = exog[list(fit.exog)]  # other columns may have gaps
    exog = _after_fitted_rows(exog, fit.exog, index[known:])
    later = _match_columns(align(exog, index[known:]), fit.exog.columns, "exog", "x")
    return pd.DataFrame(np.vstack([fit.exog, later]), index, fit.exog.columns)


def _after_fitted_rows(exog: Any, fitted: pd.DataFrame, index: pd.Index) -> Any:
    """Undated regressors may repeat the fitted rows, and those that differences used up."""
    frame = as_table(exog, name="exog", like=index)
    if len(frame) > len(index) and not (is_dated(frame.index) and is_dated(index)):
        frame = _match_columns(frame, fitted.columns, "exog", "y")
        for end in range(len(fitted), len(fitted) + 3):
            if np.array_equal(frame.iloc[end - len(fitted) : end], fitted):
                return frame.iloc[end : end + len(index)]
    return exog


def conditions(given: Any, future: pd.Index, series: pd.Index) -> np.ndarray:
    """``given`` as ``(steps, m)`` values, with NaN in the cells that are free."""
    values = np.full((len(future), len(series)), np.nan)
    if given is None:
        return values
    if isinstance(given, pd.Series):
        given = given.to_dict() if given.index.isin(series).all() else given.to_frame()
    if hasattr(given, "items") and not isinstance(given, pd.DataFrame):
        for name, path in given.items():
            column = path.to_frame(name) if isinstance(path, pd.Series) else None
            if column is None:
                cells = np.full(len(future), path) if np.ndim(path) == 0 else path
                column = as_table(cells, name=f"given[{quote(name)}]")
                if column.shape[1] != 1:
                    raise ValueError(f"given[{quote(name)}] must be a number, or one a step.")
                column.columns = pd.Index([name])
            values = np.fmax(values, conditions(column, future, series))
        return values
    frame = as_table(given, name="given", like=future)
    if not isinstance(given, pd.DataFrame):
        frame = _match_columns(frame, series, "given", "y")
    columns = positions(series, list(frame), "given")
    rows = np.arange(len(frame))
    numbered = frame.index.dtype.kind == "i" and frame.index[0] and frame.index[0] in future
    if numbered or (is_dated(frame.index) and is_dated(future)):
        rows = future.get_indexer(frame.index)
    if len(frame) > len(future) or (rows < 0).any():
        raise ValueError(
            f"given reaches outside the {len(future)} steps of the forecast, from "
            f"{label(future[0])} to {label(future[-1])}. Raise steps, or shorten it."
        )
    if frame.isna().all(axis=None):
        warn(f"given has no value for {listing(frame)}, so it fixes nothing.")
    values[rows[:, None], columns] = frame.to_numpy()
    return values
