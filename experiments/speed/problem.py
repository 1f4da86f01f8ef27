"""The paper's set-up, and what each contender must offer."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

LAGS, ROWS = 4, 154
Values = dict[str, np.ndarray]


class Problem(NamedTuple):
    """Standardised series, and the paper's hyperparameters for that many."""

    y: np.ndarray
    f2: float
    g: float
    h: float

    @classmethod
    def load(cls, path: Path, m: int) -> "Problem":
        y = pd.read_csv(path, index_col=0).to_numpy()[:ROWS, :m]
        hyper = (0.455, 1.365, 0.071175) if m == 3 else (0.7, 2.1, 0.333)
        return cls((y - y.mean(0)) / y.std(0, ddof=1), *hyper)

    @property
    def past(self) -> np.ndarray:
        """Row t holds the lags of ``y[LAGS + t]``, side by side."""
        return np.hstack([self.y[LAGS - i : -i] for i in range(1, LAGS + 1)])

    def random_point(self, seed: int) -> Values:
        """Values of every parameter, for checks and timings and as a common start."""
        rng, m = np.random.default_rng(seed), self.y.shape[1]
        w = rng.standard_normal((m, 4 * m))
        return {
            "mu": 0.05 * rng.standard_normal((LAGS, 2)),
            "omega": np.exp(2 + 0.5 * rng.standard_normal((LAGS, 2))),
            "a": 0.25 * rng.standard_normal((LAGS, m, m)) / m**0.5,
            "sigma": w @ w.T / (4 * m),
        }


class Sampled(NamedTuple):
    """One chain's "a" and "sigma", and the CPU seconds of warm-up and sampling together."""

    values: Values
    seconds: float
    divergences: int
    steps_per_draw: float


class Contender(Protocol):
    def log_density(self, point: Values) -> float:
        """With every constant, and no Jacobian."""

    def gradient(self, point: Values) -> Callable[[], object]:
        """A call that computes the unconstrained log density and its gradient."""

    def sample(self, warmup: int, draws: int, seed: int) -> Sampled:
        """One chain, without the time to compile."""
