"""The captured density of each built-in prior, against the Pyro model itself."""

import pickle

import numpy as np
import pytest
import torch

from torchstatvar import priors
from torchstatvar.inference.density import CapturedDensity, make_density
from torchstatvar.parts import SeriesModel, Spec, isolated

PRIORS = [
    priors.Adaptive(),
    priors.Adaptive(scale=0.05, decay=2, sigma=priors.InverseWishartSigma(correlation=0.2)),
    priors.Exchangeable(e=[(0.5, 0.1)], g=[(2, 3)], sigma=priors.HierarchicalSigma()),
    priors.Diagonal(e=0.4, g=[(2, 3)], h=[(0.5, 0.01)]),
    priors.Diagonal(loc=0.4, cov=0.3),
    priors.Horseshoe(slab_scale=0.7, slab_df=3, sigma=priors.LKJSigma(scale=1.5)),
    priors.SpikeSlab(alpha=[(2, 1)], beta=[(1, 5)]),
    priors.UnknownOrder(first_shape=2, df=5),
    priors.Vague(),
    priors.Vague(sigma=priors.LKJSigma(concentration=0.8)),
]


@pytest.fixture(autouse=True)
def _as_in_fit():
    with isolated(0, torch.device("cpu")):
        yield


def potential_of(prior, dim, lags):
    y = torch.randn(60, dim)
    return make_density(SeriesModel(y, y[:, :0], Spec(prior, lags, mean=True)))


def assert_mirrors_the_model(potential):
    assert isinstance(potential, CapturedDensity)
    copy, rng = pickle.loads(pickle.dumps(potential)), np.random.default_rng(0)
    for step in (0.0, 0.3, 1.0):
        z = potential.start + step * rng.standard_normal(len(potential.start))
        expected, expected_grad = potential.plain(z)
        for value, grad in (potential(z), copy(z)):
            assert np.isfinite(value)
            assert value == pytest.approx(expected, rel=1e-9)
            np.testing.assert_allclose(grad, expected_grad, atol=1e-8 * np.abs(grad).max())


def assert_rejects_runaways(potential):
    rng = np.random.default_rng(0)
    best = potential(potential.start)[0]
    for site in potential.sites.values():
        for sign in (-1, 1):
            z = potential.start.copy()
            z[site.span] = sign * rng.uniform(800, 900, site.shape.numel())
            with np.errstate(all="ignore"):  # as the samplers call it
                value, grad = potential(z)
            assert value < best - 100
            assert np.isfinite(grad).all()


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: type(prior).__name__)
def test_value_and_gradient_and_a_runaway_trajectory(prior):
    potential = potential_of(prior, 3, 2)
    assert_mirrors_the_model(potential)
    assert_rejects_runaways(potential)


@pytest.mark.slow
@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: type(prior).__name__)
@pytest.mark.parametrize(("dim", "lags"), [(1, 2), (2, 1), (9, 3)])
def test_other_sizes(prior, dim, lags):
    assert_mirrors_the_model(potential_of(prior, dim, lags))


def test_diagonal_with_a_full_covariance():
    prior = priors.Diagonal(loc=[[1.0, 0.2], [0.0, -0.3]], cov=[[0.2, 0.1], [0.1, 0.3]])
    assert_mirrors_the_model(potential_of(prior, 2, 2))
