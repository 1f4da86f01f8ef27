"""Finding the columns that say when each row was observed, and making an index of them."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from .._messages import Source, option, quote
from .._numbers import as_text, plain_numbers, sample
from ._calendar import is_dated
from ._date_text import CLOCK, looks_like_date, parse_dates

_YEARS = {"year", "yr", "jahr", "annee", "année", "año", "ano", "anno", "jaar"}
_QUARTERS = {"quarter", "qtr", "quartal", "trimestre"}
_MONTHS = {"month", "mon", "monat", "mois", "mes"}
_DAYS = {"day", "tag", "jour", "dia"}
_HOURS, _MINUTES = {"hour", "hr", "stunde", "heure", "hora"}, {"minute", "min"}
_SECONDS = {"second", "sec"}
_TIMES = {"time", "zeit", "uhrzeit"} | _HOURS
_DATES = {"date", "dates", "datum", "fecha", "datetime", "timestamp", "sasdate", "yyyymm"}
_DATES |= {"yyyymmdd", "observation date", "time period", "yearmon", "yearqtr"}
_CALENDAR = _YEARS | _QUARTERS | _MONTHS | _DATES
# These are also names of series (T for temperature), so their values have to agree.
_STEPS = {"t", "time", "period", "step", "index", "obs", "row", "week"} | _DAYS
# What counts the rows of a panel's member, from the longest unit to the shortest.
COUNTERS = [
    "wave",
    "month",
    "week",
    "visit",
    "day",
    "session",
    "block",
    "hour",
    "minute",
    "second",
    "occasion",
    "trial",
    "beep",
]
_COMPACT = re.compile(r"\s*(1[5-9]|2[0-2])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?([.,]0*)?\s*")
_CLOCKS = re.compile(
    rf"(week|work)?({'|'.join(COUNTERS)}|year|season|time|dow)s? ?(no|nr|num|number|index|of .*)?"
)


def name_key(name: object) -> str:
    """A column's name in lower case, with single spaces between its words."""
    return re.sub(r"[\s_]+", " ", str(name).lower()).strip()


def names_a_calendar(name: object) -> bool:
    """Whether a name such as "year" says that the numbers under it are dates."""
    return name_key(name) in _CALENDAR


def names_a_clock(name: object) -> bool:
    """Whether a name such as "t", "wave" or "dayno" says that its column counts time."""
    return name_key(name) in _CALENDAR | _STEPS or bool(_CLOCKS.fullmatch(name_key(name)))


def holds_times(index: pd.Index) -> bool:
    """Whether the index of a DataFrame has times, and does not just number or name the rows."""
    if index.dtype.kind in "iuf":
        return names_a_calendar(index.name) or (index.dtype.kind == "f" and _are_years(index))
    if is_dated(index) or index.dtype.kind == "m":
        return True
    texts = sample(index.to_series())
    return 2 * sum(looks_like_date(x) or (len(x) == 4 and x.isdigit()) for x in texts) > len(texts)


def find_time_columns(frame: pd.DataFrame, source: Source) -> list[int]:
    """The position of the time column, or those of its parts; none if there is none."""
    keys = [name_key(name) for name in frame.columns]

    def named(*parts: Collection[str]) -> list[int]:
        """The first column with a name of each part, for as long as there is one."""
        found = [at for at, key in enumerate(keys) if parts and key in parts[0]][:1]
        return found and found + named(*parts[1:])

    def next_to(at: int, form: str) -> list[int]:
        cell = str(frame.iat[0, at + 1]).strip() if at + 1 < len(keys) else ""
        return [at + 1] if re.fullmatch(form, cell, re.IGNORECASE) else []

    def with_clock(days: list[int]) -> list[int]:
        clock = next_to(days[-1], CLOCK)
        if clock and plain_numbers(frame.iloc[:1, clock[0]]) is None:
            return days + clock
        # A number, as 18 or 18.00, is a time of day only by its name, and where days repeat.
        hours = [at for at in clock if keys[at] in _TIMES] or named(_HOURS, _MINUTES, _SECONDS)
        return days + hours if hours and frame.iloc[:, days].duplicated().any() else days

    for at, dtype in enumerate(frame.dtypes):
        texts = [] if dtype.kind in "biufc" else sample(frame.iloc[:, at], 20)
        if 2 * sum(map(looks_like_date, texts)) > len(texts):
            return with_clock([at])
    if len(keys) == 1:
        return []
    if len(parts := named(_YEARS, _MONTHS, _DAYS)) > 1:
        return with_clock(parts) if parts[2:] else parts
    if parts:
        return parts + (named(_QUARTERS) or next_to(parts[0], r"[QM]\d\d?"))
    if parts := named(_DATES):
        return with_clock(parts)
    # In memory, a column that counts may be a regressor.
    return (
        [0] if (source.is_file or keys[0] in _CALENDAR) and _counts_time(frame.iloc[:, 0]) else []
    )


def time_index(
    columns: pd.DataFrame, source: Source, dayfirst: bool | None, date_format: str | None
) -> pd.Index:
    """The dates, periods or step numbers in ``columns``, row by row."""
    cells = columns.iloc[:, 0]
    if columns.shape[1] == 1 and date_format is None:
        if is_dated(index := pd.Index(cells.array)) and not index.hasnans:
            return index
        values = plain_numbers(cells.dt.total_seconds() if cells.dtype.kind == "m" else cells)
        if values is not None and (np.abs(values) < 2**62).all():
            return _from_numbers(values, cells, source)
    return parse_dates(date_texts(columns), source, dayfirst, date_format)


