"""Forecasts of readings in intensive care.

At 36 hours the readings are hourly means in sds, and those of the next three hours that hold any
are predicted. At 24 hours they keep their own minutes and lie in [0, 1], and all later ones are.
"""

import itertools
import time
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import torch
from jsonargparse import auto_cli

import torchstatvar as tsv
from experiments.sources import data_file

SPLITS = {"training": 0, "validation": 1, "test": 2}
DESCRIPTORS = ["Age", "Gender", "Height", "ICUType"]
SETTINGS = {
    36: {"dim": 24, "steps": 750, "batch_size": 16, "lr": 0.01, "first": 12},
    24: {"dim": 16, "steps": 500, "batch_size": 8, "lr": 0.012, "first": 0},
}


class Stays(NamedTuple):
    """One protocol's readings. Each stay's rows are indexed by the hours since admission."""

    tables: list[pd.DataFrame]
    known: list[int]  # how many rows of each are given
    splits: np.ndarray

    def of(self, split: str) -> list[int]:
        return np.flatnonzero(self.splits == SPLITS[split]).tolist()

    def targets(self, at: int) -> pd.DataFrame:
        return self.tables[at].iloc[self.known[at] :]


def read(hours: int) -> tuple[Stays, Stays]:
    """The stays as they are scored, and the same with all their rows."""
    with np.load(data_file("physionet2012.npz")) as file:
        stay = np.repeat(np.arange(len(file["record_id"])), np.diff(file["offsets"]))
        minute, variable, value = file["minute"].astype(int), file["variable"], file["value"]
        names, splits = file["names"].tolist(), file[f"split_{hours}h"]
    if hours == 36:
        kept = (variable > 4) | ((variable == 4) & (minute > 0))
        stay, minute, variable, value = (
            x[kept] for x in (stay, minute // 60 * 60, variable, value)
        )
    keys, row = np.unique(stay * 4096 + minute, return_inverse=True)
    if hours == 36:  # with a row for every hour, one transition serves all
        keys = np.add.outer(np.arange(len(splits)) * 4096, np.arange(49) * 60).ravel()
        row = stay * 49 + minute // 60
    cell, size = row * len(names) + variable, len(keys) * len(names)
    with np.errstate(invalid="ignore"):
        cells = np.bincount(cell, value, size) / np.bincount(cell, None, size)
    table, stay = pd.DataFrame(cells.reshape(len(keys), -1), keys % 4096 / 60, names), keys // 4096
    if hours == 36:
        table = table.drop(columns=DESCRIPTORS)
        table = (table - table.mean()) / table.std().replace(0, 1)
        table = table.where(table.abs() <= 5)
    else:
        low, high = (x(table[splits[stay] < 2]) for x in (pd.DataFrame.min, pd.DataFrame.max))
        table = (table - low) / (high - low).replace(0, 1)
    ends = np.searchsorted(stay, np.arange(len(splits) + 1))
    tables = [table.iloc[a:b] for a, b in itertools.pairwise(ends)]
    known = [x.index.searchsorted(hours, "right" if hours == 36 else "left") for x in tables]
    scored, usable = [], []
    for rows, count in zip(tables, known, strict=True):
        seen = np.flatnonzero(~np.isnan(rows.to_numpy()).all(1))
        later = seen[seen >= count][: 3 if hours == 36 else None]
        scored.append(rows.iloc[: later.max(initial=count) + 1])
        usable.append(len(later) and seen[0] < count)
    splits = np.where(usable, splits, -1)
    return Stays(scored, known, splits), Stays(tables, known, splits)


def error(hours: int, guesses: np.ndarray, outcomes: np.ndarray) -> float:
    """Pooled at 36 hours. At 24, a thousand times the mean of each variable's own."""
    squares = pd.DataFrame(np.square(guesses - outcomes))
    return squares.stack().mean() if hours == 36 else 1000 * squares.mean().mean()


def ridge(hours: int, stays: Stays, split: str) -> float:
    """Each variable on the last value, mean and mask of all, with a penalty by validation."""

    def design(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pasts = [stays.tables[at].iloc[: stays.known[at]] for at in stays.of(name)]
        last = np.array([x.ffill().to_numpy()[-1] for x in pasts])
        mean = np.array([x.mean() for x in pasts])
        later = [stays.targets(at) for at in stays.of(name)]
        owner = np.repeat(np.arange(len(later)), list(map(len, later)))
        return np.hstack([last, mean, np.isnan(last)]), owner, np.vstack(later)

    parts = {name: design(name) for name in {"training", "validation", split}}
    x, owner, y = parts["training"]
    centre, spread = np.nanmean(x, 0), np.nanstd(x, 0) + 1e-9
    features = {
        name: np.column_stack([np.nan_to_num((x - centre) / spread).clip(-5, 5), np.ones(len(x))])
        for name, (x, *_) in parts.items()
    }
    x, counts = features["training"], pd.DataFrame(y).groupby(owner).count().to_numpy().T
    sums = pd.DataFrame(y).groupby(owner).sum().to_numpy().T @ x
    grams, unit = np.array([x.T * n @ x for n in counts]), np.diag([1] * (x.shape[1] - 1) + [1e-9])

    def scored(penalty: float, name: str) -> float:
        weights = np.linalg.solve(grams + penalty * unit, sums[..., None])[..., 0]
        return error(hours, (features[name] @ weights.T)[parts[name][1]], parts[name][2])

    return scored(min(10 ** np.arange(0, 4.1, 0.5), key=lambda x: scored(x, "validation")), split)


class Inputs:
    """What the model is shown of a stay: its series, and covariates that are known at the origin.

    Those are the time since admission, any descriptors, and which series have been read so far.
    Readings are clipped to their middle 99.8%, and MechVent, which is always one, is left out.
    """

    def __init__(self, stays: Stays, first: float) -> None:
        rows = pd.concat([stays.tables[at] for at in stays.of("training")[:3000]])
        self.is_series = ~rows.columns.isin([*DESCRIPTORS, "MechVent"])
        self.low, self.high = rows.loc[:, self.is_series].quantile([0.001, 0.999]).to_numpy()
        self.is_descriptor, self.stays, self.first = rows.columns.isin(DESCRIPTORS), stays, first

    def of(self, at: int, *, hide: bool) -> tuple[pd.DataFrame, np.ndarray]:
        """With ``hide`` its rows after the origin are empty; without, none precede ``first``."""
        table, known = self.stays.tables[at], self.stays.known[at]
        values, hours = table.to_numpy(), table.index.to_numpy()
        y = values[:, self.is_series].clip(self.low, self.high)
        seen = ~np.isnan(y) & (np.arange(len(y)) < known)[:, None]
        since = hours.clip(min=self.first)  # no earlier time has been trained on
        columns = [since, np.exp(-since / 4), seen.cumsum(0) > seen]
        if self.is_descriptor.any():
            age, gender, _, unit = np.nan_to_num(values[0, self.is_descriptor])
            columns.append([[age, gender, *(round(3 * unit) == np.arange(3))]] * len(y))
        kept = hide | (hours >= self.first)
        y = pd.DataFrame((np.where(seen, y, np.nan) if hide else y)[kept], hours[kept])
        return y, np.column_stack(columns)[kept]


def train(inputs: Inputs, seed: int, dim: int, **options: Any) -> tsv.models.DeepStateSpace:
    torch.manual_seed(seed)
    chosen = np.random.default_rng(seed).permutation(inputs.stays.of("training"))
    chosen = chosen[: options["steps"] * options["batch_size"]]  # no more will be seen
    y, known = zip(*(inputs.of(at, hide=False) for at in chosen), strict=True)
    sizes = {"series": y[0].shape[1], "dim": dim, "covariate_dim": known[0].shape[1]}
    model = tsv.models.DeepStateSpace(**sizes, continuous=True, own_states=True, hidden=())
    model.initialize(y[:1000], known[:1000])
    model.fit(y, known, seed=seed, **options)
    return model


def score(
    hours: int, model: tsv.models.DeepStateSpace, inputs: Inputs, chosen: list[int]
) -> tuple[float, float]:
    """The error of the posterior means, and the coverage of 90% intervals in every tenth stay."""
    stays, columns = inputs.stays, inputs.is_series
    y, known = zip(*(inputs.of(at, hide=True) for at in chosen), strict=True)
    origins, outcomes = [stays.known[at] for at in chosen], [stays.targets(at) for at in chosen]
    means = np.vstack(
        [x.iloc[n:] for x, n in zip(model.reconstruct(y, known), origins, strict=True)]
    )
    guesses = np.zeros((len(means), len(columns)))  # which on either scale is MechVent's value
    guesses[:, columns] = means

    pasts = [x.iloc[:n] for x, n in zip(y[::10], origins[::10], strict=True)]
    forecasts = model.forecast(pasts, [x.index for x in outcomes[::10]], known[::10], samples=99)
    draws, truth = np.hstack([x.samples for x in forecasts]), np.vstack(outcomes[::10])[:, columns]
    seen = ~np.isnan(truth)
    low, high = np.sort(draws[:, seen], 0)[[4, 94]]
    covered = (low <= truth[seen]) & (truth[seen] <= high)
    return error(hours, guesses, np.vstack(outcomes)), covered.mean()


def main(
    hours: tuple[Literal[36, 24], ...] = (36, 24),
    seeds: tuple[int, ...] = (0, 1, 2),
    split: Literal["validation", "test"] = "test",
    settings: dict[str, int | float] | None = None,
) -> None:
    """Train from each seed and score. Pass ``--split validation`` while choosing ``settings``."""
    torch.set_num_threads(1)
    for origin in hours:
        (scored, whole), found = read(origin), []
        print(f"{origin} hours, ridge: {ridge(origin, scored, split):.4f}", flush=True)
        design: dict[str, Any] = SETTINGS[origin] | (settings or {})
        first = design.pop("first")
        for seed in seeds:
            began = time.process_time()
            model = train(Inputs(whole, first), seed, **design)
            seconds = time.process_time() - began
            found.append((*score(origin, model, Inputs(scored, first), scored.of(split)), seconds))
            print(
                "seed {}: {:.4f}, coverage {:.1%}, {:.0f} CPU s".format(seed, *found[-1]),
                flush=True,
            )
        print("mean: {:.4f}, coverage {:.1%}, {:.0f} CPU s".format(*np.mean(found, 0)), flush=True)


if __name__ == "__main__":
    auto_cli(main)
