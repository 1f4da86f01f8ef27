"""Tables in: files, DataFrames and arrays as checked time series."""

from ._example import example_table
from ._messages import DataWarning
from ._read import read_table

__all__ = ["DataWarning", "example_table", "read_table"]
