"""Tables whose dates run across the header, with one row a series."""

import re

import numpy as np
import pandas as pd

from .._choices import clean_names
from .._long import fewest_apart
from .._messages import Source, listing, option, warn
from .._numbers import as_text, looks_like_number
from ..time import span_of
from ._cells import LONGEST_PREAMBLE, VALUES, Grid, Kind, Layout, kind_of
from ._layout import announce_second_table, find_table

_DRESSED_YEAR = re.compile(r"^(?:[XYF]|YR)?(\d{4})(?:\.0| \[.*\])?$")  # X2010, or 2010 [YR2010]
# Letters that mark a value as provisional, estimated and so on. k, m and bn would be its unit.
_FLAGGED = re.compile(r"^\s*(.*[\d:])\s*(?!bn\s*$)[bcdefinprsuz]{1,3}\s*$")
_YEARS, _LONGEST_STEP = range(1700, 2200), 10  # what numbers in a header must be, to be years


def line_of_dates(grid: Grid, header_line: int | None) -> int | None:
    """The line of a header of dates, if no row of data is above it and none below has a date."""
    rows = grid.rows(grid.cells.loc[header_line or 0 :].index[:LONGEST_PREAMBLE])
    for line, row in rows.items():
        if dates := _dates_in(row):
            # Over rows that have dates of their own, they are names, as of vintages.
            firsts = [x[0] for at, x in rows.items() if at > line and any(x) and dates[0]]
            dated = [x for x in firsts if span_of(x) and (not x.isdigit() or int(x[:4]) in _YEARS)]
            return None if 2 * len(dated) > len(firsts) else line
        if header_line or sum(kind_of(cell) is Kind.NUMBER for cell in row[:50]) >= 3:
            break
    return None


def read_across(grid: Grid, source: Source, line: int) -> Layout:
    """The table under the dates on ``line``, turned so that its rows are periods."""
    rows = grid.rows(grid.cells.loc[line:].index)
    for at, row in rows.items():
        if (
            at > line + 1
            and _dates_in(row)
            and (row == rows[line] or not any(rows.get(at - 1, "x")))
        ):
            announce_second_table(source, at)
            grid = grid._replace(cells=grid.cells.loc[: at - 1])
            break
    cells, dates = grid.cells.astype(object), _dates_in(rows[line])
    for at in cells.loc[line + 1 :].index:
        if len(rows[at]) <= dates[-1] and any(map(looks_like_number, rows[at][1:])):
            raise ValueError(
                f"{source.name}, line {at}: {len(rows[at])} cells, where the header has "
                f"{len(rows[line])}. Look for a stray or missing separator."
            )
    flagged = cells.loc[line + 1 :, dates]
    bare = flagged.map(lambda x: _FLAGGED.sub(r"\1", x) if isinstance(x, str) else x)
    cells.loc[line + 1 :, dates], flags = bare, (bare != flagged).sum().sum()
    table = find_table(grid._replace(cells=cells), source, line).cells
    dates = _dates_in(list(table))
    table = table[table.iloc[:, dates].astype(str).map(looks_like_number).any(axis=1)]
    values, others = table.iloc[:, dates], table.iloc[:, dates[-1] + 1 :]
    labels = table.iloc[:, : dates[0]] if dates[0] else others
    warn(
        f"{source.name} has its dates across {source.unit} {line}, so each of the "
        f"{len(labels)} row(s) of numbers below was read as a series."
        + (f" Flags after {flags} value(s) were dropped." if flags else "")
        + (f" Columns left out: {listing(others)}." if dates[0] and others.shape[1] else "")
        + f" If its columns are the series, pass {option('date_column', False)}."
    )
    turned = values.set_axis(_names(labels)).T
    turned.insert(0, "date", [_DRESSED_YEAR.sub(r"\1", x) for x in values], allow_duplicates=True)
    place = source._replace(unit="column", across="series")
    return Layout(turned.set_axis(np.add(dates, 1)), place)


def _dates_in(row: list[str]) -> list[int]:
    """The positions of a run of three or more dates, in a row that has no other number or date."""
    cells = [_DRESSED_YEAR.sub(r"\1", cell) for cell in row]
    found = [at for at, cell in enumerate(cells) if kind_of(cell) in VALUES]
    texts = [cells[at] for at in found]
    if (
        len(set(texts)) < max(3, len(texts))
        or np.ptp(found) >= len(found)
        or not all(map(span_of, texts))
    ):
        return []
    if years := [int(x[:4]) if x[:4].isdigit() else 0 for x in texts if kind_of(x) is Kind.NUMBER]:
        steps = np.diff(years, append=years[-1])
        is_steady = not steps.min() < 0 < steps.max() and np.median(np.abs(steps)) <= _LONGEST_STEP
        is_short = len(years) == sum(map(bool, cells)) < 5  # and with no label, so it may be data
        if is_short or not is_steady or not np.isin(years, _YEARS).all():
            return []
    return found


def _names(labels: pd.DataFrame) -> list[str]:
    """The fewest labels that tell the rows apart. One cell may hold several, between commas."""
    columns = [as_text(cells) for _, cells in labels.items()]
    if len(columns) == 1 < len(labels) and {x.count(",") for x in columns[0]} == {
        labels.columns[0].count(",")
    }:
        columns = [x for _, x in columns[0].str.split(",", expand=True).items()]
    columns.sort(key=lambda cells: all(map(looks_like_number, cells)))  # words name better
    varying = [x for x in columns if x.nunique() > 1] or [x for x in columns if any(x)][:1]
    chosen = [varying[at] for at in fewest_apart(dict(enumerate(varying)))] or varying
    return clean_names(zip(*chosen, strict=True)) or [""] * len(labels)
