"""Tables in: files, DataFrames and arrays as checked time series."""

from ._checks import (
    check_complete,
    check_fittable,
    check_moving,
    check_regressors,
    without_regressors,
)
from ._end_to_end import (
    describe_members,
    end_to_end,
    member_keys,
    member_lengths,
    take_apart,
    within_members,
)
from ._frames import example_table
from ._labels import Labels
from ._matching import Names, align, match_rows, positions, read_covariates
from ._members import by_member, split
from ._messages import DataWarning, as_flag, listing, options_spelled, warn, with_option
from ._rows import check_horizon
from ._scaling import Scaling
from ._source import NoSuchColumn
from ._stack import values_of
from ._table import Table, TableNames, make_table
from ._transforms import (
    ATTRS_KEY,
    Levels,
    Transform,
    check_same_units,
    read_transforms,
    transformed,
    transforms_of,
)
from ._uneven import uneven_table
from ._writing import printable, to_csv_text
from .reading import read_table
from .time import Calendar, is_dated, local_clock, longest_holiday, rows_ahead

__all__ = ["DataWarning", "example_table", "read_table"]
