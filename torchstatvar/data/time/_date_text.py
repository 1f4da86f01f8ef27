"""Dates as people spell them: ``1959Q3``, ``1959-07``, ``Jul 1959``, ``7/1/1959``, ``01.07.59``."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import Source, option, quote, warn
from ._dates import as_periods, coverage, label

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
        rf"(?P<a>\d\d?)(?P<mark>[-/. ]) ?(?P<b>\d\d?)[-/. ] ?{_SHORT}",
        rf"{_SHORT}{_GAP}[qtk] ?0?(?P<q>\d)",
        rf"[qtk](?P<q>\d){_GAP}{_SHORT}",
        rf"(?P<q>\d)\.? ?[qt]{_GAP}{_SHORT}",
        rf"{_YEAR}(?:[-/.]|{_GAP}m)(?P<m>\d\d?)",
        rf"{_YEAR}:(?P<part>\d\d?)",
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
_CLOCK = re.compile(
    r"(?:t|,? )(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")


class _Parts(NamedTuple):
    """One date. Where ``mark`` is set, ``month`` and ``day`` may be the wrong way round."""

    year: int
    month: int
    day: int
    span: str  # "Y", "Q", "M" or "D"; ":" for a numbered part of the year
    short_year: bool
    mark: str
    seconds: float
    offset: int | None  # seconds east of UTC


def looks_like_date(text: str) -> bool:
    """Whether ``text`` has the form of a date. A plain number has not."""
    return not re.fullmatch(r"\s*[-+]?[\d.,]?\d*[.,]?\d*\s*", text) and _split(text) is not None


def span_of(text: str) -> str:
    """Whether ``text`` spells a "Y"ear, "Q"uarter, "M"onth or "D"ay; empty if it is no date."""
    if (parts := _split(text)) is None:
        return ""
    if parts.span == "M" and parts.month > 12:  # month 13 is the mean of the year
        return "Y" if parts.month == 13 and "m" in text.lower() else ""
    return "M" if parts.span == ":" else parts.span


def month_named(name: str) -> int | None:
    """The number of the month that ``name`` spells or abbreviates."""
    parts = _split(f"{name} 2000") if name.rstrip(".").isalpha() else None
    return None if parts is None else parts.month


def parse_dates(
    cells: Sequence[str],
    column: object,
    source: Source,
    *,
    dayfirst: bool | None = None,
    date_format: str | None = None,
) -> pd.Index:
    """The dates or periods that ``cells`` spell, in the same order.

    >>> parse_dates(["7/1/1959", "10/1/1959", "1/1/1960"], "date", Source("data"))
    PeriodIndex(['1959Q3', '1959Q4', '1960Q1'], dtype='period[Q-DEC]')
    """

    def refusal(row: int) -> ValueError:
        if not cells[row]:
            return ValueError(f"{source.cell(row, column)}: the date is missing. Fill it in.")
        found = f"{quote(cells[row])} is not a date"
        if (
            date_format is None
            and (span := span_of(cells[row])) in ("Y", "Q", "M")
            and source.is_file
        ):
            finest = next((x for x in "DMQ" if x in set(map(span_of, cells))), span)
            if finest != span:
                return ValueError(
                    f"{source.cell(row, column)}: {found} like the others. Correct it, or pass "
                    f"{option('frequency', finest)} to leave it out."
                )
        remedy = source.remedy(
            f"Correct it, or give the dates' form with {option('date_format')}.",
            "Correct it, or convert the dates with pandas.to_datetime.",
        )
        return ValueError(f"{source.cell(row, column)}: {found}. {remedy}")

    if date_format is not None:
        return as_periods(_by_format(cells, date_format, source, refusal))
    parts = []
    for row, cell in enumerate(cells):
        if (split := _split(cell)) is None:
            raise refusal(row)
        parts.append(split)
    parts = _with_centuries(parts, source)
    if not any(part.mark for part in parts):
        return _assemble(parts, False, refusal)
    if dayfirst is not None:
        return _assemble(parts, dayfirst, refusal)

    day_leads = sum(bool(part.mark) and part.month > 12 for part in parts)
    month_leads = sum(bool(part.mark) and part.day > 12 for part in parts)
    if day_leads or month_leads:
        return _assemble(parts, day_leads > month_leads, refusal)
    american, european = (_assemble(parts, order, refusal) for order in (False, True))
    if american.equals(european):
        return american
    # The wrong order turns a steady calendar into short bursts a long way apart.
    for reading, other in ((american, european), (european, american)):
        if coverage(reading) >= 0.6 and coverage(other) <= 0.3:
            return reading
    if all(part.mark in ".," for part in parts):  # nobody writes month.day.year
        return european
    row = next(row for row, part in enumerate(parts) if part.mark and part.month != part.day)
    remedy = source.remedy(
        f"Pass {option('dayfirst', True)} or {option('dayfirst', False)}.",
        "Convert the dates with pandas.to_datetime and its dayfirst.",
    )
    raise ValueError(
        f"{source.cell(row, column)}: {quote(cells[row])} is ambiguous: {label(european[row])} "
        f"with the day first, {label(american[row])} with the month first. {remedy}"
    )


def _by_format(
    cells: Sequence[str], date_format: str, source: Source, refusal: Callable[[int], Exception]
) -> pd.DatetimeIndex:
    """As ``strptime`` reads them, but for two of its habits that would give other dates."""
    if re.fullmatch("%[dmy](%[dmyYHMS])+", date_format):
        # A spreadsheet drops the leading zero of 01022020, which would leave 10 February.
        width = len(datetime.datetime(2000, 1, 1).strftime(date_format))
        cells = [cell.zfill(width) if cell.isdigit() else cell for cell in cells]
    zoned = "%z" in date_format
    dates = pd.to_datetime(list(cells), format=date_format, errors="coerce", utc=zoned)
    if dates.hasnans:
        raise refusal(int(np.argmax(dates.isna())))
    if "%y" in date_format and (np.abs(np.diff(dates.year)) > 50).any():  # 68 is 2068, 69 is 1969
        pairs = zip(dates, _recent_years(dates.year, source), strict=True)
        return pd.DatetimeIndex([date.replace(year=year) for date, year in pairs])
    return dates


def _split(text: str) -> _Parts | None:
    if len(text) > 60:
        return None
    if not text.isascii():
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
        text = re.sub("[\u2010-\u2015\u2212\u5e74\u6708\u65e5]", "-", text).rstrip("-")
    text = _WEEKDAY.sub("", " ".join(text.lower().split()).lstrip("'"))
    seconds, offset = 0.0, None
    if clock := _CLOCK.search(text):
        hour, minute, second, half, zone = clock.groups()
        if int(hour) > 24 or int(minute) > 59:
            return None
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        seconds = 3600 * hours + 60 * int(minute) + float(second or 0)
        if zone:
            digits = re.sub(r"\D", "", zone).ljust(4, "0")
            offset = (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if "-" in zone else 1)
        text = text[: clock.start()]
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if match is None:
        return None
    found = {key: value for key, value in match.groupdict().items() if value}
    year, day = int(found["y"]), int(found.get("d") or found.get("b") or 1)
    month = int(found.get("m") or found.get("a") or found.get("part") or 1)
    span = "D" if found.keys() & {"d", "b", "w"} else "Y" if len(found) == 1 else "M"
    if "name" in found:
        if found["name"] not in _MONTHS:
            return None
        month = _MONTHS[found["name"]]
    elif "q" in found:
        month, span = 3 * int(found["q"]) - 2, "Q"
    elif "part" in found:
        span = ":"
    elif "w" in found:
        try:
            monday = datetime.date.fromisocalendar(year, int(found["w"]), 1)
        except ValueError:
            return None
        year, month, day = monday.year, monday.month, monday.day
    short_year = len(found["y"]) == 2
    return _Parts(year, month, day, span, short_year, found.get("mark", ""), seconds, offset)


def _with_centuries(parts: list[_Parts], source: Source) -> list[_Parts]:
    """Two-digit years run on from any that is written in full."""
    if not any(part.short_year for part in parts):
        return parts
    written = [part.year for part in parts]
    known = next((row for row, part in enumerate(parts) if not part.short_year), None)
    if known is None:
        years = _recent_years(written, source)
    else:
        years = _running_on(written)
        years += written[known] - years[known]
    return [
        part._replace(year=int(year)) if part.short_year else part
        for part, year in zip(parts, years, strict=True)
    ]


def _running_on(years: Sequence[int]) -> np.ndarray:
    """The last two digits of ``years``, with 100 after 99."""
    return np.unwrap(np.asarray(years) % 100, period=100).astype(int)


def _recent_years(written: Sequence[int], source: Source) -> np.ndarray:
    """Two-digit years that run on across a century, and end at most ten years from now."""
    years = _running_on(written)
    years += (datetime.date.today().year + 10 - years.max()) // 100 * 100
    warn(f"The two-digit years of {source.name} were read as {years.min()} to {years.max()}.")
    return years


def _assemble(parts: list[_Parts], dayfirst: bool, refusal: Callable[[int], Exception]) -> pd.Index:
    year, month, day, spans, _, marks, seconds, offsets = map(np.array, zip(*parts, strict=True))
    if dayfirst:
        month, day = np.where(marks != "", (day, month), (month, day))
    kinds = set(spans.tolist())
    if kinds == {":"} and month.max() <= 4:
        month, kinds = 3 * month - 2, {"Q"}
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    wrong = (month < 1) | (month > 12) | (days.astype("M8[M]") != months) | (year < 1)
    if len(kinds) > 1 and "Y" in kinds:  # a yearly total among the months, or a stray number
        wrong |= spans == "Y"
    if {"Q", "M"} <= kinds:
        wrong |= spans == "Q"
    if (day > 1).any():  # a month's mean among the days is no first of the month
        wrong |= spans != "D"
    if wrong.any():
        raise refusal(int(np.argmax(wrong)))
    dates = pd.DatetimeIndex(days.astype("M8[us]") + np.round(seconds * 1e6).astype("m8[us]"))
    if "D" not in kinds:
        return as_periods(dates.to_period(kinds.pop() if kinds in ({"Y"}, {"Q"}) else "M"))
    zones = set(offsets.tolist())
    if len(zones) > 1 and None not in zones and np.ptp(seconds) > 0:
        # Summer time repeats an hour of the wall clock, which only UTC tells apart.
        dates = (dates - pd.to_timedelta(offsets, unit="s")).tz_localize("UTC")
    return as_periods(dates)
