"""Lake Washington's plankton, as it is: ``python experiments/applied/plankton.py FILE``."""

import argparse
import os

import torchstatvar as tsv

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--save", help="a file for the fit")
    parser.add_argument("--method", default="nuts")
    for count in ("chains", "warmup", "draws", "cores"):
        parser.add_argument(f"--{count}", type=int, default=argparse.SUPPRESS)
    options = vars(parser.parse_args())
    table, path = tsv.read_table(options.pop("file")), options.pop("save")
    used = sum(os.times()[:4])
    fit = tsv.fit(table, lags=1, periods=12, measurement_error=True, **options)
    print(f"{sum(os.times()[:4]) - used:.0f} CPU seconds", fit.settings["info"], flush=True)
    if path:
        fit.save(path, overwrite=True)
    summary = fit.summary(list(fit.posterior))
    if options["method"] == "nuts":
        print(
            f"R-hat {summary.r_hat.max():.3f}, ESS {summary.ess_bulk.min():.0f} at least and "
            f"{summary.ess_bulk.median():.0f} at the median, {fit.sample_stats.diverging.sum():d} "
            f"divergent, {fit.sample_stats.n_steps.mean():.0f} gradients a draw",
            summary.nlargest(10, "r_hat").round(3).to_string(),
            sep="\n",
        )
    print(summary.filter(like="measurement_sd", axis=0).round(2).to_string(), flush=True)
    print(fit.forecast(12, samples=100).mean[["Temp", "Diatoms", "Daphnia"]].round(2))
