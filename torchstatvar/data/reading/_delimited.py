"""Text to rows of cells, finding the separator."""

import csv
import io
import itertools
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._limits import check_shape
from .._messages import Source, option, quote, warn
from ..time import find_time_columns, names_a_calendar, span_of
from ._cells import Kind, Row, kind_of, without_flag

ONE_COLUMN = "\0"  # a separator that no text file holds
_SEPARATORS = ("\t", ";", "|", ",", ONE_COLUMN, " ")  # a tie goes to the earlier one
_CLOSE = 0.9  # spaces within names and thousands can raise the score of a space this much
_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
_HINT = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)  # Excel's first line
_COMMENT = re.compile(r"\s*/\*.*?\*/", re.DOTALL)
_START = re.compile(r"\s*<([^<>\r\n]{4,20})>[ \t]*(?=[\r\n])")


def without_preface(text: str) -> tuple[str, str | None]:
    """``text`` without a leading ``/* comment */`` and ``<1990 Q1>``; and that date."""
    end = comment.end() if (comment := _COMMENT.match(text)) else 0
    tag = _START.match(text, end)
    start = tag[1].strip() if tag and span_of(tag[1].strip()) else None
    end = tag.end() if tag and start else end
    return (re.sub(r"[^\r\n]", "", text[:end]) + text[end:] if end else text), start


def split_rows(text: str, name: str, sep: str | None) -> tuple[list[Row], str]:
    r"""The rows of ``text``, and the separator: ``sep``, or the one that leaves most numbers.

    >>> split_rows("a;b\n1,5;2", "data", None)
    ([Row(line=1, cells=['a', 'b']), Row(line=2, cells=['1,5', '2'])], ';')
    """
    if hint := _HINT.match(text):
        text, sep = text[hint.end() :], sep or hint[1]
    sep = _find_separator(text, name) if sep is None else _NAMED.get(sep, sep)
    if len(sep) != 1 or sep in '"\r\n':
        raise ValueError(f"{option('sep', sep)} must be one character, 'tab' or 'space'.")
    lines = max(text.count("\n"), text.count("\r"), 1)
    if sep != " ":
        check_shape(lines, text.count(sep) // lines + 1, name)
    rows: list[Row] = []
    width = 1
    try:
        for row in _rows(text, sep):
            rows.append(row)
            width = max(width, len(row.cells))
            check_shape(len(rows), width, name)
    except csv.Error as error:
        raise ValueError(
            f"{name}, line {rows[-1].line + 1 if rows else 1}: a quotation mark is never closed, "
            f"or a cell is far too long ({error})."
        ) from None
    return _with_row_names(rows, text, sep, name), sep


def _with_row_names(rows: list[Row], text: str, sep: str, name: str) -> list[Row]:
    """R quotes the numbers of the rows that it kept, and leaves their column out of the header."""
    if len(rows) < 2 or any(len(row.cells) != len(rows[0].cells) + 1 for row in rows[1:]):
        return rows
    numbers = [int(x) for x in re.findall(rf'[\r\n]"(\d{{1,15}})"{re.escape(sep)}(?!"\d)', text)]
    if len(numbers) != len(rows) - 1 or names_a_calendar(rows[0].cells[0]):
        return rows
    header = Row(rows[0].line, ["", *rows[0].cells])
    first, source = pd.DataFrame({"": numbers, "series": 0.0}), Source(name, is_file=True)
    if min(np.diff(numbers), default=1) > 0 and find_time_columns(first, source):
        return [header, *rows[1:]]
    warn(f"The row names of {name} are no run of steps, so its rows are taken as consecutive.")
    return [rows[0], *(Row(line, cells[1:]) for line, cells in rows[1:])]


def _rows(text: str, sep: str) -> Iterator[Row]:
    lines = (line if line.strip(" \n") else "\n" for line in io.StringIO(text, newline=None))
    if sep == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    # An open quotation mark swallows the rest of the file, and this last line with it.
    reader = csv.reader(itertools.chain(lines, ["\0\0"]), delimiter=sep, skipinitialspace=True)
    start = 1
    for cells in reader:
        if cells in (["\0\0"], ["", "", ""]) and (sep == ONE_COLUMN or len(cells) == 1):
            return
        if cells and cells[-1].endswith("\0"):
            raise csv.Error("the file ends inside it")
        if cells:
            yield Row(start, cells)
        start = reader.line_num + 1


def _find_separator(text: str, name: str) -> str:
    head = text[:500_000]
    samples = {sep: _sample(head, sep) for sep in _SEPARATORS if sep in head or sep == ONE_COLUMN}
    scores = {sep: _score(rows, sep) for sep, rows in samples.items()}
    best = max(scores, key=scores.__getitem__)
    if best == " " and (marked := max("\t;|", key=lambda sep: scores.get(sep, 0))) in scores:
        best = marked if scores[marked] > _CLOSE * scores[" "] else best
    rival = max(", ", key=lambda sep: scores.get(sep, 0))
    alone, split = scores[ONE_COLUMN], scores.get(rival, 0)
    if best not in (rival, ONE_COLUMN) or min(alone, split) <= 0.6 * max(alone, split):
        return best
    # Most lines are both one number and several, as 1,5 and 1 500 are. A header may tell which.
    lines = [row.cells[0].strip() for row in samples[ONE_COLUMN]]
    first = next((at for at, line in enumerate(lines) if kind_of(line) is Kind.NUMBER), None)
    if first is None:
        return rival
    if first > 0 and rival not in lines[first - 1]:
        return ONE_COLUMN
    if first > 0 and rival == ",":
        return rival
    raise ValueError(
        f"{name}: {quote(lines[first])} may be one number or several. Pass "
        f"{option('sep', rival.strip() or 'space')} for several columns, or "
        f"{option('sep', ';')} for one."
    )


def _sample(text: str, sep: str) -> list[Row]:
    rows: list[Row] = []
    try:
        rows.extend(itertools.islice(_rows(text, sep), 200))
    except csv.Error:
        return rows  # the sample may end within quotation marks
    return rows


def _score(rows: list[Row], sep: str) -> float:
    """The share of cells that are numbers, dates or missing, in the rows that ``sep`` splits."""
    useless = (Kind.WORD, Kind.DATE) if sep == ONE_COLUMN else (Kind.WORD,)  # 1,Nov,1959
    shares = [
        np.mean([kind_of(without_flag(cell)) not in useless for cell in row.cells[:20]])
        if (len(row.cells) > 1) == (sep != ONE_COLUMN)
        else 0.0
        for row in rows[len(rows) // 3 :]
    ]
    return float(sum(shares)) / max(len(shares), 1)
