"""Stochastic volatility on US data: ``python experiments/applied/volatility.py FOLDER [PART ...]``.

FOLDER holds fred_qd.csv. The parts are "convergence" and "scores".
"""

import os
import sys
import time
from pathlib import Path

import pandas as pd

import torchstatvar as tsv

SERIES, LAGS, NOISE = ["GDPC1", "CPIAUCSL", "FEDFUNDS", "UNRATE"], 4, "stochastic_volatility"


def fred(folder: Path) -> pd.DataFrame:
    return tsv.read_table(folder / "fred_qd.csv")[SERIES][:"2019"]


def convergence(folder: Path) -> None:
    """A default fit of 1985-2019."""
    table = fred(folder)["1985":]
    began, used = time.monotonic(), sum(os.times()[:4])
    fit = tsv.fit(table, LAGS, noise=NOISE, cores=2, progress=False)
    wall, cpu = time.monotonic() - began, sum(os.times()[:4]) - used
    summary = fit.summary(list(fit.posterior))
    print(
        f"{len(table)} rows: {wall:.0f} s, {cpu:.0f} CPU s; R-hat {summary.r_hat.max():.3f}, "
        f"ESS {summary.ess_bulk.min():.0f}, {fit.sample_stats.diverging.sum():d} divergent, "
        f"{fit.sample_stats.n_steps.mean():.0f} steps a draw",
        flush=True,
    )


def scores(folder: Path) -> None:
    """Each quarter of 1985-2019, from a fit of all earlier rows, renewed every five years."""
    table, models = fred(folder), {noise: {"noise": noise} for noise in ("gaussian", NOISE)}
    options = {"lags": LAGS, "chains": 2, "draws": 300, "horizons": 1, "refit": 20}
    found = tsv.backtest(table, models, test_size=len(table["1985":]), progress=False, **options)
    logs = found.query("metric == 'log_score'").pivot(index="series", columns="model")["value"]
    logs["gain"] = logs["gaussian"] - logs[NOISE]
    logs.loc["mean"] = logs.mean()
    print(logs.round(3), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (convergence, scores)}
    for name in sys.argv[2:] or parts:
        parts[name](Path(sys.argv[1]))
