"""A table's index as JSON text and back, for files that must load without pickle."""

import contextlib
import json
from datetime import timedelta, timezone, tzinfo
from typing import Any

import numpy as np
import pandas as pd


def encode_index(index: pd.Index) -> str:
    """The index of a table from ``as_frame`` as JSON; :func:`decode_index` is its inverse.

    >>> decode_index(encode_index(pd.period_range("1959Q3", periods=2, freq="Q")))
    PeriodIndex(['1959Q3', '1959Q4'], dtype='period[Q-DEC]')
    """
    record: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.RangeIndex):
        return json.dumps(
            record | {"kind": "range", "range": [index.start, index.stop, index.step]}
        )
    # Differences are much shorter than the nanoseconds since 1970 that they add up to.
    gaps = np.diff(ticks := np.array(index.astype("int64")))
    unit = int(np.gcd.reduce(gaps)) or 1
    record |= {"kind": "integer", "first": ticks[:1].tolist(), "unit_gap": [unit]}
    record["gaps"] = (gaps // unit).tolist()
    if isinstance(index, pd.PeriodIndex):
        record |= {"kind": "period", "freq": index.freqstr}
    elif isinstance(index, pd.DatetimeIndex):
        zone = _zone_name(index.tz)
        record |= {"kind": "datetime", "freq": index.freqstr, "unit": index.unit, "zone": zone}
    return json.dumps(record)


def decode_index(text: str) -> pd.Index:
    """The index that :func:`encode_index` wrote."""
    try:
        record = json.loads(text)
        return _decode(record).rename(record["name"])
    except (ValueError, TypeError, LookupError, OverflowError) as error:
        raise ValueError(f"The stored row labels are damaged: {error!r}") from error


def storable(index: pd.Index) -> pd.Index:
    """``index`` as a saved fit gives it back: without a list of holidays or a home-made zone."""
    if not isinstance(index, pd.DatetimeIndex):
        return index
    if (zone := _zone_name(index.tz)) is not None:
        index = index.tz_convert(_named_zone(zone))
    with contextlib.suppress(ValueError):
        if pd.tseries.frequencies.to_offset(index.freqstr) == index.freq:
            return index
    return pd.DatetimeIndex(index, freq=None)


def _zone_name(zone: tzinfo | None) -> str | float | None:
    """A time zone's name, or its fixed offset in seconds; UTC for a zone that has neither."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    _, found, name = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")  # dateutil's
    return name if found else 0.0


def _named_zone(name: str | float | None) -> Any:
    """The inverse of :func:`_zone_name`, in a form that pandas takes."""
    return timezone(timedelta(seconds=name)) if isinstance(name, float | int) else name


def _decode(record: dict[str, Any]) -> pd.Index:
    if (kind := record["kind"]) == "range":
        return pd.RangeIndex(*record["range"])
    gaps = np.array(record["gaps"], np.int64) * record["unit_gap"]
    ticks = np.cumsum([*record["first"], *gaps.tolist()], dtype=np.int64)
    if kind == "integer":
        return pd.Index(ticks)
    if kind == "period":
        return pd.PeriodIndex.from_ordinals(ticks, freq=record["freq"])
    dates = pd.DatetimeIndex(ticks.astype(f"M8[{record['unit']}]"), tz="UTC")
    return pd.DatetimeIndex(dates.tz_convert(_named_zone(record["zone"])), freq=record["freq"])
