"""Columns of cells as float64: decimal marks, thousands separators, signs and missing values."""

import contextlib
import decimal as decimals
import functools
import numbers
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute

from ._messages import Source, option, quote, warn

TEXT = pd.StringDtype("pyarrow")
MISSING = frozenset(
    {"", ".", "..", "...", ":", "na", "n/a", "n.a.", "nan", "-nan", "nd", "null", "none", "<na>"}
    | {"#n/a", "#na", "#n/a n/a", "#nv", "#n/d", "#n/b"}
)
PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_UNIT = "[%$\u20ac\u00a3\u00a5\u20b9]"
_TIDY = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
    | {"\u2019": "'", "\u200b": "", "\ufeff": "", "\u200e": ""}
)
_DIGITS = {  # by decimal mark: bare, in groups of three, or in India's groups of two
    ".": r"(\d+|[1-9]\d{0,2}([, ']\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?|\.\d+",
    ",": r"(\d+|[1-9]\d{0,2}([. ']\d{3})+)(,\d*)?|,\d+",
}
_NUMBER = r"""
    (?!.*{unit}.*{unit})                          # one unit at most, on either side of the sign
    '? (?P<formula>=")?                           # a spreadsheet's ways to keep a number as text
    {unit}? ((?P<bracket>\() | (?P<sign>[-+]))? \ ? {unit}?
    (?P<digits>({digits})([eE][-+]?\d+)?)
    {unit}? (?(bracket)\ ?\)|(?(sign)|-?))        # accountants write (5) or 5- for minus five
    {unit}? (?(formula)")
"""
_FORMS = {
    mark: re.compile("(?ax)" + _NUMBER.format(unit=rf"(\ ?{_UNIT}\ ?)", digits=digits))
    for mark, digits in _DIGITS.items()
}
_BARE = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_WORDS = {"true": "1", "false": "0", "inf": "1e999", "-inf": "1e999", "infinity": "1e999"}
_GAPS = ["", "NA", "N/A", "#N/A", ".", "null"]  # the usual spellings, which are read quickly
_LONGEST_MARK = 30  # of a missing value, that a message will spell


class Notation(NamedTuple):
    """What is known of how a table writes its numbers.

    Attributes:
        decimal: the decimal mark, if the user gave it.
        sep: the separator of its file.
        marks: the user's own marks of a missing value.
    """

    decimal: str | None = None
    sep: str | None = None
    marks: Collection[str] = ()


def as_text(cells: pd.Series) -> pd.Series:
    """The cells as text without padding. A missing one is empty."""
    if cells.dtype != TEXT:
        cells = cells.astype(object).map(lambda x: str(x).removesuffix(".0"), na_action="ignore")
    return cells.astype(TEXT).fillna("").str.strip()


