"""Numbers, such as -999, that stand for a missing value."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._messages import listing, option, warn
from ._stack import values_of
from ._transforms import ATTRS_KEY

NO_CODES = "torchstatvar.no_codes"  # in a table's attrs: that none of its numbers is a code
# Runs of nines or eights, counting digits, the ends of integer types, and the fills of netCDF; and
# then the short forms, which may well be readings.
_FORMS = re.compile(
    r"(?P<conventional>-?9{2,}[789](\.9+)?|-?9{2,}\.9+|-?(7{4,}|8{4,})|-?123456\d*|-3276[78]|32767"
    r"|65535|-?214748364[78]|-?1e\+[23]\d|9\.9692\d*e\+36|-?3\.40282\d*e\+38)"
    r"|(?P<short>-9(\.9+)?|-?9[789]|-(77|88)|-?(777|888))"
)
_FEWEST_OTHERS = 5
_MOST_CODES = 4  # at each end of a series: surveys tell "refused" from "not asked"


def without_codes(
    tables: Sequence[pd.DataFrame],
    name: str,
    marks: Sequence[Any] = (),
    accepted: pd.DataFrame | None = None,
) -> Sequence[pd.DataFrame]:
    """The members of a panel, or one table, with NaN in place of conventional codes.

    A number that behaves like a code, but has no conventional form, is refused: it could be a
    reading. The advice keeps the ``marks`` that were given already. A number that a series has
    in the ``accepted`` table is no code.
    """
    table = tables[0]
    if table.attrs.keys() & {NO_CODES, ATTRS_KEY}:  # the levels of changes were searched
        return tables
    if len(tables) > 1:
        table = pd.DataFrame(np.concatenate(values_of(tables)), columns=table.columns)
    found: dict[str, list[float]] = {}
    for column, series in zip(table, table.to_numpy().T, strict=True):
        for code in _far_values(series):
            if accepted is None or code not in accepted[column].array:
                found.setdefault(column, []).append(_plain(code))
    if not found:
        return tables
    codes, count = sorted(set().union(*found.values()), key=abs), table.isin(found).sum().sum()
    seen = (
        f"{name} has {' and '.join(map(str, codes))} in {count} cell(s) of {listing(found)}, far "
        "from the other values"
    )
    keep = f"If they are real values, pass {option('missing', _added(marks, False))}."
    if set(map(_form, codes)) == {"conventional"}:
        warn(f"{seen}, so those cells were taken as missing. {keep}")
        return [x.mask(x.isin(found)) for x in tables]
    # Another series may have the same number among its readings, as a price may be 99.
    advice = _added(marks, *([found] if table.isin(codes).sum().sum() > count else codes))
    raise ValueError(
        f"{seen}. If that is a code for a missing value, pass {option('missing', advice)}. {keep}"
    )


def _added(marks: Sequence[Any], *more: Any) -> Any:
    """The option ``missing`` with ``more`` marks. A single one needs no list."""
    return [*marks, *more] if marks or more[1:] else more[0]


def _plain(value: float) -> float:
    """A whole number as an integer, which is how people type it."""
    return int(value) if value % 1 == 0 and abs(value) < 1e15 else float(value)


def _form(value: float) -> str | None:
    """Whether ``value`` is written as a "conventional" code or as a "short" one, if as either."""
    value = _plain(value)
    found = _FORMS.fullmatch(format(value, "d" if isinstance(value, int) else ".7g"))
    return found.lastgroup if found else None


def _far_values(series: np.ndarray) -> list[float]:
    """The values at the ends of a series that lie too far from the others to be readings."""
    ends = np.fmin.reduce(series), np.fmax.reduce(series)
    if not any(_form(x) or (series == x).sum() > 1 for x in ends):
        return []
    values = np.unique(series[~np.isnan(series)])
    suspects = sorted(filter(_form, {*values[:_MOST_CODES], *values[-_MOST_CODES:]}))
    others = values[~np.isin(values, suspects)]
    if np.isfinite(series[~np.isin(series, suspects)]).sum() < _FEWEST_OTHERS:
        return []
    if len(others) > _FEWEST_OTHERS:
        suspects += [others[0], others[-1]]
    return [x for x in suspects if _is_code(x, (series == x).sum(), others[others != x])]


def _is_code(value: float, count: int, others: np.ndarray) -> bool:
    """Whether a value that comes ``count`` times is a code, beside the sorted ``others``."""
    if len(others) < 2:  # a dummy, or a rate that was moved once
        return abs(value) > 900
    distance = max(others[0] - value, value - others[-1])
    is_sunken, is_common = value <= -99 and value % 1 == 0, count > 2
    # Readings that are rounded to hundreds reach -100 in one of their own steps.
    if is_sunken and count > 1 and others[0] >= 0 and distance > 5 * np.median(np.diff(others)):
        return True
    ranges = {  # how far outside the others each form must lie
        "conventional": 0.5 if is_common else 1,
        "short": 1 if is_common and value < 0 else 3,
        None: np.inf if count < 2 or not value else 2 if is_common and is_sunken else 100,
    }
    return distance > ranges[_form(value)] * np.ptp(others)
