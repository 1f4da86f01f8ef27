"""Where the table lies among a file's rows: title, header, FRED codes, data and footnotes."""

import re

import numpy as np
import pandas as pd

from .._messages import option, quote, warn
from .._numbers import TEXT, as_text
from .._source import Source, clean_name
from ..time import names_a_calendar, span_of
from ._header import Columns, Rows, find_header, kind_of, kinds_of

LONGEST_PREAMBLE = 100
_FRED_CODES = "(?i)(transform|tcodes?):?"
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|mean|average):?")
_COMMENT = re.compile("# |##(?!#)")


def rows_of(cells: pd.DataFrame, source: Source) -> Rows:
    """The rows of a file's cells as text, each as long as its line is."""
    return {
        line: [""] if line in source.blank_lines else [str(x).strip() for x in row[pd.notna(row)]]
        for line, row in zip(cells.index, cells.to_numpy(object), strict=True)
    }


def telling_rows(cells: pd.DataFrame, source: Source) -> Rows:
    """The rows that show the layout: the first, a sample, and those around any without figures."""
    cells = cells.loc[source.header_line or 0 :]
    if len(cells) > 3 * LONGEST_PREAMBLE:
        # Digits and signs sort between + and :, so that one comparison finds the rows of figures.
        step = len(cells) // 20
        some = cells.iloc[::step, :20].to_numpy(object).astype(str)
        key = cells[np.argmax(((some >= "+") & (some < ":")).sum(axis=0))].astype(TEXT)
        is_odd = ~key.between("+", ":").to_numpy(bool, na_value=False)
        is_telling = np.convolve(is_odd, [True] * 3, "same")
        is_telling[:20] = is_telling[-4:] = is_telling[::step] = True
        cells = cells.iloc[np.flatnonzero(is_telling)]
    # A row of nothing but the user's own marks is one of data, and not a header or a note.
    return {
        line: [x and "NA" for x in row] if line > 1 and set(row) <= {"", *source.marks} else row
        for line, row in rows_of(cells, source).items()
    }


def find_table(cells: pd.DataFrame, rows: Rows, source: Source, top: int | None) -> pd.DataFrame:
    """The first table among a file's ``cells``, under its names, found from its telling ``rows``.

    ``top`` is the line of the header, if that is known. Whatever is left out below is announced.
    """
    if top and not any(rows.get(top, "")):
        raise ValueError(f"{option('header_line', top)}: that {source.unit} is empty.")
    rows = _first_table(rows, source, top)
    codes = [row for row in rows.values() if re.fullmatch(_FRED_CODES, row[0])]
    rows = {
        x: row for x, row in rows.items() if not re.fullmatch(_FRED_CODES + "|factors:?", row[0])
    }
    columns = Columns(row for line, row in rows.items() if line > (top or 0))
    if not columns.places:
        remedy = f" If it is a table, give its separator with {option('sep')}."
        raise ValueError(f"{source} has no rows of numbers.{remedy if source.sep else ''}")
    top, header = find_header(rows, columns, source) if top is None else (top, rows.get(top, []))
    body = {line: row for line, row in rows.items() if line > top and any(row)}
    first = next((x for x in body if not _is_unit(body[x], columns, source)), 0)
    last = next((x for x in reversed(body) if not _is_footnote(body[x], columns)), 0)
    if not 0 < first <= last:
        raise ValueError(f"{source} has no rows of numbers under its header.")
    notes = [
        line
        for line, row in body.items()
        if not first <= line <= last
        or _COMMENT.match(row[0])
        or (row == rows.get(top) and not columns.is_data(row))
    ]
    if notes:
        warn(
            f"{source}: {len(notes)} row(s) of notes or totals left out, the first at "
            f"{source.unit} {notes[0]}: {quote(' '.join(body[notes[0]]).strip())}."
        )
    left_out = [x for x in rows if first < x < last and (x in notes or x not in body)]
    # A blank line is spacing, but in a table of one column. A row of empty cells is a row.
    source.empty_rows = [x for x in left_out if x not in body and rows[x][columns.places[-1] :]]
    cells = cells.loc[first:last].drop(left_out) if left_out else cells.loc[first:last]
    names = _names(list(map(clean_name, header)) or [""] * len(body[first]), cells, source)
    source.fred_codes = [pair for row in codes for pair in zip(names, row, strict=False)]
    used = [at for at, name in enumerate(names) if name or _is_filled(cells[at])]
    return cells[used].set_axis([names[at] for at in used], axis=1)


