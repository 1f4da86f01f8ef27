"""All 187 Stock and Watson series at four lags."""

import argparse
import time
from typing import Any

import numpy as np
import torch

import torchstatvar as tsv
from torchstatvar.maps import spectral_radius

from ._common import peak_gb, report, stock_watson

CHUNK = 20
DRAWS = 1000


def make_draws(fit: Any, count: int) -> dict[str, float]:
    """The time for all the draws, from ``count`` of them, and how near those come to the edge.

    The largest singular value of any P is below 1 just when a draw is stationary. The spectral
    radius says the same of phi as stored, at ten times the cost: one draw a chunk.
    """
    norm = radius = seconds = 0.0
    for start in range(0, count, CHUNK):
        began = time.process_time()
        chunk = fit.posterior.isel(chain=0, draw=slice(start, min(start + CHUNK, count)))
        pacf, phi = chunk["pacf"].values, chunk["phi"].values
        seconds += time.process_time() - began
        norm = max(norm, np.linalg.eigvalsh(pacf @ pacf.mT).max() ** 0.5)
        radius = max(radius, float(spectral_radius(torch.tensor(phi[0]))))
    found = {"draws_seconds": seconds * DRAWS / count, "draws_made": count}
    return found | {"largest_pacf_norm": norm, "largest_radius": radius}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prior", default="Adaptive")
    parser.add_argument("--draws", type=int, default=DRAWS, help="whose time is scaled up")
    given = parser.parse_args()
    prior = getattr(tsv.priors, given.prior)()
    fit = tsv.fit(stock_watson(), lags=4, prior=prior, method="svi", draws=DRAWS, progress=False)
    row = {"prior": given.prior, "fit_seconds": time.process_time()}
    report("all_series", row | fit.settings["info"])
    report("all_series", row | make_draws(fit, given.draws) | {"peak_gb": peak_gb()})


if __name__ == "__main__":
    main()
