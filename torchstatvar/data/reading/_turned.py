"""Tables whose periods run across the header: dates, or the months or quarters of a year."""

import itertools
import re

import numpy as np
import pandas as pd

from .._long import fewest_apart
from .._messages import listing, option, warn
from .._numbers import as_number, as_text, to_numbers
from .._source import Source, clean_name
from ..time import names_a_calendar, read_day, span_of
from ._header import Rows, kinds_of
from ._layout import LONGEST_PREAMBLE, cut_at, find_table, rows_of

_YEAR = r"[12]\d{3}"
_DRESSED_YEAR = re.compile(r"^(?:[XYF]|YR)?(\d{4})(?:\.0| \[.*\])?$")  # X2010, or 2010 [YR2010]
# Letters that mark a value as provisional, estimated and so on. k, m and bn would be its unit.
_FLAGGED = re.compile(r"^\s*(.*[\d:])\s*(?!bn\s*$)[bcdefinprsuz]{1,3}\s*$")
_LONGEST_STEP = 10  # between numbers in a header, for them to be years
_MONTHS = [f"M{month}" for month in range(1, 13)]


def line_of_dates(rows: Rows, source: Source) -> int | None:
    """The line of a header of dates, if no row of data is above it and none below has a date."""
    for line, row in itertools.islice(rows.items(), LONGEST_PREAMBLE):
        if dates := _dates_in(row):
            # Over rows that have dates of their own, they are names, as of vintages.
            dated = [_is_date(x[0]) for at, x in rows.items() if at > line and any(x)]
            return None if dates[0] and 2 * sum(dated) > len(dated) else line
        if source.header_line or kinds_of(row[:50]).count("n") >= 3:
            break
    return None


def read_across(cells: pd.DataFrame, source: Source, top: int) -> pd.DataFrame:
    """The table under the dates on line ``top``, turned so that its rows are periods."""
    rows = rows_of(cells.loc[top:], source)
    dates = _dates_in(rows[top])
    for line, row in rows.items():
        is_set_off = row == rows[top] or not any(rows.get(line - 1, "x"))
        if line > top + 1 and is_set_off and _dates_in(row):
            rows = cut_at(rows, line, line, source)
            break
        if len(row) <= dates[-1] and any(map(as_number, row[1:])):
            raise ValueError(
                f"{source}, line {line}: {len(row)} cells, where the header has "
                f"{len(rows[top])}. Look for a stray or missing separator."
            )
    cells = cells.loc[top : max(rows)].astype(object)
    flagged = cells.loc[top + 1 :, dates]
    bare = flagged.map(lambda x: _FLAGGED.sub(r"\1", x) if isinstance(x, str) else x)
    cells.loc[top + 1 :, dates], flags = bare, (bare != flagged).sum().sum()
    table = find_table(cells, rows_of(cells, source), source, top)
    dates = _dates_in(list(table))
    table = table[table.iloc[:, dates].map(lambda x: bool(as_number(str(x)))).any(axis=1)]
    others = table.iloc[:, dates[-1] + 1 :]
    warn(
        f"{source} has its dates across {source.unit} {top}, so each of the "
        f"{len(table)} row(s) of numbers below was read as a series."
        + (f" Flags after {flags} value(s) were dropped." if flags else "")
        + (f" Columns left out: {listing(others)}." if dates[0] and list(others) else "")
        + f" If its columns are the series, pass {option('date_column', False)}."
    )
    names = _names(table.iloc[:, : dates[0]] if dates[0] else others)
    turned = table.iloc[:, dates].set_axis(names).T.rename(lambda x: _DRESSED_YEAR.sub(r"\1", x))
    source.unit, source.across, source.empty_rows = "column", "series", []
    return turned.reset_index(names="date", allow_duplicates=True).set_axis(np.add(dates, 1))


def _is_date(text: str) -> bool:
    """Whether a cell is a date. A number must begin with a year from 1700 to 2199."""
    return bool(span_of(text) and (not as_number(text) or re.match("1[789]|2[01]", text)))


