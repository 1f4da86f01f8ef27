"""Finding the columns that say when each row was observed, and making an index of them."""

import itertools
import re

import numpy as np
import pandas as pd

from .._limits import check_shape
from .._messages import option, quote
from .._numbers import as_number, as_text, plain_numbers, sample
from .._source import Source
from ._calendar import is_dated
from ._spellings import CLOCK, parse_dates, span_of

# The names under which a column holds each unit of time. Those from "day" on are also names of
# series, as T is of temperature, so their values have to agree.
_UNITS = {
    "date": "dates?|datum|fecha|datetime|timestamp|sasdate|yyyymm(dd)?|observation date"
    "|time period|yearmon|yearqtr",
    "year": "year|yr|jahr|ann[eé]e|a[nñ]o|anno|jaar",
    "quarter": "quarter|qtr|quartal|trimestre",
    "month": "month|mon|monat|mois|mes",
    "day": "day|tag|jour|dia",
    "time": "time|zeit|uhrzeit",
    "row": "t|step|row",
    "period": "period|obs|week",
    "index": "index",
    "hour": "hour|hr|stunde|heure|hora",
    "minute": "minute|min",
    "second": "second|sec",
}
_CALENDAR = {"date", "year", "quarter", "month"}
_STEPS = _CALENDAR | {"day", "time", "row", "period", "index"}
# What joins each part of a date to the one before it.
_JOINTS = {"quarter": ":", "month": "-", "day": "-", "hour": " ", "minute": ":", "second": ":"}
# What counts the rows of a panel's member, from the longest unit to the shortest.
COUNTERS = "wave|month|week|visit|day|session|block|hour|minute|second|occasion|trial|beep"
_CLOCKS = rf"(week|work)?({COUNTERS}|year|season|time|dow)s? ?(no|nr|num|number|index|of .*)?"
_COMPACT = re.compile(r"(1[5-9]|2[0-2])\d\d((0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?)?")


def name_key(name: object) -> str:
    """A column's name in lower case, with single spaces between its words."""
    return re.sub(r"[\s_]+", " ", str(name).lower()).strip()


def _unit_of(name: object) -> str:
    """The unit of time that a column's name stands for; empty if there is none."""
    key = name_key(name)
    return next((unit for unit, names in _UNITS.items() if re.fullmatch(names, key)), "")


def names_a_calendar(name: object) -> bool:
    """Whether a name such as "year" says that the numbers under it are dates."""
    return _unit_of(name) in _CALENDAR


def names_a_clock(name: object) -> bool:
    """Whether a name such as "t", "wave" or "dayno" says that its column counts time."""
    return _unit_of(name) in _STEPS or bool(re.fullmatch(_CLOCKS, name_key(name)))


def holds_times(index: pd.Index) -> bool:
    """Whether the index of a DataFrame has times, and does not just number or name the rows."""
    if index.dtype.kind in "iuf":
        return names_a_calendar(index.name) or (index.dtype.kind == "f" and _are_years(index))
    return is_dated(index) or index.dtype.kind == "m" or _holds_dates(index, r"\d{4}")


def find_time_columns(frame: pd.DataFrame, source: Source) -> dict[str, int]:
    """The position of the time column, or those of its parts, by unit; none if there is none."""
    units = list(map(_unit_of, frame))

    def named(*parts: str) -> dict[str, int]:
        """The first column of each part, for as long as there is one."""
        return {x: units.index(x) for x in itertools.takewhile(units.__contains__, parts)}

    dated = (at for at, (_, x) in enumerate(frame.items()) if _holds_dates(x))
    found = dict(zip(["date"], dated, strict=False))
    if not found and len(units) > 1:
        found = named("year", "month", "day") or named("date")
        # In memory, a column that counts may be a regressor.
        if not found and (source.is_file or units[0] in _CALENDAR):
            return {"date": 0} if _counts_time(frame.iloc[:, 0]) else {}
    if not found:
        return found
    last = list(found)[-1]
    at = found[last] + 1
    beside = str(frame.iat[0, at]).strip() if units[at:] else ""
    if last == "year" and re.fullmatch(r"(?i)[QM]\d\d?", beside):
        return found | {"month": at}
    if last in ("year", "month"):
        return named("year", "quarter") if last == "year" else found
    is_clock = re.fullmatch(CLOCK, beside)
    if is_clock and not as_number(beside):
        return found | {"hour": at}
    # A number, as 18 or 18.00, is a time of day only by its name, and where days repeat.
    clock = {"hour": at} if is_clock and units[at] == "time" else named("hour", "minute", "second")
    return found | clock if clock and frame.iloc[:, [*found.values()]].duplicated().any() else found


