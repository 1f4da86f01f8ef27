"""Bringmann et al.'s (2013) mood panel: ``python -m experiments.applied.mood [PART ...]``.

``pattern`` fits the whole file. ``panel``, ``pooled`` and ``separate`` forecast each person's last
day. Nothing is tuned: all have one lag, as the paper does, and the default prior. Each person's
scores are kept in the current folder.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import torchstatvar as tsv
from experiments.sources import data_file

NAMES = {
    "opgewkt_": "cheerful",
    "onplplez": "pleasant",
    "ontspann": "relaxed",
    "pieker": "worry",
    "angstig_": "fearful",
    "somber__": "sad",
}
VALENCE = np.array([1, 1, 1, -1, -1, -1])
DAY = 11  # rows: ten questionnaires, and an empty one for the night
PARTS = ("pattern", "panel", "pooled", "separate")
MODELS = ("panel", "pooled", "pooled_own_means", "separate")
QUIET = {"lags": 1, "progress": False}
People = dict[int, pd.DataFrame]
Scores = Iterator[tuple[str, int, pd.Series]]  # a model, a person, and their CRPS


def read(path: str) -> People:
    people = tsv.read_table(path, member="subjno", columns=list(NAMES), date_column=False)
    return {key: rows.rename(columns=NAMES) for key, rows in people.items()}


def split(people: People) -> tuple[People, People]:
    """The rows before the last day on which a person answered, and that day's."""
    train, test = {}, {}
    for key, rows in people.items():
        if (last := rows.last_valid_index()) is not None:
            start = rows.index.get_loc(last) // DAY * DAY
            train[key], test[key] = rows.iloc[:start], rows.iloc[start : start + DAY]
    return train, test


def crps(fit: tsv.Fit, test: pd.DataFrame) -> pd.Series:
    """One step ahead, summed over the answers, for each series."""
    scores = fit.score(test, horizons=1).query("metric == 'crps'").set_index("series")["value"]
    return (scores * test.count()).fillna(0)


def pattern(people: People) -> None:
    began = time.process_time()
    fit = tsv.fit(people, method="svi", **QUIET)
    print(f"{time.process_time() - began:.0f} CPU seconds, {fit.settings['info']['steps']} steps")
    phi = fit.posterior["phi"].sel(lag=1).stack(sample=("chain", "draw"))
    agrees = (np.sign(phi) == np.outer(VALENCE, VALENCE)[..., None]).mean("sample")
    print(fit, "phi", phi.mean("sample").to_pandas().round(3), sep="\n")
    print("Pr(published sign)", agrees.to_pandas().round(2), sep="\n")
    fit.plot().savefig("mood_network.png", dpi=80)


def panel(train: People, test: People) -> Scores:
    fit = tsv.fit(train, method="svi", draws=500, **QUIET)
    for key in train:
        yield "panel", key, crps(fit.member(key), test[key])


def pooled(train: People, test: People) -> Scores:
    """One VAR for all, at its maximum; and a stronger one, around each person's own mean."""
    day_off = pd.DataFrame(np.nan, range(DAY), list(NAMES.values()))
    for name, own in (("pooled", False), ("pooled_own_means", True)):
        means = {key: rows.mean() * own for key, rows in train.items()}
        parts = [x for key, rows in train.items() for x in (rows - means[key], day_off)]
        rows = pd.concat(parts, ignore_index=True)
        fit = tsv.fit(rows, method="mle", standard_errors=False, **QUIET)
        for key, mean in means.items():
            yield name, key, crps(replace(fit, data=train[key] - mean), test[key] - mean)


def separate(train: People, test: People) -> Scores:
    """A posterior for each person, by NUTS. A series that never varied is forecast to stay so."""
    for key, rows in train.items():
        varies = rows.columns[rows.nunique() > 1]
        fit = tsv.fit(rows[varies], chains=1, warmup=150, draws=200, max_tree_depth=6, **QUIET)
        constant = (test[key] - rows.mean()).abs().sum()
        yield "separate", key, crps(fit, test[key][varies]).combine_first(constant)


def compare(test: People) -> None:
    """Of the people whom all models in this folder have forecast. Errors are between people."""
    files = {name: Path(f"crps_{name}.csv") for name in MODELS}
    scores = {name: pd.read_csv(x, index_col=0) for name, x in files.items() if x.exists()}
    keys = [key for key in test if all(key in x.index for x in scores.values())]
    answers = sum(test[key].count() for key in keys)
    scores = {name: x.loc[keys, answers.index] / answers for name, x in scores.items()}
    table = pd.DataFrame({name: x.sum() for name, x in scores.items()}).T
    table["mean"] = table.mean(axis=1)
    if "panel" in scores:
        gains = pd.DataFrame({k: (x - scores["panel"]).mean(axis=1) for k, x in scores.items()})
        table["gain"], table["error"] = gains.sum(), gains.std() * len(gains) ** 0.5
    print(f"{answers.sum()} answers by {len(keys)} people", table.round(4).to_string(), sep="\n")


def main(*parts: str) -> None:
    train, test = split(people := read(str(data_file("mood_panel.csv"))))
    forecasters = {"panel": panel, "pooled": pooled, "separate": separate}
    for part in parts or PARTS:
        if part not in PARTS:
            sys.exit(f"Choose parts from {PARTS}, not {part!r}.")
        if part in forecasters:
            found: dict[str, dict[int, pd.Series]] = {}
            for name, key, scores in forecasters[part](train, test):
                found.setdefault(name, {})[key] = scores
                pd.DataFrame(found[name]).T.to_csv(f"crps_{name}.csv")
            compare(test)
        else:
            pattern(people)
        sys.stdout.flush()


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsv.data.DataWarning)  # of people whose answers never vary
    main(*sys.argv[1:])
