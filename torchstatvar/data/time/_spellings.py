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
import pyarrow.compute as pc

from .._messages import label, option, warn
from .._numbers import as_arrow
from .._source import Source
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
_FIELDS = {
    "YYYY": r"(?P<y>\d{4})",
    "YY": r"(?P<y>\d{4}|\d\d)",
    "Q": r"(?P<q>\d)",
    "M": r"(?P<m>\d\d?)",
    "MM": r"(?P<m>\d\d)",
    "NAME": r"(?P<m>[a-z]{3,10})",
    "D": r"(?P<d>\d\d?)(?:st|nd|rd|th|er)?",
    "DD": r"(?P<d>\d\d)",
    "_": r"[-/.,:' _]*",
}
# Each spelling, and what it spans: a "Y"ear, "Q"uarter, "M"onth or "D"ay. 1959:3 is a ":", which
# is a quarter unless the column has a later month.
_SPELLINGS = {
    r"{YYYY}[-/. ]+{M}[-/. ]+{D}\.?": "D",
    r"{M}(?P<mark>[-/. ]) ?{D}[-/. ] ?{YY}": "D",  # or with the day first
    r"{YY}{_}(?:[qtk]|qtr|quarter) ?0?{Q}": "Q",
    r"[qtk]{Q}{_}{YY}": "Q",
    r"{Q}\.? ?[qt]{_}{YY}": "Q",
    r"{YYYY}{_}m13": "Y",  # month 13 is the mean of the year
    r"{YYYY}(?:[-/.]|{_}m){M}": "M",
    r"{YYYY}:{M}": ":",
    r"{M}[-/.]{YYYY}": "M",
    r"{YYYY}{_}w(?P<w>\d\d?)": "D",
    r"{NAME}{_}{YY}": "M",
    r"{YYYY}{_}{NAME}\.?": "M",
    r"{YYYY}{_}{NAME}{_}{D}": "D",
    r"{D}{_}{NAME}{_}{YY}": "D",
    r"{NAME}{_}{D}[-/., ]+{YY}": "D",
    r"{YYYY}{MM}{DD}": "D",
    r"{YYYY}{MM}": "M",
    r"{YYYY}": "Y",
}
_FORMS = {re.compile(form.format_map(_FIELDS)): span for form, span in _SPELLINGS.items()}
_SPANS = {"D": "day", "M": "month", "Q": "quarter", "Y": "year"}  # the finest first
CLOCK = (
    r"(?i)([01]?\d|2[0-4])[:.]([0-5]\d)(?:[:.](\d\d(?:\.\d+)?))?"
    r" ?([ap]m)? ?(z|utc|gmt|[-+][01]\d(?::?[0-5]\d)?)?"
)
_STAMP = r"(?i)^(?P<day>.{6,}?)(?:t|,? +)(?P<clock>" + re.sub(r"\((?!\?)", "(?:", CLOCK[4:]) + ")$"
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:[\d.]+)?(?P<zone>Z|[-+][\d:]+)?)?")
_FIGURES = re.compile(r"\d\d?([-/.])\d\d?\1\d{4}( \d\d?:\d\d(:\d\d)?( [AP]M)?)?")
_WEEKDAY = re.compile(r"^'*(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?")
# One zone for each common rule of summer time, since offsets from UTC do not name theirs.
_ZONES = ["Europe/London", "Europe/Berlin", "Europe/Athens", "Pacific/Auckland"]
_ZONES += ["America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"]
_ZONES += ["America/Halifax", "Australia/Sydney", "Australia/Adelaide"]


class Day(NamedTuple):
    """One date as it is written, or none if it has no ``span``.

    Where ``mark`` is set, ``month`` and ``day`` may be the wrong way round.
    """

    span: str = ""
    year: int = 2000
    month: int = 0
    day: int = 1
    mark: str = ""
    has_century: bool = True