def time_index(frame: pd.DataFrame, found: dict[str, int], source: Source) -> pd.Index:
    """The dates, periods or step numbers in the ``found`` columns. A row to leave out has NaT."""
    cells, *parts = (frame.iloc[:, at] for at in found.values())
    if not (parts or source.date_format):
        if is_dated(index := pd.Index(cells.array)) and not index.hasnans:
            return index
        values = plain_numbers(cells.dt.total_seconds() if cells.dtype.kind == "m" else cells)
        if values is not None and (abs(values) < 2**62).all():
            return _from_numbers(values, cells, source)
    if not parts:
        return parse_dates(as_text(cells), source)
    # A table of floats writes a year as 1959.0, and a worksheet a day with its midnight.
    texts, *parts = (
        as_text(x).str.replace(r"^(\d+)[.,]0+$|^(.+) 00:00:00$", r"\1\2", regex=True)
        for x in (cells, *parts)
    )
    texts = texts.mask(texts == "").ffill().fillna("")  # a year may head its run of rows
    for unit, part in zip(list(found)[1:], parts, strict=True):
        texts += _JOINTS[unit] + part.mask(part.str.len() == 1, "0" + part)
    if list(found)[-1] == "hour":
        texts = texts.str.replace(r"( \d\d)$", r"\1:00", regex=True)
    return parse_dates(texts.rename(cells.name), source)


def dated_from(start: object, frequency: str | None, steps: np.ndarray) -> pd.Index:
    """The date of each of ``steps``, which count from 0 at ``start``.

    >>> dated_from("1959Q3", None, np.arange(2))
    PeriodIndex(['1959Q3', '1959Q4'], dtype='period[Q-DEC]')
    """
    check_shape(count := int(steps.max()) + 1, 1, "The table, with its gaps,")
    if not isinstance(first := start, pd.Period | pd.Timestamp):
        if not span_of(str(start)):
            raise ValueError(
                f"{option('start')} must be a date such as 1959, 1959Q3, 1959-07 or 1959-07-01, "
                f"not {quote(start)}."
            )
        first = parse_dates(pd.Series([str(start)], name="start"), Source("start"))[0]
    if isinstance(first, pd.Period) and not frequency:
        return pd.period_range(first, periods=count)[steps]
    time, step = getattr(first, "start_time", first), frequency or "D"
    if not frequency and time != time.normalize():
        raise ValueError(
            f"A start with a time of day needs its step, such as {option('frequency', 'h')}."
        )
    try:
        if step.upper() in ("Y", "Q", "M"):
            return pd.period_range(time, periods=count, freq=step.upper())[steps]
        calendar = pd.date_range(time, periods=count, freq="7D" if step in ("W", "w") else step)
    except (ValueError, OverflowError):
        raise ValueError(
            f"{option('frequency', frequency)} gives no calendar of {count} rows. Use Y, Q, M, W, "
            "D, B for business days, or a step such as h or 15min."
        ) from None
    if calendar[0] != time:
        raise ValueError(f"{option('start')}: {first} is not on the calendar of {frequency!r}.")
    return calendar[steps]


def _holds_dates(cells: pd.Series, numbers: str = "") -> bool:
    """Whether most of a sample of the cells are dates. Only such ``numbers`` count among them."""
    texts = [] if cells.dtype.kind in "biufc" else sample(cells, 20)
    dates = [x for x in texts if (re.fullmatch(numbers, x) if as_number(x) else span_of(x))]
    return 2 * len(dates) > len(texts)


