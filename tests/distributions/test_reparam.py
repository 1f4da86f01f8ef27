import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.ops.stats import effective_sample_size

from tests.process.dense import assert_close, assert_gaussian, randn, random_dyn, var_cov
from torchstatvar.distributions import VAR, InnovationReparam, LatentVAR

whitened = poutine.reparam(config={"x": InnovationReparam()})


def test_the_path_keeps_its_law_inside_a_plate():
    dyn, loc = random_dyn(2, 2), randn(2)
    with pyro.plate("draws", 6000):
        paths = whitened(lambda: pyro.sample("x", VAR(dyn, 5, loc)))()
    assert_gaussian(paths, np.tile(loc, 5), var_cov(dyn, 5))


def test_an_initial_path_becomes_initial_innovations():
    law, path = VAR(random_dyn(2, 2, (3,)), 5, randn(2)), randn(3, 5, 2)
    model = whitened(lambda: pyro.sample("x", law.to_event(1)))
    trace = poutine.trace(InitMessenger(init_to_value(values={"x": path}))(model)).get_trace()
    assert trace.stochastic_nodes == ["x_innovations"]
    assert_close(
        poutine.condition(model, {"x_innovations": trace.nodes["x_innovations"]["value"]})(), path
    )


def test_other_sites_are_refused():
    with pytest.raises(ValueError, match="'x' is a Normal"):
        whitened(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)))()
    with pytest.raises(ValueError, match="'x' is observed"):
        whitened(lambda: pyro.sample("x", VAR(random_dyn(1, 1), 2), obs=randn(2, 1)))()


@pytest.mark.slow
def test_nuts_finds_the_smoothers_mean():
    dyn, y = random_dyn(2, 2), randn(6, 2)

    def model():
        x = pyro.sample("x", VAR(dyn, 6))
        pyro.sample("y", dist.Normal(x, 2.0).to_event(2), obs=y)

    mcmc = MCMC(NUTS(whitened(model)), 400, warmup_steps=100, disable_progbar=True)
    mcmc.run()
    paths = pyro.infer.Predictive(whitened(model), mcmc.get_samples(), return_sites=["x"])()["x"]
    paths, exact = paths.reshape(400, 6, 2), LatentVAR(dyn, torch.eye(2), 4.0, 6).posterior(y)
    error = (exact.variance / effective_sample_size(paths[None]).clamp(1, 400)).sqrt()
    assert ((paths.mean(0) - exact.mean).abs() < 4 * error).all()


@pytest.mark.parametrize(("rows", "lags"), [(1, 2), (7, 2), (12, 1), (13, 3)])
def test_given_gaussian_readings_the_innovations_are_exactly_standard(rows, lags):
    dyn, loc, y, sd = random_dyn(2, lags, (3,)), randn(2), randn(rows, 2), randn(rows, 2).exp()
    y[-1, 0] = torch.nan
    readings = dist.Normal(y, sd.where(y == y, torch.inf), validate_args=False)
    config = {"x": InnovationReparam(readings=readings)}
    model = poutine.reparam(lambda: pyro.sample("x", VAR(dyn, rows, loc)), config)
    noise = randn(3, rows, 2)
    trace = poutine.trace(poutine.condition(model, {"x_innovations": noise})).get_trace()
    trace.compute_log_prob()
    path = trace.nodes["_RETURN"]["value"]
    joint = trace.nodes["x_innovations"]["log_prob"] + readings.log_prob(path).nansum((1, 2))
    evidence = LatentVAR(dyn, torch.eye(2), sd**2, rows, loc, time_varying=True).log_prob(y)
    assert_close(joint - evidence, dist.Normal(0, 1).log_prob(noise).sum((1, 2)))
    start = poutine.trace(InitMessenger(init_to_value(values={"x": path}))(model)).get_trace()
    assert_close(start.nodes["x_innovations"]["value"], noise)


def test_counts_leave_the_prior_as_it_is():
    dyn, loc = random_dyn(2, 2), randn(2)
    config = {"x": InnovationReparam(torch.arange(10).view(5, 2), exposure=2.0)}
    with pyro.plate("draws", 6000):
        paths = poutine.reparam(lambda: pyro.sample("x", VAR(dyn, 5, loc)), config)()
    assert_gaussian(paths, np.tile(loc, 5), var_cov(dyn, 5))


def test_bad_counts_are_refused():
    with pytest.raises(ValueError, match=r"counts\[1, 0\] is 0.5, which is no count"):
        InnovationReparam(torch.tensor([[1, torch.nan], [0.5, -1]]))
    with pytest.raises(ValueError, match="exposure must be positive"):
        InnovationReparam(torch.ones(3, 2), 0.0)
    config = {"x": InnovationReparam(torch.ones(3, 2))}
    with pytest.raises(ValueError, match="as many rows and series"):
        poutine.reparam(lambda: pyro.sample("x", VAR(random_dyn(2, 1), 4)), config)()
