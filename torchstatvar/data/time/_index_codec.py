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
    record: dict[str, Any]
    if isinstance(index, pd.RangeIndex):
        record = {"kind": "range", "range": [index.start, index.stop, index.step]}
    elif isinstance(index, pd.PeriodIndex):
        record = {"kind": "period", "freq": index.freqstr, **_pack(index.asi8)}
    elif isinstance(index, pd.DatetimeIndex):
        record = {"kind": "datetime", "unit": index.unit, "zone": _zone_name(index.tz)}
        record |= {"freq": index.freqstr, **_pack(index.asi8)}
    elif index.dtype.kind in "iu":
        record = {"kind": "integer", **_pack(index.to_numpy(np.int64))}
    else:
        raise ValueError(f"An index of dtype {index.dtype} holds neither dates nor integers.")
    return json.dumps({"name": None if index.name is None else str(index.name), **record})


def decode_index(text: str) -> pd.Index:
    """The index that :func:`encode_index` wrote."""
    try:
        record = json.loads(text)
        return _decode(record).rename(record["name"])
    except (ValueError, TypeError, LookupError, OverflowError) as error:
        raise ValueError(f"The stored row labels are damaged: {error!r}") from error


def storable(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """``index`` as a saved fit gives it back: without a list of holidays or a home-made zone."""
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


def _named_zone(name: str | float) -> str | tzinfo:
    """The inverse of :func:`_zone_name`, in a form that pandas takes."""
    return name if isinstance(name, str) else timezone(timedelta(seconds=name))


def _pack(ticks: np.ndarray) -> dict[str, list[int]]:
    """Differences are much shorter than the nanoseconds since 1970 that they add up to."""
    gaps = np.diff(ticks)
    unit = int(np.gcd.reduce(gaps)) or 1
    return {"first": ticks[:1].tolist(), "unit_gap": [unit], "gaps": (gaps // unit).tolist()}


def _decode(record: dict[str, Any]) -> pd.Index:
    kind = record["kind"]
    if kind == "range":
        return pd.RangeIndex(*record["range"])
    gaps = np.array(record["gaps"], np.int64) * record["unit_gap"][0]
    ticks = np.concatenate([np.array(record["first"], np.int64), gaps]).cumsum()
    if kind == "integer":
        return pd.Index(ticks)
    if kind == "period":
        return pd.PeriodIndex.from_ordinals(ticks, freq=record["freq"])
    if kind != "datetime":
        raise ValueError(f"unknown kind {kind!r}")
    dates = pd.DatetimeIndex(ticks.view(f"M8[{record['unit']}]"))
    if record["zone"] is not None:
        dates = dates.tz_localize("UTC").tz_convert(_named_zone(record["zone"]))
    return pd.DatetimeIndex(dates, freq=record["freq"])
