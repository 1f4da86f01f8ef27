"""Dates: finding them, reading them, placing them on a calendar and storing them."""

from .._messages import label
from ._calendar import Calendar, as_periods, is_dated, kind_of, locate
from ._future import (
    extend_index,
    followed_by,
    future_index,
    is_stepwise,
    local_clock,
    longest_holiday,
    rows_ahead,
)
from ._index_codec import decode_index, encode_index, storable
from ._placing import ROWS_AS_STEPS, in_kind, on_calendar, recorded_times, without_repeats
from ._spellings import read_day, span_of
from ._time_column import (
    COUNTERS,
    dated_from,
    find_time_columns,
    holds_times,
    name_key,
    names_a_calendar,
    names_a_clock,
    time_index,
)
