"""Where the table lies among a file's rows: title, header, FRED codes, data and footnotes."""

import re
from collections import Counter
from dataclasses import replace

import pandas as pd

from .._frames import clean_names
from .._messages import Source, option, quote, warn
from ..time import names_a_calendar
from ._cells import TOTAL, Kind, Layout, Row, is_blank, warn_of_notes
from ._header import FRED_ROW, column_kinds, is_data, kinds_in, split_header

_WORDS = re.compile(r"[^\W\d]\D+")


def find_table(rows: list[Row], source: Source, sep: str | None, header_line: int | None) -> Layout:
    """Cut the table out of ``rows``. Whatever is left out below its header is announced."""
    lines = {row.line for row in rows}
    one_column = all(len(row.cells) == 1 for row in rows)
    if not one_column:  # in a single column, "" is a missing value
        rows = [row for row in rows if not all(map(is_blank, row.cells))]
    blank = lines - {row.line for row in rows}
    if rows and (one_column or sep is None):  # where a row of missing values leaves no trace
        blank |= set(range(1, rows[-1].line)) - lines
    if header_line and header_line not in lines - blank:
        raise ValueError(f"{option('header_line', header_line)}: that {source.unit} is empty.")
    kinds = column_kinds([row for row in rows if row.line > (header_line or 0)])
    if not kinds:
        remedy = f" If it is a table, give its separator with {option('sep')}."
        raise ValueError(f"{source.name} has no rows of numbers.{remedy if rows and sep else ''}")
    header, body = split_header(rows, kinds, source, header_line)
    body, codes = _trim(header, body, kinds, source, is_given=bool(header_line))
    if not body:
        raise ValueError(f"{source.name} has no rows of numbers under its header.")
    names = _names(header, body, source, sep)
    cells = [row.cells[: len(names)] + [""] * (len(names) - len(row.cells)) for row in body]
    frame = pd.DataFrame(cells, dtype=object).set_axis(names, axis=1)
    used = [
        at for at, name in enumerate(names) if name or not all(map(is_blank, frame.iloc[:, at]))
    ]
    inner = [line for line in blank if body[0].line < line < body[-1].line]
    if inner and Kind.DATE not in kinds.values():
        warn(
            f"{source.name}: {len(inner)} empty row(s) left out, the first at {source.unit} "
            f"{min(inner)}. Write NA in a row that stands for a period with no data."
        )
    if codes is not None:
        codes = [codes[at] if at < len(codes) else "" for at in used]
    return Layout(frame.iloc[:, used], replace(source, numbers=[row.line for row in body]), codes)


def _trim(
    header: Row | None, body: list[Row], kinds: dict[int, Kind], source: Source, *, is_given: bool
) -> tuple[list[Row], list[object] | None]:
    """Take off the FRED rows and units above the data, and the notes and totals below.

    ``is_given`` says that the user chose the header, so that a word under it is its unit.
    """

    def is_remark(row: Row) -> bool:
        found = kinds_in(row, kinds)
        is_unit = is_given and row is body[0]
        if len(kinds) == 1 and len(row.cells) == 1 and not is_unit:  # one word may be a slip
            return found == [Kind.WORD] and bool(re.search(r"\w[ :]", str(row.cells[0]).strip()))
        return not is_data(row, kinds) and Kind.NUMBER not in found

    def is_fact(row: Row) -> bool:
        """Such as "Base year, 2015", above the first date."""
        return kinds.get(0) is Kind.DATE and bool(_WORDS.fullmatch(str(row.cells[0]).strip()))

    codes, start, stop = None, 0, len(body)
    remarks = []
    while start < stop:
        row = body[start]
        if fred := FRED_ROW.fullmatch(str(row.cells[0])):
            codes = codes if fred[1].lower() == "factors" else row.cells
        elif is_remark(row) or (header and is_fact(row)):
            remarks += [row] if header else []
        else:
            break
        start += 1
    while start < stop and (is_remark(row := body[stop - 1]) or TOTAL.fullmatch(str(row.cells[0]))):
        if (
            len(kinds) > 1
            and Kind.DATE not in kinds.values()
            and Kind.WORD in kinds_in(row, kinds)[1:]
        ):
            break  # without dates, words across the columns may be a row of the data
        remarks.append(row)
        stop -= 1
    kept: list[Row] = []
    for row in body[start:stop]:
        first = str(row.cells[0])
        is_comment = first.startswith(("# ", "##")) and not first.startswith("###")
        is_header = header is not None and row.cells == header.cells and not is_data(row, kinds)
        (remarks if is_comment or is_header else kept).append(row)
    warn_of_notes(remarks, source)
    return kept, codes


def _names(header: Row | None, body: list[Row], source: Source, sep: str | None) -> list[str]:
    """One name a column. Refuses a row with more cells, whose values may have shifted."""
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    names = [""] * width if header is None else clean_names(header.cells)
    if sep == " " and names[0] == "#":  # as numpy.savetxt writes it
        names = names[1:]
    if sep is None:  # cells of a worksheet cannot shift
        return names + [""] * (max(len(row.cells) for row in body) - len(names))
    if len(names) == width - 1 and not all(is_blank(row.cells[-1]) for row in body):
        counted = all(row.cells[0] == str(at) for at, row in enumerate(body, start=1))
        if counted or (sep in " \t" and not names_a_calendar(names[0])):
            names = ["", *names]
    named = max((at for at, name in enumerate(names, start=1) if name), default=len(names))
    short = [row for row in body if len(row.cells) < named]
    long = [row for row in body if not all(map(is_blank, row.cells[len(names) :]))]
    if long or (short and sep == " "):
        line, cells = (long or short)[0]
        advice = f"Look for a stray or missing {quote(sep)}, in that line or in the header."
        if others := [x for x in "\t;|," if x != sep and any(x in cell for cell in cells)]:
            other = others[0].replace("\t", "tab")
            advice += f" If {quote(others[0])} separates the cells, pass {option('sep', other)}."
        if header is not None and header.line < body[0].line - 1:
            advice += f" If line {header.line} is not the header, pass {option('header_line')}."
        raise ValueError(
            f"{source.name}, line {line}: {len(cells)} cells, where the table has {len(names)} "
            f"columns. {advice}"
        )
    if short:
        warn(
            f"{source.name}: {len(short)} row(s) end early, the first at line {short[0].line}; "
            "their last values are taken as missing."
        )
    return names
