"""All 187 Stock and Watson series at four lags: ``python -m experiments.large.all_series``."""

import argparse
import time

import numpy as np
import pandas as pd
import torch

import torchstatvar as tsv

from ._common import SHARED, peak_gb, report

CHUNK = 20


def check_draws(fit: tsv.Fit) -> dict[str, float]:
    """The time to make every draw, and the largest singular value of any P.

    That is below 1 just when a draw is stationary. The spectral radius says the same of phi as
    stored, at ten times the cost: one draw a chunk.
    """
    norm = radius = seconds = 0.0
    for start in range(0, fit.posterior.sizes["draw"], CHUNK):
        began = time.process_time()
        chunk = fit.posterior.isel(chain=0, draw=slice(start, start + CHUNK))
        pacf = chunk["pacf"].values
        seconds += time.process_time() - began
        norm = max(norm, np.linalg.eigvalsh(pacf @ pacf.mT).max() ** 0.5)
        radius = max(radius, float(tsv.maps.spectral_radius(torch.tensor(chunk["phi"][0].values))))
    return {"making_seconds": seconds, "largest_pacf_norm": norm, "largest_radius": radius}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prior", default="Adaptive")
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    data = pd.read_csv(SHARED / "data/stock_watson.csv").iloc[1:]
    prior = getattr(tsv.priors, options.prior)()
    fit = tsv.fit(data, lags=4, prior=prior, method="svi", draws=options.draws)
    fitted = time.process_time()
    row = {"prior": options.prior, "threads": torch.get_num_threads(), "cpu_seconds": fitted}
    report("all_series", row | {"peak_gb": peak_gb()} | fit.settings["info"])
    checks = check_draws(fit)
    row |= {"draws": options.draws, "cpu_seconds": time.process_time() - fitted}
    report("all_series", row | {"peak_gb": peak_gb()} | checks)


if __name__ == "__main__":
    main()
