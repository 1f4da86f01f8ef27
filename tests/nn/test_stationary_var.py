import copy
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroSample
from torch.testing import assert_close

import torchstatvar as tsv
from tests.cases import dense_covariance, radius, random_a, random_cov
from torchstatvar.nn import StationaryVAR


@pytest.fixture
def layer():
    dyn = tsv.to_var(random_a(2, 3, scale=0.5), random_cov(2))
    return StationaryVAR.from_var(dyn.phi, dyn.sigma)


def test_starts_as_white_noise_with_a_finite_gradient():
    layer = StationaryVAR(dim=3, lags=2)
    assert_close((layer().phi, layer().gamma0), (torch.zeros(2, 3, 3), torch.eye(3)))
    layer.log_prob(torch.randn(20, 3)).backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in layer.parameters())


def test_starts_from_given_dynamics():
    dyn = tsv.to_var(random_a(3, 2, (4,)), random_cov(3))
    assert_close(StationaryVAR.from_var(dyn.phi, dyn.sigma)(), dyn)


@pytest.mark.parametrize("held", ["sigma", "gamma0"])
@pytest.mark.parametrize("learn", [True, False])
def test_stays_stationary_while_fitting_an_explosive_series(held, learn):
    start = random_cov(2)
    layer = StationaryVAR(2, 2, learn_variance=learn, **{held: start})
    y = 1.05 ** torch.arange(60.0)[:, None] + 0.1 * torch.randn(60, 2)
    optimizer, before = torch.optim.Adam(layer.parameters(), 0.1), layer.log_prob(y)
    for _ in range(100):
        optimizer.zero_grad()
        (-layer.log_prob(y)).backward()
        optimizer.step()
    assert layer.log_prob(y) > before
    assert 0.8 < radius(layer().phi.detach()) < 1
    assert torch.allclose(getattr(layer(), held), start) != learn


@pytest.mark.parametrize("rows", [0, 1, 3, 6])
def test_transition_is_the_conditional_gaussian(layer, rows):
    dyn, y = layer().detach(), torch.randn(rows, 2, dtype=torch.float64)
    joint = dense_covariance(dyn.phi, dyn.sigma, rows + 1)
    gain = np.linalg.solve(joint[:-2, :-2], joint[:-2, -2:]).T
    law = layer.transition(y)
    np.testing.assert_allclose(law.mean.detach(), gain @ y.flatten().numpy(), atol=1e-10)
    expected = joint[-2:, -2:] - gain @ joint[:-2, -2:]
    np.testing.assert_allclose(law.covariance_matrix.detach(), expected)


def test_paths_have_the_stationary_law_and_a_gradient(layer):
    paths, dyn = layer.rsample(5, (20_000,)), layer().detach()
    factor = torch.tensor(np.linalg.cholesky(dense_covariance(dyn.phi, dyn.sigma, 5)))
    white = torch.linalg.solve(factor, paths.flatten(1).T)
    assert_close(white.cov(), torch.eye(10).double(), atol=5 * (2 / 20_000) ** 0.5, rtol=0)
    paths.square().mean().backward()
    assert layer.a.grad.any()


@pytest.mark.parametrize("learn", [True, False])
def test_copies_casts_and_state_dicts(learn):
    layer = StationaryVAR(2, 2, gamma0=random_cov(2).float(), learn_variance=learn)
    torch.nn.init.normal_(layer.a)
    fresh = StationaryVAR(2, 2, gamma0=torch.eye(2), learn_variance=learn)
    fresh.load_state_dict(layer.state_dict())
    for twin in (fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(twin(), layer())
    assert list(layer.state_dict()) == ["a", "free_variance" if learn else "fixed_variance"]
    assert layer.to(torch.float64)().phi.dtype == torch.float64


def test_a_stored_state_keeps_its_meaning():
    layer = StationaryVAR(2, 1)
    state = {"a": torch.zeros(1, 2, 2), "free_variance": torch.tensor([0, np.log(2), 2**0.5])}
    layer.load_state_dict(state)
    assert_close(layer().sigma, torch.tensor([[1.0, 2.0], [2.0, 8.0]]))


def test_pyro_module_with_priors():
    layer = PyroModule[StationaryVAR](dim=2, lags=1)
    layer.a = PyroSample(dist.Normal(0.0, 0.5).expand([1, 2, 2]).to_event(3))
    layer.sigma = PyroSample(tsv.distributions.InverseWishart(6, torch.eye(2)))
    with pyro.get_param_store().scope():
        trace = pyro.poutine.trace(layer).get_trace()
    sites = trace.nodes
    assert_close(
        sites["_RETURN"]["value"], tsv.to_var(sites["a"]["value"], sites["sigma"]["value"])
    )


def test_pyro_module_learns_its_variance_under_svi():
    y = 3 * torch.randn(200, 2)

    def model():
        pyro.sample("y", tsv.distributions.VAR(layer(), len(y)), obs=y)

    with pyro.get_param_store().scope():
        layer = PyroModule[StationaryVAR](dim=2, lags=1)
        layer.a = PyroSample(dist.Normal(0.0, 0.5).expand([1, 2, 2]).to_event(3))
        guide = pyro.infer.autoguide.AutoNormal(model)
        svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), pyro.infer.Trace_ELBO())
        for _ in range(150):
            svi.step()
        assert_close(layer.sigma.diagonal(), y.var(0), rtol=0.15, atol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": 0}, "dim must be a whole number"),
        ({"lags": 1.5}, "lags must be a whole number"),
        ({"sigma": torch.eye(3)}, "sigma is for 3 series, but dim is 2"),
        ({"gamma0": -torch.eye(2)}, "gamma0 is not positive definite"),
        ({"sigma": torch.eye(2), "gamma0": torch.eye(2)}, "not both"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        StationaryVAR(**{"dim": 2, "lags": 1} | options)


@pytest.mark.parametrize("ma_lags", [0, 1])
def test_the_next_row_is_a_pyro_site_that_a_plate_expands(ma_lags):
    law = tsv.nn.StationaryVAR(2, ma_lags=ma_lags).transition(torch.randn(10, 2))
    with pyro.poutine.trace() as tracer, pyro.plate("members", 3):
        x = pyro.sample("x", law)
    assert x.shape == (3, 2) and isinstance(law, torch.distributions.MultivariateNormal)
    torch.testing.assert_close(tracer.trace.log_prob_sum(), law.log_prob(x).sum())
