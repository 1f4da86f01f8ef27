"""The parts that models are built from in the tests of capture, and Pyro's own density of them."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.mcmc.util import initialize_model
from torch.distributions import constraints, transforms

import torchstatvar as tsv
from torchstatvar.distributions import InverseWishart
from torchstatvar.inference.density import CapturedDensity, UserModel, make_density


def spd(s):
    return torch.diag_embed(s) + 0.3 * s[..., None] * s[..., None, :]


def chol(s):
    return torch.linalg.cholesky(spd(s))


# Each takes three real numbers and three positive ones.
LAWS = {
    "Normal": lambda x, s: dist.Normal(x, s),
    "Cauchy": lambda x, s: dist.Cauchy(x, s),
    "Laplace": lambda x, s: dist.Laplace(x, s),
    "Gumbel": lambda x, s: dist.Gumbel(x, s),
    "Logistic": lambda x, s: dist.Logistic(x, s),
    "SkewLogistic": lambda x, s: dist.SkewLogistic(x, s, s + 0.5),
    "SoftLaplace": lambda x, s: dist.SoftLaplace(x, s),
    "AsymmetricLaplace": lambda x, s: dist.AsymmetricLaplace(x, s, s + 0.5),
    "SoftAsymmetricLaplace": lambda x, s: dist.SoftAsymmetricLaplace(x, s, s + 0.5),
    "StudentT": lambda x, s: dist.StudentT(2 + s, x, s),
    "VonMises": lambda x, s: dist.VonMises(x, s),
    "LogNormal": lambda x, s: dist.LogNormal(x, s),
    "HalfNormal": lambda x, s: dist.HalfNormal(s),
    "HalfCauchy": lambda x, s: dist.HalfCauchy(s),
    "Exponential": lambda x, s: dist.Exponential(s),
    "Gamma": lambda x, s: dist.Gamma(1 + s, s),
    "InverseGamma": lambda x, s: dist.InverseGamma(1 + s, s),
    "Chi2": lambda x, s: dist.Chi2(2 + s),
    "FisherSnedecor": lambda x, s: dist.FisherSnedecor(2 + s, 3 + s),
    "Weibull": lambda x, s: dist.Weibull(s, 1 + s.sigmoid()),
    "Pareto": lambda x, s: dist.Pareto(torch.ones_like(s), 1 + s),
    "Uniform": lambda x, s: dist.Uniform(-torch.ones_like(s), 2 * torch.ones_like(s)),
    "Beta": lambda x, s: dist.Beta(1 + s, 2 * s + 1),
    "AffineBeta": lambda x, s: dist.AffineBeta(1 + s, 2 + s, -1.0, 3.0),
    "Kumaraswamy": lambda x, s: dist.Kumaraswamy(1 + s.sigmoid(), 2 + s),
    "ContinuousBernoulli": lambda x, s: dist.ContinuousBernoulli(logits=x),
    "RelaxedBernoulli": lambda x, s: dist.RelaxedBernoulli(1 + s[0], logits=x),
    "RelaxedOneHot": lambda x, s: dist.RelaxedOneHotCategorical(1 + s[0], logits=x),
    "Dirichlet": lambda x, s: dist.Dirichlet(1 + s),
    "LogisticNormal": lambda x, s: dist.LogisticNormal(x, s),
    "Folded": lambda x, s: dist.FoldedDistribution(dist.Normal(x, s)),
    "Ordered": lambda x, s: dist.TransformedDistribution(
        dist.Normal(x, s).to_event(1), dist.transforms.OrderedTransform()
    ),
    "Tanh": lambda x, s: dist.TransformedDistribution(
        dist.Normal(x.tanh(), s.sigmoid()), transforms.TanhTransform()
    ),
    "Mixture": lambda x, s: dist.MixtureSameFamily(dist.Categorical(logits=x), dist.Normal(x, s)),
    "MultivariateNormal": lambda x, s: dist.MultivariateNormal(x, spd(s)),
    "Precision": lambda x, s: dist.MultivariateNormal(x, precision_matrix=spd(s)),
    "LowRank": lambda x, s: dist.LowRankMultivariateNormal(x, x[:, None] * s[:2], s),
    "MultivariateStudentT": lambda x, s: dist.MultivariateStudentT(3 + s[0], x, chol(s)),
    "ProjectedNormal": lambda x, s: dist.ProjectedNormal(x),
    "LKJCholesky": lambda x, s: dist.LKJCholesky(4, 1 + s[0]),
    "LKJ": lambda x, s: dist.LKJ(3, 1 + s[0]),
    "InverseWishart": lambda x, s: InverseWishart(5 + s[0], spd(s)),
    "Wishart": lambda x, s: dist.Wishart(5 + s[0], spd(s)),
    "VAR": lambda x, s: tsv.distributions.VAR(dynamics(x, s), 14, x),
    "VARMA": lambda x, s: tsv.distributions.VARMA(
        tsv.to_varma(lag_matrices(x, s), lag_matrices(s, x)[:1], spd(s)), 6, x
    ),
    "LatentVAR": lambda x, s: tsv.distributions.LatentVAR(
        dynamics(x, s), spd(s)[:2], s[:2], 6, x[:2]
    ),
    "GaussianHMM": lambda x, s: dist.GaussianHMM(
        dist.Normal(x, s).to_event(1),
        spd(s).tanh() / 3,
        dist.Normal(0 * x, s).to_event(1),
        spd(s)[:, :2],
        dist.Normal(x[:2], s[:2]).to_event(1),
        duration=5,
    ),
    "Poisson": lambda x, s: dist.Poisson(s),
    "Bernoulli": lambda x, s: dist.Bernoulli(logits=x),
    "Binomial": lambda x, s: dist.Binomial(7, x.sigmoid()),
    "Categorical": lambda x, s: dist.Categorical(logits=x),
    "Geometric": lambda x, s: dist.Geometric(logits=x),
    "Multinomial": lambda x, s: dist.Multinomial(5, s),
    "NegativeBinomial": lambda x, s: dist.NegativeBinomial(1 + s, logits=x.tanh()),
    "GammaPoisson": lambda x, s: dist.GammaPoisson(1 + s, s),
    "BetaBinomial": lambda x, s: dist.BetaBinomial(s, 1 + s, 6),
    "ZeroInflatedPoisson": lambda x, s: dist.ZeroInflatedPoisson(s, gate_logits=x),
    "OrderedLogistic": lambda x, s: dist.OrderedLogistic(x, s.cumsum(0)),
}
# Their supports have no bijection, so that Pyro's NUTS cannot have them as latent sites.
ONLY_OBSERVED = ("Wishart", "Mixture", "ProjectedNormal")


def lag_matrices(x, s):
    return torch.stack([x[:, None] * s, s[:, None] - x]).tanh() / 2


def dynamics(x, s):
    return tsv.to_var(lag_matrices(x, s), spd(s))


def roots():
    x = pyro.sample("x", dist.Normal(torch.zeros(3), 1).to_event(1))
    return x, pyro.sample("s", dist.LogNormal(torch.zeros(3), 0.5).to_event(1))


def example(name):
    """A law of that name, at fixed parameters."""
    return LAWS[name](torch.tensor([0.3, -0.5, 0.1]), torch.tensor([0.7, 1.2, 0.9]))


def can_be_latent(name):
    return name not in ONLY_OBSERVED and not example(name).support.is_discrete


def improper(shape):
    return dist.ImproperUniform(constraints.real, (), shape)


def assert_is_pyros(model, *args, tolerance=1e-8, seed=0):
    """Capture ``model``, and hold it to Pyro's own potential at new points."""
    density = make_density(UserModel(model, args))
    assert isinstance(density, CapturedDensity)
    dtype = torch.get_default_dtype()
    with pyro.validation_enabled(False):
        potential = initialize_model(model, args, initial_params={})[1]
        for noise in np.random.default_rng(seed + 1).standard_normal((2, len(density.start))):
            z = density.start + 0.4 * noise
            point = torch.tensor(z, dtype=dtype, requires_grad=True)
            expected = -potential(
                {k: point[at].view(shape) for k, (at, shape) in density.sites.items()}
            )
            slope = torch.autograd.grad(expected, point)[0].numpy()
            found = density.program(z)  # not the density itself, which could turn to the model
            assert math.isfinite(expected.item())
            np.testing.assert_allclose(found[0], expected.item(), rtol=tolerance, atol=tolerance)
            np.testing.assert_allclose(found[1:], slope, rtol=0, atol=tolerance * abs(slope).max())
    return density