def read_day(text: str) -> Day:
    """The date that ``text`` spells, without a time of day.

    >>> read_day("Juli 1959")[:4]
    ('M', 1959, 7, 1)
    """
    if not text.isascii():
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
        text = re.sub("[\u2010-\u2015\u2212\u5e74\u6708\u65e5]", "-", text).rstrip("-")
    text = _WEEKDAY.sub("", " ".join(text[:80].lower().split()))
    for form, span in _FORMS.items():
        if match := form.fullmatch(text):
            found = {"m": "1", "d": "1", "mark": ""} | match.groupdict()
            with contextlib.suppress(ValueError):  # of a word that is no month, or week 54
                year, day = int(found["y"]), int(found["d"])
                month = 3 * int(found["q"]) - 2 if span == "Q" else _MONTHS.get(found["m"])
                month = month or int(found["m"])
                if "w" in found:
                    monday = datetime.date.fromisocalendar(year, int(found["w"]), 1)
                    year, month, day = monday.timetuple()[:3]
                if month <= 12 or span in "DQ":
                    return Day(span, year, month, day, found["mark"], len(found["y"]) > 2)
    return Day()


def span_of(text: str) -> str:
    """Whether ``text`` spells a "Y"ear, "Q"uarter, "M"onth or "D"ay; empty if it is no date."""
    return read_day(re.sub(_STAMP, r"\1", text)).span


def parse_dates(texts: pd.Series, source: Source) -> pd.Index:
    """The timestamps or periods that a column of text spells, in the same order.

    If it mixes years, quarters and months, those that are left out have NaT.

    >>> parse_dates(pd.Series(["Q3 1959", "1959:Q4"]), Source("data"))
    PeriodIndex(['1959Q3', '1959Q4'], dtype='period[Q-DEC]')
    """
    if source.date_format:
        dates = _by_format(texts, source.date_format, source)
        _check(texts, texts.index[dates.isna()], source)
        return dates
    if len(readings := list(_by_arrow(cells := as_arrow(texts), source.dayfirst))) == 1:
        return readings[0]
    # A long table repeats its days and its times of day, so each is read only once.
    (rows, days), (times, clocks) = map(pd.factorize, _days_and_clocks(cells))
    parts = pd.DataFrame(map(read_day, days.tolist()), texts.index[~pd.Index(rows).duplicated()])
    _check(texts, parts.index[parts.span == ""], source)
    parts["year"] = _with_centuries(parts.year, parts.has_century, source)
    if set(parts.span) == {":"} and parts.month.max() <= 4:
        parts["span"], parts["month"] = "Q", 3 * parts.month - 2
    # A spreadsheet turns some months into the first days of those months, and leaves the others.
    spans = parts.span.replace(":", "M")
    if set(spans) == {"D", "M"} and (parts.day == 1).all():
        spans[:] = "D"
    span, dates = _one_span(texts, spans, source), _in_one_order(texts, parts, source)
    _check(texts, parts.index[dates.isna()], source)
    dates = dates.where(spans == span)[rows]
    if span != "D":
        return dates.to_period(span)
    seconds, offsets = np.array(list(map(_read_clock, clocks.tolist())))[times].T
    return _in_zone(dates + np.round(seconds * 1e6).astype("m8[us]"), offsets)


def _check(texts: pd.Series, wrong: pd.Index, source: Source) -> None:
    """Refuse the first of the ``wrong`` rows, whose texts are not dates."""
    for row in wrong:
        if not texts[row]:
            raise source.bad_cell(texts, row, "is missing. Fill it in.", "the date")
        fault = f"is not a date. Correct it, or give the dates' form with {option('date_format')}."
        raise source.bad_cell(texts, row, fault)


