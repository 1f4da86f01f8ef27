"""The default prior on wide tables: ``python -m experiments.adaptive.wide``.

No row of US data from 1998 on is read.
"""

import json
import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import scoringrules

import torchstatvar as tsv

from .choose import HORIZONS, scores
from .tasks import DATA, FITTED_ROWS, Task, simulate

DIM, ROWS, LAGS = 70, 114, 2


def tasks() -> Iterator[Task]:
    rng = np.random.default_rng(2)
    for name in ("stock_watson", "fred_qd"):
        table = pd.read_csv(DATA / f"{name}.csv", nrows=FITTED_ROWS).select_dtypes("number")
        y = table.iloc[1:].dropna(axis=1).to_numpy()
        yield Task("macro", name, y[:, rng.choice(y.shape[1], DIM, replace=False)], ROWS, LAGS)
    loading = rng.normal(0.7, 0.7, DIM)
    processes = {
        "white noise": np.zeros((DIM, DIM)),
        "persistent": np.diag(rng.uniform(0.5, 0.98, DIM)),
        "factor": 0.1 * np.eye(DIM) + 0.75 * np.outer(loading, np.ones(DIM)) / loading.sum(),
    }
    for name, phi in processes.items():
        y = simulate(phi[None], 0.7 * np.eye(DIM) + 0.3, ROWS + 100, rng)
        yield Task("simulated", name, y, ROWS, LAGS)


def white_noise_scores(task: Task) -> dict[str, float]:
    """Those of the normal with each series' sample mean and variance."""
    train, test = np.split(task.y, [task.rows])
    by_row = scoringrules.crps_normal((test - train.mean(0)) / train.std(0), 0, 1, backend="numpy")
    crps = [by_row[h - 1 :].mean() for h in HORIZONS]
    return {"crps": np.mean(crps), "crps_1": crps[0]}


def run(task: Task) -> dict[str, object]:
    """The CRPS over that of white noise, and the median correlation of the noise."""
    train, began = task.y[: task.rows], time.process_time()
    fit = tsv.fit(train, task.lags, method="svi", draws=100, progress=False)
    seconds = time.process_time() - began
    found, naive = scores(fit, task), white_noise_scores(task)
    sigma = fit.posterior["sigma"].values[0].mean(0)
    correlation = sigma / np.sqrt(np.outer(sigma.diagonal(), sigma.diagonal()))
    row = {name: found[name] / naive[name] for name in ("crps", "crps_1")}
    row["correlation"] = np.median(np.abs(correlation[np.triu_indices(len(sigma), 1)]))
    row = {name: round(float(x), 3) for name, x in row.items()}
    return {"task": task.name, **row, "seconds": round(seconds)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsv.data.DataWarning)  # of collinear and persistent series
    for task in tasks():
        print(json.dumps(run(task)), flush=True)
