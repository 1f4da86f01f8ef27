"""One-step log scores on US data, with stochastic volatility and with Gaussian noise."""

import torchstatvar as tsv
from experiments.sources import data_file

SERIES, LAGS, NOISE = ["GDPC1", "CPIAUCSL", "FEDFUNDS", "UNRATE"], 4, "stochastic_volatility"


def scores() -> None:
    """Each quarter of 1985-2019, from a fit of all earlier rows, renewed every five years."""
    table = tsv.read_table(data_file("fred_qd.csv"))[SERIES][:"2019"]
    models = {noise: {"noise": noise} for noise in ("gaussian", NOISE)}
    options = {"lags": LAGS, "chains": 2, "draws": 300, "horizons": 1, "refit": 20}
    found = tsv.backtest(table, models, test_size=len(table["1985":]), progress=False, **options)
    logs = found.query("metric == 'log_score'").pivot(index="series", columns="model")["value"]
    logs["gain"] = logs["gaussian"] - logs[NOISE]
    logs.loc["mean"] = logs.mean()
    print(logs.round(3), flush=True)


if __name__ == "__main__":
    scores()
