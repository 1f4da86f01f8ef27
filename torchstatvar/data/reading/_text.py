"""From the bytes of a text file to its cells: decoding, the separator, and parsing."""

import codecs
import re

import chardet
import clevercsv
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv

from .._limits import check_shape
from .._messages import option, quote, warn
from .._numbers import TEXT
from ..time import span_of
from ._cells import Grid, Kind, kind_of

_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
_ENCODINGS += ["cp1252", "cp1250", "cp1251", "cp932"]
_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
_NAME_AND_COMMA = re.compile(r'[^\W\d] ?"?,')  # which no decimal comma looks like
_ONE_COLUMN = "\x1f"  # a separator that no table holds
# Excel's line that names the separator; or JMulTi's comment, and its tag with the first date.
_PREFACE = re.compile(
    r'"?sep=(?P<sep>.)"?[,;\t]*$|(\s*/\*(?s:.*?)\*/)?(\s*<(?P<start>.{4,20})>[ \t]*$)?',
    re.IGNORECASE | re.MULTILINE,
)


def decode(raw: bytes, name: str, encoding: str | None) -> str:
    """The text of a file. A code page cannot be known for sure, so its choice is announced."""
    guess = chardet.detect(_words(raw), max_bytes=len(raw) + 1, include_encodings=_ENCODINGS)
    used = encoding or guess["encoding"] or "ascii"
    try:
        if "\0" in (text := raw.decode(used)):
            raise UnicodeError("it has NUL characters")
    except LookupError:
        raise ValueError(f"{option('encoding', used)} is not a known encoding.") from None
    except UnicodeError as error:
        raise ValueError(
            f"{name} is not a CSV, TSV, xlsx, Parquet or Stata file, or is not valid {used}: "
            f"{error}. Name its encoding with {option('encoding')}, or save it again as UTF-8."
        ) from None
    if encoding is None and not used.lower().startswith(("ascii", "utf")):
        warn(
            f"{name} is not UTF-8 and was read as {codecs.lookup(used).name}. If a name "
            f"looks wrong, pass {option('encoding')}."
        )
    return text.lstrip("\ufeff").rstrip("\x1a")  # DOS ended a file with Ctrl-Z


