"""Finding the column that says when each row was observed, and making an index of it."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._messages import Source, option, quote
from ._date_text import looks_like_date, parse_dates
from ._dates import as_periods

_YEARS = {"year", "yr", "jahr", "annee", "année", "año", "ano", "anno", "jaar"}
_QUARTERS = {"quarter", "qtr", "quartal", "trimestre"}
_MONTHS = {"month", "mon", "monat", "mois", "mes"}
_DAYS = {"day", "tag", "jour", "dia"}
_DATES = {"date", "dates", "datum", "fecha", "datetime", "timestamp", "sasdate", "yyyymm"}
_DATES |= {"yyyymmdd", "observation date", "time period", "yearmon", "yearqtr"}
_CALENDAR = _YEARS | _QUARTERS | _MONTHS | _DATES
# These are also names of series (T for temperature), so their values have to agree.
_COUNTERS = {"", "t", "time", "period", "step", "index", "obs", "row", "rownames", "week"} | _DAYS
_UNITS_OF_TIME = re.compile(
    r"(?:week|work)?(?:day|week|month|year|hour|minute|second|season|time|wave|beep|occasion|visit)s?"
    r" ?(?:no|nr|num|number|index|of .*)?"
)
_MOST_LEFT_OUT = 10  # rows for each that is kept; sparser numbers are a series
_ISO = re.compile(r"[1-9][0-9]{3}-[0-9]{2}-[0-9]{2}([T ][0-9]{2}:[0-9]{2}(:[0-9]{2})?)?")
_CLOCK = re.compile(r"\d\d?:\d\d(:[\d.]+)?( ?[AP]M)?", re.IGNORECASE)
_PART_OF_YEAR = re.compile(r"[QM]\d\d?", re.IGNORECASE)
_WHOLE = re.compile(r"^(\d+)[.,]0+$")  # as a table of floats writes its years and months


def find_time_columns(frame: pd.DataFrame, source: Source) -> list[int]:
    """The position of the time column, or those of its parts; none if there is none."""
    keys = [_key(name) for name in frame.columns]
    for at, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufc" and _holds_dates(frame.iloc[:, at]):
            return [at, *_followed_by(frame, at, _CLOCK)]
    if len(keys) == 1:
        return []

    def named(names: set[str]) -> list[int]:
        return [at for at, key in enumerate(keys) if key in names][:1]

    if year := named(_YEARS):
        parts = named(_MONTHS) + named(_DAYS) if named(_MONTHS) else named(_QUARTERS)
        return year + (parts or _followed_by(frame, year[0], _PART_OF_YEAR))
    if dated := named(_DATES):
        return dated
    if not source.is_file and keys[0] not in _CALENDAR:
        return []  # in memory, a column that counts may be a regressor
    values = _numbers_in(frame.iloc[:, 0])
    if values is None:
        return []
    gaps = set(np.unique(np.diff(values)).tolist())
    # Any two or three numbers may look evenly spaced.
    convincing = len(values) >= 5 or keys[0] in _CALENDAR | {"time"} or gaps == {1}
    if keys[0] in _CALENDAR | _COUNTERS and convincing and _counts(values):
        return [0]
    is_rising = len(values) >= 5 and min(gaps) > 0 and all(gap.is_integer() for gap in gaps)
    is_dense = np.ptp(values) < _MOST_LEFT_OUT * len(values)
    if keys[0] in ("", "rownames") and all(keys[1:]) and is_rising and is_dense:
        return [0]  # the numbers of those rows that were kept
    years = _are_years(values) and gaps in ({1}, {-1})
    compact = _are_compact_dates(values) and len(set(np.sign(list(gaps)))) == 1
    return [0] if len(values) >= 5 and (years or compact) else []


def is_row_counter(name: str, cells: pd.Series) -> bool:
    """Whether this is the unnamed 0, 1, 2, ... that pandas and R write before the dates."""
    values = _numbers_in(cells) if name in ("", "Unnamed: 0") else None
    return values is not None and _counts(values)


def time_index(
    columns: pd.DataFrame,
    source: Source,
    *,
    dayfirst: bool | None = None,
    date_format: str | None = None,
) -> pd.Index:
    """The dates, periods or step numbers in ``columns``, row by row."""
    name, cells = columns.columns[0], columns.iloc[:, 0]
    if columns.shape[1] == 1 and (
        cells.dtype.kind == "M" or isinstance(cells.dtype, pd.PeriodDtype)
    ):
        if cells.hasnans:
            row = int(np.argmax(cells.isna()))
            raise ValueError(f"{source.cell(row, name)}: the date is missing.")
        periods = isinstance(cells.dtype, pd.PeriodDtype)
        return as_periods(pd.PeriodIndex(cells) if periods else pd.DatetimeIndex(cells.array))
    if columns.shape[1] == 1 and date_format is None and (iso := _iso_dates(cells)) is not None:
        return as_periods(iso)
    if columns.shape[1] == 1 and _key(name) in _COUNTERS and _are_small_steps(cells):
        return pd.Index(cells.to_numpy(np.int64))
    texts = date_texts(columns)
    if date_format is None and (values := _plain_numbers(texts)) is not None:
        index = _from_numbers(values, texts, name, source)
        if index is not None:
            return index
    return parse_dates(texts, name, source, dayfirst=dayfirst, date_format=date_format)


def date_texts(columns: pd.DataFrame) -> list[str]:
    """Each row's date as it is written, in one column or in several."""
    return _texts(columns.iloc[:, 0]) if columns.shape[1] == 1 else _joined(columns)


