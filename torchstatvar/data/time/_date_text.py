"""Dates as people spell them: ``1959Q3``, ``1959-07``, ``Jul 1959``, ``7/1/1959``, ``01.07.59``."""

import contextlib
import datetime
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute

from .._messages import Source, label, option, quote, warn
from ._calendar import Calendar, as_periods, kind_of

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_YEAR, _SHORT, _GAP = r"(?P<y>\d{4})", r"(?P<y>\d{4}|\d\d)", r"[-/.,:' _]*"
_NAME, _DAY = r"(?P<name>[a-z]{3,10})", r"(?P<d>\d\d?)(?:st|nd|rd|th|er)?"
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}[-/. ]+(?P<m>\d\d?)[-/. ]+(?P<d>\d\d?)\.?",
        rf"(?P<m>\d\d?)(?P<mark>[-/. ]) ?(?P<d>\d\d?)[-/. ] ?{_SHORT}",
        rf"{_SHORT}{_GAP}[qtk] ?0?(?P<q>\d)",
        rf"[qtk](?P<q>\d){_GAP}{_SHORT}",
        rf"(?P<q>\d)\.? ?[qt]{_GAP}{_SHORT}",
        rf"{_YEAR}(?:[-/.]|{_GAP}m)(?P<m>\d\d?)",
        rf"{_YEAR}(?P<part>:)(?P<m>\d\d?)",
        rf"(?P<m>\d\d?)[-/.]{_YEAR}",
        rf"{_YEAR}{_GAP}w(?P<w>\d\d?)",
        rf"{_NAME}{_GAP}{_SHORT}",
        rf"{_YEAR}{_GAP}{_NAME}\.?(?:{_GAP}{_DAY})?",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_SHORT}",
        rf"{_NAME}{_GAP}{_DAY}[-/., ]+{_SHORT}",
        rf"{_YEAR}(?P<m>\d\d)(?P<d>\d\d)?",
        _YEAR,
    )
]
CLOCK = (
    r"(?P<hour>[01]?\d|2[0-4])[:.](?P<minute>[0-5]\d)(?:[:.](?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[-+][01]\d(?::?[0-5]\d)?)?"
)
_STAMP = r"(?i)^(?P<day>.{6,}?)(?:t|,? +)(?P<clock>" + re.sub(r"P<\w+>", ":", CLOCK) + ")$"
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?")
_FIGURES = re.compile(r"\d\d?([-/.])\d\d?\1\d{4}( \d\d?:\d\d(:\d\d)?( [AP]M)?)?")
_ORDERS = {True: ["%d/%m/%Y"], False: ["%m/%d/%Y"], None: ["%d/%m/%Y", "%m/%d/%Y"]}  # by dayfirst
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
# One zone for each common rule of summer time, since offsets from UTC do not name theirs.
_ZONES = ["Europe/" + x for x in ("London", "Berlin", "Athens")] + ["Pacific/Auckland"]
_ZONES += ["America/" + x for x in ("New_York", "Chicago", "Denver", "Los_Angeles", "Halifax")]
_ZONES += ["Australia/Sydney", "Australia/Adelaide"]


class _Day(NamedTuple):
    """One date. Where ``mark`` is set, ``month`` and ``day`` may be the wrong way round."""

    year: int
    month: int
    day: int
    span: str  # "Y", "Q", "M" or "D"; ":" for a numbered part of the year
    has_century: bool
    mark: str


def span_of(text: str) -> str:
    """Whether ``text`` spells a "Y"ear, "Q"uarter, "M"onth or "D"ay; empty if it is no date."""
    stamp = re.match(_STAMP, text.strip())
    if (date := _read_day(stamp["day"] if stamp else text)) is None:
        return ""
    if date.span == "M" and date.month > 12:  # month 13 is the mean of the year
        return "Y" if date.month == 13 and "m" in text.lower() else ""
    return date.span.replace(":", "M")


def looks_like_date(text: str) -> bool:
    """Whether ``text`` has the form of a date. A plain number has not."""
    return not re.fullmatch(r"\s*[-+]?[\d.,]?\d*[.,]?\d*\s*", text) and bool(span_of(text))


def month_named(name: str) -> int | None:
    """The number of the month that ``name`` spells or abbreviates."""
    return _MONTHS.get(_tidy(name).rstrip("."))


