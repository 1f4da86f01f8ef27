"""The measurements in a results file, as tables with their ratios."""

import json
from pathlib import Path

import pandas as pd

from .contenders import CONTENDERS
from .measuring import Row

_PEERS = [name for name, entry in CONTENDERS.items() if entry.peer]
_KEYS = ["m", "case", "sampler", "seed"]


def read(path: Path) -> list[Row]:
    return [json.loads(line) for line in path.read_text().splitlines()]


def report(path: Path) -> str:
    rows, tables = read(path), {}
    for part in dict.fromkeys(row["part"] for row in rows):
        table = pd.DataFrame([row for row in rows if row["part"] == part])
        table = table.drop(columns=["part", "settings"])
        table = table.set_index([key for key in _KEYS if key in table])
        if part in ("gradient", "public"):
            table["faster peer / ours"] = table.filter(["Stan", "JAX"]).min(axis=1) / table["ours"]
            table["torch path / ours"] = table["torch path"] / table["ours"]
        if part == "sampling":
            runs = table.groupby(["m", "sampler"])
            table = runs.median().assign(divergences=runs["divergences"].sum(), seeds=runs.size())
            table["lowest"], table["highest"] = runs["ESS/s"].min(), runs["ESS/s"].max()
            peer = table["ESS/s"].unstack().filter(_PEERS).max(axis=1)
            table["over best peer"] = table["ESS/s"].div(peer, level="m")
            table["whole call over it"] = table["ESS/s, whole call"].div(peer, level="m")
        tables[part] = table.T if part in ("priors", "gaps") else table
    return "\n\n".join(
        f"{k}\n{x.to_string(float_format='{:.4g}'.format)}" for k, x in tables.items()
    )
