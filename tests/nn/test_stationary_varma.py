import pyro
import pytest
import torch
from pyro.nn import PyroModule, PyroSample
from torch.testing import assert_close

from tests.cases import radius
from tests.varma_cases import random_varma
from torchstatvar.nn import StationaryVAR, StationaryVARMA


@pytest.mark.parametrize("lags", [0, 2])
def test_the_constraints_survive_a_wild_optimiser(lags):
    layer = StationaryVARMA(2, lags, 2, dtype=torch.float64)
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.3)
    y = torch.randn(41, 2).diff(dim=0)  # its moving average has a unit root
    before = layer.log_prob(y).item()
    for _ in range(40):
        optimiser.zero_grad()
        (-layer.log_prob(y)).backward()
        optimiser.step()
    assert all(x.grad.abs().sum() > 0 for x in layer.parameters())
    assert layer.log_prob(y) > before + 10
    assert 0.8 < radius(-layer().theta.detach()) < 1


@pytest.mark.parametrize("lags", [0, 2])
def test_from_varma_and_the_state_dict(lags):
    dyn = random_varma(3, lags, 1, (2,))
    layer = StationaryVARMA.from_varma(*dyn[:3])
    assert_close(tuple(layer()), tuple(dyn))
    other = StationaryVAR(3, lags, ma_lags=1, batch_shape=(2,), dtype=torch.float64)
    other.load_state_dict(layer.state_dict())
    assert_close(other().theta, dyn.theta)
    assert "ma_lags=1" in repr(other)


def test_transitions_multiply_to_the_likelihood():
    layer = StationaryVARMA.from_varma(*random_varma(2, 1, 2)[:3])
    y = layer.rsample(5, (3,))
    steps = [layer.transition(y[:, :t]).log_prob(y[:, t]) for t in range(5)]
    assert_close(sum(steps), layer.log_prob(y))


def test_priors_on_a_pyro_module():
    layer = PyroModule[StationaryVARMA](2, 0, 1)
    layer.ma_a = PyroSample(pyro.distributions.Normal(torch.zeros(1, 2, 2), 1.0).to_event(3))
    trace = pyro.poutine.trace(layer).get_trace()
    assert trace.nodes["_RETURN"]["value"].theta.abs().sum() > 0
    assert "ma_a" in trace.stochastic_nodes


def test_bad_arguments():
    with pytest.raises(ValueError, match="Only a VAR can hold gamma0"):
        StationaryVARMA(2, gamma0=torch.eye(2))
    with pytest.raises(ValueError, match="ma_lags must be a whole number"):
        StationaryVARMA(2, 1, -1)
    with pytest.raises(ValueError, match="lags must be a whole number of at least 1"):
        StationaryVARMA(2, 0, 0)


@pytest.mark.parametrize("rows", [0, 2])
def test_a_transition_has_the_batch_of_its_history(rows):
    assert StationaryVARMA(3).transition(torch.zeros(4, rows, 3)).sample().shape == (4, 3)
