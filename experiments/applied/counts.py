"""Default fits of counts: whether they warn, and how well they mix.

The tables are road casualties, with the law and the seasons as regressors, and simulated counts.
"""

import argparse
import time
import warnings

import pandas as pd

import torchstatvar as tsv

from ..own_models.tasks import load
from ..sources import data_file

TABLES = ("counts", "counts=0.5", "counts=2", "counts=10")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES)
    parser.add_argument("--observations", default="poisson")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    for name in args.tables:
        task, began = load(name, data_file("seatbelts.csv").parent), time.process_time()
        exog = pd.DataFrame(task.x[:, 1:]) if task.x.shape[1] > 1 else None
        options = {"observations": args.observations, "seed": args.seed, "progress": False}
        with warnings.catch_warnings(action="ignore"):
            fit = tsv.fit(task.y, lags=1, exog=exog, cores=1, **options)
        seconds, table = time.process_time() - began, fit.summary()
        print(
            f"{name}: {seconds:.0f} s, {fit.sample_stats['n_steps'].mean().item():.0f} gradients a "
            f"draw, least ESS {table['ess_bulk'].min():.0f} ({table['ess_bulk'].idxmin()}), "
            f"warnings {fit.warnings}",
            flush=True,
        )