def _counts_time(cells: pd.Series) -> bool:
    """Whether a first column holds years or dates such as 195907, or counts under such a name."""
    unit, values = _unit_of(cells.name), plain_numbers(cells.iloc[:1000])
    if values is None or len(values) < 2:
        return False
    gaps, is_long, is_whole = np.diff(values), len(values) >= 5, _are_whole(values)
    if not gaps.min() * gaps.max() >= 0:  # they go both ways, or one is missing
        return False
    if unit in _STEPS or (cells.name == "" and (_are_years(values) or not is_whole)):
        # Any two or three numbers may look evenly spaced, and an index of prices rises too.
        has_holes = unit != "index" and is_whole and abs(gaps).min() == 1
        is_telling = is_long or unit in _CALENDAR | {"time"} or (gaps == 1).all()
        if is_telling and (has_holes or _are_even(values)):
            return True
    is_yearly = np.mean(abs(gaps) == 1) > 0.5
    return is_long and _are_compact(values) and (is_yearly or not _are_years(values))


def _are_whole(values: np.ndarray) -> bool:
    return (values == values.round()).all()


def _are_even(values: np.ndarray) -> bool:
    """Whether most values follow the one before by the same amount."""
    gaps = np.diff(values)
    usual = np.median(gaps) if len(gaps) else 0
    return bool(usual and np.mean(abs(gaps / usual - 1) <= 0.02) >= 0.55)


def _are_years(values: np.ndarray) -> bool:
    return values.min() >= 1500 and values.max() < 2300


def _are_compact(values: np.ndarray) -> bool:
    """Whether each is like 1959, 195907 or 19590701."""
    return all(_COMPACT.fullmatch(f"{x:.15g}") for x in values)


def _from_numbers(values: np.ndarray, cells: pd.Series, source: Source) -> pd.Index:
    """The dates or the steps that a column of plain numbers stands for."""
    unit, is_whole, low, high = _unit_of(cells.name), _are_whole(values), values.min(), values.max()
    if unit == "quarter" and is_whole and _are_years(values // 10):  # 19593, as if it were 1959.3
        values, is_whole = values / 10, False
    if _are_years(values) and not is_whole:
        # R's 1959.5 for July, or 1959.3 for the third quarter, or 1959.07 for July.
        years, fraction = np.divmod(values - 1970, 1)
        for scale, first, count, span in (12, 0, 12, "M"), (10, 1, 4, "Q"), (100, 1, 12, "M"):
            parts = fraction * scale - first
            if abs(parts - parts.round()).max() <= 0.07 and set(parts.round()) <= set(range(count)):
                ordinals = (years * count + parts).round().astype(int)
                return pd.PeriodIndex.from_ordinals(ordinals, freq=span)
    elif (_are_compact(values) and (unit != "row" or low > 9999)) or (
        unit == "year" and is_whole and 1000 <= low <= high <= 9999
    ):
        return parse_dates(pd.Series(values, cells.index, int, cells.name).astype(str), source)
    elif unit in _CALENDAR and 10_000 < low <= high < 80_000:  # a spreadsheet's count of days
        return pd.to_datetime(values, unit="D", origin="1899-12-30").round("s")
    elif unit in ("date", "time") and (1e8 < low <= high < 5e9 or 1e11 < low <= high < 5e12):
        return pd.to_datetime(values, unit="s" if high < 5e9 else "ms")
    if unit != "date" or _are_even(values):
        steps = (
            values
            if is_whole
            else (values - low) / np.median(np.diff(np.unique(values)) if low < high else 1)
        )
        if abs(steps - steps.round()).max() <= 0.1:
            return pd.Index(steps.round().astype(np.int64))
    raise source.bad_cell(
        cells,
        cells.index[0],
        "and the numbers below it are neither dates nor evenly spaced steps. Give their form with "
        f"{option('date_format')}, or pass {option('date_column', False)} if this is a series.",
    )
