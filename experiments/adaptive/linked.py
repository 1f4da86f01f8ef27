"""Coverage far from the default prior's centre.

Each series depends on about two others, and the noise of neighbours has a correlation of 0.8, which
fades with their distance. So neither own lags nor a few shared shocks describe these tables.
"""

import numpy as np
import pandas as pd

from .coverage import measure

CASES = [("nuts", 10, 12), ("svi", 40, 5), ("svi", 80, 5)]  # the engine, the series, the tables


def truth(series: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The ``(1, m, m)`` phi and Sigma, of series in unlike units."""
    places, sd = np.arange(series), np.exp(rng.normal(size=series))
    phi = np.diag(rng.uniform(0.1, 0.7, series))
    links = 0.25 * rng.normal(size=phi.shape) * (rng.random(phi.shape) < 2 / series)
    phi += links * (1 - np.eye(series))
    phi *= min(1, 0.95 / abs(np.linalg.eigvals(phi)).max())
    return (phi * sd[:, None] / sd)[None], 0.8 ** abs(places[:, None] - places) * np.outer(sd, sd)


if __name__ == "__main__":
    for method, series, tables in CASES:
        streams = (np.random.default_rng([seed, series, 1, 0]) for seed in range(tables))
        runs = pd.DataFrame([measure(method, *truth(series, rng), rng) for rng in streams])
        print(method, series, runs.mean().round(3).to_dict(), flush=True)
