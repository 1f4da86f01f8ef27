"""Where the table lies among a file's rows: title, header, FRED codes, data and footnotes."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from .._choices import clean_names
from .._messages import Source, option, quote, warn
from .._numbers import TEXT, as_text
from ..time import names_a_calendar, span_of
from ._cells import LONGEST_PREAMBLE, VALUES, Grid, Kind, Layout, Rows, kind_of
from ._header import FRED_ROW, Columns, find_header, is_data, kinds_in, value_columns

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average):?", re.IGNORECASE)


def find_table(
    grid: Grid, source: Source, header_line: int | None, marks: Collection[str] = ()
) -> Layout:
    """Cut the first table out of ``grid``. Whatever is left out below its header is announced."""
    rows = _telling_rows(grid, header_line, marks)
    if header_line and not any(rows.get(header_line, [])):
        raise ValueError(f"{option('header_line', header_line)}: that {source.unit} is empty.")
    rows = _first_table(rows, source, header_line or 0)
    columns = value_columns([row for line, row in rows.items() if line > (header_line or 0)])
    if not columns:
        remedy = f" If it is a table, give its separator with {option('sep')}."
        raise ValueError(f"{source.name} has no rows of numbers.{remedy if grid.sep else ''}")
    if header_line is None:
        top, header = find_header(rows, columns, source)
    else:
        top, header = header_line, rows.get(header_line, [])
    body = {line: row for line, row in rows.items() if line > top}
    first, last, codes = _extent(body, columns, header, is_given=bool(header_line))
    if first > last:
        raise ValueError(f"{source.name} has no rows of numbers under its header.")
    # A blank line is spacing, but in a table of one column. A row of empty cells is a row.
    blank = [line for line, row in body.items() if not any(row) and len(row) <= max(columns)]
    notes = [
        line
        for line, row in body.items()
        if any(row) and not FRED_ROW.fullmatch(row[0]) and (header or line > first)
        if not first <= line <= last or _is_comment(row) or row == rows.get(top)
        if row != rows.get(top) or not is_data(row, columns)
    ]
    if notes:
        warn(
            f"{source.name}: {len(notes)} row(s) of notes or totals left out, the first at "
            f"{source.unit} {notes[0]}: {quote(' '.join(body[notes[0]]).strip())}."
        )
    cells, widths = grid.cells.loc[first:last], grid.widths.loc[first:last]
    if inner := [line for line in blank + notes if first < line < last]:
        cells, widths = cells.drop(inner), widths.drop(inner)
    names = _names(clean_names(header), grid._replace(cells=cells, widths=widths), source)
    used = [at for at, name in enumerate(names) if name or _is_filled(cells[at])]
    cells = cells[used].set_axis([names[at] for at in used], axis=1)
    empty = [line for line, row in body.items() if not any(row) and line in cells.index]
    return Layout(cells, source, dict(zip(names, codes or (), strict=False)), empty=empty)


def announce_second_table(source: Source, line: int) -> None:
    """Say that the table with its header on ``line`` was left out."""
    warn(
        f"{source.name} has a second table, which was left out. To read that one, pass "
        f"{option('header_line', line)}."
    )


def _telling_rows(grid: Grid, header_line: int | None, marks: Collection[str]) -> Rows:
    """The rows that show the layout: the first, a sample, and those around any without figures."""
    cells = grid.cells.loc[header_line or 0 :]
    is_telling = np.ones(len(cells), bool)
    if len(cells) > 3 * LONGEST_PREAMBLE:
        # Digits and signs sort between + and :, so that one comparison finds the rows of figures.
        some = cells.iloc[:: len(cells) // 20, :20].to_numpy(object).astype(str)
        key = cells[np.argmax(((some >= "+") & (some < ":")).sum(axis=0))].astype(TEXT)
        is_telling = np.convolve(~key.between("+", ":").to_numpy(bool), [True] * 3, "same")
        is_telling[:20] = is_telling[-3:] = is_telling[:: len(cells) // 20] = True
    rows = grid.rows(cells.index[is_telling])
    # A row of nothing but the user's own marks is one of data, and not a header or a note.
    return {
        line: [x and "NA" for x in row] if line > 1 and set(row) <= {"", *marks} else row
        for line, row in rows.items()
    }


def _first_table(rows: Rows, source: Source, header_line: int) -> Rows:
    """``rows`` without any later table, which starts at a header under a title or an empty row."""
    header = rows.get(header_line)
    firsts: list[str] = []  # the first cell of each row of data so far
    words: list[int] = []  # the lines of nothing but words since the last of them
    for line, row in rows.items():
        kinds = [kind_of(cell) for cell in row if cell]
        if line == header_line or not set(kinds) & set(VALUES):
            words += [line] if Kind.WORD in kinds and not _is_comment(row) else []
            continue
        if Kind.NUMBER not in kinds[1:] or (kinds[0] is Kind.WORD and len(kinds) < 3):
            continue  # as "Latitude, 51.2" in a preamble
        if words and len(firsts) < 2:
            header, firsts = rows[words[-1]], []
        elif words and len(names := rows[words[-1]]) >= len(kinds) and all(names[1 : len(kinds)]):
            span, has_title = span_of(firsts[0]), len(words) > 1
            goes_on = bool(span) and span == span_of(row[0]) and row[0] not in firsts
            is_set_off = (
                has_title or not any(rows.get(words[0] - 1, "x")) or names_a_calendar(names[0])
            )
            if (has_title and not goes_on) if names == header else is_set_off:
                announce_second_table(source, words[-1])
                return {at: x for at, x in rows.items() if at < words[0]}
        firsts.append(row[0])
        words = []
    return rows


def _extent(
    body: Rows, columns: Columns, header: list[str], *, is_given: bool
) -> tuple[int, int, list[str] | None]:
    """The first and last lines of data, between units above and notes below; and FRED's codes.

    ``is_given`` says that the user chose the header, so that a word under it is its unit.
    """
    lines, codes = [line for line, row in body.items() if any(row)], None

    def is_remark(row: list[str]) -> bool:
        if len(columns) == len(row) == 1:  # one word among numbers may be a slip
            is_unit = is_given and row is next(iter(body.values()))
            return kind_of(row[0]) is Kind.WORD and (is_unit or bool(re.search(r"\w[ :]", row[0])))
        return not is_data(row, columns) and Kind.NUMBER not in kinds_in(row, columns)

    while lines:
        row = body[lines[0]]
        is_fact = header and columns.get(0) is Kind.DATE and re.fullmatch(r"[^\W\d]\D+", row[0])
        if fred := FRED_ROW.fullmatch(row[0]):
            codes = codes if fred[1].lower() == "factors" else row
        elif not (is_fact or is_remark(row)):  # a fact is one such as "Base year, 2015"
            break
        lines.pop(0)
    while lines and (is_remark(row := body[lines[-1]]) or _TOTAL.fullmatch(row[0])):
        if Kind.DATE not in columns.values() and Kind.WORD in kinds_in(row, columns)[1:]:
            break  # without dates, words across the columns may be a row of the data
        lines.pop()
    return (lines[0], lines[-1], codes) if lines else (1, 0, None)


def _names(header: list[str], table: Grid, source: Source) -> list[str]:
    """One name a column. Refuses a row with more cells, whose values may have shifted."""
    cells, widths, sep, is_quoted = table
    if sep is None:  # the cells of a worksheet cannot shift
        return (header + [""] * cells.shape[1])[: cells.shape[1]]
    width = int(np.bincount(widths).argmax())
    names = header[sep == " " and header[0] == "#" :] if header else [""] * width  # numpy.savetxt
    # R leaves the column of row names out of the header.
    is_short = len(names) == width - 1 and _is_filled(cells[width - 1])
    has_row_names = sep in " \t" or is_quoted or cells[0].iloc[-1] == str(len(cells))
    if is_short and has_row_names and not names_a_calendar(names[0]):
        names = ["", *names]
    named = max((at for at, name in enumerate(names, start=1) if name), default=len(names))
    short = widths.index[widths < named]
    long = cells.index[(cells.iloc[:, len(names) :].apply(as_text) != "").any(axis=1)]
    if len(long) or (len(short) and sep == " "):
        line = long[0] if len(long) else short[0]
        raise ValueError(
            f"{source.name}, line {line}: {widths[line]} cells, where the table has {len(names)} "
            f"columns. Look for a stray or missing {quote(sep)}. If another mark separates the "
            f"cells, pass {option('sep')}; if the header is on another line, pass "
            f"{option('header_line')}."
        )
    if len(short):
        warn(
            f"{source.name}: {len(short)} row(s) end early, the first at line {short[0]}; "
            "their last values are taken as missing."
        )
    return names


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith(("# ", "##")) and not row[0].startswith("###")


def _is_filled(cells: pd.Series) -> bool:
    return bool(str(cells.iloc[0]).strip() or (as_text(cells) != "").any())
