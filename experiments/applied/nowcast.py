"""Nowcasts of US GDP growth beside those of statsmodels' ``DynamicFactorMQ``.

Each library's number of factors and lags is chosen on 1992 to 2001, from a fit to the years before.
It is then fitted up to 2001, and scored on 2002Q1 to 2022Q3. Each quarter is nowcast five times,
from two months before its last month to two months after.
"""

import argparse
import functools
import itertools
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import torchstatvar as tsv
from experiments.sources import data_file

TARGET, FIRST = "gdpc1", "1960-01"
PEER_HISTORY = 60  # months that its smoother is given: earlier ones only cost time
SIZES = list(itertools.product((1, 2, 3), (1, 2)))  # factors and lags
Nowcast = Callable[[pd.DataFrame, pd.Period], float]


def ours(table: pd.DataFrame, quarterly: list[str], factors: int, lags: int) -> Nowcast:
    aggregate = {name: "growth" for name in quarterly if name in table}
    options = {"method": "mle", "starts": 1, "standard_errors": False, "progress": False}
    fit = tsv.fit(table, lags, factors=factors, aggregate=aggregate, **options)

    def nowcast(known: pd.DataFrame, month: pd.Period) -> float:
        later = known[month:]
        return fit.forecast(len(later), new=known[: month - 1], given=later, samples=1).mean.at[
            month, TARGET
        ]

    return nowcast


def peer(table: pd.DataFrame, quarterly: list[str], factors: int, lags: int, ar1: bool) -> Nowcast:
    last = [name for name in quarterly if name in table]
    order = [*table.columns.drop(last), *last]
    options = {
        "k_endog_monthly": len(order) - len(last),
        "factors": 1,
        "factor_multiplicities": factors,
        "idiosyncratic_ar1": ar1,
    }
    fit = DynamicFactorMQ(table[order], factor_orders=lags, **options).fit(disp=False)

    def nowcast(known: pd.DataFrame, month: pd.Period) -> float:
        return (
            fit.apply(known[order].tail(PEER_HISTORY), k_endog_monthly=options["k_endog_monthly"])
            .predict(month, month, information_set="smoothed")[TARGET]
            .item()
        )

    return nowcast


def errors(
    nowcast: Nowcast, table: pd.DataFrame, delays: pd.Series, first: str, last: str
) -> pd.DataFrame:
    """In per cent, by quarter and by the months from its last month to the nowcast."""
    found = {}
    for month in pd.period_range(first, last, freq="M")[2::3]:
        for offset in range(-2, 3):
            rows = pd.period_range(FIRST, month + max(offset, 0), freq="M")
            is_out = (
                rows.asi8[:, None] + delays[table.columns].to_numpy() <= (month + offset).ordinal
            )
            found[month, offset] = (
                nowcast(table.reindex(rows).where(is_out), month) - table.at[month, TARGET]
            )
    return 100 * pd.Series(found).unstack()


def root_mean_square(x: pd.DataFrame) -> float:
    return float(np.sqrt(x.pow(2).mean(axis=None)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    libraries = {
        "ours": ours,
        "peer-white": functools.partial(peer, ar1=False),
        "peer-ar1": functools.partial(peer, ar1=True),  # its default law for each series' errors
    }
    parser.add_argument("--libraries", nargs="+", default=list(libraries), choices=libraries)
    parser.add_argument("--validate", action="store_true", help="stop before the test years")
    given = parser.parse_args()
    table = pd.read_csv(data_file("nowcast_gdp.csv"), index_col=0, parse_dates=True).to_period("M")[
        FIRST:
    ]
    meta = pd.read_csv(data_file("nowcast_gdp_meta.csv"), index_col=0)
    quarterly, delays = list(meta.index[meta["freq"] == "q"]), meta["months_lag"]

    def run(
        library: Callable[..., Nowcast], size: tuple[int, int], years: range
    ) -> tuple[pd.DataFrame, float]:
        train = table[: f"{years[0] - 1}-12"].dropna(axis=1, thresh=24)
        began = time.process_time()
        nowcast = library(train, quarterly, *size)
        seconds, last = time.process_time() - began, min(f"{years[-1]}-12", "2022-09")
        return errors(nowcast, table[train.columns], delays, f"{years[0]}-01", last), seconds

    for name in given.libraries:
        library = libraries[name]
        tried = {size: root_mean_square(run(library, size, range(1992, 2002))[0]) for size in SIZES}
        best = min(tried, key=tried.__getitem__)
        print(
            name, "on 1992 to 2001:", {size: round(x, 3) for size, x in tried.items()}, flush=True
        )
        if not given.validate:
            found, seconds = run(library, best, range(2002, 2023))
            scores = [root_mean_square(x) for x in (found, found[found.index.year != 2020])]
            print(
                f"{name} at {best}: {scores[0]:.3f}, {scores[1]:.3f} without 2020; {seconds:.1f} s"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of outliers, and of series that start late
    main()
