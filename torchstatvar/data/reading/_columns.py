"""Which of a file's columns are the series."""

import re
from collections.abc import Sequence

import pandas as pd

from .._choices import named_columns
from .._messages import Source, listing, option, warn
from ._cells import Kind, kind_of


def with_stand_ins(frame: pd.DataFrame) -> list[str]:
    """The names of the columns, with y1, y2, ... by position for those that have none."""
    return [name or f"y{at}" for at, name in enumerate(frame.columns, start=1)]


def select(frame: pd.DataFrame, columns: str | Sequence[str], dates: list[str]) -> pd.DataFrame:
    """The chosen series. Naming the dates among them does no harm."""
    names = with_stand_ins(frame)
    chosen = [name for name in named_columns(columns, names + dates, "columns") if name in names]
    if not chosen:
        raise ValueError(f"{option('columns')} names no series.")
    return frame.set_axis(names, axis=1).loc[:, chosen]


def without_notes(
    frame: pd.DataFrame, source: Source, marks: set[str], *, dated: bool
) -> pd.DataFrame:
    """Leave out columns of words. What may be garbled numbers or dates stays, to be refused."""
    suspect = re.compile(r"^\W*\d" if dated else r"\d")

    def holds_notes(cells: pd.Series) -> bool:
        if cells.dtype.kind == "f":
            return False
        words = False
        for cell in cells:
            kind = Kind.MISSING if cell is None or str(cell).strip() in marks else kind_of(cell)
            if kind is Kind.NUMBER or (suspect.search(str(cell)) and kind is not Kind.MISSING):
                return False
            words |= kind is Kind.WORD
        return words

    notes = [holds_notes(cells) for _, cells in frame.items()]
    if all(notes) or not any(notes):
        return frame
    warn(f"{source.name}: columns of text left out: {listing(frame.columns[notes])}.")
    return frame.loc[:, [not is_note for is_note in notes]]