def cut_at(rows: Rows, end: int, header: int, source: Source) -> Rows:
    """The ``rows`` before ``end``, where a second table begins whose ``header`` is announced."""
    warn(
        f"{source} has a second table, which was left out. To read that one, pass "
        f"{option('header_line', header)}."
    )
    return {line: row for line, row in rows.items() if line < end}


def _first_table(rows: Rows, source: Source, top: int | None) -> Rows:
    """``rows`` without any later table, which starts at a header under a title or an empty row."""
    header = None  # of the table so far
    firsts: list[str] = []  # the first cell of each of its rows
    words: list[int] = []  # the lines of nothing but words since its last row
    for line, row in rows.items():
        kinds = kinds_of(filter(None, row))
        if line == top or (re.fullmatch("m*w[wm]*", kinds) and not _COMMENT.match(row[0])):
            words.append(line)
        elif "n" in kinds[1:] and kinds != "wn":  # which is as "Latitude, 51.2" in a preamble
            names = rows[words[-1]] if words else []
            if words and len(firsts) < 2:
                header, firsts = names, []
            elif len(names) >= len(kinds) and all(names[1 : len(kinds)]):
                span, has_title = span_of(row[0]), len(words) > 1
                goes_on = span and span == span_of(firsts[0]) and row[0] not in firsts
                is_set_off = not any(rows.get(words[0] - 1, "x")) or names_a_calendar(names[0])
                if has_title and not goes_on if names == header else has_title or is_set_off:
                    return cut_at(rows, words[0], words[-1], source)
            firsts.append(row[0])
            words = []
    return rows


def _is_remark(row: list[str], columns: Columns) -> bool:
    """Whether a row has no data. One word among the numbers of one column may be a slip."""
    kinds = columns.kinds(row)
    is_slip = len(kinds) == len(row) == 1 and not re.search(r"\w[ :]", row[0])
    return not (is_slip or columns.is_data(row) or "n" in kinds)


def _is_unit(row: list[str], columns: Columns, source: Source) -> bool:
    """Whether a row just under the header describes the series, as "Base year, 2015" does."""
    is_label = re.fullmatch(r"[^\W\d]\D+", row[0]) and kind_of(row[0]) == "w"
    is_out_of_place = columns.has_dates_first or (source.header_line and len(row) == 1)
    return bool(is_label and is_out_of_place) or _is_remark(row, columns)


def _is_footnote(row: list[str], columns: Columns) -> bool:
    """Whether a last row is a note or a total. Without dates, words across it may be data."""
    may_be_data = columns.date < 0 and "w" in columns.kinds(row)[1:]
    return not may_be_data and (bool(_TOTAL.fullmatch(row[0])) or _is_remark(row, columns))


def _names(names: list[str], cells: pd.DataFrame, source: Source) -> list[str]:
    """One name a column. Refuses a row with more cells, whose values may have shifted."""
    names = names[source.sep == " " and names[0] == "#" :]  # as numpy.savetxt writes them
    # R leaves the column of row names out of the header.
    is_like_r = source.sep in (" ", "\t") or source.is_quoted or cells.iat[-1, 0] == str(len(cells))
    is_short = len(names) in cells and cells[len(names)].notna().all()
    if is_like_r and is_short and _is_filled(cells[len(names)]):
        names = names if names_a_calendar(names[0]) else ["", *names]
    named = max((at for at, name in enumerate(names) if name), default=len(names) - 1)
    short = cells.index[cells[named].isna()]
    long = [
        line for _, x in cells.loc[:, len(names) :].items() for line in x.index[as_text(x) != ""]
    ]
    if wrong := long or (source.sep == " " and list(short)):
        raise ValueError(
            f"{source}, line {min(wrong)}: {cells.loc[min(wrong)].count()} cells, where the table "
            f"has {len(names)} columns. Look for a stray or missing {quote(source.sep)}. If "
            f"another mark separates the cells, pass {option('sep')}; if "
            f"the header is on another line, pass {option('header_line')}."
        )
    if len(short):
        warn(
            f"{source}: {len(short)} row(s) end early, the first at line {short[0]}; "
            "their last values are taken as missing."
        )
    return names


def _is_filled(cells: pd.Series) -> bool:
    """Whether any cell has something in it. The first ones spare most columns a whole pass."""
    return any(as_text(cells.iloc[:5])) or (as_text(cells) != "").any()
