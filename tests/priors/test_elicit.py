import math

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pytest
import scipy.linalg
import torch

import torchstatvar as tsv
from torchstatvar import priors


@pytest.mark.parametrize(("p1", "p2", "m"), [(0.6, 0.1, 3), (-0.3, 0.05, 10), (0.2, -0.5, 2)])
def test_means_follow_the_closed_form_of_section_2_2(p1, p2, m):
    q1, q2 = (p1 - p2) * math.sqrt(2) / 2, (p1 + (m - 1) * p2) * math.sqrt(2) / m
    r1, r2 = math.sqrt(1 - 2 * q1**2), math.sqrt(2 - m**2 * q2**2)
    term = math.sqrt(2) * q1 * r2
    expected = [(m * term * (2 - i) - term + m * q2 * r1) / (m * r1 * r2) for i in (1, 2)]
    means = priors.exchangeable_means(p1, p2, dim=m)
    np.testing.assert_allclose(means, expected, rtol=1e-12)
    pacf = (p1 - p2) * np.eye(m) + p2
    a = np.linalg.solve(scipy.linalg.sqrtm(np.eye(m) - pacf @ pacf.T), pacf)
    np.testing.assert_allclose(means, a[0, :2], rtol=1e-10)


def test_hyperparameters_give_the_moments_asked_for():
    prior = priors.Exchangeable(**priors.exchangeable_hyperparameters(0.4, 0.25, g=8))
    with pyro.plate("draws", 100_000):
        a = prior.sample_a(2, 1, torch.empty(()))
    np.testing.assert_allclose(
        a[:, 0, [0, 1], [1, 0]].T.cov(), [[0.4, 0.1], [0.1, 0.4]], atol=0.008
    )


def test_multimodality_limits():
    limits = [priors.unimodal_limit(m) for m in range(1, 7)]
    assert [float(f"{x:.3g}") for x in limits] == [0.577, 0.707, 0.812, 0.903, 0.985, 1.06]
    np.testing.assert_allclose(limits[:2], [3**-0.5, 2**-0.5], rtol=1e-8)
    assert limits[-1] < priors.unimodal_limit(20) < priors.unimodal_limit(40)


def test_prior_draws_repeat_and_leave_the_random_state_alone():
    state = torch.get_rng_state()
    first, again, other = (
        priors.prior_draws(priors.Adaptive(), 2, 1, draws=5, seed=seed) for seed in (1, 1, 2)
    )
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(first.phi, again.phi)
    assert not torch.equal(first.phi, other.phi)


def test_prior_draws_of_a_function_that_does_not_broadcast():
    def prior(dim, lags):
        scale = float(pyro.sample("scale", pyro.distributions.Uniform(0.0, 1.0)))
        return tsv.to_var(scale * torch.eye(dim).expand(lags, dim, dim), torch.eye(dim))

    pacf = priors.prior_draws(prior, 2, 3, draws=20).pacf
    assert pacf.shape == (20, 3, 2, 2)
    assert len(pacf[:, 0, 0, 0].unique()) == 20


def test_the_plot_shows_where_the_prior_lies():
    prior = priors.Exchangeable(e=[(0.75, 0.0), (0.0, 0.0)], f2=1e-8, g=1e4, h=1e-4)
    figure = priors.plot_prior(prior, 2, 2, draws=50)

    def modes(ax):
        drawn = [patch.get_data() for patch in ax.patches]
        return [(x.edges[1:] + x.edges[:-1])[x.values.argmax()] / 2 for x in drawn]

    diagonal, off_diagonal, radius = map(modes, figure.axes)
    np.testing.assert_allclose([*diagonal, *off_diagonal, *radius], [0.6, 0, 0, 0, 0.6], atol=0.02)
    assert len(priors.plot_prior(prior, 1, 2, draws=5).axes) == 2
    plt.close("all")