def _dates_in(row: list[str]) -> range:
    """The positions of a run of three or more dates, in a row that has no other number or date."""
    cells = [_DRESSED_YEAR.sub(r"\1", cell) for cell in row]
    if found := re.fullmatch("[^nd]*([nd]{3,})[^nd]*", kinds := kinds_of(cells)):
        texts = cells[slice(*found.span(1))]
        if len(set(texts)) == len(texts) and all(map(_is_date, texts)):
            # Numbers must go steadily one way, and a few of them with no label may be data.
            steps = np.diff([read_day(x).year for x in texts])
            is_steady = steps.min() * steps.max() >= 0 and np.median(abs(steps)) <= _LONGEST_STEP
            if "n" not in kinds or (is_steady and not re.fullmatch("_*n{3,4}_*", kinds)):
                return range(*found.span(1))
    return range(0)


def _names(labels: pd.DataFrame) -> list[str]:
    """The fewest labels that tell the rows apart. One cell may hold several, between commas."""
    columns = [as_text(cells) for _, cells in labels.items()]
    if len(columns) == 1 < len(labels) and all(
        columns[0].str.count(",") == columns[0].name.count(",")
    ):
        columns = [x for _, x in columns[0].str.split(",", expand=True).items()]
    columns.sort(key=lambda cells: all(map(as_number, cells)))  # words name better
    varying = [x for x in columns if x.nunique() > 1] or list(filter(any, columns))[:1]
    chosen = fewest_apart(varying) or varying
    return list(map(clean_name, zip(*chosen, strict=True))) or [""] * len(labels)


def read_bare_years(cells: pd.DataFrame, source: Source) -> pd.DataFrame | None:
    """A run of years with twelve values each and no header, under the names of the months.

    A number alone on the line below is their code for a missing value.
    """
    if cells.shape[1] <= len(_MONTHS) or len(cells) > 1000:
        return None
    rows = {line: list(filter(None, x)) for line, x in rows_of(cells, source).items() if any(x)}
    first = next((line for line, row in rows.items() if len(row) >= len(_MONTHS)), 0)
    years = [x for x, row in rows.items() if x >= first and row[1:] and re.fullmatch(_YEAR, row[0])]
    is_run = years[:1] == [first] and set(np.diff([int(rows[line][0]) for line in years])) == {1}
    if not is_run or max(map(len, map(rows.__getitem__, years))) != 1 + len(_MONTHS):
        return None
    below = next((row for line, row in rows.items() if line > years[-1]), [])
    if kinds_of(below) == "n":
        warn(f"{source}: {below[0]}, alone under the table, was taken to mark missing values.")
        source.missing = [*source.missing, *below]
    return cells.loc[years, : len(_MONTHS)].set_axis(["year", *_MONTHS], axis=1)


def unfold_years(cells: pd.DataFrame, source: Source) -> pd.DataFrame:
    """One row a month or quarter, if the columns are those of a year; else ``cells`` itself."""
    # T1 and K1 spell a quarter after a year, but alone they are series.
    periods = {x: read_day(f"2000-{x}") for x in cells if not re.match("(?i)[tk]", x)}
    for span, step in ("M", 1), ("Q", 3):
        parts = sorted((day.month, x) for x, day in periods.items() if day.span == span)
        if [month for month, _ in parts] == list(range(1, 13, step)):
            break
    else:
        return cells
    names = [name for _, name in parts]
    before = [  # the months, or after them under a name such as "year"
        as_text(x).str.replace(r"[.,]0+$", "", regex=True)
        for at, (name, x) in enumerate(cells.items())
        if name not in names and (at < list(cells).index(names[0]) or names_a_calendar(name))
    ]
    if (years := next((x for x in before if x.str.fullmatch(_YEAR).all()), None)) is None:
        return cells
    labels = [x for x in before if x is not years and x.nunique() > 1 and not years.is_unique]
    others = cells.columns.difference([*names, *(x.name for x in (years, *labels))], sort=False)
    warn(
        f"{source} has a row for each year, and its {len(names)} columns were read as the "
        f"{'months' if span == 'M' else 'quarters'} of one series."
        + (f" Columns left out: {listing(others)}." if len(others) else "")
        + f" If each column is a series, pass {option('columns', ','.join(names))}."
    )
    table = pd.DataFrame(
        {
            "date": [f"{year}{span}{at + 1:02}" for year in years for at in range(len(names))],
            **{x.name or "label": np.repeat(x.array, len(names)) for x in labels},
            "": to_numbers(cells[names], source).ravel(),
        }
    )
    source.unit, source.empty_rows = "period", []
    # The first and the last year may be partly outside the record.
    seen = table["date"][table[""].notna()]
    return table[table["date"].between(seen.min(), seen.max())] if len(seen) else table
