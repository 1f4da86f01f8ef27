"""Hourly series: ``python -m experiments.deep.ett --config configs/deep_ett.yaml``."""

import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import scoringrules
from jsonargparse import auto_cli

import torchstatvar as tsv
from experiments.sequences.ett import SPLITS, TRAIN
from experiments.sources import data_file
from torchstatvar.models._running import isolated
from torchstatvar.models._scoring import Rolling
from torchstatvar.models._tables import as_batch, read
from torchstatvar.parts import Targets

from .runs import Scores, over_seeds


def scores(
    model: tsv.models.DeepStateSpace, table: pd.DataFrame, first: int, horizon: int, samples: int
) -> Scores:
    """Over all steps to ``horizon``, from the origins that have so many rows after them.

    ``model.score`` makes the same forecasts, but keeps the later origins for the shorter steps.
    """
    origins, steps = range(first, len(table) - horizon + 1), list(range(1, horizon + 1))
    targets = Targets(origins, steps, list(range(table.shape[1])))
    with isolated(model, 0), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "log_score")  # which is not used
        task = Rolling(
            model, table.to_numpy(), as_batch(model, read(model, table)), targets, samples
        )
        (found,) = task.predictions(copies=4)
    outcomes, draws = task.outcomes(), found.samples[:, 0].movedim(0, -1).numpy()
    crps = scoringrules.crps_ensemble(outcomes, draws, estimator="pwm", backend="numpy")
    return {
        "mse": float(np.square(found.mean[0].numpy() - outcomes).mean()),
        "crps": float(crps.mean()),
    }


def ett(
    *,
    name: str,
    split: Literal["validation", "test"],
    horizon: int,
    seeds: list[int],
    model: dict[str, Any],
    fit: dict[str, Any],
    samples: int = 32,
    out: str = "runs/deep_ett",
) -> pd.DataFrame:
    """Train on the training rows, stop by the validation rows, and score forecasts of a split.

    Args:
        name: The name of the data set.
        split: The rows to score.
        horizon: How many rows to forecast from each origin.
        seeds: One for each run.
        model: Arguments of DeepStateSpace, but for the number of series.
        fit: Arguments of its fit.
        samples: Hidden states behind each forecast's mean.
        out: The folder for the models and the results.
    """
    first, end = SPLITS[split]
    table = pd.read_csv(data_file(f"{name}.csv"), index_col=0, parse_dates=True, nrows=end)
    table = (table - table[:TRAIN].mean()) / table[:TRAIN].std(ddof=0)

    def train(seed: int, path: Path) -> Scores:
        deep = tsv.models.DeepStateSpace(table.shape[1], **model)
        deep.fit(table[:TRAIN], validation=table[slice(*SPLITS["validation"])], **fit, seed=seed)
        deep.save(path, overwrite=True)
        return {"best step": int(deep.validation_elbo.idxmax())}

    return over_seeds(
        train,
        lambda path: scores(tsv.load(path), table, first, horizon, samples),
        settings={"name": name} | model | fit,
        scoring=f"{split}, {horizon} steps, {samples} samples",
        seeds=seeds,
        out=out,
    )


if __name__ == "__main__":
    auto_cli(ett, as_positional=False)
