"""Simulation-based calibration of ``factors=`` and ``measurement_error=`` under NUTS.

``python experiments/applied/latent_calibration.py [RUNS]``. Given data drawn from the prior, the
truth is one more draw from the posterior, so its rank among the draws is uniform. The mean and the
scale are left out, since their defaults look at the data.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

import torchstatvar as tsv

ROWS, DRAWS, THIN = 40, 200, 4
LARGEST = 10  # choosing on the data alone keeps ranks uniform, and spares the slowest posteriors

Truth = tuple[tsv.Dynamics, Tensor, Tensor]  # with the loadings, and the sds of the errors


def factor_truth(series: int = 4, factors: int = 2) -> Truth:
    """The priors as the manual states them."""
    a = tsv.priors.Adaptive().sample_a(factors, 1, torch.empty(()))
    scale = (0.7 * torch.randn(factors)).exp() / (2 * factors) ** 0.5
    sd = torch.distributions.Gamma(1.0, 0.05).sample((series,)).rsqrt()
    return tsv.to_var(a, gamma0=torch.eye(factors)), scale * torch.randn(series, factors), sd


def measured_truth(series: int = 2) -> Truth:
    return tsv.priors.Adaptive()(series, 1), torch.eye(series), 0.5 * torch.randn(series).abs()


def simulate(truth: Callable[[], Truth]) -> tuple[tuple[Tensor, ...], Tensor]:
    while True:
        dyn, loadings, sd = truth()
        y = tsv.distributions.VAR(dyn, ROWS).sample() @ loadings.T + sd * torch.randn(ROWS, len(sd))
        y[torch.rand(y.shape) < 0.05] = torch.nan
        if y.nan_to_num().abs().max() < LARGEST:
            return (dyn.phi, dyn.sigma, loadings, sd), y


def quantities(phi: Tensor, sigma: Tensor, loadings: Tensor, sd: Tensor, y: Tensor) -> Tensor:
    """What is identified. Without the likelihood, a sampler that ignored the data would pass."""
    dyn = tsv.to_var(tsv.from_var(phi, sigma), sigma)
    model = tsv.process.StateSpace.of(dyn, loadings[..., None, :, :], sd[..., None, :, None] ** 2)
    now, later = (loadings @ dyn.gamma[..., lag, :, :] @ loadings.mT for lag in (0, 1))
    parts = [now[..., 0, :2], later[..., :2, :2].flatten(-2), sd[..., :2]]
    return torch.cat([*parts, tsv.process.kalman_log_likelihood(model, y)[..., None]], -1)


def one_run(truth: Callable[[], Truth], options: dict[str, Any], seed: int) -> tuple[Any, int]:
    """The truth's ranks, on the scale of a standard normal; and the number of divergences."""
    true, y = simulate(truth)
    plain = {"mean": False, "standardize": False, "progress": False}
    fit = tsv.fit(y, 1, chains=1, draws=DRAWS, seed=seed, **plain, **options)
    kept = {name: torch.tensor(x.values[0, ::THIN]) for name, x in fit.posterior.items()}
    drawn = kept["phi"], kept["sigma"], kept.get("loadings", true[2]), kept["measurement_sd"]
    below = (quantities(*drawn, y) < quantities(*true, y)).sum(0)
    ranks = (below + torch.rand(len(below))).numpy() / (DRAWS // THIN + 1)
    return stats.norm.ppf(ranks), int(fit.sample_stats["diverging"].sum())


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 30
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", tsv.ConvergenceWarning)
    warnings.simplefilter("ignore", tsv.data.DataWarning)
    for truth, options in (
        (factor_truth, {"factors": 2}),
        (measured_truth, {"measurement_error": True}),
    ):
        torch.manual_seed(0)
        found = [one_run(truth, options, seed) for seed in range(runs)]
        z, diverged = np.array([x[0] for x in found]), sum(x[1] for x in found)
        biases = 2 * stats.norm.sf(np.abs(z.mean(0)) * runs**0.5)
        # The quantities of one run are correlated, so the runs are the independent observations.
        spread = stats.ttest_1samp(np.abs(z).mean(1), stats.halfnorm.mean()).pvalue
        print(
            f"{options}: sd of the scores {z.std():.2f}; smallest of {len(biases) + 1} p-values "
            f"{min(*biases, spread):.3f}; {diverged} of {runs * DRAWS} transitions diverged",
            flush=True,
        )
