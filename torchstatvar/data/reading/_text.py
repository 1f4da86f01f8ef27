"""From the bytes of a text file to its cells: decoding, the separator, and parsing."""

import codecs
import re

import chardet
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv

from .._limits import check_shape
from .._messages import option, quote, warn
from .._numbers import TEXT, as_number
from .._source import Source
from ..time import span_of
from ._header import kinds_of

_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
_ENCODINGS += ["cp1252", "cp1250", "cp1251", "cp932"]
_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
_ONE_COLUMN = "\x1f"  # a separator that no table holds
# Excel's line that names the separator; or JMulTi's comment, and its tag with the first date.
_PREFACE = re.compile(rb'(?im)"?sep=(.)"?[,;\t]*$|(?:\s*/\*(?s:.*?)\*/)?(?:\s*<(.{4,20})>[ \t]*$)?')


def read_text(raw: bytes, source: Source, encoding: str | None) -> pd.DataFrame:
    r"""The cells of a text file by its lines, from 1. A row has NA past its own end.

    >>> read_text(b"Title\na;b\n1,5;2\n", Source("data"), None).to_numpy().tolist()
    [['Title', <NA>], ['a', 'b'], ['1,5', '2']]
    """
    raw = _as_utf8(raw, source, encoding)
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    preface = next(_PREFACE.finditer(raw))  # at the very start, since all of it is optional
    raw = b"\n" * preface[0].count(b"\n") + raw[preface.end() :]
    named, tag = map(bytes.decode, preface.groups(b""))
    if source.start is None and span_of(tag):
        warn(f"The rows of {source} were dated from its tag <{tag}>.")
        source.start = tag
    sep = source.sep or named or _find_separator(raw[:200_000].decode(errors="ignore"), source)
    if not re.fullmatch(r'(?!["\r\n])[\x00-\x7f]', sep := _NAMED.get(sep, sep)):
        raise ValueError(f"{option('sep', sep)} must be one character, 'tab' or 'space'.")
    if sep == " ":
        raw = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", raw))
    if b'"' in raw or raw[-1:] != b"\n":  # a blank last line shows that every quotation has ended
        raw = raw.replace(f'{sep} "'.encode(), f'{sep}"'.encode()) + b"\n\n"
    source.sep, source.unit = sep, "line"
    return _split(raw, sep, source)


