"""Bach's chorales: ``python -m experiments.deep.jsb --config configs/deep_jsb.yaml``.

Each row says which of 88 keys sound. With ``previous``, the row before it is its covariates, which
drive the hidden VAR and reach the decoder. The model is still a law of whole chorales, as a
recurrent network is, so its bound can be set beside the published ones.
"""

import json
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from jsonargparse import auto_cli
from torch import Tensor, nn

import torchstatvar as tsv
from experiments.sources import data_file

from .runs import Scores, over_seeds

KEYS, LOWEST = 88, 21
_FEATURES = 32  # of the previous row, for the decoder


def piano_roll(chords: list[list[int]]) -> np.ndarray:
    roll = np.zeros((len(chords), KEYS))
    for row, notes in zip(roll, chords, strict=True):
        row[np.array(notes, int) - LOWEST] = 1
    return roll


def rows_before(roll: np.ndarray) -> np.ndarray:
    """For each row the one before it, and silence for the first."""
    return np.pad(roll, ((1, 0), (0, 0)))[:-1]


def perceptron(inputs: int, width: int, outputs: int) -> nn.Module:
    layers = nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
    return nn.Sequential(*layers, nn.Linear(width, outputs))


def keys_of(standardised: Tensor) -> Tensor:
    """Two for a key that sounds. In units of its sd, a rare one would be a hundred."""
    return 2.0 * (standardised > 0)


class Reader(nn.Sequential):
    """Features of the previous row. Dropout keeps it from learning the chorales by heart."""

    def __init__(self, width: int, outputs: int, dropout: float) -> None:
        first = nn.Dropout(dropout), nn.Linear(KEYS, width), nn.ReLU()
        super().__init__(*first, nn.Dropout(dropout), nn.Linear(width, outputs))

    def forward(self, previous: Tensor) -> Tensor:
        return super().forward(keys_of(previous))


class Encoder(nn.Module):
    """The mean and log sd of each row's factor. No row has gaps, so the mask is left out."""

    def __init__(self, known: int, width: int, dim: int) -> None:
        super().__init__()
        self.net = perceptron(KEYS + known, width, 2 * dim)

    def forward(self, rows: Tensor) -> Tensor:
        cells, _, previous = rows.tensor_split([KEYS, 2 * KEYS], -1)
        mean, log_sd = self.net(torch.cat([cells, keys_of(previous)], -1)).chunk(2, -1)
        return torch.cat([mean, log_sd - 1], -1)


class Decoder(nn.Module):
    """The change in each key's logit."""

    def __init__(self, dim: int, width: int, reader: nn.Module | None) -> None:
        super().__init__()
        self.dim, self.reader = dim, reader
        self.net = perceptron(dim + (0 if reader is None else _FEATURES), width, KEYS)

    def forward(self, rows: Tensor) -> Tensor:
        if self.reader is not None:
            x, previous = rows.tensor_split([self.dim], -1)
            rows = torch.cat([x, self.reader(previous)], -1)
        return 2 * self.net(rows)


def networks(
    dim: int, *, previous: bool, width: int, reader_width: int, dropout: float
) -> dict[str, nn.Module]:
    """The model's own parts, with fresh weights."""
    reader = Reader(reader_width, _FEATURES, dropout) if previous else None
    parts = {
        "encoder": Encoder(KEYS * previous, width, dim),
        "decoder": Decoder(dim, width, reader),
    }
    return parts | ({"drive": Reader(reader_width, dim, dropout)} if previous else {})


def jsb(
    *,
    split: Literal["valid", "test"],
    seeds: list[int],
    dim: int,
    lags: int,
    parts: dict[str, Any],
    fit: dict[str, Any],
    samples: int = 500,
    out: str = "runs/deep_jsb",
) -> pd.DataFrame:
    """Train with early stopping, and give minus the bound and the log likelihood, a step.

    Args:
        split: The chorales to score.
        seeds: One for each run.
        dim: The number of hidden series.
        lags: Their order.
        parts: Arguments of networks.
        fit: Arguments of DeepStateSpace.fit.
        samples: Paths for each chorale, in importance sampling.
        out: The folder for the models and the results.
    """
    chorales = json.loads(data_file("jsb_chorales.json").read_text())
    rolls = {name: list(map(piano_roll, chorales[name])) for name in ("train", "valid", split)}
    known = {k: list(map(rows_before, x)) if parts["previous"] else None for k, x in rolls.items()}
    steps = {name: sum(map(len, part)) for name, part in rolls.items()}

    def train(seed: int, path: Path) -> Scores:
        options = {"covariate_dim": KEYS * parts["previous"]} | networks(dim, **parts)
        deep = tsv.models.DeepStateSpace(KEYS, dim, lags, observations="bernoulli", **options)
        held_out = {"validation": rolls["valid"], "validation_covariates": known["valid"]}
        deep.fit(rolls["train"], known["train"], **held_out, **fit, seed=seed)
        deep.save(path, overwrite=True)
        return {
            "validation bound": -deep.validation_elbo.max() / steps["valid"],
            "best step": int(deep.validation_elbo.idxmax()),
        }

    def score(path: Path) -> Scores:
        deep, data = tsv.load(path, **networks(dim, **parts)), (rolls[split], known[split])
        return {
            "bound": -deep.elbo(*data, samples=min(samples, 20)) / steps[split],
            "importance sampled": -deep.log_likelihood(*data, samples=samples) / steps[split],
        }

    settings, scoring = {"dim": dim, "lags": lags} | parts | fit, f"{split}, {samples} samples"
    return over_seeds(train, score, settings=settings, scoring=scoring, seeds=seeds, out=out)


if __name__ == "__main__":
    auto_cli(jsb, as_positional=False)
