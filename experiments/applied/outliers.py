"""What 2020 does to a VAR of four US series, under Gaussian and under Student-t noise."""

import pandas as pd

import torchstatvar as tsv
from experiments.sources import data_file

SERIES, LAGS = ["GDPC1", "CPIAUCSL", "FEDFUNDS", "UNRATE"], 4


def describe(table: pd.DataFrame, noise: str) -> pd.Series:
    """Unemployment's own first lag, and the width of each 90% interval one step ahead."""
    fit = tsv.fit(table, LAGS, noise=noise, progress=False)
    own_lag = fit.posterior["phi"].sel(lag=1, row="UNRATE", col="UNRATE").mean().item()
    forecast = fit.forecast(1, samples=100_000)
    widths = (forecast.quantile(0.95) - forecast.quantile(0.05)).iloc[0]
    df = {"df": fit.posterior["df"].median().item()} if "df" in fit.posterior else {}
    return pd.Series({"own lag": own_lag, **df, **widths})


if __name__ == "__main__":
    table = tsv.read_table(data_file("fred_qd.csv"))[SERIES]
    for noise in ("gaussian", "student_t"):
        before, after = describe(table[:"2019"], noise), describe(table, noise)
        columns = {"to 2019": before, "to 2023": after, "ratio": after / before}
        print(noise, pd.DataFrame(columns).round(4), sep="\n", flush=True)
