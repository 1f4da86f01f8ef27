"""Layers can be built without memory, and go back to how they were built."""

import copy

import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroSample

from torchstatvar.nn import StationaryVAR, StationaryVARMA

COV, PHI = torch.tensor([[2.0, 0.5], [0.5, 1.0]]), torch.tensor([[[0.5, 0.1], [0.0, 0.3]]])
BUILDERS = {
    "var": lambda **options: StationaryVAR(3, 2, **options),
    "batch": lambda **options: StationaryVAR(2, sigma=COV, batch_shape=[3], **options),
    "fixed": lambda **options: StationaryVAR(2, gamma0=COV, learn_variance=False, **options),
    "double": lambda **options: StationaryVAR(2, sigma=COV, dtype=torch.float64, **options),
    "varma": lambda **options: StationaryVARMA(2, 1, 2, **options),
    "pure_ma": lambda **options: StationaryVARMA(2, 0, 1, sigma=COV, **options),
}
STARTED = {
    "from_var": lambda: StationaryVAR.from_var(PHI, COV),
    "from_varma": lambda: StationaryVARMA.from_varma(PHI, PHI, COV, learn_variance=False),
    "from_theta": lambda: StationaryVARMA.from_varma(None, PHI, COV),
}


def spoiled(layer):
    for x in layer.state_dict().values():
        x.fill_(torch.nan)
    return layer


def test_a_layer_built_on_the_meta_device_can_be_reset():
    with torch.device("meta"):
        layer = StationaryVAR(3, 2)
    layer.to_empty(device="cpu").reset_parameters()
    assert torch.equal(layer().gamma0, torch.eye(3))


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_every_layer_comes_off_the_meta_device_as_if_built_on_the_cpu(build):
    reset, assigned = build(device="meta"), build(device="meta")
    reset.reset_parameters()  # as wrappers do before there is any memory
    spoiled(reset.to_empty(device="cpu")).reset_parameters()
    assigned.load_state_dict(build().state_dict(), assign=True)
    for layer in (reset, assigned):
        torch.testing.assert_close(layer(), build()(), rtol=0, atol=0)


@pytest.mark.parametrize("build", (BUILDERS | STARTED).values(), ids=BUILDERS | STARTED)
def test_a_reset_undoes_training(build):
    (layer := spoiled(copy.deepcopy(build()))).reset_parameters()
    torch.testing.assert_close(layer.state_dict(), build().state_dict(), rtol=0, atol=0)


def test_a_variance_that_never_had_values_is_not_made_up():
    with torch.device("meta"):
        layer = StationaryVAR(2, gamma0=2 * torch.eye(2), learn_variance=False)
    with pytest.raises(ValueError, match="gamma0 on the meta device"):
        layer.to_empty(device="cpu").reset_parameters()


def test_a_fixed_variance_from_an_older_pickle_survives_a_reset():
    layer = BUILDERS["fixed"]()
    del layer._starts
    (layer := copy.deepcopy(layer)).reset_parameters()
    assert torch.equal(layer.gamma0, COV)


def test_a_reset_passes_over_what_is_sampled():
    layer = PyroModule[StationaryVAR](2, sigma=COV)
    layer.a = PyroSample(dist.Normal(0.0, 1.0).expand([1, 2, 2]).to_event(3))
    spoiled(layer).reset_parameters()
    torch.testing.assert_close(layer.sigma, COV)
