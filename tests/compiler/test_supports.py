"""A value outside a support that moves with a sampled value has no density."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from torch.distributions.transforms import AffineTransform

import torchstatvar as tsv
from torchstatvar.inference.density import UserModel, make_density

Y = np.array([2.0, 2.5, 4.0])
pytestmark = pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")


def observe(law, y=Y):
    pyro.sample("y", law, obs=torch.as_tensor(y))


def masked(bound):
    with pyro.poutine.mask(mask=torch.tensor([False, True, True])):
        observe(dist.Pareto(bound, 3.0).expand([3]))


def summed_out(bound):
    doubled = pyro.sample("doubled", dist.Bernoulli(0.5))
    observe(dist.Pareto(bound * (1 + doubled), 3.0), 4.0 * torch.ones(()))


def pareto(y, bound):
    return scipy.stats.pareto.pdf(y, 3, scale=bound)


def shifted(bound):
    return dist.TransformedDistribution(dist.Exponential(1.0), AffineTransform(bound, 1.0))


def mixture(bound):
    parts = dist.Pareto(torch.stack([bound, bound / 2]), 3.0, validate_args=False)
    return dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts, validate_args=False)


# Each is what a model does with the bound, and the likelihood by SciPy.
CASES = {
    "lower bound": (lambda b: observe(dist.Pareto(b, 3.0)), lambda b: pareto(Y, b)),
    "event": (
        lambda b: observe(dist.Pareto(b, 3.0).expand([3]).to_event(1)),
        lambda b: pareto(Y, b),
    ),
    "upper bound": (lambda b: observe(dist.Uniform(0.0, b)), lambda b: (b >= Y) / b),
    "validated": (
        lambda b: observe(dist.Pareto(b, 3.0, validate_args=True)),
        lambda b: pareto(Y, b),
    ),
    "residuals": (
        lambda b: observe(dist.Exponential(1.0), torch.tensor(Y) - b),
        lambda b: scipy.stats.expon.pdf(Y, b),
    ),
    "transformed": (lambda b: observe(shifted(b)), lambda b: scipy.stats.expon.pdf(Y, b)),
    "mixture": (lambda b: observe(mixture(b)), lambda b: (pareto(Y, b) + pareto(Y, b / 2)) / 2),
    "masked site": (masked, lambda b: pareto(Y[1:], b)),
    "masked law": (
        lambda b: observe(dist.Pareto(b, 3.0).mask(torch.tensor([False, True, True]))),
        lambda b: pareto(Y[1:], b),
    ),
    "summed out": (summed_out, lambda b: (pareto(4.0, b) + pareto(4.0, 2 * b)) / 2),
}


@pytest.mark.filterwarnings("ignore:The discrete site")
@pytest.mark.parametrize("name", CASES)
def test_the_density_is_scipys_on_both_sides_of_the_bound(name):
    scored, likelihood = CASES[name]
    density = make_density(UserModel(lambda: scored(pyro.sample("b", dist.LogNormal(0.0, 1.0)))))
    for bound in (1.5, 2.2, 3.0, 4.5):
        z = np.log([bound])
        expected = scipy.stats.norm.pdf(z[0]) * np.prod(likelihood(bound))
        for route in (density, density.plain):
            assert math.exp(route(z)[0]) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "sampler", ["pyro", *(pytest.param(x, marks=pytest.mark.slow) for x in ("nutpie", "kernel"))]
)
def test_the_posterior_of_a_bound(sampler):
    def model():
        observe(dist.Pareto(pyro.sample("b", dist.Uniform(0.0, 10.0)), 3.0))

    if sampler == "kernel":
        mcmc = pyro.infer.MCMC(tsv.inference.NUTS(model), 1500, 200, disable_progbar=True)
        mcmc.run()
        draws = mcmc.get_samples()["b"].numpy()
    else:
        run = tsv.sample(model, chains=2, cores=1, sampler=sampler, progress=False)
        draws = run.posterior["b"].values
    # The posterior is proportional to b^9 up to 2, so its mean is 20 / 11 and its sd 0.17.
    assert draws.max() <= 2 and draws.mean() == pytest.approx(20 / 11, abs=0.06)


def test_a_start_is_found_far_from_the_origin_and_on_both_sides_of_it():
    def model():
        low = pyro.sample("low", dist.Normal(0.0, 1.0).expand([5]).to_event(1))
        width = pyro.sample("width", dist.LogNormal(0.0, 1.0).expand([5]).to_event(1))
        observe(dist.Uniform(low, low + width), np.array([[-7.0], [4000.0]]))

    density = make_density(UserModel(model))
    assert math.isfinite(density(density.start)[0])


def test_a_model_that_raises_at_the_first_start_is_not_refused():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 5.0))
        pyro.factor("root", torch.linalg.cholesky((x - 2).view(1, 1)).sum())

    assert make_density(UserModel(model)).start > 2


@pytest.mark.parametrize(
    ("scored", "words"),
    [
        (lambda x: observe(dist.Poisson(x.exp())), "support"),
        (lambda x: observe(dist.Uniform(0.0, x.sigmoid())), "support"),
        (lambda x: pyro.factor("never", x - math.inf), "No starting point"),
    ],
)
def test_data_that_no_point_suits_are_refused_with_no_word_of_a_var(scored, words):
    with pytest.raises(ValueError, match=words) as refusal:
        tsv.sample(lambda: scored(pyro.sample("x", dist.Normal(0.0, 1.0))), progress=False)
    assert "matrices" not in str(refusal.value) and "standardize" not in str(refusal.value)