def _by_arrow(cells: pyarrow.Array, dayfirst: bool | None) -> Iterator[pd.DatetimeIndex]:
    """The quick way, for the usual forms: the timestamps under each order that suits every cell."""
    if found := _ISO.fullmatch(first := cells[0].as_py()):
        with contextlib.suppress(pyarrow.ArrowInvalid):
            yield _from_iso(cells, found["zone"])
    elif found := _FIGURES.fullmatch(first):
        mark, clock, seconds, half = found.groups("")
        clock = (" %I:%M{} %p" if half else clock and " %H:%M{}").format(seconds and ":%S")
        for is_day_first, order in enumerate(["%m/%d/%Y", "%d/%m/%Y"]):
            with contextlib.suppress(pyarrow.ArrowInvalid):
                if dayfirst in (None, is_day_first):
                    dates = pc.strptime(cells, order.replace("/", mark) + clock, "us")
                    # strptime takes 30 February for 2 March, and the year 20 for no abbreviation.
                    early = cells.filter(np.array(pc.day(dates)) <= 3)
                    is_wrong = pc.match_substring_regex(early, r"^(\d+\D)?(29|3\d)\D")
                    if not np.any(is_wrong) and np.min(np.array(dates)) > np.datetime64("1000"):
                        yield pd.DatetimeIndex(np.array(dates))


def _from_iso(cells: pyarrow.Array, zone: str | None) -> pd.DatetimeIndex:
    """Stamps such as 2020-07-31T18:00+02:00, the first of which has the offset ``zone``."""
    times = np.array(cells.cast(pyarrow.timestamp("us", zone and "UTC")))
    if not zone:
        return pd.DatetimeIndex(times)
    # The clock, to the minute, is ahead of those instants by the offset. One row shows a fixed one.
    cells = cells[:1] if pc.all(pc.ends_with(cells, zone)).as_py() else cells
    wall = pc.binary_slice(cells.cast("large_binary"), 0, 16).view("large_string")
    offsets = np.array(wall.cast("timestamp[s]")) - times[: len(cells)].astype("M8[m]")
    return _in_zone(pd.DatetimeIndex(times + offsets), offsets.view(np.int64))


def _by_format(texts: pd.Series, date_format: str, source: Source) -> pd.DatetimeIndex:
    """The dates as ``strptime`` reads them, but for two of its habits that give other dates."""
    if re.fullmatch("%[dmy](%[dmyYHMS])+", date_format):
        # A spreadsheet drops the leading zero of 01022020, which would leave 10 February.
        texts = texts.str.zfill(len(pd.Timestamp(0).strftime(date_format)))
    dates = pd.to_datetime(
        list(texts), format=date_format, errors="coerce", utc="%z" in date_format
    )
    if "%y" in date_format and abs(np.diff(dates.year)).max(initial=0) > 50:  # 68 was 2068
        years = _with_centuries(dates.year, np.False_, source)
        return pd.DatetimeIndex([x.replace(year=y) for x, y in zip(dates, years, strict=True)])
    return dates


def _days_and_clocks(cells: pyarrow.Array) -> Iterator[pd.arrays.ArrowExtensionArray]:
    """Each cell without its time of day; and that time, which is midnight if it has none."""
    # Most often the first space parts the two, and that is ten times as quick to find.
    parts = pc.split_pattern(cells, " ", max_splits=1).flatten()
    day, clock = (parts.take(np.arange(at, len(parts), 2)) for at in (0, 1))
    if len(clock) < len(cells) or not all(re.fullmatch(CLOCK, x) for x in clock.unique().tolist()):
        day, clock = pc.extract_regex(cells, _STAMP).flatten()
    return map(pd.arrays.ArrowExtensionArray, (pc.coalesce(day, cells), clock.fill_null("0:00")))


def _with_centuries(years: pd.Series, has_century: pd.Series, source: Source) -> np.ndarray:
    """Two-digit years run on from one that is written in full, or end at most ten years ahead."""
    running = np.unwrap(years % 100, period=100).astype(int)
    if has_century.any():
        return np.where(has_century, years, running + (years - running)[has_century].iloc[0])
    running += (datetime.date.today().year + 10 - running.max()) // 100 * 100
    warn(f"The two-digit years of {source} were read as {running.min()} to {running.max()}.")
    return running


