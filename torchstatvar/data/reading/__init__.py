"""From the bytes of a file to a table."""

from ._read import read_table