def names_a_calendar(name: object) -> bool:
    """Whether a name such as "year" says that the numbers under it are dates."""
    return _key(name) in _CALENDAR


def names_a_clock(name: object) -> bool:
    """Whether a name such as "t", "wave" or "dayno" says that its column counts time."""
    return _key(name) in _CALENDAR | _COUNTERS or bool(_UNITS_OF_TIME.fullmatch(_key(name)))


def _key(name: object) -> str:
    return re.sub(r"[\s_]+", " ", str(name).lower()).strip()


def _iso_dates(cells: pd.Series) -> pd.DatetimeIndex | None:
    """The quick way, for text that is all like 1959-07-01 or 1959-07-01 12:00:00."""
    if not _ISO.fullmatch(str(cells.iloc[0])):
        return None
    import pyarrow

    try:
        stamps = pyarrow.array(cells.astype(str)).cast(pyarrow.timestamp("us"))
    except pyarrow.ArrowInvalid:
        return None
    return None if stamps.null_count else pd.DatetimeIndex(np.array(stamps))


def _are_small_steps(cells: pd.Series) -> bool:
    """The quick way, for whole numbers that start too low to spell dates."""
    values = cells.to_numpy(np.float64, na_value=np.nan) if cells.dtype.kind in "iuf" else None
    return values is not None and bool(
        (values == np.round(values)).all() and 0 <= values.min() < 1000 and values.max() < 2**53
    )


def _numbers_in(cells: pd.Series) -> np.ndarray | None:
    if cells.dtype.kind not in "iuf":
        return _plain_numbers(_texts(cells))
    values = cells.to_numpy(np.float64, na_value=np.nan)
    return values if (np.abs(values) < 2**62).all() else None


