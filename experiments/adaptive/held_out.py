"""Score ``Adaptive`` on the paper's held-out rows: ``python -m experiments.adaptive.held_out M``.

M is 3, 10, 20 (by NUTS, beside the tight Minnesota prior) or 187 (by SVI); several may be given.
"""

import json
import sys
import time
from pathlib import Path

import pandas as pd

import torchstatvar as tsv
from experiments.sources import data_file
from torchstatvar.priors import Adaptive, Minnesota
from torchstatvar.results._white_noise import white_noise

from .tasks import FITTED_ROWS

OUTPUT = Path("runs/adaptive/held_out.jsonl")
SCORED = ["GDP251", "CPIAUCSL", "FYFF"]
AS_GIVEN = {"lags": 4, "mean": False, "standardize": False, "progress": False}


def split(dim: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The fitted and the held-out rows, both standardised by the first."""
    if dim == 187:
        table = pd.read_csv(data_file("stock_watson.csv")).rename(columns=str.strip).iloc[1:]
    else:
        table = pd.read_csv(data_file("macro20.csv"), index_col=0).iloc[:, :dim]
    past = table.iloc[:FITTED_ROWS]
    table = ((table - past.mean()) / past.std()).reset_index(drop=True)
    return table.iloc[:FITTED_ROWS], table.iloc[FITTED_ROWS:]


def fit_model(model: str, train: pd.DataFrame) -> tsv.Fit:
    if model == "white noise":
        return white_noise(train[SCORED], mean=False)
    if model == "Minnesota":
        return tsv.fit(train, prior=Minnesota(own=0.04, cross=0.01), chains=2, **AS_GIVEN)
    if train.shape[1] == 187:
        return tsv.fit(train, prior=Adaptive(), method="svi", draws=200, **AS_GIVEN)
    return tsv.fit(train, prior=Adaptive(), chains=2, cores=1, sampler="nutpie", **AS_GIVEN)


def run(model: str, dim: int) -> dict[str, object]:
    train, test = split(dim)
    began = time.process_time()
    fit = fit_model(model, train)
    seconds = time.process_time() - began
    scores = fit.score(test[list(fit.data)], series=SCORED)
    energy = scores.loc[scores["metric"] == "energy", "value"]
    return {
        "model": model,
        "m": dim,
        "energy": energy.round(4).tolist(),
        "mean": round(energy.mean(), 4),
        "divergences": int(fit.sample_stats.get("diverging", pd.Series()).sum()),
        "seconds": round(seconds),
        "warnings": fit.warnings,
    }


def main(dims: list[int]) -> None:
    OUTPUT.parent.mkdir(parents=True, exist_ok=True)
    for dim in dims:
        for model in ("white noise" if dim == 187 else "Minnesota", "Adaptive"):
            line = json.dumps(run(model, dim))
            with OUTPUT.open("a") as file:
                print(line, file=file)
            print(line, flush=True)


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [3, 10, 20])
