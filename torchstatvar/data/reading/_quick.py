"""The quick way through a long file that has nothing but a header, dates and plain numbers."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd

from .._frames import clean_names
from .._limits import check_shape
from .._messages import Source
from .._numbers import proves_decimal_point
from ._cells import Kind, Layout, Row, kind_of
from ._delimited import split_rows

_FEWEST_LINES = 1000  # below this the careful way takes no time
_HEAD, _TAIL = 20, 3  # the lines that must look plain
_GAPS = ["", "NA", "N/A", "NaN", "nan", "#N/A", ".", "null"]


def read_plain(text: str, source: Source, sep: str | None) -> Layout | None:
    """The table by Arrow's parser; or None, if it has anything that the careful way must see."""
    import pyarrow
    import pyarrow.csv

    text = text.rstrip("\r\n")
    if (lines := text.count("\n")) < _FEWEST_LINES:
        return None
    head = text[:1_000_000].split("\n", _HEAD)[:-1]
    tail = text[-1_000_000:].rsplit("\n", _TAIL)[1:]
    try:
        sample, sep = split_rows("\n".join(head + tail), source.name, sep)
    except ValueError:
        return None
    if len(sample) != len(head + tail) or (kinds := _plain_kinds(sample, sep)) is None:
        return None
    check_shape(lines, len(kinds), source.name)
    types = {
        str(at): "float64" if kind is Kind.NUMBER else "string" for at, kind in enumerate(kinds)
    }
    try:
        table = pyarrow.csv.read_csv(
            io.BytesIO(text.encode()),
            pyarrow.csv.ReadOptions(use_threads=False, skip_rows=1, column_names=list(types)),
            pyarrow.csv.ParseOptions(delimiter=sep),
            pyarrow.csv.ConvertOptions(column_types=types, null_values=_GAPS),
        )
    except pyarrow.ArrowInvalid:
        return None
    frame = table.to_pandas(use_threads=False)
    if len(frame) != lines or _has_empty_row(frame, text, sep):
        return None
    frame = frame.set_axis(clean_names(sample[0].cells), axis=1)
    frame = frame.loc[:, [bool(name or cells.notna().any()) for name, cells in frame.items()]]
    return Layout(frame, replace(source, numbers=range(2, lines + 2)), sep=sep)


def _plain_kinds(sample: list[Row], sep: str) -> list[Kind] | None:
    """What each column holds, if these rows are a header and then dates or numbers."""
    header, *body = sample
    if sep not in ",;\t|" or any(len(row.cells) != len(header.cells) for row in body):
        return None
    names = [kind_of(cell) for cell in header.cells]
    if Kind.WORD not in names or set(names) - {Kind.WORD, Kind.BLANK}:
        return None
    kinds = []
    for cells in zip(*(row.cells for row in body), strict=True):
        found = set(map(kind_of, cells))
        if found != {Kind.DATE} and not found <= {Kind.NUMBER, Kind.MISSING, Kind.BLANK}:
            return None
        kinds.append(Kind.DATE if found == {Kind.DATE} else Kind.NUMBER)
    # Only commas between the cells, or a number such as 0.25, show that 1.234 is not a thousand.
    numbers = [cell for row in body for cell in row.cells if kind_of(cell) is Kind.NUMBER]
    return kinds if numbers and (sep == "," or any(map(proves_decimal_point, numbers))) else None


def _has_empty_row(frame: pd.DataFrame, text: str, sep: str) -> bool:
    """Whether a row has only separators, which is left out, where one of NA is kept."""
    numbers = frame.select_dtypes("float64").to_numpy()
    if not np.isnan(numbers).all(axis=1).any():
        return False
    return any(not line.strip(f'{sep}" \r') for line in text.split("\n"))