def _as_utf8(raw: bytes, source: Source, encoding: str | None) -> bytes:
    """A text file in UTF-8. A code page cannot be known for sure, so its choice is announced."""
    # Blocks of nothing but figures would drown a table's few words.
    blocks = np.frombuffer(raw, np.uint32, len(raw) // 4)
    words = blocks[blocks & 0xC0C0C0C0 != 0].tobytes() + raw[blocks.nbytes :]
    guess = chardet.detect(words, max_bytes=len(raw) + 1, include_encodings=_ENCODINGS)
    used = encoding or guess["encoding"] or "ascii"
    try:
        if "\0" in (text := raw.decode(used)):
            raise UnicodeError("it has NUL characters")
    except LookupError:
        raise ValueError(f"{option('encoding', used)} is not a known encoding.") from None
    except UnicodeError as error:
        raise ValueError(
            f"{source} is not a CSV, TSV, xlsx, Parquet or Stata file, or is not valid {used}: "
            f"{error}. Name its encoding with {option('encoding')}, or save it again as UTF-8."
        ) from None
    if not (encoding or re.match("(?i)ascii|utf", used)):
        warn(
            f"{source} is not UTF-8 and was read as {codecs.lookup(used).name}. If a name "
            f"looks wrong, pass {option('encoding')}."
        )
    raw = raw if used == "ascii" else text.lstrip("\ufeff").encode()
    return raw.rstrip(b"\x1a")  # DOS ended a file with Ctrl-Z


def _find_separator(text: str, source: Source) -> str:
    """The separator that the dialect of the first rows has, unless the table is one column."""
    import clevercsv  # which is slow to import

    lines = [x[:500].strip(" ") for x in text[:200_000].split("\n")[:150] if x.strip()] or [""]
    # Titles and notes would outvote a short table, so the lines with most digits speak for it.
    digits = {line: sum(map(str.isdigit, line)) for line in lines}
    most = sorted(digits.values())[-3:]
    fullest = [line for line in digits if digits[line] >= max(most[0] / 2, most[-1] / 10)]
    some = fullest[:: len(fullest) // 12 + 1]
    # Commas and spaces stand within cells too, so a mark that all those lines have goes first. A
    # comma may do so only if it also follows a name, as no decimal comma does.
    marks = "\t;|" + "," * bool(re.search(r'[^\W\d] ?"?,', text[:5000]))
    shared = [x for x in marks if all(x in re.sub('"[^"]*"', "", line) for line in some)]
    dialect = clevercsv.Detector().detect("\n".join(some), delimiters=shared[:1] or list("\t;|, "))
    sep = (dialect and dialect.delimiter) or _ONE_COLUMN
    numbers = [line for line in lines[:30] if as_number(line)]
    first = lines.index(numbers[0]) if numbers else 0
    if sep not in ", " or kinds_of(lines[first:30]).count("w") >= 0.3 * len(numbers):
        return sep
    # Most lines are one number each, and may be several too, as 1,5 is. A header may tell which.
    header = ["", *lines][first]
    if sep not in "".join(numbers) or (header and sep not in header):
        return _ONE_COLUMN
    if header and sep == ",":
        return sep
    raise ValueError(
        f"{source}: {quote(numbers[0])} may be one number or several. Pass "
        f"{option('sep', sep.strip() or 'space')} for several columns, or "
        f"{option('sep', ';')} for one."
    )


def _split(raw: bytes, sep: str, source: Source) -> pd.DataFrame:
    """The cells of UTF-8 text, by the lines on which their rows begin."""
    ends = np.flatnonzero(np.frombuffer(raw, np.uint8) == ord("\n"))
    lengths = np.diff(ends, prepend=-1)
    at = (len(ends) - 2) // 2
    middle = raw[ends[at] + 1 - lengths[at] : ends[at]].decode()
    source.is_quoted, source.blank_lines = middle[:1] == '"', set(np.flatnonzero(lengths == 1) + 1)
    cells = _parse(raw, sep, middle.count(sep) + 1, len(ends), source)
    if len(cells) < len(ends):  # a cell in quotation marks runs over several lines
        heights = 1 + cells.apply(lambda x: x.str.count("\n")).sum(axis=1)
        cells.index = (heights.cumsum() - heights + 1).to_numpy(int)
    if cells.index[-1] < len(ends):
        raise ValueError(f"{source}, line {cells.index[-1]}: a quotation mark is never closed.")
    return cells


def _parse(raw: bytes, sep: str, width: int, lines: int, source: Source) -> pd.DataFrame:
    """Arrow takes rows of one ``width``, so those of each other width are parsed apart."""
    check_shape(lines, width, source)
    others: dict[int, dict[int, str]] = {}  # by width and by number

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        others.setdefault(row.actual_columns, {})[row.number] = row.text
        return "skip"

    names = list(map(str, range(width)))
    table = pyarrow.csv.read_csv(
        pyarrow.py_buffer(raw),
        pyarrow.csv.ReadOptions(use_threads=False, block_size=len(raw), column_names=names),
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
    aside = [number for rows in others.values() for number in rows]
    numbers = pd.RangeIndex(1, len(table) + len(aside) + 1).difference(aside)
    cells = pd.DataFrame({at: pd.array(x, TEXT) for at, x in enumerate(table.columns)}, numbers)
    rest = [
        _parse("\n".join([*rows.values(), ""]).encode(), sep, own, lines, source).set_axis(rows)
        for own, rows in others.items()
    ]
    return pd.concat([cells, *rest]).sort_index() if rest else cells
