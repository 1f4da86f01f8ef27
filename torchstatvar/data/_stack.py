"""Thousands of members of one length, without a DataFrame for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd


class Stack(Sequence[pd.DataFrame]):
    """``(member, time, column)`` values, which give a member's DataFrame only when asked."""

    def __init__(self, values: np.ndarray, columns: pd.Index) -> None:
        self.values, self.columns = values, columns

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return Stack(self.values[at], self.columns)
        return pd.DataFrame(self.values[at], columns=self.columns, copy=True)


def values_of(frames: Sequence[pd.DataFrame]) -> Sequence[np.ndarray]:
    """The numbers of each member."""
    return list(frames.values) if isinstance(frames, Stack) else [x.to_numpy() for x in frames]
