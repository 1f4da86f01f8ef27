"""All 187 Stock and Watson series at four lags: ``python -m experiments.large.all_series [OTHER]``.

Given the folder of another checkout, that one then fits them too, in a process of its own. With
``--no_anchor`` this one fits the model of commit e4c4c56, so that their ELBOs can be compared.
"""

import argparse
import subprocess
import sys
import time
from typing import Any

import numpy as np
import torch

from ._common import peak_gb, report, stock_watson

CHUNK = 20
DRAWS = 1000


def make_draws(fit: Any, count: int) -> dict[str, float]:
    """The time for all the draws, from ``count`` of them, and how near those come to the edge.

    The largest singular value of any P is below 1 just when a draw is stationary. The spectral
    radius says the same of phi as stored, at ten times the cost: one draw a chunk.
    """
    from torchstatvar.maps import spectral_radius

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


def measure(checkout: str | None, prior: str, count: int, *, anchor: bool = True) -> None:
    """Fit with the package in ``checkout``, or else with this one."""
    sys.path[:0] = [checkout] if checkout else []
    import torchstatvar as tsv

    options = {} if anchor else {"sigma": tsv.priors.HierarchicalSigma(anchor=False)}
    law = getattr(tsv.priors, prior)(**options)
    fit = tsv.fit(stock_watson(), lags=4, prior=law, method="svi", draws=DRAWS, progress=False)
    row = {
        "checkout": checkout,
        "prior": prior,
        "anchor": anchor,
        "fit_seconds": time.process_time(),
    }
    report("all_series", row | fit.settings["info"])
    report("all_series", row | make_draws(fit, count) | {"peak_gb": peak_gb()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", nargs="?", help="the folder of another checkout")
    parser.add_argument("--prior", default="Adaptive")
    parser.add_argument("--no_anchor", action="store_true")
    parser.add_argument("--draws", type=int, default=DRAWS, help="whose time is scaled up")
    parser.add_argument("--other_draws", type=int, default=100, help="likewise")
    parser.add_argument("--work", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        return measure(options.other, options.prior, options.other_draws)
    measure(None, options.prior, options.draws, anchor=not options.no_anchor)
    if options.other:
        subprocess.run([sys.executable, "-m", __spec__.name, *sys.argv[1:], "--work"], check=True)


if __name__ == "__main__":
    main()
