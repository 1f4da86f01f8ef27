"""Files that hold several tables, one below another."""

import re

from .._frames import clean_names
from .._messages import Source, option, warn
from ..time import span_of
from ._cells import Kind, Row, is_blank, kind_of

_FEWEST_ROWS = 2  # of a table; fewer are part of a preamble


def first_table(rows: list[Row], source: Source, header_line: int | None) -> list[Row]:
    """``rows`` without any later table, which is announced.

    A header that is only repeated, as at the top of a page, starts no new table.
    """
    header: Row | None = None
    data: list[Row] = []
    between: list[Row] = []
    for row in rows:
        if row.line < (header_line or 0) or all(map(is_blank, row.cells)):
            continue
        if row.line == header_line or not _has_values(row):
            if _has_words(row):
                between.append(row)
            continue
        if between and len(data) < _FEWEST_ROWS:
            header, data = between[-1], []
        elif between and _starts_another(header, data, between, row):
            is_headed = _is_header(between[-1], row)
            warn(
                f"{source.name} has a second table from {source.unit} {between[0].line}, which "
                "was left out. To read that one, "
                + (
                    f"pass {option('header_line', between[-1].line)}."
                    if is_headed
                    else "save it apart."
                )
            )
            return [row for row in rows if row.line < between[0].line]
        between = []
        if len(data) >= _FEWEST_ROWS or _is_observation(row):
            data.append(row)
    return rows


def _has_values(row: Row) -> bool:
    return any(kind_of(cell) in (Kind.NUMBER, Kind.DATE) for cell in reversed(row.cells))


def _has_words(row: Row) -> bool:
    words = (str(cell) for cell in row.cells if kind_of(cell) is Kind.WORD)
    return not str(row.cells[0]).startswith("#") and any(re.search(r"[^\W\d]", x) for x in words)


def _is_observation(row: Row) -> bool:
    """Unlike "Latitude, 51.2" in a preamble."""
    kinds = [kind for kind in map(kind_of, row.cells) if kind is not Kind.BLANK]
    return (
        len(kinds) > 1
        and Kind.NUMBER in kinds[1:]
        and (kinds[0] is Kind.NUMBER or Kind.DATE in kinds or kinds.count(Kind.NUMBER) > 1)
    )


def _is_header(row: Row, below: Row) -> bool:
    return len(list(filter(None, clean_names(row.cells)))) >= max(
        len(list(filter(None, clean_names(below.cells)))) - 1, 1
    )


def _starts_another(header: Row | None, data: list[Row], between: list[Row], row: Row) -> bool:
    if not _is_observation(row):
        return False
    firsts = [str(x.cells[0]).strip() for x in data]
    span, first = span_of(firsts[0]), str(row.cells[0]).strip()
    is_dated = bool(span) and span == span_of(firsts[-1])
    if is_dated and (span_of(first) != span or first in firsts):
        return True
    if not _is_header(between[-1], row):
        return False
    if header is not None and clean_names(between[-1].cells) == clean_names(header.cells):
        return len(between) > 1 and not is_dated
    return is_dated or len(between) > 1 or between[0].line > data[-1].line + 1