def _holds_dates(cells: pd.Series) -> bool:
    sample = [text for text in _texts(cells.iloc[:: max(1, len(cells) // 20)]) if text]
    return 2 * sum(map(looks_like_date, sample)) > len(sample)


def _followed_by(frame: pd.DataFrame, at: int, form: re.Pattern[str]) -> list[int]:
    """The position of the next column, if that starts with a cell of this form."""
    follows = at + 1 < frame.shape[1] and form.fullmatch(str(frame.iat[0, at + 1]).strip())
    return [at + 1] if follows else []


def _texts(cells: pd.Series) -> list[str]:
    def text(cell: object) -> str:
        if isinstance(cell, str):
            return cell.strip()
        if isinstance(cell, datetime.date) and cell is not pd.NaT:
            return cell.isoformat()
        return "" if pd.isna(cell) is True else str(cell).removesuffix(".0")

    return [text(cell) for cell in cells.tolist()]


def _joined(columns: pd.DataFrame) -> list[str]:
    """Day and time, or year, part and day, as one. The first may stand on one row of its run."""
    years, parts, *days = (
        [_WHOLE.sub(r"\1", text) for text in _texts(cells)] for _, cells in columns.items()
    )
    years = pd.Series([year or None for year in years]).ffill().fillna("").tolist()
    if _CLOCK.fullmatch(parts[0]):
        days_only = (date.removesuffix("T00:00:00") for date in years)
        return [f"{date} {clock}" for date, clock in zip(days_only, parts, strict=True)]
    if _key(columns.columns[1]) in _QUARTERS:
        parts = ["Q" + part.lstrip("Qq") for part in parts]
    return ["-".join(date) for date in zip(years, parts, *days, strict=True)]


def _plain_numbers(texts: Sequence[str]) -> np.ndarray | None:
    try:
        values = np.array([float(text.replace(",", ".")) for text in texts])
    except ValueError:
        return None
    return values if (np.abs(values) < 2**62).all() else None


def _counts(values: np.ndarray) -> bool:
    """Whether the values move one way, mostly in equal steps."""
    gaps = np.diff(values)
    if not len(gaps) or not ((gaps >= 0).all() or (gaps <= 0).all()):
        return False
    step = np.sort(gaps)[len(gaps) // 2]
    return bool(step != 0 and np.mean(np.isclose(gaps, step, rtol=0.02, atol=0)) >= 0.55)


def _are_years(values: np.ndarray) -> bool:
    return bool(values.min() >= 1500 and values.max() < 2300)


def _are_compact_dates(values: np.ndarray) -> bool:
    """Whether all are like 195907, or all like 19590701."""
    months, days = np.divmod(values, 100) if values.min() > 1e7 else (values, np.ones(1))
    in_range = np.isin(months % 100, range(1, 13)).all() and np.isin(days, range(1, 32)).all()
    return bool(in_range) and _are_years(months // 100)


def _from_numbers(
    values: np.ndarray, texts: list[str], name: object, source: Source
) -> pd.Index | None:
    """The index that plain numbers stand for, or None if they spell dates, as 195907 does."""
    key, whole = _key(name), bool((values == np.round(values)).all())
    low, high = values.min(), values.max()
    if not whole and _are_years(values):
        return _from_decimal_years(values, texts, name, source)
    if whole:
        steps = values.astype(np.int64)
        if (_are_years(values) and key not in {"t", "step", "row"}) or (
            key in _YEARS and low >= 1000 and high <= 9999
        ):
            return None
        if _are_compact_dates(values):
            return None
        if key in _QUARTERS and _are_years(steps // 10) and set(steps % 10) <= {1, 2, 3, 4}:
            return parse_dates([f"{step // 10}Q{step % 10}" for step in steps], name, source)
    if key in _CALENDAR and low > 10_000 and high < 80_000:  # a spreadsheet's count of days
        return as_periods(pd.to_datetime(values, unit="D", origin="1899-12-30").round("s"))
    for unit, scale in (("s", 1.0), ("ms", 1e3)):
        if key in _DATES | {"time"} and low > 1e8 * scale and high < 5e9 * scale:
            return as_periods(pd.to_datetime(values, unit=unit))
    gaps = np.diff(np.unique(values))
    if key not in _DATES or _counts(values):
        if whole:
            return pd.Index(values.astype(np.int64))
        steps = (values - low) / (np.median(gaps) if len(gaps) else 1)
        if np.allclose(steps, np.round(steps), rtol=0, atol=0.1):
            return pd.Index(np.round(steps).astype(np.int64))
    raise _not_dates(texts, name, source)


def _from_decimal_years(
    values: np.ndarray, texts: list[str], name: object, source: Source
) -> pd.Index:
    """R's 1959.5 for July, or 1959.3 for the third quarter, or 1959.07 for July."""
    years, fraction = np.divmod(values, 1)
    for scale, first, count, mark in ((12, 0, 12, "M"), (10, 1, 4, "Q"), (100, 1, 12, "M")):
        parts = np.round(fraction * scale)
        exact = np.allclose(fraction * scale, parts, rtol=0, atol=0.07)
        if exact and parts.min() >= first and parts.max() < first + count:
            dates = [f"{y:.0f}{mark}{p + 1 - first:.0f}" for y, p in zip(years, parts, strict=True)]
            return parse_dates(dates, name, source)
    raise _not_dates(texts, name, source)


def _not_dates(texts: list[str], name: object, source: Source) -> ValueError:
    remedy = source.remedy(
        f"Give their form with {option('date_format')}, or pass {option('date_column', False)} "
        "if this is a series.",
        "Convert them with pandas.to_datetime, or rename the column if it is a series.",
    )
    return ValueError(
        f"{source.cell(0, name)}: numbers such as {quote(texts[0])} are neither dates nor evenly "
        f"spaced steps. {remedy}"
    )