def parse_dates(
    texts: pd.Series, source: Source, dayfirst: bool | None = None, date_format: str | None = None
) -> pd.Index:
    """The timestamps or periods that a column of text spells, in the same order.

    >>> parse_dates(pd.Series(["Q3 1959", "1959:Q4"]), Source("data"))
    PeriodIndex(['1959Q3', '1959Q4'], dtype='period[Q-DEC]')
    """

    def refuse(wrong: np.ndarray) -> None:
        if wrong.any():
            raise _not_a_date(texts, int(np.argmax(wrong)), source)

    if date_format is not None:
        dates = _by_format(texts, date_format, source)
        refuse(dates.isna())
        return dates
    cells = pyarrow.array(texts)
    if len(readings := list(_by_arrow(cells, dayfirst))) == 1:
        return pd.DatetimeIndex(np.array(readings[0]))
    # A long table repeats its days and its times of day, so each is read only once.
    day, clock = _days_and_clocks(cells)
    rows, days = pd.factorize(pd.arrays.ArrowExtensionArray(day))
    read = [_read_day(text) for text in days.tolist()]
    refuse(np.array([x is None for x in read])[rows])
    parts = pd.DataFrame(read)
    parts["year"] = _with_centuries(parts["year"], parts["has_century"], source)
    if dayfirst is None and (dayfirst := _has_day_first(parts)) is None:
        at = int(np.argmax(((parts["mark"] != "") & (parts["month"] != parts["day"])).array[rows]))
        european, american = (label(_assemble(parts, x)[rows[at]]) for x in (True, False))
        raise ValueError(
            f"{source.cell(texts.index[at], texts.name)}: {quote(texts.iloc[at])} is ambiguous: "
            f"{european} with the day first, {american} with the month first. "
            f"Pass {option('dayfirst', True)} or {option('dayfirst', False)}."
        )
    dates = _assemble(parts, dayfirst)[rows]
    refuse(dates.isna())
    return dates if isinstance(dates, pd.PeriodIndex) else _at_times(dates, clock)


def _by_arrow(cells: pyarrow.Array, dayfirst: bool | None) -> Iterator[pyarrow.Array]:
    """The quick way, for the usual forms: the timestamps under each order that suits every cell."""
    if _ISO.fullmatch(first := cells[0].as_py()):
        with contextlib.suppress(pyarrow.ArrowInvalid):
            yield cells.cast(pyarrow.timestamp("us"))
    elif found := _FIGURES.fullmatch(first):
        mark, clock, seconds, half = found.groups()
        clock = (" %I:%M{} %p" if half else " %H:%M{}" if clock else "").format(
            ":%S" * bool(seconds)
        )
        for order in _ORDERS[dayfirst]:
            with contextlib.suppress(pyarrow.ArrowInvalid):
                dates = pyarrow.compute.strptime(cells, order.replace("/", mark) + clock, "us")
                # strptime takes 30 February for 2 March, and the year 20 for no abbreviation.
                early = cells.filter(np.array(pyarrow.compute.day(dates)) <= 3)
                is_wrong = pyarrow.compute.match_substring_regex(early, r"^(\d+\D)?(29|3\d)\D")
                if not np.any(is_wrong) and np.min(np.array(dates)) > np.datetime64("1000"):
                    yield dates


def _days_and_clocks(cells: pyarrow.Array) -> tuple[pyarrow.Array, pyarrow.Array]:
    """Each cell without its time of day; and that time, which is midnight if it has none."""
    # Most often the first space parts the two, and that is ten times as quick to find.
    parts = pyarrow.compute.split_pattern(cells, " ", max_splits=1).flatten()
    if len(parts) == 2 * len(cells):
        day, clock = map(parts.take, np.arange(len(parts)).reshape(-1, 2).T)
        if all(re.fullmatch(CLOCK, text.lower()) for text in clock.unique().tolist()):
            return day, clock
    day, clock = pyarrow.compute.extract_regex(cells, _STAMP).flatten()
    return pyarrow.compute.coalesce(day, cells), clock.fill_null("0:00")


def _not_a_date(texts: pd.Series, at: int, source: Source) -> ValueError:
    place, text = source.cell(texts.index[at], texts.name), texts.iloc[at]
    if not text:
        return ValueError(f"{place}: the date is missing. Fill it in.")
    spans = set(map(span_of, texts.unique()))
    finest = next((span for span in "DMQY" if span in spans), "")
    if span_of(text) not in ("", finest):
        return ValueError(
            f"{place}: {quote(text)} is not a date like the others. Correct it, or pass "
            f"{option('frequency', finest)} to leave it out."
        )
    return ValueError(
        f"{place}: {quote(text)} is not a date. Correct it, or give the dates' form with "
        f"{option('date_format')}."
    )


def _by_format(texts: pd.Series, date_format: str, source: Source) -> pd.DatetimeIndex:
    """The dates as ``strptime`` reads them, but for two of its habits that give other dates."""
    if re.fullmatch("%[dmy](%[dmyYHMS])+", date_format):
        # A spreadsheet drops the leading zero of 01022020, which would leave 10 February.
        texts = texts.str.zfill(len(datetime.datetime(2000, 1, 1).strftime(date_format)))
    zoned = "%z" in date_format
    dates = pd.to_datetime(list(texts), format=date_format, errors="coerce", utc=zoned)
    if "%y" in date_format and not dates.hasnans and (np.abs(np.diff(dates.year)) > 50).any():
        years = _with_centuries(pd.Series(dates.year), pd.Series([False]), source)  # 68 was 2068
        return pd.DatetimeIndex([x.replace(year=y) for x, y in zip(dates, years, strict=True)])
    return dates


