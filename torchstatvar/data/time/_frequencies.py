"""Choosing among the frequencies of one column, and dating a table from its first row."""

import numpy as np
import pandas as pd

from .._limits import check_shape
from .._messages import Source, option, quote, warn
from ._date_text import parse_dates, span_of

_SPANS = {"D": "day", "M": "month", "Q": "quarter", "Y": "year"}  # the finest first


def rows_of_one_frequency(
    texts: pd.Series, frequency: str | None, source: Source
) -> np.ndarray | None:
    """Which rows to keep, if years, quarters and months are mixed: by default the finest."""
    spans = texts.map({text: span_of(text) for text in texts.unique()})
    counts = spans.value_counts()
    present = [span for span in _SPANS if span in counts]
    if len(present) < 2 or "" in counts:
        return None  # among numbers that count steps, some only look like years or months
    kept = present[0] if frequency is None else frequency.upper()
    if kept not in present:
        raise ValueError(f"{option('frequency', frequency)}: {source.name} has only {present}.")
    if frequency is None:
        if kept == "D" or not 1 < counts[kept] < len(texts) - 1:
            return None  # a single odd date may be a slip, and is refused as one
        left_out = " and ".join(f"{counts[span]} {_SPANS[span]}(s)" for span in present[1:])
        warn(
            f"{source.name} mixes frequencies: its {counts[kept]} {_SPANS[kept]}s were read, and "
            f"{left_out} left out. For those, pass "
            f"{' or '.join(option('frequency', span) for span in present[1:])}."
        )
    return (spans == kept).to_numpy(bool)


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
    time = getattr(first, "start_time", first)
    if frequency is None and time != time.normalize():
        raise ValueError(
            f"A start with a time of day needs its step, such as {option('frequency', 'h')}."
        )
    step = frequency or getattr(first, "freqstr", None) or "D"
    try:
        if step.upper() in ("Y", "Q", "M") or (frequency is None and time is not first):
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
