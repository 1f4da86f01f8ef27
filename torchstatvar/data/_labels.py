"""A table's labels as plain text, for files that must load without pickle."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ._transforms import ATTRS_KEY
from .time import decode_index, encode_index


class Labels(NamedTuple):
    """All of a table but its numbers. Checkpoints store these fields in order, and fits by name.

    >>> frame = pd.DataFrame({"gdp": [1.0, 2]}, pd.period_range("1959Q3", periods=2, freq="Q"))
    >>> Labels.of(frame).frame(frame.to_numpy()).equals(frame)
    True
    """

    rows: str
    columns: list[str]
    transforms: str | None  # the logs and differences of read_table, and the levels before them

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Labels":
        return cls(encode_index(frame.index), list(frame), frame.attrs.get(ATTRS_KEY))

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        """``(time, column)`` values under these labels."""
        frame = pd.DataFrame(values, decode_index(self.rows), self.columns)
        if self.transforms is not None:
            frame.attrs[ATTRS_KEY] = self.transforms
        return frame
