import math
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.mcmc.util import initialize_model

import torchstatvar as tsv
from torchstatvar.inference.density import CapturedDensity, Density, make_density
from torchstatvar.parts import SeriesModel, Spec, isolated
from torchstatvar.process import StateSpace


@pytest.fixture(autouse=True)
def _float64():
    with isolated(0, torch.device("cpu")):
        yield


def model_of(m=3, n=80, k=0, mean=False, prior=None):
    prior = prior or tsv.priors.Exchangeable(e=[(0.3, 0.0), (0.0, 0.1)])
    y, x = torch.randn(n, m) + 1, torch.randn(n, k)
    return SeriesModel(y, x, Spec(prior, 2, mean=mean))


def near(potential, spread=0.4):
    return potential.start + spread * torch.randn(len(potential.start)).numpy()


@pytest.mark.parametrize(
    "options", [{}, {"m": 1}, {"mean": True}, {"mean": True, "k": 2}, {"n": 6, "k": 1}, {"m": 9}]
)
def test_fused_potential_is_pyros_own(options):
    model = model_of(**options)
    fused = make_density(model)
    assert isinstance(fused, CapturedDensity)
    z = near(fused)
    point = torch.tensor(z, requires_grad=True)
    with tsv.use_compiled(False):
        energy = initialize_model(model)[1]
        expected = -energy(
            {name: point[span].view(shape) for name, (span, shape) in fused.sites.items()}
        )
    expected.backward()
    for potential in (fused, pickle.loads(pickle.dumps(fused)), Density(model)):
        potential(near(fused))  # nothing may linger in the buffers
        value, grad = potential(z)
        assert value == pytest.approx(expected.item(), abs=1e-8)
        np.testing.assert_allclose(grad, point.grad, atol=1e-8)


GAPS = {
    "one cell": [(40, 1)],
    "a ragged end": [np.s_[-2:, 1:]],
    "a late start": [np.s_[:5, 0]],
    "the second row": [(1, 2)],
    "near and far": [(10, 0), (12, 1), np.s_[15], (19, 2), (60, 0)],
    "every row": [np.s_[::2, 0]],
}


SIZES = [(3, 0, 1), (3, 2, 3), (9, 1, 2)]


@pytest.mark.parametrize(
    ("gaps", "m", "k", "lags"),
    [
        pytest.param(gaps, *size, marks=[pytest.mark.slow] * (i % len(SIZES) != j))
        for i, gaps in enumerate(GAPS)
        for j, size in enumerate(SIZES)
    ],
)
def test_with_gaps_both_compiled_routes_give_the_filters_density(gaps, m, k, lags):
    class Filtered(SeriesModel):
        def log_likelihood(self, parameters):
            dyn, coef = parameters["dyn"], parameters.get("coef")
            loc = None if coef is None else self.x @ coef
            return tsv.process.kalman_log_likelihood(StateSpace.of(dyn), self.y, loc=loc)

    y, x = torch.randn(80, m) + 1, torch.randn(80, k)
    for cells in GAPS[gaps]:
        y[cells] = torch.nan
    spec = Spec(tsv.priors.Exchangeable(), lags, mean=k > 0)
    fused = make_density(model := SeriesModel(y, x, spec))
    assert isinstance(fused, CapturedDensity)
    z = near(fused)
    expected, slope = Density(Filtered(y, x, spec))(z)
    for potential in (fused, pickle.loads(pickle.dumps(fused)), Density(model)):
        potential(near(fused))
        value, grad = potential(z)
        assert value == pytest.approx(expected, abs=1e-8)
        np.testing.assert_allclose(grad, slope, atol=1e-8)


def test_what_a_gradient_reads_follows_the_gaps_and_not_the_length():
    def size(n, gaps):
        y = torch.randn(n, 3)
        y[10 : 10 * (gaps + 1) : 10, 0] = torch.nan
        model = SeriesModel(y, y[:, :0], Spec(tsv.priors.Exchangeable(), 2))
        rows = model.likelihood.compressed
        return len(rows.untouched.y) + len(rows.y)

    assert size(200, 4) == size(20_000, 4) == size(200, 3) + (2 + 1) ** 2


def test_batched_and_single_draws_agree():
    model = model_of(mean=True)
    fused, traced = make_density(model), Density(model)
    zs = np.stack([near(fused) for _ in range(3)])
    torch.testing.assert_close(fused.constrain(zs), traced.constrain(zs))


@pytest.mark.parametrize("size", [1e3, 1e200, math.nan])
def test_points_out_of_range_are_rejected(size):
    model = model_of()
    for potential in (make_density(model), Density(model)):
        value, grad = potential(near(potential, size))
        assert value == -math.inf
        assert not grad.any()


def test_a_discrete_site_is_refused():
    def prior(dim, lags):
        on = pyro.sample("on", dist.Bernoulli(0.5))
        return tsv.to_var(on * torch.ones(lags, dim, dim), torch.eye(dim))

    with pytest.raises(ValueError, match="site 'on' is discrete"):
        make_density(model_of(prior=prior))
