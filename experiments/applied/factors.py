"""The factor model's figures: ``python -m experiments.applied.factors {peer,fred,scaling} ...``.

peer FILE    maximum likelihood beside statsmodels' DynamicFactor, on a complete table
fred FILE    all of FRED-QD by SVI, and one-step forecasts of 1985-2019 beside white noise
scaling      time and memory of SVI on simulated tables of up to 5,000 series
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scoringrules

import torchstatvar as tsv
from experiments.sources import data_file

FEWEST_VALUES = 20  # of a series, for it to be fitted and forecast


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    began = time.process_time()
    return function(*args, **kwargs), time.process_time() - began


def peer(options: argparse.Namespace) -> None:
    from statsmodels.tsa.api import DynamicFactor

    table = tsv.read_table(options.file)
    table = (table - table.mean()) / table.std()  # DynamicFactor has no mean
    settings = {"factors": options.factors, "method": "mle", "mean": False, "progress": False}
    tsv.fit(table.iloc[:, :8], 1, **settings, max_steps=1)  # loads the kernels
    ours, seconds = timed(tsv.fit, table, options.lags, **settings)
    info = ours.settings["info"]
    print(f"{table.shape}, {options.factors} factors, {options.lags} lags", ours.warnings)
    print(
        f"ours {info['log_likelihood']:.3f} in {seconds:.2f} s, {info['steps']} steps", flush=True
    )
    # Its default of 50 steps stops far short; and its quickest standard errors are "opg".
    model = DynamicFactor(table.to_numpy(), options.factors, options.lags)
    theirs, seconds = timed(model.fit, maxiter=2000, maxfun=10**6, disp=False, cov_type="opg")
    steps, converged = (theirs.mle_retvals[x] for x in ("iterations", "converged"))
    print(f"statsmodels {theirs.llf:.3f} in {seconds:.2f} s, {steps} steps, {converged=}")


def fred(options: argparse.Namespace) -> None:
    table = tsv.read_table(options.file)
    settings = {
        "lags": options.lags,
        "factors": options.factors,
        "method": "svi",
        "progress": False,
    }
    whole, seconds = timed(tsv.fit, table, **settings)
    print(
        f"{table.shape} in {seconds:.0f} s, {whole.settings['info']['steps']} steps", whole.warnings
    )
    table, losses = table.loc[:"2019"], []
    for start in range(len(table.loc[:"1984"]), len(table), options.refit):
        known = table.columns[table.iloc[:start].count() >= FEWEST_VALUES]
        train, test = table.iloc[:start][known], table.iloc[start : start + options.refit][known]
        scores = tsv.fit(train, draws=100, **settings).score(test, horizons=1)
        ours = scores.query("metric == 'crps'").set_index("series")["value"]
        noise = scoringrules.crps_normal(test.values, train.mean().values, train.std().values)
        both = pd.DataFrame(
            {"factors": ours, "white noise": pd.DataFrame(noise, columns=known).mean()}
        )
        losses.append(both.mul(test.count() / train.std(), axis=0))
        ratio = losses[-1]["factors"].sum() / losses[-1]["white noise"].sum()
        print(f"from {test.index[0]}: {len(known)} series, CRPS ratio {ratio:.3f}", flush=True)
    total = pd.concat(losses).groupby(level=0).sum()
    ratio = total["factors"].sum() / total["white noise"].sum()
    each = total["factors"] / total["white noise"]
    print(
        f"CRPS in sds, over white noise's: {ratio:.3f}; "
        f"median series {each.median():.3f}; better for {(each < 1).sum()} of {len(each)}"
    )


def simulated(rows: int, series: int, factors: int) -> np.ndarray:
    rng, paths = np.random.default_rng(0), np.zeros((rows, factors))
    for t in range(1, rows):
        paths[t] = 0.8 * paths[t - 1] + 0.6 * rng.standard_normal(factors)
    y = paths @ rng.standard_normal((factors, series)) + 2 * rng.standard_normal((rows, series))
    return np.where(rng.random(y.shape) < 0.02, np.nan, y)


def one_size(series: int, options: argparse.Namespace) -> None:
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    settings = {"factors": options.factors, "method": "svi", "draws": 50, "progress": False}
    table = simulated(200, series, options.factors)
    fit, seconds = timed(tsv.fit, table, options.lags, **settings, max_steps=options.steps)
    _, forecasting = timed(fit.forecast, 4)
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    steps, converged = (fit.settings["info"][x] for x in ("steps", "converged"))
    print(
        f"{series} series: {seconds:.1f} s for {steps} steps, {converged=}; "
        f"forecast {forecasting:.1f} s; {grown:.0f} MB more at the peak",
        flush=True,
    )


def scaling(options: argparse.Namespace) -> None:
    table = simulated(200, 30, options.factors)  # loads the kernels and Lightning
    tsv.fit(table, 1, factors=2, method="svi", max_steps=1, draws=2, progress=False).forecast(1)
    for series in options.series:  # each in a process of its own, which has its own peak
        process = multiprocessing.get_context("fork").Process(
            target=one_size, args=(series, options)
        )
        process.start()
        process.join()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    for run, factors in ((peer, 3), (fred, 8), (scaling, 4)):
        command = commands.add_parser(run.__name__)
        command.set_defaults(run=run)
        command.add_argument("--factors", type=int, default=factors)
        command.add_argument("--lags", type=int, default=2)
        if run is scaling:
            command.add_argument("--series", type=int, nargs="+", default=[500, 1500, 5000])
            command.add_argument("--steps", type=int, default=20_000)
        else:
            command.set_defaults(file=data_file("fred_qd.csv" if run is fred else "macro20.csv"))
        if run is fred:
            command.add_argument("--refit", type=int, default=70, help="quarters between fits")
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        options.run(options)
