"""Columns of cells as float64: decimal marks, thousands separators, signs and missing values."""

import contextlib
import functools
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow

from ._messages import option, quote, warn
from ._source import Source

TEXT = pd.StringDtype("pyarrow")
MISSING = {"", ".", "..", "...", ":", "na", "n/a", "n.a.", "nan", "-nan", "nd", "null", "none"}
MISSING |= {"<na>", "nat", "#n/a", "#na", "#n/a n/a", "#nv", "#n/d", "#n/b"}
PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_UNIT = "[%$\u20ac\u00a3\u00a5\u20b9]"
# Dashes, wide and narrow spaces, the curled apostrophe, and characters of no width.
_PLAIN = str.maketrans(
    "\u2212\u2013\u2010\u2011\u00a0\u202f\u2009\u2019", "----   '", "\u200b\ufeff\u200e"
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
_LONGEST_MARK = 30  # of a missing value, that a message will spell


def as_text(cells: pd.Series) -> pd.Series:
    """The cells as text without padding. A missing one is empty."""
    if cells.dtype != TEXT:
        cells = cells.astype(object).map(lambda x: str(x).removesuffix(".0"), na_action="ignore")
    return cells.astype(TEXT).fillna("").str.strip()


def as_arrow(texts: pd.Series) -> pyarrow.Array:
    """A column of text as one Arrow array, however many pieces it was parsed in."""
    return pyarrow.table([texts], [""]).combine_chunks()[0].chunk(0)


def sample(cells: pd.Series, count: int = 50) -> list[str]:
    """About ``count`` cells from all along a column, as text, without those that are missing."""
    texts = (str(cell).strip() for cell in cells.array[:: len(cells) // count + 1].tolist())
    return [text for text in texts if text.lower() not in MISSING]


@functools.lru_cache(2**14)
def as_number(text: str) -> dict[str, float]:
    """The value of ``text`` under each decimal mark that makes it a number; empty if it is none.

    >>> as_number("1,234"), as_number("($5.5)"), as_number("five")
    ({'.': 1234.0, ',': 1.234}, {'.': -5.5}, {})
    """
    text = _WORDS.get(text.strip().lower(), text).translate(_PLAIN).strip()
    text = re.sub("[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
    sign = -1 if re.search(r"\(|(?<![eE])-", text) else 1
    return {
        mark: sign * float(found["digits"].translate(_BARE[mark]))
        for mark, form in _FORMS.items()
        if (found := form.fullmatch(text))
    }


def plain_numbers(cells: pd.Series) -> np.ndarray | None:
    """A column of nothing but bare numbers and gaps, with either decimal mark; or else None."""
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(float, na_value=np.nan)
    is_likely = all(map(as_number, sample(cells, 3)))
    return _cast(cells if cells.dtype == TEXT else as_text(cells), b"..") if is_likely else None


def to_numbers(frame: pd.DataFrame, source: Source) -> np.ndarray:
    """The cells of ``frame`` as a new ``(rows, columns)`` array. Its index numbers the rows.

    >>> cells = pd.DataFrame({"y": ["1.234", "0,5", "NA"]})
    >>> to_numbers(cells, Source("data")).ravel().tolist()
    [1234.0, 0.5, nan]
    """
    some = frame.iloc[:: len(frame) // 50 + 1].to_numpy(object).flat
    proven = {_proven_mark(cell) for cell in some if isinstance(cell, str)} - {""}
    mark = source.decimal or "".join(proven) or "." * (source.sep == ",")
    values = np.empty(frame.shape, order="F")
    for series, (_, cells) in zip(values.T, frame.items(), strict=True):
        found = cells.to_numpy(float, na_value=np.nan) if cells.dtype.kind in "biuf" else None
        if cells.dtype == TEXT:
            found = _cast(cells, {".": b".x", ",": b"x."}.get(mark, b"xx"))
        series[:] = _read_each(cells, source, proven) if found is None else found
        blank(series, [x for x in source.marks if PLAIN_NUMBER.fullmatch(x)])
        for row in cells.index[np.isinf(series)]:
            fault = "is infinite, but must be finite. Correct it, or mark it as missing."
            raise source.bad_cell(cells, row, fault, "the value")
    return values


def blank(values: np.ndarray, codes: Iterable[str | float]) -> None:
    """Put NaN in place of the ``codes``, which a binary file may have in single precision."""
    with np.errstate(over="ignore"):
        for code in map(float, codes):
            values[(values == code) | (values == np.float32(code))] = np.nan


def _cast(texts: pd.Series, marks: bytes) -> np.ndarray | None:
    """The quick way to read bare numbers and the usual gaps; None if there is anything else.

    Points and commas become the two ``marks``, so that a letter among those stops the cast.
    """
    for is_plain in (True, False):
        cells = as_arrow(texts)
        if marks != b".x":
            *layout, characters = cells.buffers()
            characters = characters.to_pybytes().translate(bytes.maketrans(b".,", marks))
            buffers = [*layout, pyarrow.py_buffer(characters)]
            cells = pyarrow.Array.from_buffers(cells.type, len(cells), buffers, offset=cells.offset)
        with contextlib.suppress(pyarrow.ArrowInvalid):
            return np.array(cells.cast("float64"))
        if is_plain:
            texts = texts.str.strip()
            texts = texts.mask(texts.isin(["", "NA", "N/A", "#N/A", ".", "null"]))
    return None


def _proven_mark(text: str) -> str:
    """The decimal mark of a number that can be read in only one way; empty for any other text."""
    marks = "".join(as_number(text))
    return marks if len(marks) == 1 else ""


def _read_each(cells: pd.Series, source: Source, proven: set[str]) -> np.ndarray:
    """A column in any notation, of which the whole table has ``proven`` these decimal marks."""
    cells = cells.astype(object)
    is_real = cells.map(lambda x: isinstance(x, Real | Decimal | np.bool_))
    texts = as_text(cells[~is_real])
    texts = texts[~(texts.str.lower().isin(MISSING) | texts.isin(source.marks))]
    marks: dict[str, int] = {}  # the first row to prove each decimal mark, and to have each unit
    units: dict[str, int] = {}
    for row, text in texts.drop_duplicates().items():
        if as_number(text).keys().isdisjoint(source.decimal or ".,"):
            raise source.bad_cell(texts, row, "is not a number" + _remedy(cells, text, source))
        marks.setdefault(_proven_mark(text), row)
        units.setdefault("".join(re.findall(_UNIT, unicodedata.normalize("NFKC", text))), row)
    marks.pop("", None)
    if "%" not in units:
        units.pop("", None)  # accountants put the currency on the first row only
    for what, rows in ("decimal marks", marks), ("units", units):
        first, *others = [*rows.values()] or [0]
        for row in others:
            fault = f"and {quote(texts[first])} in {source.unit} {first} have different {what}."
            raise source.bad_cell(texts, row, fault + " Write the column in one way.")
    if "%" in units:
        warn(f"{quote(cells.name)} of {source}: read in per cent, so that 5% is 5.")
    mark = source.decimal or _decimal_mark(texts, set(marks) or proven, source)
    values = texts.map({text: as_number(text)[mark] for text in texts.unique()})
    return cells.where(is_real, values).to_numpy(float, na_value=np.nan)


def _decimal_mark(texts: pd.Series, proven: set[str], source: Source) -> str:
    """The mark for cells such as 1,234: the ``proven`` one, or that which the separator implies."""
    if len(proven) == 1:
        return min(proven)
    seen = set(texts.str.cat()) & {".", ","}
    # 987 beside 1.234 smells of thousands, which only a comma-separated file rules out.
    has_small = texts.str.fullmatch(r"\D*\d{1,3}\D*").any()
    if source.sep == ",":
        is_point = seen == {"."} or (seen == {","} and has_small)
    else:
        is_point = seen == {"."} and source.sep != ";" and not has_small
    if not seen or (is_point and not proven):
        return "."
    remedy = f"Pass {option('decimal', '.')} or {option('decimal', ',')}."
    raise source.bad_cell(
        texts,
        texts.str.contains("[.,]").idxmax(),
        "is ambiguous, since its mark may start the decimals or separate thousands. "
        + (
            "Other columns have both marks: write all the numbers in one way." if proven else remedy
        ),
    )


def _remedy(cells: pd.Series, text: str, source: Source) -> str:
    """The rest of the sentence which says that ``text``, one of the ``cells``, is not a number."""
    if as_number(text):
        return f" with {option('decimal', source.decimal)}. Leave that option out."
    if any(map(as_number, sample(cells, 1000))):
        # As a list, so that [x] stays text.
        marks = [*source.marks, text] if len(text) <= _LONGEST_MARK else ...
        return f". Correct it or, if it marks a missing value, pass {option('missing', marks)}."
    return (
        ", nor is the rest of the column. Drop the column, or choose the series with "
        f"{option('columns')}; if these are the dates, pass {option('date_column')} and "
        f"{option('date_format')}."
    )
