"""Which of a file's rows are data, and which of those above them names the columns."""

import itertools
import re
from collections import Counter

from .._choices import clean_names
from .._messages import Source, option, quote, warn
from ..time import names_a_calendar
from ._cells import VALUES, Kind, Rows, kind_of

FRED_ROW = re.compile(r"(transform|tcodes?|factors):?", re.IGNORECASE)
Columns = dict[int, Kind]  # those that hold numbers or dates, by position


def value_columns(rows: list[list[str]]) -> Columns:
    """The columns that hold numbers or dates, judged by some of the rows that have any."""
    valued = [row for row in rows if any(kind_of(cell) in VALUES for cell in row)]
    columns = itertools.zip_longest(*valued[:: len(valued) // 40 + 1], fillvalue="")
    counts = (Counter(map(kind_of, cells)) for cells in columns)
    return {
        at: max(VALUES, key=count.__getitem__)
        for at, count in enumerate(counts)
        if count[Kind.NUMBER] + count[Kind.DATE] >= max(count[Kind.WORD], 1)
    }


def kinds_in(row: list[str], columns: Columns) -> list[Kind]:
    """What ``row`` has in the columns of numbers and dates."""
    return [kind_of(row[at]) if at < len(row) else Kind.BLANK for at in columns]


def is_data(row: list[str], columns: Columns) -> bool:
    """Whether ``row`` has numbers and dates where the table does."""
    found, due = kinds_in(row, columns), list(columns.values())
    if Kind.DATE in due:  # the date decides, since names may be numbers: 1, 2, 5 and 10 years
        return found[due.index(Kind.DATE)] in VALUES
    words = found.count(Kind.WORD) + found.count(Kind.DATE)
    has_cells = Kind.NUMBER in found or Kind.MISSING in found
    return has_cells and found[0] is not Kind.WORD and words <= found.count(Kind.NUMBER)


def find_header(rows: Rows, columns: Columns, source: Source) -> tuple[int, list[str]]:
    """The last line of the header, and the names that it gives; line 0 if there is none."""
    above: Rows = {}
    candidates: Rows = {}
    for line, row in rows.items():
        found = kinds_in(row, columns)
        is_wide = 2 * found.count(Kind.BLANK) < len(found) or found[-1] is not Kind.BLANK
        if not candidates and _numbers_the_columns(row, list(rows.values())[-5:]):
            return line, row
        if is_data(row, columns) and is_wide:
            break
        if any(row) and not FRED_ROW.fullmatch(row[0]):
            above[line] = clean_names(row)
            if is_wide or len(row) == max(columns):  # R leaves its row names out of the header
                candidates[line] = above[line]
    if not candidates:
        warn(
            f"{source.name} has no header, so its series are called y1, y2, ... If it has one, "
            f"give its {source.unit} with {option('header_line')}."
        )
        return 0, []
    return _join_levels(above, columns, source) or _choose_row(candidates, columns, source)


def _choose_row(above: Rows, columns: Columns, source: Source) -> tuple[int, list[str]]:
    """The row that names most of the series; of several, the one that is most like a header."""
    last_paragraph = max(line for line in above if line - 1 not in above)

    def merit(line: int) -> tuple[object, ...]:
        names = list(filter(None, row := above[line]))
        return (
            not (names[0].startswith("#") or names[0].endswith(":")),
            sum(map(bool, row[1 : max(columns) + 1])),
            any(map(names_a_calendar, names)),
            line >= last_paragraph or _has_facts(above, columns),
            bool(row[0]),
            sum(kind_of(name) is not Kind.NUMBER for name in names),
            len(set(names)) == len(names),  # units repeat
        )

    *rivals, line = [x for x in above if merit(x) == max(map(merit, above))]
    if rivals and _has_facts(above, columns):
        warn(
            f"{source.name}: of the rows that describe the series, {source.unit} {rivals[0]} "
            f"gives their names. For another, pass {option('header_line', [*rivals, line][1])}."
        )
        return rivals[0], ["date", *above[rivals[0]][1:]]
    if line - 1 in rivals:
        both = f"{source.name}: {source.unit}s {line - 1} and {line} both look like the header."
        if len(columns) > 1 or " " not in above[line - 1][0]:
            raise ValueError(
                f"{both} Choose with {option('header_line', line - 1)} or "
                f"{option('header_line', line)}."
            )
        warn(f"{both} If the first is not a title, pass {option('header_line', line - 1)}.")
    return line, above[line]


def _has_facts(above: Rows, columns: Columns) -> bool:
    """Whether three or more rows, such as "Title", "Code" and "Unit", describe every series."""
    return len(above) >= 3 and columns.get(0) is Kind.DATE and all(x[0] for x in above.values())


def _join_levels(above: Rows, columns: Columns, source: Source) -> tuple[int, list[str]] | None:
    """Two or three rows that tell the series apart only together, as one row of names."""
    width = max(columns) + 1
    lines = [line for line in above if any(above[line][1:])]
    last = above[max(above)]  # which may have only the name of the dates

    def tells_apart(names: list[str]) -> bool:
        series = [names[at] for at in columns if at]
        return len(set(series) - {""}) == len(series)

    levels: list[list[str]] = []
    for line in lines[:-4:-1]:
        names = (above[line] + [""] * width)[:width]
        if tells_apart(names):
            return None
        for at in range(2, width if levels else 0):  # a merged cell covers the blanks after it
            names[at] = names[at] or names[at - 1]
        levels.insert(0, names)
        if tells_apart(joined := clean_names(zip(*levels, strict=True))):
            if columns.get(0) is not Kind.NUMBER or names_a_calendar(last[0]):
                joined[0] = last[0] or names[0]
            warn(
                f"{source.name} has {len(levels)} rows of names, which were joined, as in "
                f"{quote(joined[-1])}."
            )
            return max(above), joined
    return None


def _numbers_the_columns(row: list[str], last: list[list[str]]) -> bool:
    """pandas heads the columns of an array 0, 1, 2, ..., after a blank for the index."""
    names = row if row[0] else row[1:]
    is_counted = len(row) > 1 and names == [str(at) for at in range(len(names))]
    return is_counted and not (row[0] and all(cell.isdigit() for other in last for cell in other))
