"""The forecasting tasks on which the form of ``Adaptive`` was chosen.

No row of US data from 1998 on is read: those are the rows that the study holds out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.datasets

from experiments.sources import data_file

FITTED_ROWS = 154


class Task(NamedTuple):
    """Fit the first ``rows`` of ``y``, and forecast the rest."""

    group: str
    name: str
    y: np.ndarray
    rows: int
    lags: int = 4


def simulate(phi: np.ndarray, sigma: np.ndarray, rows: int, rng: np.random.Generator) -> np.ndarray:
    """A VAR with ``(p, m, m)`` coefficients, after a long burn-in."""
    y = rng.multivariate_normal(np.zeros(len(sigma)), sigma, rows + 1000)
    for t in range(len(phi), len(y)):
        y[t] += sum(matrix @ y[t - 1 - s] for s, matrix in enumerate(phi))
    return y[-rows:]


def simulated() -> Iterator[Task]:
    rng = np.random.default_rng(0)

    def task(group: str, name: str, phi: np.ndarray, correlation: float) -> Task:
        sigma = (1 - correlation) * np.eye(len(phi)) + correlation
        return Task(group, name, simulate(phi[None], sigma, 750, rng), 150)

    yield task("simulated", "white noise 10", np.zeros((10, 10)), 0.3)
    sparse = np.diag(rng.uniform(0, 0.7, 10))
    sparse[np.arange(1, 10, 2), np.arange(0, 10, 2)] = rng.choice([-0.5, 0.5], 5)
    yield task("simulated", "sparse 10", sparse, 0.2)
    loading = rng.normal(0.7, 0.7, 10)
    factor = 0.1 * np.eye(10) + 0.75 * np.outer(loading, np.ones(10)) / loading.sum()
    yield task("simulated", "factor 10", factor, 0.2)
    dense = pd.read_csv(data_file("order_m3_p2.csv")).to_numpy()[:750]
    yield Task("simulated", "order_m3_p2", dense, 150)
    yield task("persistent", "mixed 6", np.diag([0.99, 0.97, 0.9, 0.6, 0.2, 0.0]), 0.5)
    yield task("persistent", "all 0.97", 0.97 * np.eye(8), 0.3)
    basis = np.eye(4) + 0.5 * rng.standard_normal((4, 4))
    shared = basis @ np.diag([0.98, 0.8, 0.5, 0.3]) @ np.linalg.inv(basis)
    yield task("persistent", "common trend 4", shared, 0.2)


def observed() -> Iterator[Task]:
    macro = pd.read_csv(data_file("macro20.csv"), index_col=0, nrows=FITTED_ROWS).to_numpy()
    for dim in (3, 10, 20):
        yield Task("macro", f"macro20 {dim}", macro[:, :dim], 114)
    yield Task("macro", "macro20 last 10", macro[:120, 10:], 80)
    fred = pd.read_csv(data_file("fred_qd.csv"), index_col=0, nrows=FITTED_ROWS).dropna(axis=1)
    rng = np.random.default_rng(1)
    for dim, rows in ((3, 80), (5, 100), (7, 80), (10, 100), (14, 114)):
        columns = rng.choice(fred.columns, dim, replace=False)
        yield Task("macro", f"fred {dim}", fred[columns].to_numpy(), rows)
    rates = fred[["UNRATE", "FEDFUNDS", "GS10", "CPIAUCSL", "TB3MS"]].cumsum().to_numpy()
    yield Task("persistent", "rates in levels", rates, 110)
    belts = np.log(pd.read_csv(data_file("seatbelts.csv"), index_col=0).iloc[:168, :6]).to_numpy()
    yield Task("other", "seatbelts", belts[:, 1:5], 120, lags=12)
    danish = statsmodels.datasets.danish_data.load_pandas().data
    yield Task("other", "danish money", danish[["lrm", "lry", "ibo", "ide"]].to_numpy(), 38, lags=2)
    german = statsmodels.datasets.interest_inflation.load_pandas().data
    yield Task("other", "german rates", german[["Dp", "R"]].to_numpy(), 70)


def tasks() -> list[Task]:
    """Every task, in a fixed order."""
    return [*simulated(), *observed()]
