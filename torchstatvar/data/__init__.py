"""Tables in: files, DataFrames and arrays as checked time series."""

from ._checks import check_fittable
from ._example import example_table
from ._frames import as_table
from ._levels import Levels, transforms_of
from ._messages import DataWarning
from ._regressors import align, as_regressors, without_regressors
from ._rows import (
    Names,
    check_horizon,
    choose,
    conditions,
    extend_index,
    is_dated,
    positions,
    regressors,
    with_new_rows,
)
from ._scaling import Scaling
from ._transforms import ATTRS_KEY, read_transforms, transformed
from ._writing import printable, to_csv_text
from .reading import read_table

__all__ = ["DataWarning", "example_table", "read_table"]
