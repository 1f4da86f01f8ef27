"""The default prior against a known truth.

Each series follows its own lags, with a first partial autocorrelation from 0.2 to 0.95. Common
shocks, if there are any, make up from half to four fifths of each one's noise. Every fit is
appended to runs/adaptive/coverage.csv, and is not repeated.
"""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.stats import norm

import torchstatvar as tsv
from torchstatvar.maps import own_coefficients

from .tasks import simulate

OUTPUT = Path("runs/adaptive/coverage.csv")
ROWS, LATER_ROWS = 200, 300
CELL = ["method", "series", "lags", "shocks"]
ENGINES = {"nuts": {"chains": 1, "draws": 300, "cores": 1}, "svi": {"draws": 150}}


def truth(
    series: int, lags: int, shocks: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The ``(p, m, m)`` phi, and Sigma."""
    loadings = rng.normal(size=(series, shocks))
    if shocks:
        loadings[:, 0] = 1 + abs(loadings[:, 0])  # the first moves every series the same way
        loadings *= np.sqrt(rng.uniform(0.5, 0.8, series) / (loadings**2).sum(1))[:, None]
    sigma = loadings @ loadings.T + np.diag(1 - (loadings**2).sum(1))
    later = rng.uniform(-0.3, 0.3, (lags - 1, series)) / np.sqrt(np.arange(1, lags))[:, None]
    pacf = torch.tensor(np.vstack([rng.uniform(0.2, 0.95, series), later]))
    return own_coefficients(pacf).diag_embed().numpy(), sigma


def covered(draws: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Whether each central 90% interval holds the true ``value``."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0, method="median_unbiased")
    return (low < value) & (value < high)


def forecast_coverage(
    fit: tsv.Fit, y: np.ndarray, phi: np.ndarray, sigma: np.ndarray
) -> dict[str, float]:
    """The true chance that a 90% interval holds, one step ahead from each of the later rows.

    The intervals are those of the normal with the forecast's mean and variance.
    """
    drawn, noise, mean = (fit.posterior[name].values[0] for name in ("phi", "sigma", "mean"))
    past = [y[ROWS - 1 - s : -1 - s] for s in range(len(phi))]
    errors = mean[:, None] + sum(
        (x - mean[:, None]) @ drawn[:, s].mT - x @ phi[s].T for s, x in enumerate(past)
    )
    eye, found = np.eye(len(sigma)), {}
    kinds = {"single": eye, "sum": eye.sum(1, keepdims=True), "difference": np.diff(eye)}
    for name, weights in kinds.items():
        error = errors @ weights
        ours, true = (np.diag(weights.T @ x @ weights) for x in (noise.mean(0), sigma))
        half = norm.ppf(0.95) * np.sqrt(error.var(0) + ours)
        ends = [norm.cdf(error.mean(0) + side * half, scale=np.sqrt(true)) for side in (1, -1)]
        found[name] = np.mean(ends[0] - ends[1])
    return found


def run(method: str, series: int, lags: int, shocks: int, seed: int) -> dict[str, float]:
    """The coverage of one fit to one simulated table."""
    rng = np.random.default_rng([seed, series, lags, shocks])
    return measure(method, *truth(series, lags, shocks, rng), rng)


def measure(
    method: str, phi: np.ndarray, sigma: np.ndarray, rng: np.random.Generator
) -> dict[str, float]:
    """The same for any ``(p, m, m)`` phi and Sigma."""
    lags, series = phi.shape[:2]
    y, began = simulate(phi, sigma, ROWS + LATER_ROWS, rng), time.process_time()
    with warnings.catch_warnings(action="ignore"):  # of short chains and persistent series
        fit = tsv.fit(y[:ROWS], lags, method=method, progress=False, **ENGINES[method])
    seconds, posterior = time.process_time() - began, fit.posterior.isel(chain=0)
    return {
        "phi": covered(posterior["phi"].values.diagonal(0, 2, 3), phi.diagonal(0, 1, 2)).mean(),
        "sigma": covered(posterior["sigma"].values, sigma)[np.tril_indices(series)].mean(),
        **forecast_coverage(fit, y, phi, sigma),
        "seconds": seconds,
    }


def report(results: pd.DataFrame) -> pd.DataFrame:
    """For each cell, the mean of each figure over its tables, and the errors of two of them."""
    cells = results.drop(columns="seed").groupby(CELL)
    errors = cells[["phi", "sigma"]].sem().add_suffix("_error")
    return cells.mean().join(errors).assign(tables=cells.size()).round(3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=list(ENGINES), default="nuts")
    parser.add_argument("--series", type=int, nargs="+", default=[5, 20])
    parser.add_argument("--lags", type=int, nargs="+", default=[1, 4])
    parser.add_argument("--shocks", type=int, nargs="+", default=[0, 1, 3])
    parser.add_argument("--tables", type=int, default=10)
    given = parser.parse_args()
    OUTPUT.parent.mkdir(parents=True, exist_ok=True)
    done = pd.read_csv(OUTPUT)[[*CELL, "seed"]].to_numpy().tolist() if OUTPUT.exists() else []
    for seed, *cell in itertools.product(
        range(given.tables), given.series, given.lags, given.shocks
    ):
        if (key := [given.method, *cell, seed]) not in done:
            row = pd.DataFrame([dict(zip([*CELL, "seed"], key, strict=True)) | run(*key)])
            row.to_csv(OUTPUT, mode="a", header=not OUTPUT.exists(), index=False)
    print(report(pd.read_csv(OUTPUT)).to_string())


if __name__ == "__main__":
    main()
