"""Simulation-based calibration: among posterior draws, the truth must rank uniformly."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchstatvar as tsv
from tests.priors.cases import every_prior
from torchstatvar.inference._engine import isolated
from torchstatvar.inference._fused import FusedPotential, make_potential
from torchstatvar.maps._range import is_held
from torchstatvar.models._observed import ObservedModel

DIM, LAGS, ROWS = 2, 2, 12


def quantities(a, sigma, y):
    """The likelihood is among them, since a sampler that ignored the data would pass without it."""
    dyn = tsv.to_var(a, sigma)
    extra = tsv.distributions.VAR(dyn, ROWS).log_prob(y), a[..., 1, :, :].square().sum((-2, -1))
    return torch.cat([a.flatten(-3), sigma.flatten(-2)[..., [0, 1, 3]], torch.stack(extra, -1)], -1)


def is_compiled(prior):
    with isolated(0, torch.device("cpu")):
        y = torch.randn(ROWS, DIM)
        model = ObservedModel(y, y[:, :0], prior=prior, lags=LAGS, ma_lags=0, mean=False)
        return isinstance(make_potential(model), FusedPotential)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning", "ignore::UserWarning")
@every_prior
def test_ranks_are_uniform(prior):
    pytest.importorskip("nutpie")
    runs, draws, warmup = (100, 95, 100) if is_compiled(prior) else (25, 38, 50)
    rng, ranks = np.random.default_rng(0), []
    for seed in range(runs):
        truth = prior(DIM, LAGS, dtype=torch.float64)
        while not is_held(truth):  # the sampler rejects these too, so both see the same prior
            truth = prior(DIM, LAGS, dtype=torch.float64)
        y = tsv.distributions.VAR(truth, ROWS).sample()
        posterior = tsv.fit(
            y, LAGS, prior=prior, mean=False, standardize=False, chains=1, draws=draws,
            warmup=warmup, seed=seed, sampler="nutpie", cores=1, progress=False,
        ).posterior.isel(chain=0, draw=slice(None, None, draws // 19))  # fmt: skip
        sampled = quantities(*(torch.tensor(posterior[name].values) for name in ("a", "sigma")), y)
        below = (sampled < quantities(tsv.maps.from_pacf(truth.pacf), truth.sigma, y)).sum(0)
        ranks.append((below.numpy() + rng.random(len(below))) / (len(sampled) + 1))
    ranks = np.array(ranks)
    # Ranks show a bias; folded, they show a posterior that is too narrow or too wide.
    both = np.hstack([ranks, np.abs(2 * ranks - 1)])
    p_values = stats.kstest(both, "uniform").pvalue
    assert p_values.min() > 0.005 / len(p_values)
    assert np.mean((ranks > 0.05) & (ranks < 0.95)) == pytest.approx(0.9, abs=0.5 / np.sqrt(runs))
