"""Each guide against Stan in the paper's set-up."""

import argparse
import json
import time
from typing import Any

import numpy as np
import pandas as pd

import torchstatvar as tsv
from experiments.sources import data_file

from ._common import report

FITTED_ROWS = 154


def measure(dim: int, guide: str, seed: int) -> dict[str, Any]:
    """Errors of the means in posterior sds, median ratios of sds, and ratios of energy scores."""
    data = pd.read_csv(data_file("macro20.csv")).select_dtypes("number").iloc[:, :dim]
    data = (data - data[:FITTED_ROWS].mean()) / data[:FITTED_ROWS].std()
    reference = json.loads(data_file(f"posterior_m{dim}.json", "reference").read_text())
    began = time.process_time()
    fit = tsv.fit(
        data[:FITTED_ROWS],
        lags=4,
        prior=tsv.priors.Exchangeable(),
        method="svi",
        guide=guide,
        mean=False,
        standardize=False,
        seed=seed,
        progress=False,
    )
    info = fit.settings["info"]
    row = {"m": dim, "guide": guide, "seed": seed, "cpu_seconds": time.process_time() - began}
    row |= {"steps": info["steps"], "converged": info["converged"], "elbo": info["elbo"][-1]}
    for name in ("a", "phi", "sigma"):
        draws = fit.posterior[name].values[0]
        mean, sd = (np.array(reference[name][moment]) for moment in ("mean", "sd"))
        row[f"{name}_error"] = np.sqrt(np.mean(((draws.mean(0) - mean) / sd) ** 2))
        row[f"{name}_sd_ratio"] = np.median(draws.std(0, ddof=1) / sd)
    scores = fit.score(data[FITTED_ROWS:], series=list(data)[:3]).query("metric == 'energy'")
    row["energy_ratios"] = [
        value / reference["scores"][str(horizon)]["energy"]
        for horizon, value in zip(scores["horizon"], scores["value"], strict=True)
    ]
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[10, 20])
    parser.add_argument("--guides", nargs="+", default=["kronecker", "low_rank", "mean_field"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    options = parser.parse_args()
    for dim in options.dims:
        for guide in options.guides:
            for seed in options.seeds:
                report("accuracy", measure(dim, guide, seed))


if __name__ == "__main__":
    main()
