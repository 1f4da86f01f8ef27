"""The names of columns, and the options that name some: to keep, to log or to difference."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from ._messages import listing, option, quote
from ._transforms import FRED_CODES, Transform

Names = str | Sequence[str]


class NoSuchColumn(ValueError):
    """An option names a column that the table lacks."""


def clean_names(names: Iterable[object]) -> list[str]:
    """Column names as text on one line, without padding; empty for a column that has none."""

    def clean(name: object) -> str:
        if isinstance(name, tuple):
            return " ".join(filter(None, map(clean, name)))
        text = "" if name is None else str(name).replace("\ufeff", "").replace("\u200b", "")
        return " ".join(text.split())

    return [clean(name) for name in names]


def with_names(frame: pd.DataFrame, name: str, stem: str) -> pd.DataFrame:
    """Call unnamed columns y1, y2, ... by their position, and refuse a name that comes twice."""
    names: dict[str, int] = {}
    for at, given in enumerate(frame.columns, start=1):
        if names.setdefault(own := given or f"{stem}{at}", at) != at:
            raise ValueError(
                f"{name} has the column {quote(own)} twice, as series {names[own]} and {at}. "
                "Rename or remove one."
            )
    return frame.set_axis(list(names), axis=1)


def named_columns(given: str | Iterable[str], available: Sequence[str], what: str) -> list[str]:
    """The columns that the option ``what`` names: one, a list, or several joined by commas.

    >>> named_columns("cpi, gdp", ["gdp", "cpi"], "columns")
    ['cpi', 'gdp']
    """
    if not isinstance(given, Iterable):
        raise ValueError(f"{option(what)} takes names of columns, not {given!r}.")
    if isinstance(given, str):
        given = [given] if clean_names([given])[0] in available else given.split(",")
    names = clean_names(given)
    by_lower = {name.lower(): name for name in available}
    for name in names:
        if name not in available:
            close = difflib.get_close_matches(name.lower(), by_lower, n=1)
            hint = (
                f"Did you mean {quote(by_lower[close[0]])}?"
                if close
                else f"There are {listing(available, 10)}."
            )
            raise NoSuchColumn(f"{option(what)} names {quote(name)}, which is not a column. {hint}")
    return names


def chosen_transforms(
    columns: Sequence[str],
    codes: Mapping[str, object],
    log: bool | Names,
    diff: bool | int | Names | Mapping[str, int],
) -> dict[str, Transform]:
    """What to do to each column. ``log`` and ``diff`` replace the FRED code of those they name."""
    if isinstance(log, bool):
        log = columns if log else []
    logged = set(named_columns(log, columns, "log"))
    if isinstance(diff, int):
        orders = dict.fromkeys(columns, int(diff)) if diff else {}
    elif isinstance(diff, Mapping):
        orders = dict(zip(named_columns(diff, columns, "diff"), diff.values(), strict=True))
    else:
        orders = dict.fromkeys(named_columns(diff, columns, "diff"), 1)
    if wrong := [order for order in orders.values() if order not in (0, 1, 2)]:
        raise ValueError(f"{option('diff')} takes 0, 1 or 2 differences, not {wrong[0]!r}.")
    return {
        column: Transform(column in logged, int(orders.get(column, 0)))
        if column in logged or column in orders or column not in codes
        else _from_code(codes[column], column)
        for column in columns
    }


def _from_code(code: object, column: str) -> Transform:
    if found := re.fullmatch(r"([1-7])([.,]0*)?", str(code).strip()):
        return FRED_CODES[int(found[1])]
    raise ValueError(
        f"The transformation code of {quote(column)} is {quote(code)}; FRED's run from 1 to 7. "
        f"Correct it, or pass {option('fred_codes', False)}."
    )
