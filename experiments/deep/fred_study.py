"""Held-out CRPS of the deep model on FRED-QD, beside three simpler or looser models.

    python -m experiments.deep.fred_study choose   # sizes, from the training rows alone
    python -m experiments.deep.fred_study score    # the table, on the last 64 quarters

Parameters are fitted once. Each held-out row is forecast from the rows up to h before it. Scores
are in units of each series' training sd, and averaged over every observed cell.
"""

import argparse
import itertools
import json

import numpy as np
import pandas as pd
import scoringrules
import torch
from torch import Tensor, nn

import torchstatvar as tsv
from experiments.sources import data_file
from torchstatvar.maps._covariance import factor_from_free, free_from_covariance
from torchstatvar.models import DeepStateSpace
from torchstatvar.models._drawing import observe, outputs

HORIZONS = (1, 8, 40)
TEST_ROWS, VALIDATION_ROWS, HISTORY = 64, 56, 32
DEEP = {"observations": "student_t", "hidden": (32,)}
LINEAR = {"observations": "gaussian", "hidden": ()}
SIZES = list(itertools.product((4, 8, 16), (200, 800)))
GRID = {
    "stationary": [{"dim": m, "steps": n, "decay": decay} for decay in (0, 10) for m, n in SIZES],
    "linear factor": [{"dim": m, "steps": n, "decay": 0} for m, n in SIZES],
}
CHOSEN = {  # the best of GRID by the mean of the three validation scores
    "stationary": {"dim": 4, "steps": 800, "decay": 10},
    "unconstrained": {"dim": 4, "steps": 800, "decay": 10},
    "linear factor": {"dim": 4, "steps": 200, "decay": 0},
}


class FreeTransition(nn.Module):
    """Stands in for the model's dynamics: a VAR(1) with any phi, started from a standard normal."""

    network = None

    def __init__(self, start: tsv.Dynamics) -> None:
        super().__init__()
        self.phi = nn.Parameter(start.phi)
        self.free = nn.Parameter(free_from_covariance(start.sigma))

    def model(self) -> tuple[Tensor, Tensor]:
        return self.phi, factor_from_free(self.free)

    guide = model

    def forward(self, shared: tuple[Tensor, Tensor], features: Tensor) -> tsv.Dynamics:
        phi, scale = shared
        start = tsv.to_var(torch.zeros_like(phi), torch.eye(len(scale)))
        scales = torch.cat([start.scales[:-1], scale[None]])
        return start._replace(phi=phi, sigma=scale @ scale.T, scales=scales)


def load(held_out: int, drop_last: int = 0) -> tuple[Tensor, int]:
    """The series that have 20 training values, standardised; and the number of training rows."""
    table = tsv.read_table(data_file("fred_qd.csv"))
    table = table.iloc[: len(table) - drop_last]
    table = table.loc[:, table.iloc[:-held_out].count() >= 20]
    train = table.iloc[:-held_out]
    return torch.tensor(((table - train.mean()) / train.std()).to_numpy()).float(), len(train)


def crps(draws: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of each cell, without the bias of a finite sample, whose axis is the first."""
    return scoringrules.crps_ensemble(y, np.moveaxis(draws, 0, -1), estimator="pwm")


def score(model: DeepStateSpace | None, y: Tensor, split: int, samples: int) -> dict[str, float]:
    """Mean CRPS at each horizon; white noise if there is no model."""
    if model is None:
        return {
            f"h={h}": np.nanmean(scoringrules.crps_normal(y[split + h - 1 :].numpy(), 0.0, 1.0))
            for h in HORIZONS
        }
    future = y.new_full((max(HORIZONS), y.shape[1]), torch.nan)
    windows = torch.stack([torch.cat([y[t - HISTORY : t], future]) for t in range(split, len(y))])
    kept = [HISTORY + h - 1 for h in HORIZONS]  # only three of the forty rows are drawn
    with torch.no_grad():
        draws = observe(model, outputs(model, model._checked(windows), samples, kept)).numpy()
    targets = [y[split + h - 1 :].numpy() for h in HORIZONS]
    return {
        f"h={h}": np.nanmean(crps(draws[:, : len(target), i], target))
        for i, (h, target) in enumerate(zip(HORIZONS, targets, strict=True))
    }


def run(
    name: str, y: Tensor, split: int, *, dim: int, steps: int, decay: float, seed: int, samples: int
) -> dict:
    """Fit one model and score it."""
    torch.manual_seed(seed)
    model = DeepStateSpace(y.shape[1], dim, **(LINEAR if name == "linear factor" else DEEP))
    model.initialize(y[:split])
    if name == "unconstrained":
        model.latent = FreeTransition(model.dynamics())
    model.fit(y[:split], steps=steps, lr=0.01, weight_decay=decay, seed=seed)
    radius = tsv.maps.spectral_radius(model.dynamics().phi).item()
    row = {"model": name, "dim": dim, "steps": steps, "decay": decay, "radius": radius}
    row |= {key: float(value) for key, value in score(model, y, split, samples).items()}
    print(json.dumps(row), flush=True)
    return row


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stage", choices=["choose", "score"])
    parser.add_argument("--dim", type=int, help="instead of the chosen number of states")
    parser.add_argument("--steps", type=int, help="instead of the chosen number of steps")
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args(argv)
    columns = [f"h={h}" for h in HORIZONS]
    if args.stage == "choose":
        data = load(VALIDATION_ROWS, drop_last=TEST_ROWS)
        print("white noise", json.dumps(score(None, *data, 0), default=float))
        rows = pd.DataFrame(
            run(name, *data, **size, seed=0, samples=args.samples)
            for name, sizes in GRID.items()
            for size in sizes
        )
        return rows.assign(mean=rows[columns].mean(axis=1)).sort_values(["model", "mean"])
    data = load(TEST_ROWS)
    given = {key: value for key in ("dim", "steps") if (value := getattr(args, key))}
    runs = [
        run(name, *data, **size | given, seed=seed, samples=args.samples)
        for seed in range(args.seeds)
        for name, size in CHOSEN.items()
    ]
    rows = pd.DataFrame([*runs, {"model": "white noise", "radius": 0.0, **score(None, *data, 0)}])
    rows["explosive"] = rows["radius"] >= 1
    summary = {column: ["mean", "std"] for column in columns}
    return rows.groupby("model", sort=False).agg(summary | {"radius": "max", "explosive": "sum"})


if __name__ == "__main__":
    print(main().round(4).to_string())