def sample(cells: pd.Series, count: int = 50) -> list[str]:
    """About ``count`` cells from all along a column, as text, without those that are missing."""
    texts = (str(cell).strip() for cell in cells.array[:: len(cells) // count + 1].tolist())
    return [text for text in texts if text.lower() not in MISSING and text != "NaT"]


def looks_like_number(text: str) -> bool:
    """Whether ``text`` is a number with either decimal mark."""
    return bool(_readings(text))


def plain_numbers(cells: pd.Series) -> np.ndarray | None:
    """A column of nothing but bare numbers and gaps, with either decimal mark; or else None."""
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(np.float64, na_value=np.nan)
    if not all(map(looks_like_number, sample(cells, 3))):
        return None
    return _cast(as_text(cells).str.replace(",", "."), ".")


def is_one_of(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """Where ``values`` hold one of ``codes``, which a binary file may have in single precision."""
    with np.errstate(over="ignore"):
        return np.isin(values, [*codes, *np.array(codes).astype(np.float32)])


def to_numbers(frame: pd.DataFrame, source: Source, notation: Notation) -> np.ndarray:
    """The cells of ``frame`` as a new ``(rows, columns)`` array. Its index numbers the rows.

    >>> cells = pd.DataFrame({"y": ["1.234", "0,5", "NA"]})
    >>> to_numbers(cells, Source("data"), Notation()).ravel().tolist()
    [1234.0, 0.5, nan]
    """
    own = [_proven_marks(cells) for _, cells in frame.items()]
    proven = set().union(*own)
    values = np.empty(frame.shape, order="F")
    for at, (_, cells) in enumerate(frame.items()):
        marks = notation.decimal or "".join(own[at] or proven) or "." * (notation.sep == ",")
        if cells.dtype.kind in "biuf":
            values[:, at] = cells.to_numpy(np.float64, na_value=np.nan)
        elif cells.dtype == TEXT and (quick := _cast(cells, marks)) is not None:
            values[:, at] = quick
        else:
            values[:, at] = _read_each(cells, source, notation, proven)
    if codes := [float(mark) for mark in notation.marks if PLAIN_NUMBER.fullmatch(mark)]:
        values[is_one_of(values, codes)] = np.nan
    if np.isinf(values).any():
        row, at = np.argwhere(np.isinf(values))[0]
        raise ValueError(
            f"{source.cell(frame.index[row], frame.columns[at])}: the value is infinite, but must "
            "be finite. Correct it, or mark it as missing."
        )
    return values


def _cast(texts: pd.Series, mark: str) -> np.ndarray | None:
    """The quick way to read bare numbers with the decimal ``mark``, and the usual gaps."""
    cells = pyarrow.table([texts], [""]).combine_chunks()[0].chunk(0)
    if mark != ".":  # a mark that is out of place becomes a letter, and stops the cast
        *layout, characters = cells.buffers()
        table = bytes.maketrans(b",.", b".x" if mark == "," else b"xx")
        buffers = [*layout, pyarrow.py_buffer(characters.to_pybytes().translate(table))]
        cells = pyarrow.Array.from_buffers(cells.type, len(cells), buffers, offset=cells.offset)
    with contextlib.suppress(pyarrow.ArrowInvalid):
        return np.array(cells.cast("float64"))
    cells = pyarrow.compute.utf8_trim_whitespace(cells)
    gaps = pyarrow.compute.is_in(cells, pyarrow.array(_GAPS))
    with contextlib.suppress(pyarrow.ArrowInvalid):
        return np.array(pyarrow.compute.if_else(gaps, None, cells).cast("float64"))
    return None


def _proven_marks(cells: pd.Series) -> set[str]:
    """The decimal marks that a sample of a column's written numbers proves."""
    texts = [] if cells.dtype.kind in "biuf" else cells.array[:: len(cells) // 50 + 1].tolist()
    return {_proven_mark(text) for text in texts if isinstance(text, str)} - {""}


def _proven_mark(text: str) -> str:
    """The decimal mark of a number that can be read in only one way; empty for any other text."""
    marks = "".join(_readings(text))
    return marks if len(marks) == 1 else ""


@functools.lru_cache(2**14)
def _readings(text: str) -> dict[str, float]:
    """The value of ``text`` under each decimal mark that makes it a number."""
    text = _WORDS.get(text.strip().lower(), text).translate(_TIDY).strip()
    sign = -1 if re.search(r"\(|(?<![eE])-", text) else 1
    return {
        mark: sign * float(found["digits"].translate(_BARE[mark]))
        for mark, form in _FORMS.items()
        if (found := form.fullmatch(text))
    }


def _read_each(
    cells: pd.Series, source: Source, notation: Notation, proven: set[str]
) -> np.ndarray:
    """A column in any notation, of which other columns have ``proven`` these decimal marks."""
    cells = cells.astype(object)
    is_real = cells.map(lambda x: isinstance(x, numbers.Real | decimals.Decimal | np.bool_))
    texts = as_text(cells[~is_real])
    texts = texts[~(texts.str.lower().isin(MISSING) | texts.isin(notation.marks))]
    marks: dict[str, int] = {}  # the first row to prove each decimal mark, and to have each unit
    units: dict[str, int] = {}
    for row, text in texts.drop_duplicates().items():
        if _readings(text).keys().isdisjoint(notation.decimal or ".,"):
            raise _not_a_number(cells, row, source, notation)
        marks.setdefault(_proven_mark(text), row)
        units.setdefault("".join(re.findall(_UNIT, text.translate(_TIDY))), row)
    marks.pop("", None)
    if "%" not in units:
        units.pop("", None)  # accountants put the currency on the first row only
    for what, rows in (("decimal marks", marks), ("units", units)):
        if len(rows) > 1:
            first, second, *_ = rows.values()
            raise ValueError(
                f"{source.cell(second, cells.name)}: {quote(texts[second])} and "
                f"{quote(texts[first])} in {source.unit} {first} have different {what}. "
                "Write the column in one way."
            )
    if "%" in units:
        warn(f"{quote(cells.name)} of {source.name}: read in per cent, so that 5% is 5.")
    mark = notation.decimal or _decimal_mark(texts, set(marks) or proven, source, notation.sep)
    values = {text: _readings(text)[mark] for text in texts.unique()}
    return cells.where(is_real, texts.map(values)).to_numpy(np.float64, na_value=np.nan)


def _decimal_mark(texts: pd.Series, proven: set[str], source: Source, sep: str | None) -> str:
    """The mark for cells such as 1,234: the one that is ``proven``, or that ``sep`` suggests."""
    if len(proven) == 1:
        return next(iter(proven))
    doubtful = texts[texts.str.contains("[.,]")]
    seen = set(doubtful.str.cat()) & {".", ","}
    # 987 beside 1.234 smells of thousands, which only a comma-separated file rules out.
    has_small = texts.str.fullmatch(r"\D*\d{1,3}\D*").any()
    is_point = seen == {"."} and (sep == "," or (sep != ";" and not has_small))
    if not seen or (not proven and (is_point or (seen == {","} and sep == "," and has_small))):
        return "."
    remedy = f"Pass {option('decimal', '.')} or {option('decimal', ',')}."
    raise ValueError(
        f"{source.cell(doubtful.index[0], texts.name)}: {quote(doubtful.iloc[0])} is ambiguous, "
        "since its mark may start the decimals or separate thousands. "
        + ("Other columns have both marks: write all the numbers in one way." if proven else remedy)
    )


def _not_a_number(cells: pd.Series, row: int, source: Source, notation: Notation) -> ValueError:
    text = str(cells[row]).strip()
    found = f"{source.cell(row, cells.name)}: {quote(text)} is not a number"
    if looks_like_number(text):
        given = option("decimal", notation.decimal)
        return ValueError(f"{found} with {given}. Leave that option out.")
    if any(map(looks_like_number, sample(cells, 1000))):
        marks = [*sorted(notation.marks), text]  # as a list, so that [x] stays text
        return ValueError(
            f"{found}. Correct it or, if it marks a missing value, pass "
            f"{option('missing', marks if len(text) <= _LONGEST_MARK else ...)}."
        )
    return ValueError(
        f"{found}, nor is the rest of the column. Drop the column, or choose the series with "
        f"{option('columns')}; if these are the dates, pass {option('date_column')} and "
        f"{option('date_format')}."
    )
