"""The spreads of simulated panels, by SVI and by NUTS.

Each has three series, and a fifth of its cells are missing.
"""

import argparse

import pandas as pd
import torch

import torchstatvar as tsv

A = [[[0.5, 0.2, 0], [0, 0.3, -0.15], [0.1, 0, 0.4]]]
OWN_LAG, OTHER_LAG, MEAN, NOISE = 0.2, 0.08, 2.0, 0.3  # the sds between members
FIRST_SEED = 100  # the prior was chosen on lower ones
ENGINES = {"svi": {"draws": 300}, "nuts": {"chains": 1, "draws": 400}}


def simulate(members: int, rows: int, seed: int) -> torch.Tensor:
    torch.manual_seed(seed)
    spread = torch.where(torch.eye(3, dtype=torch.bool), OWN_LAG, OTHER_LAG).double()
    sd = (NOISE * torch.randn(members, 3, 1)).exp().double()
    a = torch.tensor(A).double() + spread * torch.randn(members, 1, 3, 3)
    dyn = tsv.to_var(a, (0.6 * torch.eye(3) + 0.4) * (sd * sd.mT))
    y = tsv.distributions.VAR(dyn, rows, MEAN * torch.randn(members, 1, 3).double()).sample()
    return y.masked_fill(torch.rand(y.shape) < 0.2, torch.nan)


def recovered(panel: tsv.Panel) -> pd.Series:
    """For each kind of spread, its posterior mean and how many 90% intervals hold the truth."""
    names = ("spread", "mean_spread", "noise_spread")
    a, mean, noise = (torch.tensor(panel.posterior[x].values).flatten(0, 1) for x in names)
    own = torch.eye(3, dtype=torch.bool)
    kinds = {
        "own lag": (a[:, 0, own], OWN_LAG),
        "other lag": (a[:, 0, ~own], OTHER_LAG),
        "mean": (mean, MEAN),
        "noise": (noise, NOISE),
    }
    found = {}
    for kind, (draws, truth) in kinds.items():
        held = (draws.quantile(0.05, 0) < truth) & (truth < draws.quantile(0.95, 0))
        found |= {kind: draws.mean().item(), f"{kind} covered": held.double().mean().item()}
    return pd.Series(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=60)
    parser.add_argument("--rows", type=int, default=70)
    parser.add_argument("--panels", type=int, default=10)
    parser.add_argument("--methods", nargs="+", default=list(ENGINES), choices=list(ENGINES))
    given = parser.parse_args()
    print(f"truth: {OWN_LAG=}, {OTHER_LAG=}, {MEAN=}, {NOISE=}")
    for method in given.methods:
        results = []
        for seed in range(FIRST_SEED, FIRST_SEED + given.panels):
            y = simulate(given.members, given.rows, seed)
            panel = tsv.fit(y, 1, method=method, progress=False, **ENGINES[method])
            results.append(recovered(panel))
        print(method, pd.DataFrame(results).agg(["mean", "sem"]).round(3).to_string(), flush=True)