def _tidy(text: str) -> str:
    """``text`` in lower case, without accents or padding, and with plain dashes."""
    if not text.isascii():
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
        text = re.sub("[\u2010-\u2015\u2212\u5e74\u6708\u65e5]", "-", text).rstrip("-")
    return " ".join(text.lower().split()).lstrip("'")


def _read_day(text: str) -> _Day | None:
    text = _WEEKDAY.sub("", _tidy(text[:80]))
    if (match := next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)) is None:
        return None
    found = {key: value for key, value in match.groupdict().items() if value}
    year, day = int(found["y"]), int(found.get("d", 1))
    month = _MONTHS.get(found["name"]) if "name" in found else int(found.get("m", 1))
    span = "D" if found.keys() & {"d", "w"} else "Y" if len(found) == 1 else found.get("part", "M")
    if "q" in found:
        month, span = 3 * int(found["q"]) - 2, "Q"
    elif "w" in found:
        try:
            monday = datetime.date.fromisocalendar(year, int(found["w"]), 1)
        except ValueError:
            return None
        year, month, day = monday.year, monday.month, monday.day
    if month is None:
        return None
    return _Day(year, month, day, span, len(found["y"]) > 2, found.get("mark", ""))


def _with_centuries(years: pd.Series, has_century: pd.Series, source: Source) -> np.ndarray:
    """Two-digit years run on from one that is written in full, or end at most ten years ahead."""
    if has_century.all():
        return years.to_numpy()
    running = np.unwrap(years % 100, period=100).astype(int)
    if has_century.any():
        return np.where(has_century, years, running + (years - running)[has_century].iloc[0])
    running += (datetime.date.today().year + 10 - running.max()) // 100 * 100
    warn(f"The two-digit years of {source.name} were read as {running.min()} to {running.max()}.")
    return running


def _has_day_first(parts: pd.DataFrame) -> bool | None:
    """Whether dates such as 7/1/1959 have the day first; None if nothing shows it."""
    marked = parts[parts["mark"] != ""]
    day_leads, month_leads = (marked[["month", "day"]] > 12).sum()
    if day_leads or month_leads or marked.empty:
        return bool(day_leads > month_leads)
    american, european = (as_periods(_assemble(parts, order)) for order in (False, True))
    if american.equals(european):
        return False
    # The wrong order turns a steady calendar into short bursts a long way apart.
    shares = _coverage(american), _coverage(european)
    if max(shares) >= 0.6 and min(shares) <= 0.3:
        return shares[1] > shares[0]
    return True if (marked["mark"] == ".").all() else None  # nobody writes month.day.year


def _coverage(dates: pd.Index) -> float:
    """The share of an even grid, from the first date to the last, that the dates fill."""
    dates = dates.dropna().unique().sort_values()
    gaps = Calendar(kind_of(dates)).gaps([dates])
    return len(dates) / float(gaps.sum() // max(np.gcd.reduce(gaps), 1) + 1)


def _assemble(parts: pd.DataFrame, dayfirst: bool) -> pd.Index:
    """The dates, with NaT for any that does not exist or is of a longer span than the others."""
    year, month, day, spans, _, marks = (x.to_numpy() for _, x in parts.items())
    if dayfirst:
        month, day = np.where(marks != "", (day, month), (month, day))
    if set(spans) == {":"} and month.max() <= 4:
        month, spans = 3 * month - 2, np.full(len(spans), "Q")
    spans = np.where(spans == ":", "M", spans)
    finest = next(span for span in "DMQY" if span in spans)
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    wrong = (month < 1) | (month > 12) | (days.astype("M8[M]") != months) | (year < 1)
    # A spreadsheet turns some months into the first days of those months, and leaves the others.
    wrong |= (spans != finest) & ((spans != "M") | (day > 1).any())
    dates = pd.DatetimeIndex(days.astype("M8[us]")).where(~wrong)
    return dates if finest == "D" else dates.to_period(finest)


def _at_times(days: pd.DatetimeIndex, clocks: pyarrow.Array) -> pd.DatetimeIndex:
    """``days`` at the times of day in ``clocks``, and in a time zone if their offsets change."""
    rows, texts = pd.factorize(pd.arrays.ArrowExtensionArray(clocks))
    seconds, offsets = np.array([_read_clock(text) for text in texts.tolist()])[rows].T
    wall = days + np.round(seconds * 1e6).astype("m8[us]")
    if not (np.ptp(offsets) > 0 and np.ptp(seconds) > 0):
        return wall
    instants = (wall - offsets.astype("m8[s]")).tz_localize("UTC")
    zoned = (instants.tz_convert(zone) for zone in _ZONES)
    return next((x for x in zoned if x.tz_localize(None).equals(wall)), instants)


def _read_clock(text: str) -> tuple[float, float]:
    """The seconds since midnight; and those east of UTC, or NaN if no offset is written."""
    hour, minute, second, half, zone = re.findall(CLOCK, text.lower())[0]
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    offset = -pd.Timestamp(f"1970-01-01 00:00{zone.upper()}").timestamp() if zone else np.nan
    return 3600 * hours + 60 * int(minute) + float(second or 0), offset
