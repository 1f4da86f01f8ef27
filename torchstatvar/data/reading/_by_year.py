"""Tables with one row a year, and one column a month or a quarter."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from .._messages import Source, listing, option, warn
from .._numbers import MISSING, as_text, looks_like_number
from ..time import month_named
from ._cells import Grid, Layout

_YEAR = r"[12]\d{3}"
_PARTS = {"M": 12, "Q": 4}
_BARE_NAMES = ["year", *(f"M{month}" for month in range(1, 13))]


def read_bare_years(grid: Grid, source: Source) -> Layout | None:
    """A run of years with twelve values each and no header, under the names of the months.

    A number alone on the line below is their code for a missing value.
    """
    if grid.cells.shape[1] < len(_BARE_NAMES) or len(grid.cells) > 1000:
        return None
    rows = {
        line: list(filter(None, x)) for line, x in grid.rows(grid.cells.index).items() if any(x)
    }
    first = next((line for line, row in rows.items() if len(row) >= _PARTS["M"]), 0)
    years = [x for x, row in rows.items() if x >= first and row[1:] and re.fullmatch(_YEAR, row[0])]
    if years[:1] != [first] or set(np.diff([int(rows[line][0]) for line in years])) != {1}:
        return None
    if max(len(rows[line]) for line in years) != len(_BARE_NAMES):
        return None
    below = [row for line, row in rows.items() if line > years[-1]]
    marks = below[0] if below and len(below[0]) == 1 and looks_like_number(below[0][0]) else []
    if marks:
        warn(f"{source.name}: {marks[0]}, alone under the table, was taken to mark missing values.")
    cells = grid.cells.loc[years].iloc[:, : len(_BARE_NAMES)]
    return Layout(cells.set_axis(_BARE_NAMES, axis=1), source, marks=marks)


def unfold_years(layout: Layout, marks: Collection[str]) -> Layout:
    """One row a month or quarter, if the columns are those of a year; else ``layout`` itself."""
    for span, count in _PARTS.items():
        numbers = [_number(name, span) for name in layout.cells]
        if sorted(filter(None, numbers)) == list(range(1, count + 1)):
            parts = [numbers.index(n) for n in range(1, count + 1)]
            break
    else:
        return layout
    cells = layout.cells.drop(list(layout.empty))
    before = [as_text(cells.iloc[:, at]) for at in range(parts[0])]
    if (years := next((x for x in before if x.str.fullmatch(_YEAR).all()), None)) is None:
        return layout
    labels = [x for x in before if x is not years and x.nunique() > 1 and not years.is_unique]
    dates = pd.Series([f"{year}{span}{n:02}" for year in years for n in range(1, count + 1)])
    values = pd.Series(cells.iloc[:, parts].to_numpy(object).ravel())
    columns = [dates, *(x.repeat(count).reset_index(drop=True) for x in labels), values]
    table = pd.concat(columns, axis=1, keys=["date", *(x.name for x in labels), ""])
    # The first and the last year may be partly outside the record.
    texts = as_text(values)
    unpadded = texts.str.replace(r"(\.\d*[1-9])0+$|\.0+$", r"\1", regex=True)
    seen = dates[~(texts.str.lower().isin(MISSING) | texts.isin(marks) | unpadded.isin(marks))]
    is_kept = (dates.between(seen.min(), seen.max()) if len(seen) else dates != "").to_numpy(bool)
    others = cells.columns.delete(parts).difference([years.name, *table.columns[1:-1]], sort=False)
    warn(
        f"{layout.source.name} has a row for each year, and its {count} columns were read as the "
        f"{'months' if span == 'M' else 'quarters'} of one series."
        + (f" Columns left out: {listing(others)}." if len(others) else "")
        + f" If each column is a series, pass {option('columns', ','.join(cells.columns[parts]))}."
    )
    table = table.set_axis(cells.index.repeat(count))[is_kept]
    return Layout(table, layout.source, marks=layout.marks)


def _number(name: str, span: str) -> int | None:
    """Which month or quarter of a year a column's name stands for, if any."""
    form = r"m?(\d\d?)" if span == "M" else r"q(?:tr|uarter)? ?(\d)"
    if found := re.fullmatch(form, name.lower()):
        return int(found[1])
    return month_named(name) if span == "M" else None