def date_texts(columns: pd.DataFrame) -> pd.Series:
    """Each row's date as one text, from the one column or the several that it is written in."""
    texts, *parts = (as_text(cells) for _, cells in columns.items())
    if not parts:
        return texts
    # A year or a day may stand on only the first row of its run.
    whole = r"^(\d+)[.,]0+$"  # as a table of floats writes its years and months
    joined = texts.mask(texts == "").ffill().fillna("").str.replace(whole, r"\1", regex=True)
    joined = joined.str.removesuffix(" 00:00:00")
    for part in parts:
        key = name_key(part.name)
        if re.fullmatch(CLOCK, part.iloc[0], re.IGNORECASE) and key not in _CALENDAR | _DAYS:
            return (joined + " " + part).rename(texts.name)
        part = part.str.replace(whole, r"\1", regex=True)
        if key in _HOURS:
            joined += " " + part + ":00" * (name_key(parts[-1].name) == key)
        elif key in _MINUTES | _SECONDS:
            joined += ":" + part.str.zfill(2)
        else:
            joined += "-Q" + part.str.lstrip("Qq") if key in _QUARTERS else "-" + part
    return joined.rename(texts.name)


def _counts_time(cells: pd.Series) -> bool:
    """Whether a first column holds years or dates such as 195907, or counts under such a name."""
    key, values = name_key(cells.name), plain_numbers(cells.iloc[:1000])
    if values is None or len(values) < 2 or np.isnan(values).any():
        return False
    gaps = np.diff(values)
    if gaps.min() < 0 < gaps.max():
        return False
    if key in _CALENDAR | _STEPS or (key == "" and (_are_years(values) or not _are_whole(values))):
        # Any two or three numbers may look evenly spaced, and an index of prices rises too.
        is_long = len(values) >= 5 or key in _CALENDAR | {"time"} or (gaps == 1).all()
        has_holes = key != "index" and gaps.all() and _are_whole(values) and 1 in np.abs(gaps)
        if is_long and (_are_even(values) or has_holes):
            return True
    is_yearly = _are_years(values) and np.mean(np.abs(gaps) == 1) > 0.5 and _are_whole(values)
    return len(values) >= 5 and (is_yearly or _are_compact_dates(cells.iloc[:1000]))


def _are_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all())


def _are_even(values: np.ndarray) -> bool:
    """Whether most values follow the one before by the same amount."""
    gaps = np.diff(values)
    usual = np.median(gaps) if len(gaps) else 0
    return bool(usual and np.mean(np.isclose(gaps, usual, rtol=0.02, atol=0)) >= 0.55)


def _are_years(values: np.ndarray) -> bool:
    return bool(values.min() >= 1500 and values.max() < 2300)


def _are_compact_dates(cells: pd.Series) -> bool:
    """Whether all are like 195907, or like 19590701."""
    return all(map(_COMPACT.fullmatch, map(str, cells.array)))


def _from_numbers(values: np.ndarray, cells: pd.Series, source: Source) -> pd.Index:
    """The dates or the steps that a column of plain numbers stands for."""
    key, is_whole, low, high = name_key(cells.name), _are_whole(values), values.min(), values.max()
    if key in _QUARTERS and is_whole and _are_years(values // 10):  # 19593, as if it were 1959.3
        values, is_whole = values / 10, False
    if _are_years(values) and not is_whole:
        # R's 1959.5 for July, or 1959.3 for the third quarter, or 1959.07 for July.
        years, fraction = np.divmod(values, 1)
        for scale, first, count, span in ((12, 0, 12, "M"), (10, 1, 4, "Q"), (100, 1, 12, "M")):
            parts = np.round(fraction * scale) - first
            is_exact = np.allclose(fraction * scale, parts + first, rtol=0, atol=0.07)
            if is_exact and np.isin(parts, range(count)).all():
                ordinals = ((years - 1970) * count + parts).astype(int)
                return pd.PeriodIndex.from_ordinals(ordinals, freq=span)
    elif is_whole and low >= 1000 and high <= 9999 and key not in {"t", "step", "row"}:
        if _are_years(values) or key in _YEARS:
            return pd.PeriodIndex.from_ordinals(values.astype(int) - 1970, freq="Y")
    elif _are_compact_dates(cells):
        return parse_dates(as_text(cells), source)
    elif key in _CALENDAR and low > 10_000 and high < 80_000:  # a spreadsheet's count of days
        return pd.to_datetime(values, unit="D", origin="1899-12-30").round("s")
    elif key in _DATES | {"time"} and (1e8 < low <= high < 5e9 or 1e11 < low <= high < 5e12):
        return pd.to_datetime(values, unit="s" if high < 5e9 else "ms")
    if key not in _DATES or _are_even(values):
        gaps = np.diff(np.unique(values))
        steps = values if is_whole else (values - low) / (np.median(gaps) if len(gaps) else 1)
        if np.allclose(steps, np.round(steps), rtol=0, atol=0.1):
            return pd.Index(np.round(steps).astype(np.int64))
    raise ValueError(
        f"{source.cell(cells.index[0], cells.name)}: numbers such as {quote(cells.iloc[0])} are "
        f"neither dates nor evenly spaced steps. Give their form with {option('date_format')}, "
        f"or pass {option('date_column', False)} if this is a series."
    )
