import math

import numpy as np
import pytest
import torch

import torchstatvar as tsv
from torchstatvar.nn import StationaryModes


def test_autocorrelations_are_those_of_the_named_scales(both_paths):
    modes = StationaryModes((3, 50), (24, 2), period_half_lives=(10, 7), dtype=torch.float64)
    dyn = modes()
    k = torch.arange(31.0, dtype=torch.float64)
    expected = [0.5 ** (k / 3), 0.5 ** (k / 50)]
    for period, half_life in ((24, 10), (2, 7)):
        expected += 2 * [0.5 ** (k / half_life) * (2 * math.pi * k / period).cos()]
    found = tsv.process.autocovariances(dyn.phi, dyn.sigma, 30).diagonal(dim1=-2, dim2=-1)
    torch.testing.assert_close(found, torch.stack(expected, -1))
    torch.testing.assert_close(dyn.gamma0, torch.eye(6, dtype=torch.float64))


@pytest.mark.parametrize(
    ("options", "dim", "learned"),
    [
        ({"half_lives": 5}, 1, 1),
        ({"periods": np.array([12, 6])}, 4, 2),
        ({"periods": 365.25, "learn_periods": False}, 2, 1),
        ({"half_lives": torch.tensor([1e-4, 1e5]), "periods": 7}, 4, 2),
    ],
)
def test_every_parameter_gets_a_finite_gradient(options, dim, learned):
    modes = StationaryModes(**options)
    modes().phi.sum().backward()
    assert modes.dim == modes().dim == dim
    assert [bool(x.grad.isfinite().all()) for x in modes.parameters()] == [True] * learned


def test_the_scales_of_simulated_modes_are_learned():
    with torch.no_grad():
        truth = StationaryModes(4, 12, period_half_lives=20)()
        y = tsv.process.simulate(truth, torch.randn(20_000, 3))
    modes = StationaryModes(10, 15)
    optimizer = torch.optim.LBFGS(modes.parameters(), max_iter=40, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        (value := -tsv.process.log_likelihood(modes(), y) / len(y)).backward()
        return value

    optimizer.step(loss)
    found = torch.cat([modes.half_lives, modes.periods, modes.period_half_lives])
    torch.testing.assert_close(found, torch.tensor([4.0, 12, 20]), rtol=0.05, atol=0)


def test_it_survives_the_meta_device_a_state_dict_and_an_export():
    with torch.device("meta"):
        modes = StationaryModes(3, 24, learn_periods=False)
    assert modes().phi.shape == (1, 3, 3) and "dim=3" in repr(modes)
    modes.to_empty(device="cpu").reset_parameters()
    assert "half_lives=[3], periods=[24], period_half_lives=[96]" in repr(modes)
    other = StationaryModes(9, 5)
    other.load_state_dict(modes.state_dict())
    assert torch.equal(other().phi, modes().phi)
    torch.testing.assert_close(torch.export.export(modes, ()).module()().phi, modes().phi)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periods": (24, 1)}, "periods must be finite numbers above 1, not 1"),
        ({"periods": 1 / 24}, "rows in one cycle"),
        ({"periods": "24"}, "periods must be"),
        ({"periods": math.nan}, "periods must be"),
        ({"half_lives": 0}, "half_lives must be finite numbers above 0"),
        ({"half_lives": math.inf}, "half_lives must be"),
        ({"periods": (3, 4, 5), "period_half_lives": (1, 2)}, "3 periods, but 2"),
        ({}, "no mode"),
    ],
)
def test_bad_scales_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        StationaryModes(**options)
