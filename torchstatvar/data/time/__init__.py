"""Dates: finding them, reading them, continuing them and storing them."""

from ._date_text import looks_like_date, month_named, span_of
from ._dates import common_step, extend_index, future_index, is_dated, label, put_in_order
from ._frequencies import check_frequency, dated_from, rows_of_one_frequency
from ._index_codec import decode_index, encode_index, named_zone, zone_name
from ._time_column import (
    find_time_columns,
    is_row_counter,
    names_a_calendar,
    names_a_clock,
    time_index,
)
