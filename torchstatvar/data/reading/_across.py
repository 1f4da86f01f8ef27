"""Tables whose dates run across the header, with one row a series."""

import itertools
import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from .._frames import clean_names
from .._messages import Source, listing, option, warn
from ..time import span_of
from ._cells import (
    LONGEST_PREAMBLE,
    TOTAL,
    Kind,
    Layout,
    Row,
    is_blank,
    kind_of,
    warn_of_notes,
    without_flag,
)

_DRESSED_YEAR = re.compile(r"(?:[XYF]|YR)?(\d{4})(?:\.0| \[.*\])?")  # X2010, or 2010 [YR2010]
_FEWEST_DATES, _FEWEST_UNLABELLED = 3, 5
_YEARS, _LONGEST_STEP = range(1700, 2200), 10  # what numbers in a header must be, to be years


def read_across(
    rows: list[Row], source: Source, header_line: int | None, chosen: Collection[str]
) -> Layout | None:
    """The table turned so that rows are periods, or None if its dates do not run across.

    They are names, and not dates, if they are among the ``chosen`` series.
    """
    rows = [row for row in rows if row.line >= (header_line or 0)]
    if (found := _find_header(rows[: 1 if header_line else LONGEST_PREAMBLE])) is None:
        return None
    at, dates = found
    header, body = rows[at], [row for row in rows[at + 1 :] if not all(map(is_blank, row.cells))]
    is_chosen = any(name in chosen for name in clean_names(header.cells[dates.start : dates.stop]))
    if not body or is_chosen or _has_dates_down(body, dates.start):
        return None
    if not dates.start and all(_is_label_ahead(row, header) for row in body):
        header, dates = Row(header.line, ["", *header.cells]), range(1, dates.stop + 1)
    has_labels = not all(is_blank(cell) for row in body for cell in row.cells[: dates.start])
    if not has_labels and not all(map(is_blank, header.cells[dates.stop :])):
        width = len(header.cells)  # the labels stand after the dates
        header, *body = (_rotated(row, dates.stop, width) for row in (header, *body))
        dates = range(width - len(dates), width)
    body = _first_table(body, source)
    series: list[Row] = []
    notes, flags = [], 0
    for row in body:
        cells = [without_flag(cell) for cell in row.cells[dates.start : dates.stop]]
        is_total = len(series) > 1 and TOTAL.fullmatch(str(row.cells[0]))
        if (is_total and row is body[-1]) or Kind.NUMBER not in map(kind_of, cells):
            notes.append(row)
            continue
        _check_width(row, header, dates, source)
        flags += sum(
            cell is not own for cell, own in zip(cells, row.cells[dates.start :], strict=False)
        )
        series.append(
            Row(row.line, row.cells[: dates.start] + cells + [""] * (len(dates) - len(cells)))
        )
    if not series:
        return None
    warn_of_notes(notes, source)
    after = [name for name in clean_names(header.cells[dates.stop :]) if name]
    warn(
        f"{source.name} has its dates across {source.unit} {header.line}, so each of the "
        f"{len(series)} row(s) below was read as a series."
        + (f" Flags after {flags} value(s) were dropped." if flags else "")
        + (f" Columns left out: {listing(after)}." if after else "")
        + f" If its columns are the series, pass {option('date_column', False)}."
    )
    names = _names(header.cells[: dates.start], [row.cells[: dates.start] for row in series])
    columns = [[_date(header.cells[at]) for at in dates], *(x.cells[dates.start :] for x in series)]
    frame = pd.DataFrame(columns, dtype=object).T.set_axis(["date", *names], axis=1)
    turned = replace(source, unit="column", numbers=[at + 1 for at in dates], across="series")
    return Layout(frame, turned)


def line_of_dates(rows: list[Row]) -> int | None:
    """The line of a header of dates. In a table that is not turned, years would pass for data."""
    found = _find_header(rows[:LONGEST_PREAMBLE])
    if found is None or _has_dates_down(rows[found[0] + 1 :], found[1].start):
        return None
    return rows[found[0]].line


def _find_header(rows: list[Row]) -> tuple[int, range] | None:
    """The position of the row of dates, if no row of data comes before, and their columns."""
    for at, row in enumerate(rows):
        if dates := _dates_in(row):
            return at, dates
        if sum(kind_of(cell) is Kind.NUMBER for cell in row.cells[:50]) >= _FEWEST_DATES:
            return None
    return None


