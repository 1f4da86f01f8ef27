"""The paper's set-up, and what each contender must offer."""

import math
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
        y = np.ascontiguousarray(pd.read_csv(path, index_col=0).to_numpy()[:ROWS, :m])
        hyper = (0.455, 1.365, 0.071175) if m == 3 else (0.7, 2.1, 0.333)
        return cls((y - y.mean(0)) / y.std(0, ddof=1), *hyper)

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


def dense_limit(m: int) -> float:
    """The CPU seconds after which a peer's chain with a dense metric is given up.

    By then it has lost to a diagonal metric, even if all of 1,000 draws were independent.
    """
    return max(60.0, m * m / 2)


def regression(y: np.ndarray, lags: int = LAGS) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first ``lags`` rows, the later ones, and the lags of those side by side.

    The last two are rotated to as few rows as keep their cross products. torchstatvar does the
    same inside its likelihood, so the peers are given it too.
    """
    m = y.shape[1]
    rows = np.hstack([y[lags - i : len(y) - i] for i in range(lags + 1)])
    rows = np.linalg.qr(rows, mode="r")
    return y[:lags], rows[:, :m], rows[:, m:]


class Sampled(NamedTuple):
    """One chain's draws, and the CPU seconds of warm-up and sampling together.

    Attributes:
        whole_call: for ours, the seconds of the public function, which also records and checks the
            model, maps each draw and runs the diagnostics.
    """

    values: Values
    seconds: float
    divergences: int
    gradients_per_draw: float
    whole_call: float = math.nan


class Contender(Protocol):
    def log_density(self, point: Values) -> float:
        """With every constant, and no Jacobian."""

    def gradient(self, point: Values) -> Callable[[], object]:
        """A call that computes the unconstrained log density and its gradient."""

    def sample(self, warmup: int, draws: int, seed: int) -> Sampled:
        """One chain, without the time to compile."""
