"""Noticing a number, such as -999, that stands for a missing value."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ._choices import named_columns
from ._messages import DoubtWarning, Source, listing, option, warn
from ._numbers import is_one_of

# Runs of nines or eights, counting digits, the ends of integer types, and the fills of netCDF.
_CODE = re.compile(
    r"-9(\.9+)?|-?9+[789](\.9+)?|-(7{2,}|8{2,})|7{3,}|8{3,}|-?123456\d*|-3276[78]|32767|65535"
    r"|-?214748364[78]|-?1e\+[23]\d|9\.9692\d*e\+36|-?3\.40282\d*e\+38"
)
# How far a value must lie from all the others, in multiples of their range.
_FAR_IF_SHORT, _FAR, _FAR_IF_REPEATED, _FAR_IF_UNKNOWN = 3, 1, 0.5, 100
_REPEATED = 3
_FEWEST_OTHERS = 5
_MOST_CODES = 4  # at each end of a series: surveys tell "refused" from "not asked"


def listed_marks(missing: Any) -> list[Any]:
    """The option ``missing`` as a list, of marks and of mappings from series to their own codes."""
    is_one = isinstance(missing, str | Mapping) or not isinstance(missing, Iterable)
    return [missing] if is_one else list(missing)


def blank_own_codes(values: np.ndarray, names: Sequence[str], marks: Sequence[Any]) -> None:
    """Put NaN for the codes that the mappings among ``marks`` give to single series."""
    for own in (x for x in marks if isinstance(x, Mapping)):
        for name, codes in zip(named_columns(own, names, "missing"), own.values(), strict=True):
            try:
                numbers = [float(code) for code in listed_marks(codes)]
            except (TypeError, ValueError):
                raise ValueError(
                    f"{option('missing')} takes numbers as a series' own codes, not {codes!r}."
                ) from None
            series = values[:, names.index(name)]
            series[is_one_of(series, numbers)] = np.nan


def warn_of_codes(
    values: np.ndarray, names: Sequence[str], source: Source, marks: Sequence[Any] = ()
) -> None:
    """Warn of what looks like a code for "missing" in ``(rows, columns)`` values.

    The advice keeps the ``marks`` that were given already.
    """
    if not (found := find_codes(values)):
        return
    codes = sorted(found, key=abs)
    columns = sorted({at for code in codes for at in found[code]})
    shown = [int(code) if code.is_integer() and abs(code) < 1e15 else code for code in codes]
    advised = [*marks, *shown]
    if _are_ordinary_somewhere(codes, values):
        own = {names[at]: [x for x in shown if at in found[x]] for at in columns}
        advised = [*marks, own]
    remedy = source.remedy(
        f"pass {option('missing', advised[0] if len(advised) == 1 else advised)}",
        "put NaN there, as read_table does with missing=",
    )
    warn(
        f"{source.name} has {' and '.join(map(str, shown))} in "
        f"{np.isin(values[:, columns], codes).sum()} cell(s) of "
        f"{listing(names[at] for at in columns)}, far from the other values. "
        f"If that is a code for a missing value, {remedy}.",
        DoubtWarning,
    )


def find_codes(values: np.ndarray) -> dict[float, list[int]]:
    """Each value that looks like a code, and the columns in which it does."""
    found: dict[float, list[int]] = {}
    if len(values) <= _FEWEST_OTHERS:
        return found
    for at, series in enumerate(np.ascontiguousarray(values.T)):
        ends = np.fmin.reduce(series), np.fmax.reduce(series)
        if any(_has_the_form(end) or np.count_nonzero(series == end) > 1 for end in ends):
            for code in _codes_of(series):
                found.setdefault(code, []).append(at)
    return found


def _are_ordinary_somewhere(codes: Sequence[float], values: np.ndarray) -> bool:
    """Whether a series has a code among its other values, as a price may be 99 beside a rating."""
    coded = np.isin(values, codes)
    others = np.where(coded, np.nan, values)
    low, high = np.fmin.reduce(others), np.fmax.reduce(others)
    return bool((coded & (low < values) & (values < high)).any())


def _has_the_form(value: float) -> bool:
    text = f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.7g}"
    return bool(_CODE.fullmatch(text))


def _codes_of(series: np.ndarray) -> list[float]:
    values, counts = np.unique(series[~np.isnan(series)], return_counts=True)
    low, high = 0, len(values)
    while low < min(_MOST_CODES, high) and _has_the_form(values[low]):
        low += 1
    while high > max(len(values) - _MOST_CODES, low) and _has_the_form(values[high - 1]):
        high -= 1
    suspects = [*range(low), *range(high, len(values))]
    if counts[low:high].sum() < _FEWEST_OTHERS:
        return []
    codes = [at for at in suspects if _is_code(values[at], counts[at], values[low:high])]
    if high - low > _FEWEST_OTHERS:  # any number is suspect if it is far enough out, and recurs
        for at, others in ((low, values[low + 1 : high]), (high - 1, values[low : high - 1])):
            is_far = _distance(values[at], others) > _FAR_IF_UNKNOWN * np.ptp(others)
            codes += [at] if is_far and counts[at] > 1 and values[at] != 0 else []
    return values[codes].tolist()


def _is_code(value: float, count: int, others: np.ndarray) -> bool:
    if len(others) < 2:  # a dummy, or a rate that was moved once
        return abs(value) > 900
    if value <= -99 and others[0] >= 0 and count > 1:
        return True
    if -99 < value < 100:
        far: float = _FAR if value < 0 and count >= _REPEATED else _FAR_IF_SHORT
    else:
        far = _FAR_IF_REPEATED if count >= _REPEATED else _FAR
    return bool(_distance(value, others) > far * np.ptp(others))


def _distance(value: float, others: np.ndarray) -> float:
    return float(max(others[0] - value, value - others[-1]))
