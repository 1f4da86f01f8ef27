"""Stochastic volatility on US data: ``python experiments/applied/volatility.py FOLDER [PART ...]``.

FOLDER holds fred_qd.csv and primiceri.csv. The parts are "convergence", "scores" and "primiceri".
"""

import os
import sys
import time
from pathlib import Path

import pandas as pd

import torchstatvar as tsv

SERIES, LAGS, NOISE = ["GDPC1", "CPIAUCSL", "FEDFUNDS", "UNRATE"], 4, "stochastic_volatility"
SPELLS = {"1974-76": ("1974", "1976"), "1980-82": ("1980", "1982"), "1994-96": ("1994", "1996")}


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


def primiceri(folder: Path) -> None:
    """The highest posterior mean of each sd in two stormy spells, and its average in a calm one."""
    fit = tsv.fit(
        tsv.read_table(folder / "primiceri.csv"), 2, noise=NOISE, draws=300, progress=False
    )
    sds = fit.volatility().mean("sample").to_pandas()
    spells = {name: sds[first:last] for name, (first, last) in SPELLS.items()}
    found = {name: x.mean() if name == "1994-96" else x.max() for name, x in spells.items()}
    print(pd.DataFrame(found).round(2).assign(peak=sds.idxmax()), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (convergence, scores, primiceri)}
    for name in sys.argv[2:] or parts:
        parts[name](Path(sys.argv[1]))
