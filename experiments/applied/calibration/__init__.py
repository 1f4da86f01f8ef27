"""Simulation-based calibration of NUTS on each model.

Given data drawn from the prior, the truth is one more draw from the posterior, so its rank among
the draws is uniform. Every table has gaps, always in the same cells, so that one graph serves all.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import torch
from scipy import stats

from torchstatvar.parts import isolated

from . import counts, latent, noise, panel, periods

MODELS = {
    "student_t": partial(noise.run, noise.student_t),
    "stochastic_volatility": partial(noise.run, noise.stochastic_volatility),
    "factors": partial(latent.run, latent.factors, None, factors=2),
    "measurement_error": partial(latent.run, latent.measured, None, measurement_error=True),
    "factors+student_t": partial(latent.run, latent.factors, noise.student_t, factors=2),
    "factors+stochastic_volatility": partial(
        latent.run, latent.factors, noise.stochastic_volatility, factors=2
    ),
    "measurement_error+student_t": partial(
        latent.run, latent.measured, noise.student_t, measurement_error=True
    ),
    "panel": panel.run,
    "periods": periods.run,
    "poisson": partial(counts.run, "poisson"),
    "negative_binomial": partial(counts.run, "negative_binomial"),
}


def scores(model: str, seed: int) -> dict[str, float]:
    """The truth's rank among the draws, for each quantity, on the scale of a standard normal."""
    rng = np.random.default_rng(seed)
    # The warnings are of chains this short, and of trends.
    with isolated(seed, torch.device("cpu")), warnings.catch_warnings(action="ignore"):
        truth, draws = MODELS[model](rng)
    found = {}
    for name, value in truth.items():
        below = (np.asarray(draws[name]) < np.asarray(value)).sum(0)
        for at, count in np.ndenumerate(below):
            rank = (count + rng.uniform()) / (len(draws[name]) + 1)
            found[f"{name}{list(at)}"] = stats.norm.ppf(rank)
    return found


def p_values(runs: list[dict[str, float]]) -> pd.Series:
    """Of each quantity's bias and of its spread, times the number of tests (Bonferroni)."""
    z = pd.DataFrame(runs)
    below = stats.chi2(len(z)).cdf((z**2).sum())
    tests = {
        "bias": 2 * stats.norm.sf(z.mean().abs() * len(z) ** 0.5),
        "spread": 2 * np.minimum(below, 1 - below),
    }
    return pd.DataFrame(tests, z.columns).stack() * 2 * z.shape[1]
