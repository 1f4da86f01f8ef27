"""Names stay text: never a formula in a spreadsheet, never an escape code in a terminal."""

import datetime
import re
import unicodedata

import pandas as pd

from ._numbers import PLAIN_NUMBER

_FORMULA_STARTS = "=+-@\uff1d\uff0b\uff0d\uff20"
# A spreadsheet set to another separator starts a new cell after a semicolon or a tab.
_FORMULA = re.compile(f'(^|[;\t\r\n])(?=[\\s"]*[{re.escape(_FORMULA_STARTS)}])')


def to_csv_text(frame: pd.DataFrame, *, index: bool | None = None) -> str:
    """``frame`` as CSV, with an apostrophe before any text that a spreadsheet would run.

    Numbers keep every digit. The index is written unless it is the unnamed 0, 1, 2, ...;
    ``index`` overrides that.

    >>> print(to_csv_text(pd.DataFrame({"=1+1": [-0.5]})), end="")
    '=1+1
    -0.5
    """
    if index is None:
        index = frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame)))
    safe = frame.rename(index=_defuse, columns=_defuse).rename_axis(index=_defuse, columns=_defuse)
    for at, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufmM":
            safe.isetitem(at, frame.iloc[:, at].astype(object).map(_defuse))
    return safe.to_csv(index=index, lineterminator="\n")


def printable(text: object) -> str:
    r"""``text`` on one line, with control and invisible characters spelled out.

    >>> print(printable("gdp\x1b[2J\n"))
    gdp\x1b[2J\n
    """
    return "".join(
        char if char.isprintable() or unicodedata.category(char) == "Zs" else ascii(char)[1:-1]
        for char in str(text)
    )


def _defuse(value: object) -> object:
    is_time = isinstance(value, datetime.date | datetime.timedelta)
    if is_time or pd.api.types.is_number(value) or pd.isna(value) is True:
        return value
    # A bare carriage return would end the row in some readers, quoted or not.
    text = str(value).replace("\r\n", "\n").replace("\r", "\n").replace("\0", "")
    return text if PLAIN_NUMBER.fullmatch(text) else _FORMULA.sub(r"\1'", text)
