"""Which of a file's rows are data, and which of those above them names the columns."""

import re
from collections import Counter

from .._frames import clean_names
from .._messages import Source, option, quote, warn
from ..time import names_a_calendar
from ._cells import LONGEST_PREAMBLE, Kind, Row, is_blank, kind_of

FRED_ROW = re.compile(r"\s*(transform|tcodes?|factors):?\s*", re.IGNORECASE)
_FEWEST_FACTS = 3  # rows such as "Title", "Code" and "Unit", that each describe every series


def column_kinds(rows: list[Row]) -> dict[int, Kind]:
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


def kinds_in(row: Row, kinds: dict[int, Kind]) -> list[Kind]:
    """What ``row`` has in the columns of numbers and dates."""
    return [kind_of(row.cells[at]) if at < len(row.cells) else Kind.BLANK for at in kinds]


def is_data(row: Row, kinds: dict[int, Kind]) -> bool:
    """Whether ``row`` has numbers and dates where the table does."""
    found = kinds_in(row, kinds)
    dates = [has for has, due in zip(found, kinds.values(), strict=True) if due is Kind.DATE]
    if dates:  # the date decides, since names may be numbers: 1, 2, 5 and 10 years
        return dates[0] in (Kind.DATE, Kind.NUMBER)
    words = found.count(Kind.WORD) + found.count(Kind.DATE)
    if found[0] is Kind.WORD or words > found.count(Kind.NUMBER):
        return False
    return bool(set(found) & {Kind.NUMBER, Kind.MISSING})


def split_header(
    rows: list[Row], kinds: dict[int, Kind], source: Source, header_line: int | None
) -> tuple[Row | None, list[Row]]:
    """The row of names, if there is one, and the rows under it."""
    if header_line == 0:
        return None, rows
    if header_line is None and (stacked := _stacked_header(rows, kinds, source)):
        return stacked
    given = next((row for row in rows if row.line == header_line), None)
    header = given or _find_header(rows, kinds, source)
    if header is not None:
        return header, [row for row in rows if row.line > header.line]
    warn(
        f"{source.name} has no header, so its series are called y1, y2, ... If it has one, "
        f"give its {source.unit} with {option('header_line')}."
    )
    return None, rows


def _stacked_header(
    rows: list[Row], kinds: dict[int, Kind], source: Source
) -> tuple[Row, list[Row]] | None:
    """Two or three rows that name the columns only together, as one; and the rows under them."""
    first = next((at for at, x in enumerate(rows[:LONGEST_PREAMBLE]) if is_data(x, kinds)), 0)
    if first < 2:
        return None
    width = max(kinds) + 1
    above = [clean_names(row.cells + [""] * width)[:width] for row in rows[:first]]
    corner = above.pop()[0] if not any(above[-1][1:]) else ""  # the dates' name, on its own row
    series = [at for at, kind in kinds.items() if kind is Kind.NUMBER and (at or not corner)]

    def names_all(names: list[str]) -> bool:
        return len({names[at] for at in series} - {""}) == len(series)

    levels: list[list[str]] = []
    for names in above[:-4:-1]:
        if names_all(names) or not any(names[1:]):
            return None
        if levels:  # a merged cell stands over the columns that follow it
            for at in range(2, width):
                names[at] = names[at] or names[at - 1]
        levels.insert(0, names)
        joined = clean_names(zip(*levels, strict=True))
        if len(levels) > 1 and names_all(joined):
            if corner or 0 not in series:
                joined[0] = corner or levels[-1][0] or levels[0][0]
            elif dates := [x[0] for x in levels if names_a_calendar(x[0])]:
                joined[0] = dates[0]
            warn(
                f"{source.name} has {len(levels)} rows of names, which were joined, as in "
                f"{quote(joined[-1])}."
            )
            return Row(rows[first - 1].line, joined), rows[first:]
    return None


def _find_header(rows: list[Row], kinds: dict[int, Kind], source: Source) -> Row | None:
    """The row of names: above the first row of data, and wider than a title."""
    candidates: list[Row] = []
    for row in rows[:LONGEST_PREAMBLE]:
        found = kinds_in(row, kinds)
        filled = len(found) - found.count(Kind.BLANK)
        is_wide = 2 * filled > len(found) or found[-1] is not Kind.BLANK or _lacks_first(row, kinds)
        if not candidates and _numbers_the_columns(row, rows):
            return row
        if is_data(row, kinds):
            if is_wide and not _lacks_first(row, kinds):
                break
        elif is_wide and not FRED_ROW.fullmatch(str(row.cells[0])):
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
    facts = {str(row.cells[0]) for row in candidates if kind_of(row.cells[0]) is Kind.WORD}
    if len(best) > 1 and len(facts) >= _FEWEST_FACTS and kinds.get(0) is Kind.DATE:
        warn(
            f"{source.name}: of the rows that describe the series, {source.unit} {best[0].line} "
            f"gives their names. For another, pass {option('header_line', best[1].line)}."
        )
        return Row(best[0].line, ["date", *best[0].cells[1:]])
    if len(best) > 1 and best[-2].line + 1 == best[-1].line:
        upper, lower = best[-2].line, best[-1].line
        found_both = f"{source.name}: {source.unit}s {upper} and {lower} both look like the header."
        if len(kinds) > 1 or " " not in str(best[-2].cells[0]).strip():
            raise ValueError(
                f"{found_both} Choose with {option('header_line', upper)} or "
                f"{option('header_line', lower)}."
            )
        warn(f"{found_both} If the first is not a title, pass {option('header_line', upper)}.")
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
