"""The data of the models."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Task(NamedTuple):
    """Series, their regressors, the sites on which samplers are compared, and lags for counts."""

    y: np.ndarray
    x: np.ndarray
    sites: tuple[str, ...]
    lags: int = 2


def _standardised(table: pd.DataFrame) -> np.ndarray:
    return ((table - table.mean()) / table.std()).to_numpy()


def _seasons(months: int) -> np.ndarray:
    """A level and two yearly harmonics."""
    angles = 2 * np.pi * np.arange(months)[:, None] * [1, 2] / 12
    return np.hstack([np.ones((months, 1)), np.sin(angles), np.cos(angles)])


def simulated_counts(mean: float, rows: int = 200, seed: int = 0) -> np.ndarray:
    """Three Poisson series, whose log rates are a VAR(1) with sds near 0.5."""
    rng, phi = np.random.default_rng(seed), np.array([[0.8, 0.1, 0], [0, 0.7, -0.2], [0.2, 0, 0.5]])
    logs = rng.multivariate_normal(np.zeros(3), 0.1 * (0.7 * np.eye(3) + 0.3), rows + 100)
    for t in range(1, len(logs)):
        logs[t] += phi @ logs[t - 1]
    rates = np.exp(logs[100:])
    return rng.poisson(mean * rates / rates.mean(0)).astype(float)


def load(name: str, folder: Path) -> Task:
    if name.startswith("counts="):
        y = simulated_counts(float(name.removeprefix("counts=")))
        return Task(y, np.ones((len(y), 1)), ("a", "sd", "corr", "beta", "path"), lags=1)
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