def _words(raw: bytes) -> bytes:
    """``raw`` without its blocks of nothing but figures, which would drown a table's few words."""
    blocks = np.frombuffer(raw, np.uint32, len(raw) // 4)
    return blocks[blocks & 0xC0C0C0C0 != 0].tobytes() + raw[blocks.nbytes :]


def read_text(text: str, name: str, sep: str | None) -> tuple[Grid, str | None]:
    r"""The cells of ``text``, and the date that a tag such as ``<1990 Q1>`` gives its first row.

    >>> read_text("a;b\n1,5;2", "data", None)[0].rows([1, 2])
    {1: ['a', 'b'], 2: ['1,5', '2']}
    """
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    preface = _PREFACE.match(text)
    assert preface is not None  # since all of it is optional
    text = "\n" * preface[0].count("\n") + text[preface.end() :] + "\n" * (text[-1:] != "\n")
    sep = sep or preface["sep"] or _find_separator(text, name)
    if len(sep := _NAMED.get(sep, sep)) != 1 or sep in '"\r\n' or not sep.isascii():
        raise ValueError(f"{option('sep', sep)} must be one character, 'tab' or 'space'.")
    if sep == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", re.sub(r"[ \t]+", " ", text))
    elif '"' in text:
        text = text.replace(f'{sep} "', f'{sep}"')
    start = preface["start"] if span_of(preface["start"] or "") else None
    return _parse(text, sep, name), start


def _find_separator(text: str, name: str) -> str:
    """The separator that the dialect of the first rows has, unless the table is one column."""
    lines = [line for line in text[:200_000].split("\n", 150)[:150] if line.strip()]
    # Titles and notes would outvote a short table, so the lines with most digits speak for it.
    digits = {line[:500]: sum(map(str.isdigit, line[:500])) for line in lines}
    most = sorted(digits.values())[-3:] or [0]
    enough = max(most[0] / 2, most[-1] / 10)
    fullest = [line for line, count in digits.items() if count >= enough]
    fullest = fullest[:: len(fullest) // 12 + 1]
    # Commas and spaces stand within cells too, so a mark that all those lines have goes first.
    bare = [re.sub('"[^"]*"', "", line) for line in fullest]
    shared = [mark for mark in "\t;|," if all(mark in line for line in bare)]
    marks = (
        shared[:1]
        if shared and (shared[0] != "," or _NAME_AND_COMMA.search(text, 0, 5000))
        else list("\t;|, ")
    )
    dialect = clevercsv.Detector().detect("\n".join(fullest), delimiters=marks)
    sep = (dialect and dialect.delimiter) or _ONE_COLUMN
    kinds = [kind_of(line.strip('" ')) for line in lines[:30]]
    first = kinds.index(Kind.NUMBER) if Kind.NUMBER in kinds else 0
    numbers = [x for x, kind in zip(lines, kinds, strict=False) if kind is Kind.NUMBER]
    if sep not in ", " or not numbers or kinds[first:].count(Kind.WORD) > 0.3 * len(numbers):
        return sep
    # Most lines are one number each, and may be several too, as 1,5 is. A header may tell which.
    header = lines[first - 1] if first else None
    if not any(sep in x.strip() for x in numbers) or (header and sep not in header.strip()):
        return _ONE_COLUMN
    if header and sep == ",":
        return sep
    raise ValueError(
        f"{name}: {quote(numbers[0])} may be one number or several. Pass "
        f"{option('sep', sep.strip() or 'space')} for several columns, or "
        f"{option('sep', ';')} for one."
    )


def _parse(text: str, sep: str, name: str) -> Grid:
    """Arrow takes rows of one width, so those of another are set aside and then filled out."""
    start = text.rfind("\n", 0, len(text) // 2) + 1  # of the line in the middle
    usual = text.count(sep, start, text.index("\n", start)) + 1
    raw, lines = text.encode(), text.count("\n")
    check_shape(lines, usual, name)
    cells, others = _rows_of_width(raw, sep, usual)
    numbers = pd.RangeIndex(1, len(cells) + len(others) + 1)
    widths = pd.Series(usual, numbers)
    if others:
        aside = [row.number for row in others]
        widths[aside] = [row.actual_columns for row in others]
        check_shape(lines, width := int(widths.max()), name)
        filled = "".join(x.text + sep * (width - x.actual_columns) + "\n" for x in others)
        rest = _rows_of_width(filled.encode(), sep, width)[0]
        parts = cells.set_axis(numbers.drop(aside)), rest.set_axis(aside[: len(rest)])
        lines += len(aside) - len(rest)  # which an open quotation mark has swallowed
        cells = pd.concat(parts).reindex(numbers).fillna("")
    if '"' in text:  # a cell in quotation marks may run over several lines, or to the end
        heights = 1 + np.sum([x.str.count("\n").to_numpy(int) for _, x in cells.items()], axis=0)
        numbers = pd.Index(np.cumsum(heights) - heights + 1)
        if heights.sum() != lines:
            raise ValueError(f"{name}, line {numbers[-1]}: a quotation mark is never closed.")
    if (cells[0] == "").any():  # only its length tells a blank line from a row of empty cells
        ends = np.flatnonzero(np.frombuffer(raw, np.uint8) == ord("\n"))
        widths[np.diff(ends, prepend=-1)[numbers - 1] == 1] = 1
    return Grid(cells.set_axis(numbers), widths.set_axis(numbers), sep, text[start] == '"')


def _rows_of_width(
    raw: bytes, sep: str, width: int
) -> tuple[pd.DataFrame, list[pyarrow.csv.InvalidRow]]:
    """The rows of UTF-8 text that have ``width`` cells, as a table; and the others."""
    others: list[pyarrow.csv.InvalidRow] = []

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        others.append(row)
        return "skip"

    names = [str(at) for at in range(width)]
    table = pyarrow.csv.read_csv(
        pyarrow.py_buffer(raw),
        pyarrow.csv.ReadOptions(use_threads=False, block_size=max(len(raw), 1), column_names=names),
        pyarrow.csv.ParseOptions(
            delimiter=sep,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(names, pyarrow.large_string())
        ),
    )
    return pd.DataFrame({at: pd.array(x, TEXT) for at, x in enumerate(table.columns)}), others
