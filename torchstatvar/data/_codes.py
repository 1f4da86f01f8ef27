"""Numbers, such as -999, that stand for a missing value."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._choices import named_columns
from ._messages import listing, option, warn
from ._numbers import is_one_of
from ._stack import values_of
from ._transforms import ATTRS_KEY

NO_CODES = "torchstatvar.no_codes"  # in a table's attrs: that none of its numbers is a code
# Runs of nines or eights, counting digits, the ends of integer types, and the fills of netCDF.
_CONVENTIONAL = re.compile(
    r"-?9{2,}[789](\.9+)?|-?9{2,}\.9+|-?(7{4,}|8{4,})|-?123456\d*|-3276[78]|32767|65535"
    r"|-?214748364[78]|-?1e\+[23]\d|9\.9692\d*e\+36|-?3\.40282\d*e\+38"
)
_SHORT = re.compile(r"-9(\.9+)?|-?9[789]|-(77|88)|-?(777|888)")  # which may well be readings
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


def without_codes(
    tables: Sequence[pd.DataFrame], name: str, marks: Sequence[Any] = ()
) -> Sequence[pd.DataFrame]:
    """The members of a panel, or one table, with NaN wherever :func:`find_codes` finds one."""
    if NO_CODES in tables[0].attrs or ATTRS_KEY in tables[0].attrs:  # its levels were searched
        return tables
    pooled = tables[0]
    if len(tables) > 1:
        pooled = pd.DataFrame(np.concatenate(values_of(tables)), columns=pooled.columns)
    found = find_codes(pooled, name, marks)
    return [x.mask(x.isin(found)) for x in tables] if found else tables


def find_codes(
    table: pd.DataFrame, name: str, marks: Sequence[Any] = (), accepted: pd.DataFrame | None = None
) -> dict[str, list[float]]:
    """The codes in each series that has any. They are announced, for the caller to blank.

    A number that behaves like a code, but has no conventional form, is refused: it could be a
    reading. The advice keeps the ``marks`` that were given already. A number that a series has
    in the ``accepted`` table is no code.
    """
    found = {}
    for column, series in zip(table, table.to_numpy().T, strict=True):
        codes = [
            x for x in _far_values(series) if accepted is None or x not in accepted[column].array
        ]
        if codes:
            found[column] = [int(x) if x.is_integer() and abs(x) < 1e15 else x for x in codes]
    if not found:
        return found
    codes = sorted({code for own in found.values() for code in own}, key=abs)
    seen = (
        f"{name} has {' and '.join(map(str, codes))} in {table.isin(found).sum().sum()} cell(s) "
        f"of {listing(found)}, far from the other values"
    )
    keep = f"If they are real values, pass {option('missing', [*marks, False] if marks else False)}"
    if all(_has_form(code, _CONVENTIONAL) for code in codes):
        warn(f"{seen}, so those cells were taken as missing. {keep}.")
        return found
    # Another series may have the same number among its readings, as a price may be 99.
    is_shared = table.isin(codes).sum().sum() > table.isin(found).sum().sum()
    advised = [*marks, found] if is_shared else [*marks, *codes]
    raise ValueError(
        f"{seen}. If that is a code for a missing value, pass "
        f"{option('missing', advised[0] if len(advised) == 1 else advised)}. {keep}."
    )


def _has_form(value: float, *forms: re.Pattern[str]) -> bool:
    text = f"{value:.0f}" if float(value).is_integer() and abs(value) < 1e15 else f"{value:.7g}"
    return any(form.fullmatch(text) for form in forms)


def _far_values(series: np.ndarray) -> list[float]:
    """The values at the ends of a series that lie too far from the others to be readings."""
    ends = np.fmin.reduce(series), np.fmax.reduce(series)
    if not any(_has_form(x, _CONVENTIONAL, _SHORT) or (series == x).sum() > 1 for x in ends):
        return []
    values, counts = np.unique(series[~np.isnan(series)], return_counts=True)
    low, high = 0, len(values)
    while low < min(_MOST_CODES, high) and _has_form(values[low], _CONVENTIONAL, _SHORT):
        low += 1
    while high > max(len(values) - _MOST_CODES, low) and _has_form(
        values[high - 1], _CONVENTIONAL, _SHORT
    ):
        high -= 1
    if counts[low:high].sum() < _FEWEST_OTHERS:
        return []
    suspects = [(at, values[low:high]) for at in (*range(low), *range(high, len(values)))]
    if high - low > _FEWEST_OTHERS:
        suspects += [(low, values[low + 1 : high]), (high - 1, values[low : high - 1])]
    return [
        float(values[at]) for at, others in suspects if _is_code(values[at], counts[at], others)
    ]


def _is_code(value: float, count: int, others: np.ndarray) -> bool:
    """Whether a value that comes ``count`` times is a code, beside the sorted ``others``."""
    if len(others) < 2:  # a dummy, or a rate that was moved once
        return abs(value) > 900
    distance = max(others[0] - value, value - others[-1])
    ranges, is_sunken = distance / np.ptp(others), value <= -99 and value.is_integer()
    # Readings that are rounded to hundreds reach -100 in one of their own steps.
    if is_sunken and count > 1 and others[0] >= 0 and distance > 5 * np.median(np.diff(others)):
        return True
    if _has_form(value, _CONVENTIONAL):
        return bool(ranges > (0.5 if count > 2 else 1))
    if _has_form(value, _SHORT):
        return bool(ranges > (1 if value < 0 and count > 2 else 3))
    return bool(count > 1 and value != 0 and ranges > (2 if is_sunken and count > 2 else 100))
