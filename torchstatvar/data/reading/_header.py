"""What a file's rows look like, which of them are data, and which of those above names them.

Each cell has a kind, which is one letter: "n" for a number, "d" for a date, "w" for a word, "m"
for a mark of a missing value, and "_" for a blank. So a row's kinds are a string.
"""

import functools
import itertools
from collections.abc import Iterable

from .._messages import option, quote, warn
from .._numbers import MISSING, PLAIN_NUMBER, as_number
from .._source import Source, clean_name
from ..time import names_a_calendar, span_of

Rows = dict[int, list[str]]  # some rows as text without padding, by their lines in the file


@functools.lru_cache(2**14)
def kind_of(text: str) -> str:
    """The kind of one cell without padding."""
    if text.lower() in MISSING:
        return "m" if text else "_"
    is_number = PLAIN_NUMBER.fullmatch(text) or as_number(text)  # the first is the quicker
    return "n" if is_number else "d" if span_of(text) else "w"


def kinds_of(cells: Iterable[str]) -> str:
    """The kinds of some cells.

    >>> kinds_of(["1959Q3", "", "1.5", "NA", "gdp"])
    'd_nmw'
    """
    return "".join(map(kind_of, cells))


class Columns:
    """The columns of a table that hold numbers or dates, judged by some of the rows that have any.

    Attributes:
        places: the positions of those columns.
        date: which of them is the first to hold dates; -1 if none does.
        has_dates_first: whether that is the table's first column.
    """

    def __init__(self, rows: Iterable[list[str]]) -> None:
        valued = [row for row in rows if any(kind_of(cell) in "nd" for cell in row)]
        columns = itertools.zip_longest(*map(kinds_of, valued[:: len(valued) // 40 + 1]))
        counts = [list(map(kinds.count, "ndw")) for kinds in columns]
        self.places = [at for at, (n, d, w) in enumerate(counts) if n + d >= max(w, 1)]
        self.date = "".join("nd"[counts[at][1] > counts[at][0]] for at in self.places).find("d")
        self.has_dates_first = self.date == 0 and 0 in self.places

    def kinds(self, row: list[str]) -> str:
        """The kinds that ``row`` has in these columns."""
        return kinds_of(row[at] if at < len(row) else "" for at in self.places)

    def is_data(self, row: list[str]) -> bool:
        """Whether ``row`` has numbers and dates where the table does."""
        found = self.kinds(row)
        if self.date >= 0:  # the date decides, since names may be numbers: 1, 2, 5 and 10 years
            return found[self.date] in "nd"
        words = found.count("w") + found.count("d")
        return found[0] != "w" and words <= found.count("n") and found.strip("_") != ""

    def is_wide(self, row: list[str]) -> bool:
        """Whether ``row`` fills most of these columns, or the last, as a title does not."""
        found = self.kinds(row)
        return 2 * found.count("_") < len(found) or found[-1] != "_"


def find_header(rows: Rows, columns: Columns, source: Source) -> tuple[int, list[str]]:
    """The last line of the header, and the names that it gives; line 0 if there is none."""
    above: Rows = {}
    candidates: Rows = {}
    for line, row in rows.items():
        if not candidates and _numbers_the_columns(row, list(rows.values())[-7:]):
            return line, row
        if columns.is_wide(row) and columns.is_data(row):
            break
        if any(row):
            above[line] = row
            if columns.is_wide(row) or len(row) == columns.places[-1]:  # R's has no row name
                candidates[line] = row
    if not candidates:
        warn(
            f"{source} has no header, so its series are called y1, y2, ... If it has one, "
            f"give its {source.unit} with {option('header_line')}."
        )
        return 0, []
    if joined := _join_levels(list(above.values()), columns):
        last = quote(joined[columns.places[-1]])
        warn(f"{source} has several rows of names, which were joined, as in {last}.")
        return max(above), joined
    return _choose_row(candidates, columns, source)


def _choose_row(rows: Rows, columns: Columns, source: Source) -> tuple[int, list[str]]:
    """The row that names most of the series; of several, the one that is most like a header."""
    last_paragraph = max(line for line in rows if line - 1 not in rows)
    # Three or more rows, such as "Title", "Code" and "Unit", may describe every series.
    has_facts = len(rows) > 2 and columns.has_dates_first and all(x[0] for x in rows.values())
    merits = {
        line: (
            not (row[0].startswith("#") or row[0].endswith(":")),
            sum(map(bool, row[1 : columns.places[-1] + 1])),
            any(map(names_a_calendar, row)),
            line >= last_paragraph or has_facts,
            bool(row[0]),
            len(set(row) - {""}) - kinds_of(row).count("n"),  # units repeat
        )
        for line, row in rows.items()
    }
    *rivals, line = best = [x for x in rows if merits[x] == max(merits.values())]
    if rivals and has_facts:
        warn(
            f"{source}: of the rows that describe the series, {source.unit} {best[0]} "
            f"gives their names. For another, pass {option('header_line', best[1])}."
        )
        return best[0], ["date", *rows[best[0]][1:]]
    if (before := line - 1) in rivals:
        both = f"{source}: {source.unit}s {before} and {line} both look like the header."
        if columns.places[1:] or " " not in rows[before][0]:
            raise ValueError(
                f"{both} Choose with {option('header_line', before)} or "
                f"{option('header_line', line)}."
            )
        warn(f"{both} If the first is not a title, pass {option('header_line', before)}.")
    return line, rows[line]


def _join_levels(above: list[list[str]], columns: Columns) -> list[str]:
    """Two or three rows that tell the series apart only together, as one row of names; or none."""

    def tells_apart(names: list[str]) -> bool:
        series = [names[at] for at in columns.places if at]
        return len(set(series) - {""}) == len(series)

    width, corner = max(columns.places[-1] + 1, *map(len, above)), above[-1][0]
    joined: list[str] = []
    for row in [x for x in above if any(x[1:])][:-4:-1]:
        names = row + [""] * (width - len(row))
        if tells_apart(names):
            break
        if joined:  # a merged cell covers the blanks after it
            for at in range(2, columns.places[-1] + 1):
                names[at] = names[at] or names[at - 1]
            names = list(map(clean_name, zip(names, joined, strict=True)))
        if tells_apart(joined := names):
            # The first column has a name of its own, unless it is a series.
            if columns.places[0] or columns.date == 0 or names_a_calendar(corner):
                joined[0] = corner or row[0]
            return joined
    return []


def _numbers_the_columns(row: list[str], last: list[list[str]]) -> bool:
    """pandas heads the columns of an array 0, 1, 2, ..., after a blank for the index.

    Without that blank, such a row may be data if the ``last`` ones are of whole numbers too.
    """
    names = row if row[0] else row[1:]
    is_counted = len(row) > 1 and names == list(map(str, range(len(names))))
    return is_counted and not (row[0] and "".join(map("".join, last)).isdigit())
