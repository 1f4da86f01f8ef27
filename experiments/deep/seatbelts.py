"""Counts with covariates: what road casualties would have been without the 1983 seat belt law.

    python -m experiments.deep.seatbelts

The model is fitted to the months before the law, and forecasts the 23 months under it. Passengers
in the rear, whom the law did not cover, are the control.
"""

import numpy as np
import pandas as pd
import torch

import torchstatvar as tsv
from experiments.sources import data_file


def main(steps: int = 600, samples: int = 2000) -> pd.DataFrame:
    table = tsv.read_table(data_file("seatbelts.csv"))
    counts = table[["DriversKilled", "VanKilled", "front", "rear"]]
    covariates = np.log(table[["kms", "PetrolPrice"]])
    for cycles in (1, 2, 3):
        angle = 2 * np.pi * cycles * table.index.month / 12
        covariates[f"sin{cycles}"], covariates[f"cos{cycles}"] = np.sin(angle), np.cos(angle)
    before, after = counts[table["law"] == 0], counts[table["law"] == 1]

    torch.manual_seed(0)
    model = tsv.models.DeepStateSpace(
        series=4,
        dim=2,
        observations="negative_binomial",
        hidden=(),
        covariate_dim=covariates.shape[1],
        prior=tsv.priors.Exchangeable(),
    )
    model.fit(before, covariates, steps=steps)  # covariates are matched by date

    totals = model.forecast(before, len(after), covariates, samples=samples).samples.sum("step")
    change = 100 * (after.sum().to_numpy() / totals - 1)
    return change.quantile([0.05, 0.5, 0.95], "sample").to_pandas().T


if __name__ == "__main__":
    print(f"Change under the law, in per cent:\n{main().round(1)}")
