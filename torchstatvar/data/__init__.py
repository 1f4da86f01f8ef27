"""Tables in: files, DataFrames and arrays as checked time series."""

from ._example import example_table
from ._messages import DataWarning

__all__ = ["DataWarning", "example_table"]
