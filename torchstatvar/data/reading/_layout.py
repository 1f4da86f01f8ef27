"""Where the table lies among a file's rows: title, header, FRED codes, data and footnotes."""

import re
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from .._frames import clean_names
from .._messages import Source, option, quote, warn
from ..time import names_a_calendar
from ._cells import Kind, Row, is_blank, kind_of

_FRED_ROW = re.compile(r"\s*(transform|tcodes?|factors):?\s*", re.IGNORECASE)
_TOTAL = re.compile(r"\s*(grand )?(totals?|sum|summe|mean|average):?\s*", re.IGNORECASE)
_LONGEST_PREAMBLE = 100


class Layout(NamedTuple):
    """The cells of the table under their names, and the row of FRED codes if there is one."""

    frame: pd.DataFrame
    source: Source
    codes: list[object] | None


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
    kinds = _column_kinds([row for row in rows if row.line > (header_line or 0)])
    if not kinds:
        remedy = f" If it is a table, give its separator with {option('sep')}." if rows else ""
        raise ValueError(f"{source.name} has no rows of numbers.{remedy}")
    header, body = _split_header(rows, kinds, source, header_line)
    body, codes = _trim(header, body, kinds, source)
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


def _column_kinds(rows: list[Row]) -> dict[int, Kind]:
    """The columns that hold numbers or dates, judged by a sample of the rows that have any."""
    counts: dict[int, Counter[Kind]] = {}
    for row in rows[:: max(1, len(rows) // 40)]:
        kinds = [kind_of(cell) for cell in row.cells]
        if Kind.NUMBER in kinds or Kind.DATE in kinds:
            for at, kind in enumerate(kinds):
                counts.setdefault(at, Counter())[kind] += 1
    return {
        at: Kind.DATE if count[Kind.DATE] > count[Kind.NUMBER] else Kind.NUMBER
        for at, count in counts.items()
        if count[Kind.NUMBER] + count[Kind.DATE] >= max(count[Kind.WORD], 1)
    }


def _found(row: Row, kinds: dict[int, Kind]) -> list[Kind]:
    """What ``row`` has in the columns of numbers and dates."""
    return [kind_of(row.cells[at]) if at < len(row.cells) else Kind.BLANK for at in kinds]


def _is_data(row: Row, kinds: dict[int, Kind]) -> bool:
    found = _found(row, kinds)
    dates = [has for has, due in zip(found, kinds.values(), strict=True) if due is Kind.DATE]
    if dates:  # the date decides, since names may be numbers: 1, 2, 5 and 10 years
        return dates[0] in (Kind.DATE, Kind.NUMBER)
    words = found.count(Kind.WORD) + found.count(Kind.DATE)
    if found[0] is Kind.WORD or words > found.count(Kind.NUMBER):
        return False
    return bool(set(found) & {Kind.NUMBER, Kind.MISSING})


def _split_header(
    rows: list[Row], kinds: dict[int, Kind], source: Source, header_line: int | None
) -> tuple[Row | None, list[Row]]:
    if header_line == 0:
        return None, rows
    given = next((row for row in rows if row.line == header_line), None)
    header = given or _find_header(rows, kinds, source)
    if header is not None:
        return header, [row for row in rows if row.line > header.line]
    warn(
        f"{source.name} has no header, so its series are called y1, y2, ... If it has one, "
        f"give its {source.unit} with {option('header_line')}."
    )
    return None, rows


def _find_header(rows: list[Row], kinds: dict[int, Kind], source: Source) -> Row | None:
    """The row of names: above the first row of data, and wider than a title."""
    candidates: list[Row] = []
    for row in rows[:_LONGEST_PREAMBLE]:
        found = _found(row, kinds)
        filled = len(found) - found.count(Kind.BLANK)
        is_wide = 2 * filled > len(found) or found[-1] is not Kind.BLANK or _lacks_first(row, kinds)
        if not candidates and _numbers_the_columns(row, rows):
            return row
        if _is_data(row, kinds):
            if is_wide and not _lacks_first(row, kinds):
                break
        elif is_wide and not _FRED_ROW.fullmatch(str(row.cells[0])):
            candidates.append(row)

    def merit(row: Row) -> tuple[object, ...]:
        names = [name for name in clean_names(row.cells) if name]
        is_remark = names[0].startswith("#") or names[0].endswith(":")
        is_title = len(names) == 1 and len(kinds) > 1
        words = sum(kind is not Kind.NUMBER for kind in map(kind_of, names))
        dated = any(map(names_a_calendar, names))
        distinct = len(set(names)) == len(names)  # units repeat
        width = min(len(names), max(kinds) + 1)
        return not is_remark, not is_title, width, dated, words, distinct

    candidates = [row for row in candidates if not all(map(is_blank, row.cells))]
    if not candidates:
        return None
    top = max(map(merit, candidates))
    best = [row for row in candidates if merit(row) == top]
    if len(best) > 1 and best[-2].line + 1 == best[-1].line:
        found_both = (
            f"{source.name}: {source.unit}s {best[-2].line} and {best[-1].line} both look like the "
            f"header. Choose with {option('header_line', best[-2].line)}"
        )
        if len(kinds) > 1 or " " not in str(best[-2].cells[0]).strip():
            raise ValueError(f"{found_both} or {option('header_line', best[-1].line)}.")
        warn(f"{found_both} if the first is not a title.")
    return best[-1]


def _lacks_first(row: Row, kinds: dict[int, Kind]) -> bool:
    """R leaves the column of row names out of the header."""
    return len(kinds) == 2 and len(row.cells) == max(kinds)


def _numbers_the_columns(row: Row, rows: list[Row]) -> bool:
    """pandas heads the columns of an array 0, 1, 2, ..., after a blank for the index."""
    names = clean_names(row.cells)
    indexed = names[0] == ""
    if names[indexed:] != [str(at) for at in range(len(names) - indexed)] or len(names) < 2:
        return False
    later = (str(cell).strip() for other in rows[-5:] for cell in other.cells)
    return row is rows[0] and (indexed or not all(cell.isdigit() for cell in later))


def _trim(
    header: Row | None, body: list[Row], kinds: dict[int, Kind], source: Source
) -> tuple[list[Row], list[object] | None]:
    """Take off the FRED rows and units above the data, and the notes and totals below."""

    def is_remark(row: Row) -> bool:
        found = _found(row, kinds)
        if len(kinds) == 1 and len(row.cells) == 1:  # one word here may be a mistyped value
            return found == [Kind.WORD] and bool(re.search(r"\w[ :]", str(row.cells[0]).strip()))
        return not _is_data(row, kinds) and Kind.NUMBER not in found

    codes, start, stop = None, 0, len(body)
    remarks = []
    while start < stop:
        row = body[start]
        if fred := _FRED_ROW.fullmatch(str(row.cells[0])):
            codes = codes if fred[1].lower() == "factors" else row.cells
        elif is_remark(row):
            remarks += [row] if header else []
        else:
            break
        start += 1
    while start < stop and (
        is_remark(row := body[stop - 1]) or _TOTAL.fullmatch(str(row.cells[0]))
    ):
        if (
            len(kinds) > 1
            and Kind.DATE not in kinds.values()
            and Kind.WORD in _found(row, kinds)[1:]
        ):
            break  # without dates, words across the columns may be a row of the data
        remarks.append(row)
        stop -= 1
    kept: list[Row] = []
    for row in body[start:stop]:
        first = str(row.cells[0])
        is_comment = first.startswith(("# ", "##")) and not first.startswith("###")
        is_header = header is not None and row.cells == header.cells and not _is_data(row, kinds)
        (remarks if is_comment or is_header else kept).append(row)
    if remarks:
        line, cells = min(remarks, key=lambda row: row.line)
        warn(
            f"{source.name}: {len(remarks)} row(s) of notes or totals left out, the first at "
            f"{source.unit} {line}: {quote(' '.join(map(str, cells)).strip())}."
        )
    return kept, codes


def _names(header: Row | None, body: list[Row], source: Source, sep: str | None) -> list[str]:
    """One name a column. Refuses a row with more cells, whose values may have shifted."""
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    names = [""] * width if header is None else clean_names(header.cells)
    if sep == " " and names[0] == "#":  # as numpy.savetxt writes it
        names = names[1:]
    if sum(kind_of(name) is Kind.DATE for name in names) > max(len(names) / 2, 2):
        raise ValueError(
            f"{source.name} has dates across its header. Transpose it: rows must be periods, "
            "and columns series."
        )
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
        raise ValueError(
            f"{source.name}, line {line}: {len(cells)} cells, where the table has {len(names)} "
            f"columns. Look for a stray or missing {quote(sep)}, or pass {option('sep')} or "
            f"{option('header_line')}."
        )
    if short:
        warn(
            f"{source.name}: {len(short)} row(s) end early, the first at line {short[0].line}; "
            "their last values are taken as missing."
        )
    return names
