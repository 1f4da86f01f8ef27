"""Lake Washington's plankton, as it is: ``python experiments/applied/plankton.py FILE``."""

import argparse
import time

import torchstatvar as tsv

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--method", default="nuts")
    for count in ("chains", "warmup", "draws", "max_tree_depth"):
        parser.add_argument(f"--{count}", type=int, default=argparse.SUPPRESS)
    options = vars(parser.parse_args())
    table, began = tsv.read_table(options.pop("file")), time.process_time()
    fit = tsv.fit(table, lags=1, periods=12, measurement_error=True, **options)
    print(f"{time.process_time() - began:.0f} CPU seconds in this process", fit.settings["info"])
    print(
        fit.sample_stats.mean(),
        fit.summary("measurement_sd").round(2).to_string(),
        sep="\n",
        flush=True,
    )
    print(fit.forecast(12, samples=100).mean[["Temp", "Diatoms", "Daphnia"]].round(2))