def _date(cell: object) -> object:
    found = _DRESSED_YEAR.fullmatch(str(cell).strip())
    return found[1] if found else cell


def _dates_in(row: Row) -> range:
    """The run of dates in a row that has no other number or date."""
    cells = [_date(cell) for cell in row.cells]
    valued = [at for at, cell in enumerate(cells) if kind_of(cell) in (Kind.NUMBER, Kind.DATE)]
    if len(valued) < _FEWEST_DATES or valued[-1] - valued[0] >= len(valued):
        return range(0)
    texts = [str(cells[at]).strip() for at in valued]
    if len(set(texts)) < len(texts) or not all(map(span_of, texts)):
        return range(0)
    if plain := [text for text in texts if kind_of(text) is Kind.NUMBER]:
        years = np.array([int(text[:4]) if text[:4].isdigit() else 0 for text in plain])
        steps = np.diff(years)
        is_steady = not len(steps) or (
            (steps.min() >= 0 or steps.max() <= 0) and np.median(np.abs(steps)) <= _LONGEST_STEP
        )
        is_short = len(plain) == sum(not is_blank(cell) for cell in cells) < _FEWEST_UNLABELLED
        if is_short or not is_steady or not np.isin(years, _YEARS).all():
            return range(0)
    return range(valued[0], valued[-1] + 1)


def _has_dates_down(body: list[Row], labels: int) -> bool:
    """Whether the rows have dates of their own, so that those above are names, as of vintages."""
    first = [str(row.cells[0]).strip() for row in body[:20]] if labels else []
    dated = [x for x in first if span_of(x) and (not x.isdigit() or int(x[:4]) in _YEARS)]
    return 2 * len(dated) > len(first)


def _is_label_ahead(row: Row, header: Row) -> bool:
    """R leaves the column of row names out of the header."""
    return len(row.cells) == len(header.cells) + 1 and kind_of(row.cells[0]) is Kind.WORD


def _rotated(row: Row, count: int, width: int) -> Row:
    """``row`` with its first ``count`` cells last. One of another width stays, to be refused."""
    if any(not is_blank(cell) for cell in row.cells[width:]) or len(row.cells) < count:
        return row
    cells = (row.cells + [""] * width)[:width]
    return Row(row.line, cells[count:] + cells[:count])


def _first_table(body: list[Row], source: Source) -> list[Row]:
    for at, row in enumerate(body[1:], start=1):
        follows_data = row.line == body[at - 1].line + 1 and not is_blank(body[at - 1].cells[-1])
        dates = _dates_in(row)
        is_numbers = dates and kind_of(row.cells[dates.start]) is Kind.NUMBER
        if dates and not (follows_data and is_numbers and row.cells[0] != ""):
            warn(
                f"{source.name} has a second table, which was left out. To read that one, pass "
                f"{option('header_line', row.line)}."
            )
            return body[:at]
    return body


def _check_width(row: Row, header: Row, dates: range, source: Source) -> None:
    """With a cell too many or too few, values may stand under the wrong dates."""
    named = max(at for at, cell in enumerate(header.cells, start=1) if not is_blank(cell))
    is_long = not all(map(is_blank, row.cells[named:]))
    if source.unit == "line" and (is_long or len(row.cells) < dates.stop):
        raise ValueError(
            f"{source.name}, line {row.line}: {len(row.cells)} cells, where the header has "
            f"{len(header.cells)}. Look for a stray or missing separator."
        )


def _names(titles: list[object], labels: list[list[object]]) -> list[str]:
    """The fewest labels that tell the rows apart. One cell may hold several, between commas."""
    table = [clean_names(row) for row in labels]
    if len(titles) == 1 and all(row[0].count(",") == str(titles[0]).count(",") for row in table):
        table = [clean_names(row[0].split(",")) for row in table]
        table = [[" ".join(row)] for row in table] if len(table) == 1 else table
    columns = [column for column in zip(*table, strict=True) if any(column)]
    columns.sort(key=lambda column: all(kind_of(x) is Kind.NUMBER for x in column))
    varying = [column for column in columns if len(set(column)) > 1] or columns[:1]
    for count in (1, 2):
        for chosen in itertools.combinations(varying, count):
            if len(set(names := clean_names(zip(*chosen, strict=True)))) == len(table):
                return names
    return clean_names(zip(*varying, strict=True)) or [""] * len(table)
