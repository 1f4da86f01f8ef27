"""Choosing among the frequencies of one column, and dating a table from its first row."""

from collections import Counter

import numpy as np
import pandas as pd

from .._messages import Source, option, quote, warn
from ._date_text import parse_dates, span_of
from ._time_column import date_texts

_SPANS = {"D": "day", "M": "month", "Q": "quarter", "Y": "year"}  # the finest first
_MOST_STEPS = 10  # for each row; more is the sign of a mistyped step


def rows_of_one_frequency(
    columns: pd.DataFrame, frequency: str | None, source: Source
) -> np.ndarray | None:
    """Which rows to keep, if years, quarters and months are mixed: by default the finest."""
    first = span_of(date_texts(columns.iloc[:1])[0])
    if not first or (first == "D" and frequency is None):
        return None
    texts = date_texts(columns)
    known = {text: span_of(text) for text in set(texts)}
    spans = np.array([known[text] for text in texts])
    counts = Counter(spans.tolist())
    present = [span for span in _SPANS if span in counts]
    if len(present) < 2 or "" in counts or (frequency is None and "D" in present):
        return None  # among numbers that count steps, some only look like years or months
    if frequency is None and min(counts[present[0]], len(texts) - counts[present[0]]) < 2:
        return None  # a single odd date may be a slip, and is refused as one
    kept = present[0] if frequency is None else frequency.upper()
    if kept not in present:
        raise ValueError(f"{option('frequency', frequency)}: {source.name} has only {present}.")
    others = [span for span in present if span != kept]
    if frequency is None:
        left_out = " and ".join(f"{counts[span]} {_SPANS[span]}(s)" for span in others)
        warn(
            f"{source.name} mixes frequencies: its {counts[kept]} {_SPANS[kept]}s were read, and "
            f"{left_out} left out. For those, pass "
            f"{' or '.join(option('frequency', span) for span in others)}."
        )
    return ~np.isin(spans, others)


def check_frequency(index: pd.Index | None, frequency: str, source: Source) -> None:
    """Refuse a ``frequency`` that the dates do not have, since no rows are averaged or added."""
    own = index.freqstr[0] if isinstance(index, pd.PeriodIndex) else "D"
    if not isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        raise ValueError(f"{option('frequency')} needs {option('start')}, as there are no dates.")
    if own != frequency.upper():
        raise ValueError(
            f"{option('frequency', frequency)} does not match the dates of {source.name}. It only "
            "chooses among the years, quarters and months that a file has; leave it out."
        )


def dated_from(start: object, frequency: str | None, steps: np.ndarray) -> pd.Index:
    """The date of each of ``steps``, which count from 0 at ``start``.

    >>> dated_from("1959Q3", None, np.arange(2))
    PeriodIndex(['1959Q3', '1959Q4'], dtype='period[Q-DEC]')
    """
    if (count := int(steps.max()) + 1) > _MOST_STEPS * len(steps):
        raise ValueError(f"{option('start')} cannot date {len(steps)} rows over {count} steps.")
    first = _first_date(start)
    if frequency is None and isinstance(first, pd.Timestamp) and first != first.normalize():
        raise ValueError(
            f"A start with a time of day needs its step, such as {option('frequency', 'h')}."
        )
    try:
        if (frequency or "").upper() in ("Y", "Q", "M"):
            first = pd.Period(getattr(first, "start_time", first), str(frequency).upper())
        elif frequency is not None:
            first = getattr(first, "start_time", first)
        if isinstance(first, pd.Period):
            calendar = pd.period_range(first, periods=count)
        else:
            step = pd.Timedelta(weeks=1) if frequency in ("W", "w") else frequency or "D"
            calendar = pd.date_range(first, periods=count, freq=step)
    except (ValueError, OverflowError):
        raise ValueError(
            f"{option('frequency', frequency)} gives no calendar of {count} rows. Use Y, Q, M, W, "
            "D, B for business days, or a step such as h or 15min."
        ) from None
    if calendar[0] != first:
        raise ValueError(f"{option('start')}: {first} is not on the calendar of {frequency!r}.")
    return calendar if np.array_equal(steps, np.arange(count)) else calendar[steps]


def _first_date(start: object) -> pd.Period | pd.Timestamp:
    if isinstance(start, pd.Period | pd.Timestamp):
        return start
    try:
        return parse_dates([str(start)], "start", Source("start"))[0]
    except ValueError:
        raise ValueError(
            f"{option('start')} must be a date such as 1959, 1959Q3, 1959-07 or 1959-07-01, "
            f"not {quote(start)}."
        ) from None
