"""Simulation-based calibration: ``python experiments/applied/noise_calibration.py [RUNS]``.

Given data drawn from the prior, the truth is one more draw from the posterior. The data are
simulated here from the manual's equations, and have gaps. A row that is held out checks forecasts.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import torch
from scipy import linalg, stats

import torchstatvar as tsv

DIM, ROWS, DRAWS, THINNING = 2, 40, 99, 3
GAPS = ([0, 12, 13, 13, 39], [0, 1, 0, 1, 1])
PRIOR = tsv.priors.Exchangeable()


def student_t(rng: np.random.Generator) -> tuple[dict, np.ndarray]:
    """The noise's parameters, and ``(ROWS + 1, DIM)`` errors of unit variance."""
    df = 2 + rng.gamma(2, 10)
    shape = np.eye(DIM) * (df - 2) / df
    return {"df": np.array(df)}, stats.multivariate_t(shape=shape, df=df).rvs(ROWS + 1, rng)


def stochastic_volatility(rng: np.random.Generator) -> tuple[dict, np.ndarray]:
    a, sd = rng.lognormal(np.log(2), 0.7, DIM), np.abs(rng.normal(size=DIM))
    phi = a / np.sqrt(1 + a**2)
    roots = [np.linalg.cholesky(linalg.toeplitz(x ** np.arange(ROWS + 1))) for x in phi]
    h = sd * np.transpose([root @ rng.normal(size=ROWS + 1) for root in roots]) - sd**2 / 2
    return {"h_phi": phi, "h_sd": sd, "h": h[:-1]}, np.exp(h / 2) * rng.normal(size=h.shape)


NOISES = {noise.__name__: noise for noise in (student_t, stochastic_volatility)}


def simulate(noise: str, rng: np.random.Generator) -> tuple[dict, np.ndarray]:
    """Choosing on the fitted data alone keeps ranks uniform, and spares the slowest posteriors."""
    while True:
        torch.manual_seed(rng.integers(2**32))
        dyn = PRIOR(DIM, 1, dtype=torch.float64)
        phi, sigma = dyn.phi.numpy(), dyn.sigma.numpy()
        own, white = NOISES[noise](rng)
        rows = [linalg.sqrtm(dyn.gamma0.numpy()) @ white[0]]
        for error in white[1:] @ linalg.sqrtm(sigma):
            rows.append(phi[0] @ rows[-1] + error)
        y = np.array(rows[:-1])
        truth = {"phi": phi, "sigma": sigma, "gaps": y[GAPS], "next": rows[-1]} | own
        y[GAPS] = np.nan
        if np.nanmax(np.abs(y)) < 10:
            return truth, y


def scores_of_one_run(noise: str, seed: int) -> dict[str, float]:
    """The truth's rank among the draws, for each quantity, on the scale of a standard normal."""
    truth, y = simulate(noise, rng := np.random.default_rng(seed))
    options = {"mean": False, "standardize": False, "progress": False, "seed": seed}
    with warnings.catch_warnings(action="ignore"):  # of chains this short, and of trends
        fit = tsv.fit(y, 1, prior=PRIOR, noise=noise, chains=1, draws=DRAWS * THINNING, **options)
    draws = {name: x.values[0] for name, x in fit.posterior.items()}
    draws["gaps"] = fit.impute(seed=seed).values[:, *GAPS]
    draws["next"] = fit.forecast(1, seed=seed).samples.values[:, 0]
    scores = {}
    for name, value in truth.items():
        below = (draws[name][::THINNING] < value).sum(0)
        for at in np.ndindex(value.shape):
            if (name != "h" or at[0] in (0, 13, ROWS - 1)) and (name, at) != ("sigma", (1, 0)):
                rank = (below[at] + rng.uniform()) / (DRAWS + 1)
                scores[f"{name}{list(at)}"] = stats.norm.ppf(rank)
    return scores


def p_value(runs: list[dict[str, float]]) -> float:
    """Of the worst of all tests, by Bonferroni: of each quantity's bias, and of its spread."""
    z = pd.DataFrame(runs)
    spread = stats.chi2(len(z)).cdf((z**2).sum())
    bias = 2 * stats.norm.sf(z.mean().abs() * len(z) ** 0.5)
    worst = float(np.min([bias, 2 * spread, 2 * (1 - spread)]))
    print(f"{z.shape[1]} quantities, sd {z.to_numpy().std():.2f}, least p {worst:.3g}", end="; ")
    return min(1.0, 2 * z.shape[1] * worst)


if __name__ == "__main__":
    found: dict[str, list] = {noise: [] for noise in NOISES}
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 100):
        for noise, runs in found.items():
            runs.append(scores_of_one_run(noise, seed))
            if len(runs) % 5 == 0:
                print(f"{noise}, {len(runs)} runs: p = {p_value(runs):.3f}", flush=True)