def _one_span(texts: pd.Series, spans: pd.Series, source: Source) -> str:
    """Which dates to keep, if years, quarters and months are mixed: by default the finest."""
    counts = spans.value_counts()
    finest, *others = present = [span for span in _SPANS if span in counts]
    if others and source.frequency:
        if (span := source.frequency.upper()) not in present:
            raise ValueError(f"{option('frequency', span)}: {source} has only {present}.")
        return span
    if others and (finest == "D" or not 1 < counts[finest] < len(spans) - 1):  # it may be a slip
        raise source.bad_cell(
            texts,
            (spans != finest).idxmax(),
            "is not a date like the others. Correct it, or pass "
            f"{option('frequency', finest)} to leave it out.",
        )
    if others:
        kept, *left_out = (f"{counts[span]} {_SPANS[span]}(s)" for span in present)
        warn(
            f"{source} mixes frequencies: its {kept} were read, and {' and '.join(left_out)} left "
            f"out. For those, pass {' or '.join(option('frequency', span) for span in others)}."
        )
    return finest


def _in_one_order(texts: pd.Series, parts: pd.DataFrame, source: Source) -> pd.DatetimeIndex:
    """The dates, with day and month in the order that suits them all. NaT is one that is none."""
    swapped = np.where(parts.mark != "", (parts.day, parts.month), (parts.month, parts.day))
    american, european = (
        _assemble(parts.year, parts.month, parts.day),
        _assemble(parts.year, *swapped),
    )
    if source.dayfirst is not None:
        return european if source.dayfirst else american
    if american.hasnans or european.hasnans or as_periods(american).equals(as_periods(european)):
        return min(american, european, key=lambda dates: dates.isna().sum())
    # The wrong order turns a steady calendar into short bursts a long way apart.
    worse, better = sorted([american, european], key=_coverage)
    if _coverage(worse) <= 0.3 and _coverage(better) >= 0.6:
        return better
    if set(parts.mark) <= {".", ""}:  # nobody writes month.day.year
        return european
    at = np.argmax(american != european)
    raise source.bad_cell(
        texts,
        parts.index[at],
        f"is ambiguous: {label(european[at])} with the day first, {label(american[at])} with the "
        f"month first. Pass {option('dayfirst', True)} or {option('dayfirst', False)}.",
    )


def _assemble(year: pd.Series, month: pd.Series, day: pd.Series) -> pd.DatetimeIndex:
    """The dates of these numbers, with NaT for any that does not exist."""
    days = np.array(12 * (year - 1970) + month - 1, "M8[M]") + np.array(day - 1, "m8[D]")
    dates = pd.DatetimeIndex(days.astype("M8[us]"))
    return dates.where((dates.month == month) & (dates.day == day) & (year > 0))


def _coverage(dates: pd.Index) -> float:
    """The share of an even grid, from the first date to the last, that the dates fill."""
    dates = as_periods(dates.unique().sort_values())
    gaps = Calendar(kind_of(dates)).gaps([dates])
    return len(dates) / (gaps.sum() // max(np.gcd.reduce(gaps), 1) + 1)


def _read_clock(text: str) -> tuple[float, float]:
    """The seconds since midnight; and those east of UTC, or NaN if no offset is written."""
    hour, minute, second, half, zone = re.findall(CLOCK, text.upper())[0]
    hours = int(hour) % 12 + 12 * (half == "PM") if half else int(hour)
    offset = -pd.Timestamp("1970-01-01 00:00" + zone).timestamp() if zone else np.nan
    return 3600 * hours + 60 * int(minute) + float(second or 0), offset


def _in_zone(wall: pd.DatetimeIndex, offsets: np.ndarray) -> pd.DatetimeIndex:
    """The times on a ``wall`` clock, in a time zone if their ``offsets`` in seconds change."""
    if not np.ptp(offsets) > 0 or not np.ptp((wall - wall.normalize()).asi8):
        return wall
    instants = (wall - offsets.astype("m8[s]")).tz_localize("UTC")
    zoned = map(instants.tz_convert, _ZONES)
    return next((x for x in zoned if x.tz_localize(None).equals(wall)), instants)
