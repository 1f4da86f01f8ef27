"""Simulation-based calibration of ``fit`` itself, with its default prior, sampler and tuning.

Given data drawn from the prior, the truth is one more draw from the posterior. The mean and the
scale are left out, since their defaults look at the data and so are no prior to draw from.
"""

import numpy as np
import pytest
import torch
from scipy import stats

import torchstatvar as tsv

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchstatvar.ConvergenceWarning", "ignore:.*draws of A lie beyond"
)
DIM, LAGS, ROWS = 2, 1, 60
RUNS, DRAWS = 30, 99
FALSE_ALARM = 1e-3


def simulate():
    """Choosing on the data alone keeps ranks uniform, and spares the slowest posteriors."""
    while True:
        truth = tsv.priors.Adaptive()(DIM, LAGS, dtype=torch.float64)
        if (y := tsv.distributions.VAR(truth, ROWS).sample()).abs().max() < 10:
            return truth, y


def quantities(phi, sigma, y):
    """The likelihood is among them, since a sampler that ignored the data would pass without it."""
    likelihood = tsv.process.log_likelihood(tsv.to_var(tsv.from_var(phi, sigma), sigma), y)
    return torch.cat([phi.flatten(-3), sigma[..., [0, 0, 1], [0, 1, 1]], likelihood[..., None]], -1)


def scores_of_one_run(seed, misread):
    """The truth's rank among the draws, for each quantity, on the scale of a standard normal."""
    truth, y = simulate()
    options = {"mean": False, "standardize": False, "progress": False}
    fit = tsv.fit(misread(y), LAGS, chains=1, draws=DRAWS, seed=seed, **options)
    phi, sigma = (torch.tensor(fit.posterior[name].values[0]) for name in ("phi", "sigma"))
    below = (quantities(phi, sigma, y) < quantities(truth.phi, truth.sigma, y)).sum(0)
    return stats.norm.ppf((below + torch.rand(len(below))).numpy() / (DRAWS + 1))


def p_value(misread=lambda y: y):
    """Of the worst of several tests: for a bias in each quantity, and for the spread of all."""
    z = np.array([scores_of_one_run(seed, misread) for seed in range(RUNS)])
    biases = 2 * stats.norm.sf(np.abs(z.mean(0)) * RUNS**0.5)
    # The quantities of one run are correlated, so the runs are the independent observations.
    spread = stats.ttest_1samp(np.abs(z).mean(1), stats.halfnorm.mean()).pvalue
    print(f"biases {biases.round(4)}, spread {spread:.2g}, sd {z.std():.2f}")
    return min(*biases, spread) * (len(biases) + 1)


@pytest.mark.slow
def test_the_truth_ranks_uniformly_among_the_draws():
    assert p_value() > FALSE_ALARM


@pytest.mark.slow
@pytest.mark.parametrize(
    "misread",
    [lambda y: torch.cat([y, y]), lambda y: 1.1 * y],
    ids=["every row counted twice", "a scale that is out by a tenth"],
)
def test_a_wrong_likelihood_is_caught(misread):
    assert p_value(misread) < FALSE_ALARM
