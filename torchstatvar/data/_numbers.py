"""Columns of cells as float64: decimal marks, thousands separators, signs and missing values."""

import decimal as decimals
import numbers
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ._messages import Source, listing, option, quote, warn

MISSING = frozenset(
    {"", ".", "..", "...", ":", "na", "n/a", "n.a.", "nan", "-nan", "nd", "null", "none", "<na>"}
    | {"#n/a", "#na", "#n/a n/a", "#nv", "#n/d", "#n/b"}
)
_PLAIN = re.compile(r"[-+.0-9eE\n]*")
PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_UNITS = "%$\u20ac\u00a3\u00a5\u20b9"
_UNIT = re.compile(f" ?([{_UNITS}]) ?")
_TIDY = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
    | {"\u2019": "'", "\u200b": "", "\ufeff": "", "\u200e": ""}
)
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+{lakhs})"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other, lakhs in ((".", ",", r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"), (",", ".", ""))
}
_BARE = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_TRUTH = {"true": "1", "false": "0"}
_LONGEST_MARK = 30  # of a missing value, that a message will spell


@dataclass
class _Column:
    """A column read as far as it can be without knowing the decimal mark."""

    name: str
    values: np.ndarray
    marks: dict[str, int] = field(default_factory=dict)  # the first row that proves each mark
    doubtful: dict[int, str] = field(default_factory=dict)  # such as 1,234, by row
    has_small_integers: bool = False
    unit: str = ""


def looks_like_number(text: str) -> bool:
    """Whether ``text`` is a number with either decimal mark."""
    bare, _ = _undress(text)
    return any(form.fullmatch(bare) for form in _FORMS.values())


def proves_decimal_point(text: str) -> bool:
    """Whether a bare number has a point that cannot separate thousands."""
    return "." in text and not _FORMS[","].fullmatch(text.strip())


