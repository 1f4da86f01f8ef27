"""The data of the three models."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Task(NamedTuple):
    """Series, the regressors of their mean, and the sites on which samplers are compared."""

    y: np.ndarray
    x: np.ndarray
    sites: tuple[str, ...]


def _standardised(table: pd.DataFrame) -> np.ndarray:
    return ((table - table.mean()) / table.std()).to_numpy()


def _seasons(months: int) -> np.ndarray:
    """A level and two yearly harmonics."""
    angles = 2 * np.pi * np.arange(months)[:, None] * [1, 2] / 12
    return np.hstack([np.ones((months, 1)), np.sin(angles), np.cos(angles)])


def load(name: str, folder: Path) -> Task:
    if name == "plankton":
        table = pd.read_csv(folder / "plankton.csv").query("Year < 1980")
        y = _standardised(table[["Cryptomonas", "Diatoms", "Greens", "Unicells"]])
        return Task(y, _seasons(len(y)), ("a", "sd", "corr", "beta", "noise"))
    table = pd.read_csv(folder / "seatbelts.csv")
    x = np.column_stack([_seasons(len(table)), table["law"]])
    if name == "seasonal":
        y = _standardised(np.log(table[["drivers", "front", "rear", "VanKilled"]]))
        return Task(y, x, ("a", "sd", "corr", "beta"))
    counts = table[["drivers", "front", "rear"]].to_numpy(float)
    return Task(counts, x, ("a", "sd", "corr", "beta", "path"))
