"""Tables with one row a year, and one column a month or a quarter."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from .._messages import Source, listing, option, warn
from .._numbers import looks_like_number
from ..time import month_named
from ._cells import Kind, Layout, Row, is_blank, kind_of, warn_of_notes

_YEAR = re.compile(r"\s*[12]\d{3}(\.0)?\s*")
_PARTS = {"M": 12, "Q": 4}
_WIDTH = 1 + _PARTS["M"]  # of a year and its months


def read_bare_years(rows: list[Row], source: Source) -> Layout | None:
    """A run of years with twelve values each and no header, under the names of the months.

    A number alone on the line below is their code for a missing value.
    """
    rows = [Row(line, _trimmed(cells)) for line, cells in rows[:5000] if _trimmed(cells)]
    full = [at for at, row in enumerate(rows) if len(row.cells) == _WIDTH]
    if len(full) < 2 or max(len(row.cells) for row in rows[max(full[0] - 1, 0) :][:2]) > _WIDTH:
        return None
    start = stop = full[0]
    while stop < len(rows) and _is_year(rows[stop], after=rows[stop - 1] if stop > start else None):
        stop += 1
    has_header = start > 0 and len(rows[start - 1].cells) >= _PARTS["M"]
    if has_header or stop - start < 2 or any(len(x.cells) > _WIDTH for x in rows[start:stop]):
        return None
    notes, marks = rows[stop:], []
    if any(len(row.cells) != _WIDTH for row in rows[start : stop - 1]) or any(map(_is_year, notes)):
        return None
    if notes and len(notes[0].cells) == 1 and looks_like_number(str(notes[0].cells[0])):
        marks, notes = [str(notes[0].cells[0]).strip()], notes[1:]
        warn(f"{source.name}: {marks[0]}, alone under the table, was taken to mark missing values.")
    warn_of_notes(notes, source)
    cells = [row.cells + [""] * (_WIDTH - len(row.cells)) for row in rows[start:stop]]
    frame = pd.DataFrame(cells, columns=["year", *(f"M{n}" for n in range(1, 13))], dtype=object)
    return Layout(frame, replace(source, numbers=[x.line for x in rows[start:stop]]), marks=marks)


def unfold_years(layout: Layout, marks: Collection[str]) -> Layout:
    """One row a month or quarter, if the columns are those of a year; else ``layout`` itself."""
    frame, source = layout.frame, layout.source
    if (found := _parts_of_year(list(frame))) is None:
        return layout
    span, parts = found
    years = [
        at
        for at in range(parts[0])
        if frame.iloc[:, at].astype(str).str.fullmatch(_YEAR.pattern).all()
    ]
    if not years:
        return layout
    rows = np.arange(len(frame)).repeat(len(parts))
    texts = [str(year).strip()[:4] for year in frame.iloc[:, years[0]]]
    dates = np.array([f"{year}{span}{n}" for year in texts for n in range(1, len(parts) + 1)])
    values = frame.iloc[:, parts].to_numpy(object).ravel()
    labels = [at for at in range(parts[0]) if at != years[0] and frame.iloc[:, at].nunique() > 1]
    labels = labels if len(set(texts)) < len(texts) else []
    table = frame.iloc[rows, labels].reset_index(drop=True)
    table.insert(0, "date", dates)
    table.insert(table.shape[1], "", values, allow_duplicates=True)
    # The first and the last year may be partly outside the record.
    times = np.array(texts, dtype=int)[rows] * len(parts) + np.tile(range(len(parts)), len(frame))
    seen = times[[not _is_gap(cell, marks) for cell in values]]
    kept = (times >= seen.min()) & (times <= seen.max()) if len(seen) else times > 0
    others = [name for at, name in enumerate(frame) if at not in (*parts, *labels, years[0])]
    warn(
        f"{source.name} has a row for each year, and its {len(parts)} columns were read as the "
        f"{'months' if span == 'M' else 'quarters'} of one series."
        + (f" Columns left out: {listing(others)}." if others else "")
        + f" If each column is a series, pass {option('columns', ','.join(frame.columns[parts]))}."
    )
    numbers = np.asarray(source.numbers)[rows[kept]].tolist()
    table = table[kept].reset_index(drop=True)
    return layout._replace(frame=table, source=replace(source, numbers=numbers), codes=None)


def _parts_of_year(names: list[str]) -> tuple[str, list[int]] | None:
    """Whether some columns are a whole year's months or quarters, and their positions in order."""
    for span, count in _PARTS.items():
        numbers = [_number(name, span) for name in names]
        if sorted(filter(None, numbers)) == list(range(1, count + 1)):
            return span, [numbers.index(n) for n in range(1, count + 1)]
    return None


def _number(name: str, span: str) -> int | None:
    form = r"m?(\d\d?)" if span == "M" else r"q(?:tr|uarter)? ?(\d)"
    if found := re.fullmatch(form, name.lower()):
        return int(found[1])
    return month_named(name) if span == "M" else None


def _is_gap(cell: object, marks: Collection[str]) -> bool:
    text = str(cell).strip()
    spellings = {text, text.rstrip("0").rstrip(".") if "." in text else text}
    return kind_of(cell) in (Kind.BLANK, Kind.MISSING) or not spellings.isdisjoint(marks)


def _is_year(row: Row, after: Row | None = None) -> bool:
    if len(row.cells) < 2 or not _YEAR.fullmatch(str(row.cells[0])):
        return False
    return after is None or float(row.cells[0]) == float(after.cells[0]) + 1


def _trimmed(cells: list[object]) -> list[object]:
    return cells[: max((at for at, x in enumerate(cells, start=1) if not is_blank(x)), default=0)]