def is_one_of(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """Where ``values`` hold one of ``codes``, which a binary file may have in single precision."""
    with np.errstate(over="ignore"):
        return np.isin(values, [*codes, *np.array(codes).astype(np.float32)])


def to_numbers(
    frame: pd.DataFrame,
    source: Source,
    *,
    decimal: str | None = None,
    sep: str | None = None,
    missing: Collection[str] = (),
) -> np.ndarray:
    """The cells of ``frame`` as a new ``(rows, columns)`` array. ``sep`` is that of its file.

    >>> to_numbers(pd.DataFrame({"y": ["1.234", "0,5", "NA"]}), Source("data")).ravel().tolist()
    [1234.0, 0.5, nan]
    """
    columns = [_read(str(name), cells, source, decimal, missing) for name, cells in frame.items()]
    proven = {mark for column in columns for mark in column.marks}
    for column in columns:
        if column.doubtful:
            mark = _decimal_mark(column, proven, sep, source)
            for row, text in column.doubtful.items():
                column.values[row] = float(text.translate(_BARE[mark]))
    values = np.column_stack([column.values for column in columns])
    codes = [float(code) for code in missing if PLAIN_NUMBER.fullmatch(code)]
    values[is_one_of(values, codes)] = np.nan
    if np.isinf(values).any():
        row, at = np.argwhere(np.isinf(values))[0]
        raise ValueError(
            f"{source.cell(row, columns[at].name)}: the value is infinite, but must be finite. "
            "Correct it, or mark it as missing."
        )
    if percentages := [column.name for column in columns if column.unit == "%"]:
        warn(f"{listing(percentages)} of {source.name}: read in per cent, so that 5% is 5.")
    return values


def _undress(text: str) -> tuple[str, str]:
    """The number without its padding, its unit and an accountant's minus; and that unit."""
    text = text.translate(_TIDY).strip().removeprefix("'")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    unit = ""
    if (found := _UNIT.search(text)) and not (
        text[: found.start()][-1:].isdigit() and text[found.end() :][:1].isdigit()
    ):
        text, unit = text[: found.start()] + text[found.end() :], found[1]
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return text.replace("- ", "-", 1), unit


def _read(
    name: str, cells: pd.Series, source: Source, decimal: str | None, missing: Collection[str]
) -> _Column:
    if cells.dtype.kind in "biuf":
        return _Column(name, cells.to_numpy(np.float64, na_value=np.nan))
    items = cells.tolist()
    if decimal != "," and (column := _read_plain(name, items)) is not None:
        return column
    column = _Column(name, np.full(len(items), np.nan))
    forms = _FORMS if decimal is None else {decimal: _FORMS[decimal]}
    units: dict[str, int] = {}
    for row, item in enumerate(items):
        if isinstance(item, numbers.Real | decimals.Decimal | np.bool_):
            column.values[row] = float(item)
            continue
        text = "" if item is None or item is pd.NaT else str(item).strip()
        if text.lower() in MISSING or text in missing:
            continue
        bare, unit = _undress(_TRUTH.get(text.lower(), text))
        units.setdefault(unit, row)
        marks = [mark for mark, form in forms.items() if form.fullmatch(bare)]
        if len(marks) == 2 and ("." in bare or "," in bare):
            column.doubtful[row] = bare
        elif marks:
            column.values[row] = float(bare.translate(_BARE[marks[0]]))
            if len(marks) == 1:
                column.marks.setdefault(marks[0], row)
            elif abs(column.values[row]) < 1000:
                column.has_small_integers = True
        elif re.fullmatch("[-+]?(inf|infinity|\u221e)", bare.lower()):
            column.values[row] = np.inf
        else:
            raise _not_a_number(name, items, row, source, decimal, missing)
    _check_one_notation(column, items, column.marks, "decimal marks", source)
    if "%" not in units:
        units.pop("", None)  # accountants put the currency on the first row only
    _check_one_notation(column, items, units, "units", source)
    column.unit = next(iter(units), "")
    return column


def _read_plain(name: str, items: list[str]) -> _Column | None:
    """The quick way, for a column of nothing but bare numbers that prove a decimal point."""
    try:
        text = "\n".join(items)
        if not _PLAIN.fullmatch(text):
            return None
        values = np.array([float(item or "nan") for item in items])
    except (TypeError, ValueError):
        return None
    if "." not in text:
        return _Column(name, values)
    proof = (row for row, item in enumerate(items) if proves_decimal_point(item))
    return next((_Column(name, values, {".": row}) for row in proof), None)


def _check_one_notation(
    column: _Column, items: Sequence[object], first_rows: dict[str, int], what: str, source: Source
) -> None:
    if len(first_rows) > 1:
        first, second = sorted(first_rows.values())[:2]
        raise ValueError(
            f"{source.cell(second, column.name)}: {quote(items[second])} and {quote(items[first])} "
            f"in {source.row(first)} have different {what}. Write the column in one way."
        )


def _decimal_mark(column: _Column, proven: set[str], sep: str | None, source: Source) -> str:
    """The mark for cells such as 1,234, from the column, else the table, else the separator."""
    if len(marks := set(column.marks) or proven) == 1:
        return next(iter(marks))
    row, text = next(iter(column.doubtful.items()))
    seen = {mark for mark in ".," for cell in column.doubtful.values() if mark in cell}
    # 987 beside 1.234 smells of thousands, which only a comma-separated file rules out.
    if (
        seen == {"."}
        and not proven
        and sep != ";"
        and (sep == "," or not column.has_small_integers)
    ):
        return "."
    if seen == {","} and not proven and sep == "," and column.has_small_integers:
        return "."
    remedy = source.remedy(
        f"Pass {option('decimal', '.')} or {option('decimal', ',')}.",
        "Convert the column to numbers.",
    )
    if len(proven) > 1:  # either option would be refused in another column
        remedy = "Other columns have both marks: write all the numbers in one way."
    raise ValueError(
        f"{source.cell(row, column.name)}: {quote(text)} is ambiguous, since its mark may start "
        f"the decimals or separate thousands. {remedy}"
    )


def _not_a_number(
    name: str,
    items: Sequence[object],
    row: int,
    source: Source,
    decimal: str | None,
    missing: Collection[str],
) -> ValueError:
    found = f"{source.cell(row, name)}: {quote(items[row])} is not a number"
    if decimal is not None and looks_like_number(str(items[row])):
        return ValueError(f"{found} with {option('decimal', decimal)}. Leave that option out.")
    if any(looks_like_number(str(item)) for item in items[:1000]):
        marks = [*sorted(missing), str(items[row]).strip()]  # as a list, so that [x] stays text
        remedy = source.remedy(
            "Correct it or, if it marks a missing value, pass "
            f"{option('missing', marks if len(marks[-1]) <= _LONGEST_MARK else ...)}.",
            "Correct it, or put NaN for a missing value.",
        )
        return ValueError(f"{found}. {remedy}")
    remedy = source.remedy(
        f"Choose the series with {option('columns')}; if these are the dates, pass "
        f"{option('date_column')} and {option('date_format')}.",
        "Drop the column or, if it holds the dates, convert it with pandas.to_datetime.",
    )
    return ValueError(f"{found}, nor is the rest of the column. {remedy}")
