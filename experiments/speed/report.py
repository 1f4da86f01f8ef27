"""The latest measurements in a results file, as tables with their ratios."""

import json
from pathlib import Path

import pandas as pd

_KEYS = ["m", "case", "sampler", "seed"]


def report(path: Path) -> str:
    rows = [json.loads(line) for line in path.read_text().splitlines()]
    tables = {}
    for part in dict.fromkeys(row["part"] for row in rows):
        table = pd.DataFrame([row for row in rows if row["part"] == part]).drop(columns="part")
        keys = [key for key in _KEYS if key in table]
        table = table.drop_duplicates(keys, keep="last").set_index(keys) if keys else table.tail(1)
        if part in ("gradient", "public"):
            table["faster peer / ours"] = table.filter(["Stan", "JAX"]).min(axis=1) / table["ours"]
            table["torch path / ours"] = table["torch path"] / table["ours"]
        if part == "sampling":
            runs = table.groupby(["m", "sampler"])
            table = runs.median().assign(divergences=runs["divergences"].sum())
            table["lowest"], table["highest"] = runs["ESS/s"].min(), runs["ESS/s"].max()
            peer = table["ESS/s"].unstack().filter(["Stan", "NumPyro"]).max(axis=1)
            table["over faster peer"] = table["ESS/s"].div(peer, level="m")
        tables[part] = table.T if part == "priors" else table
    return "\n\n".join(
        f"{k}\n{x.to_string(float_format='{:.4g}'.format)}" for k, x in tables.items()
    )
