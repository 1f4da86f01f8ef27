"""Recovery and calibration of the deep model on simulated counts.

    python -m experiments.deep.counts

A hidden VAR(1) with a damped cycle and a faster decay drives ten series of counts. The model, with
its default networks, is fitted to 32 sequences and forecasts 200 new ones.
"""

import numpy as np
import pandas as pd
import torch
from scipy.optimize import linear_sum_assignment
from torch.distributions import NegativeBinomial, Poisson

import torchstatvar as tsv

PHI = torch.tensor([[0.85, -0.3, 0.0], [0.3, 0.85, 0.0], [0.0, 0.2, 0.6]])
HORIZON = 12


def simulate(family: str, sequences: int, duration: int) -> torch.Tensor:
    truth = tsv.nn.StationaryVAR.from_var(PHI[None], torch.diag(torch.tensor([0.2, 0.2, 0.5])))
    x = truth.rsample(duration, (sequences,)).detach()
    log_mean = torch.linspace(0.5, 3, 10) + 0.4 * x @ torch.randn(3, 10)
    if family == "poisson":
        return Poisson(log_mean.exp()).sample()
    return NegativeBinomial(8.0, logits=log_mean - np.log(8.0)).sample()


def run(family: str, seed: int, *, steps: int = 500, held_out: int = 200) -> dict:
    torch.manual_seed(seed)
    train, test = simulate(family, 32 + held_out, 100).split([32, held_out])
    model = tsv.models.DeepStateSpace(series=10, dim=3, observations=family)
    model.fit(train, steps=steps, batch_size=8, seed=seed)

    found = torch.linalg.eigvals(model.dynamics().phi[0]).numpy()
    distances = abs(found[:, None] - torch.linalg.eigvals(PHI).numpy())
    past, future = test[:, -30 - HORIZON : -HORIZON], test[:, -HORIZON:].numpy()
    draws = np.stack([f.samples.values for f in model.forecast(past, HORIZON, samples=300)], 1)
    low, high = np.quantile(draws, [0.05, 0.95], axis=0, method="inverted_cdf")
    # An interval with whole ends holds more than 90%; breaking ties at random removes the excess.
    below, tied = (draws < future).sum(0), (draws == future).sum(0)
    rank = (below + torch.rand(future.shape).numpy() * (tied + 1)) / (len(draws) + 1)
    return {
        "family": family,
        "seed": seed,
        "eigenvalues": np.sort_complex(found).round(3),
        "largest error": distances[linear_sum_assignment(distances)].max(),
        "coverage": ((low <= future) & (future <= high)).mean(),
        "coverage, ties broken": (abs(rank - 0.5) < 0.45).mean(),
    }


if __name__ == "__main__":
    print("true eigenvalues:", np.sort_complex(torch.linalg.eigvals(PHI).numpy()).round(3))
    rows = [run(family, seed) for family in ("poisson", "negative_binomial") for seed in range(3)]
    print(pd.DataFrame(rows).round(3).to_string())
