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
