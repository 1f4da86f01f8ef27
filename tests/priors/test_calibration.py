"""Simulation-based calibration: among posterior draws, the truth must rank uniformly."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchstatvar as tsv
from tests.priors.cases import every_prior
from torchstatvar.inference.density import CapturedDensity, make_density
from torchstatvar.inference.nuts._sampler import Tuning
from torchstatvar.inference.nuts._starts import narrow_start
from torchstatvar.maps._range import is_held
from torchstatvar.parts import SeriesModel, Spec, isolated

DIM, LAGS, ROWS = 2, 2, 12
WARMUP, KEPT = 60, 19


def simulate(prior):
    """Choosing on the data alone keeps ranks uniform, and spares the slowest posteriors."""
    while True:
        truth = prior(DIM, LAGS)
        if is_held(truth) and (y := tsv.distributions.VAR(truth, ROWS).sample()).abs().max() < 10:
            return truth, y


def potential_of(prior, y):
    return make_density(SeriesModel(y, y[:, :0], Spec(prior, LAGS, mean=False)))


def quantities(a, sigma, y):
    """The likelihood is among them, since a sampler that ignored the data would pass without it."""
    dyn = tsv.to_var(a, sigma)
    extra = tsv.distributions.VAR(dyn, ROWS).log_prob(y), a[..., 1, :, :].square().sum((-2, -1))
    return torch.cat([a.flatten(-3), sigma.flatten(-2)[..., [0, 1, 3]], torch.stack(extra, -1)], -1)


def ranks_of_one_run(prior, thin, rng):
    from torchstatvar.inference.nuts._nutpie import run_nutpie

    truth, y = simulate(prior)
    potential = potential_of(prior, y)
    start, seed = narrow_start(potential, rng), int(rng.integers(2**63))
    run = run_nutpie(
        lambda u: potential(start + u), len(start), WARMUP, thin * KEPT, Tuning(0.8, 6), seed
    )
    chain = [start + u for u, _ in run]
    draws = potential.constrain(np.array(chain[WARMUP::thin]))
    sampled = quantities(torch.tensor(draws["a"]), torch.tensor(draws["sigma"]), y)
    below = (sampled < quantities(tsv.maps.from_pacf(truth.pacf), truth.sigma, y)).sum(0)
    return (below.numpy() + rng.random(len(below))) / (KEPT + 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*draws of A lie beyond")
@every_prior
def test_ranks_are_uniform(prior):
    pytest.importorskip("nutpie")
    rng = np.random.default_rng(0)
    with isolated(0, torch.device("cpu")):
        compiled = isinstance(potential_of(prior, torch.randn(ROWS, DIM)), CapturedDensity)
        runs, thin = (100, 4) if compiled else (20, 2)
        ranks = np.array([ranks_of_one_run(prior, thin, rng) for _ in range(runs)])
    # Ranks show a bias; folded, they show a posterior that is too narrow or too wide.
    both = np.hstack([ranks, np.abs(2 * ranks - 1)])
    p_values = stats.kstest(both, "uniform").pvalue
    coverage = np.mean((ranks > 0.05) & (ranks < 0.95))
    print(f"smallest of {len(p_values)} p-values {p_values.min():.4f}, coverage {coverage:.3f}")
    assert p_values.min() > 0.005 / len(p_values)
    assert coverage == pytest.approx(0.9, abs=0.5 / np.sqrt(runs))
