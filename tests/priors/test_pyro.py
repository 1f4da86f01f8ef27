"""Every prior in a user's own model, under Pyro's own tools and starts, in float32."""

import json

import pyro
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal, AutoNormal, init_to_uniform
from pyro.infer.autoguide.initialization import InitMessenger
from torch._subclasses.fake_tensor import FakeTensorMode

import torchstatvar as tsv
from tests.priors.cases import every_prior

# Pyro runs a model forward to find its sites, and such a draw may come from the far tail.
pytestmark = pytest.mark.filterwarnings("ignore:.*draws of A lie beyond")


@pytest.fixture(autouse=True)
def _own_parameters():
    with pyro.get_param_store().scope():
        yield


@pytest.fixture
def y():
    dyn = tsv.to_var(torch.tensor([[[1.0, 0.0], [0.0, -0.5]]]), torch.eye(2) / 2)
    return tsv.distributions.VAR(dyn, duration=200).sample()


def model_of(prior, lags=1):
    def model(y):
        dyn = prior(dim=y.shape[-1], lags=lags)
        pyro.deterministic("phi", dyn.phi, event_dim=3)
        pyro.sample("y", tsv.distributions.VAR(dyn, duration=y.shape[-2]), obs=y)

    return model


def assert_near_least_squares(phi, y):
    """Within about two standard errors, which leaves room for the prior's pull."""
    expected = torch.linalg.lstsq(y[:-1], y[1:]).solution.T
    torch.testing.assert_close(phi.reshape(-1, 2, 2).mean(0), expected, atol=0.13, rtol=0)


@every_prior
@pytest.mark.parametrize(("dim", "lags"), [(1, 1), (3, 12), (20, 4)])
def test_default_starts_have_a_finite_density_and_gradient(prior, dim, lags):
    model, y = model_of(prior, lags), torch.randn(30, dim)
    for _ in range(2):
        start = pyro.poutine.trace(InitMessenger(init_to_uniform)(model)).get_trace(y)
        values = {n: s["value"].detach().requires_grad_() for n, s in start.iter_stochastic_nodes()}
        density = pyro.poutine.trace(pyro.condition(model, values)).get_trace(y).log_prob_sum()
        assert density.isfinite()
        assert all(g.isfinite().all() for g in torch.autograd.grad(density, [*values.values()]))


@every_prior
def test_stock_nuts_moves(prior, y):
    mcmc = MCMC(NUTS(model_of(prior), max_tree_depth=2), 4, 8, disable_progbar=True)
    mcmc.run(y)
    for draws in mcmc.get_samples().values():
        assert draws.dtype == torch.float32
        assert draws.isfinite().all()
        assert not torch.equal(draws[0], draws[-1])


@pytest.mark.slow
@every_prior
def test_stock_nuts_finds_the_coefficients(prior, y):
    model = model_of(prior)
    mcmc = MCMC(NUTS(model, max_tree_depth=4), 40, 80, disable_progbar=True)
    mcmc.run(y)
    assert_near_least_squares(Predictive(model, mcmc.get_samples())(y)["phi"], y)


@every_prior
@pytest.mark.parametrize(
    "autoguide", [AutoNormal, pytest.param(AutoLowRankMultivariateNormal, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("steps", [3, pytest.param(250, marks=pytest.mark.slow)])
def test_autoguides(prior, autoguide, steps, y):
    model = model_of(prior)
    guide = autoguide(model)
    elbo = Trace_ELBO(num_particles=3, vectorize_particles=True, max_plate_nesting=0)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.08, "lrd": 0.992}), elbo)
    assert torch.tensor([svi.step(y) for _ in range(steps)]).isfinite().all()
    phi = Predictive(model, guide=guide, num_samples=100, parallel=True)(y)["phi"]
    assert (tsv.maps.spectral_radius(phi) < 1).all()
    if steps > 3:
        assert_near_least_squares(phi, y)


@every_prior
@pytest.mark.parametrize("dim", [1, 3])
def test_plates_hold_independent_copies(prior, dim):
    def model():
        with pyro.plate("outer", 3, dim=-2), pyro.plate("inner", 2, dim=-1):
            return prior(dim, 3, dtype=torch.float64)

    trace = pyro.poutine.trace(model).get_trace()
    trace.compute_log_prob()
    sites = {n: s for n, s in trace.iter_stochastic_nodes() if n not in ("outer", "inner")}
    values = {name: site["value"][2, 1] for name, site in sites.items()}
    alone = pyro.poutine.trace(pyro.condition(prior, values)).get_trace(dim, 3, dtype=torch.float64)
    alone.compute_log_prob()
    for name, site in sites.items():
        assert site["log_prob"].shape == (3, 2)
        assert site["value"].unique().numel() >= 6
        torch.testing.assert_close(site["log_prob"][2, 1], alone.nodes[name]["log_prob"])
    together = trace.nodes["_RETURN"]["value"].phi
    torch.testing.assert_close(together[2, 1], alone.nodes["_RETURN"]["value"].phi)


@every_prior
@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_holds_a_and_sigma(prior, parallel):
    def model():
        pyro.deterministic("phi", prior(2, 3, dtype=torch.float64).phi, event_dim=3)

    draws = Predictive(model, num_samples=5, parallel=parallel)()
    dyn = tsv.to_var(draws["a"].reshape(5, 3, 2, 2), draws["sigma"].reshape(5, 2, 2))
    torch.testing.assert_close(dyn.phi, draws["phi"].reshape(5, 3, 2, 2))


@every_prior
def test_no_tensor_strays_from_the_device(prior):
    sites = pyro.poutine.trace(prior).get_trace(3, 2).iter_stochastic_nodes()
    shapes = {name: site["value"].shape for name, site in sites}
    with FakeTensorMode(allow_non_fake_inputs=True), pyro.validation_enabled(False):
        values = {n: torch.ones(s, device="meta", requires_grad=True) for n, s in shapes.items()}
        trace = pyro.poutine.trace(pyro.condition(prior, values)).get_trace(3, 2, device="meta")
        total = sum(trace.nodes[name]["fn"].log_prob(x) for name, x in values.items())
        (total + trace.nodes["_RETURN"]["value"].phi.sum()).backward()
    assert all(x.grad.device.type == "meta" for x in values.values())


@every_prior
def test_a_prior_comes_back_from_its_config_in_json(prior):
    assert tsv.priors.from_config(json.loads(json.dumps(tsv.priors.to_config(prior)))) == prior
