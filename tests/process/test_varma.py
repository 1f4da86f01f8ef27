import contextlib

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchstatvar as tsv
from tests.cases import random_a, random_cov
from tests.varma_cases import (
    dense_conditional,
    dense_log_density,
    random_varma,
    varma_covariance,
    varmax_log_likelihood,
)
from torchstatvar.maps import to_varma
from torchstatvar.process import _varma
from torchstatvar.process._varma import varma_log_likelihood, varma_simulate

pytestmark = pytest.mark.filterwarnings("ignore:Estimation of VARMA")


def series(n, m, gaps=False):
    y = torch.randn(n, m, dtype=torch.float64)
    if gaps:
        y[0, 0] = y[2] = y[-1, -1] = torch.nan
    return y


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("m", "p", "q"), [(2, 0, 1), (2, 1, 1), (3, 2, 3), (5, 4, 1), (3, 4, 0)])
def test_likelihood_matches_statsmodels(m, p, q, gaps, both_paths):
    y = series(150, m, gaps)
    if q:
        dyn = random_varma(m, p, q)
        found, theta = tsv.distributions.VARMA(dyn, 150).log_prob(y), dyn.theta
    else:
        dyn = tsv.to_var(random_a(m, p), random_cov(m))
        found, theta = tsv.distributions.VAR(dyn, 150).log_prob(y), dyn.phi[:0]
    error = abs(found.item() - varmax_log_likelihood(y, dyn.phi, theta, dyn.sigma))
    print(f"{error:.1e}")
    assert error < 1e-8


@pytest.mark.parametrize(("m", "n"), [(1, 5), (2, 1), (2, 7)])
def test_likelihood_is_the_dense_gaussian(m, n):
    dyn, y, loc = random_varma(m, 2, 2), series(n, m, n > 1), series(n, m)
    expected = dense_log_density(varma_covariance(dyn, n), y - loc)
    assert varma_log_likelihood(dyn, y, loc=loc).item() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_gradients_even_at_white_noise(scale):
    y, noise = series(6, 2, True), series(4, 2)

    def both(a, ma_a, factor):
        dyn = to_varma(a, ma_a, factor @ factor.mT)
        path = varma_simulate(dyn, noise) + varma_simulate(dyn, noise, history=y)
        return varma_log_likelihood(dyn, y) + path.sum()

    inputs = random_a(2, 1, scale=scale), random_a(2, 2, scale=scale), torch.eye(2).double()
    assert torch.autograd.gradcheck(both, [x.requires_grad_() for x in inputs])


@pytest.mark.parametrize("chunk", [1, 2**22])
@pytest.mark.parametrize("known", [0, 1, 5])
@pytest.mark.parametrize(("p", "q"), [(0, 2), (3, 1)])
def test_paths_have_the_exact_conditional_law(p, q, known, chunk, monkeypatch):
    monkeypatch.setattr(_varma, "_CHUNK", chunk)
    dyn, history, steps = random_varma(2, p, q), series(known, 2, known > 2), 4
    whole = torch.cat([history, torch.full((steps, 2), torch.nan)])
    mean, cov = dense_conditional(varma_covariance(dyn, known + steps), whole)
    impulses = torch.cat([torch.zeros(1, 8), torch.eye(8)]).view(9, steps, 2).double()
    paths = varma_simulate(dyn, impulses, history=history).flatten(1)
    np.testing.assert_allclose(paths[0], mean[-8:], atol=1e-9)
    np.testing.assert_allclose(paths[1:] - paths[0], np.linalg.cholesky(cov[-8:, -8:]).T, atol=1e-9)


def test_a_batch_is_its_members():
    dyn, y = random_varma(2, 1, 1, (3,)), torch.randn(4, 1, 6, 2, dtype=torch.float64)
    one = type(dyn)(*(x[2] for x in dyn))
    assert_close(varma_log_likelihood(dyn, y)[1, 2], varma_log_likelihood(one, y[1, 0]))
    paths = varma_simulate(dyn, y[0, 0], history=y)
    assert_close(paths[1, 2], varma_simulate(one, y[0, 0], history=y[1, 0]))
    assert varma_simulate(dyn, y[..., :0, :]).shape == (4, 3, 0, 2)


def test_float32_keeps_its_dtype_and_accuracy():
    dyn, y = random_varma(3, 2, 1), series(2000, 3)
    low = dyn.to(torch.float32)
    assert_close(varma_log_likelihood(low, y.float()), varma_log_likelihood(dyn, y).float())
    assert_close(varma_simulate(low, y.float()), varma_simulate(dyn, y).float())


def test_vmap_of_the_gradient():
    ma_a, y = random_a(2, 1, (3,)), series(5, 2, True)

    def total(x):
        return varma_log_likelihood(to_varma(None, x, torch.eye(2)), y).sum()

    expected = torch.autograd.grad(total(ma_a.requires_grad_()), ma_a)[0]
    assert_close(torch.func.vmap(torch.func.grad(total))(ma_a.detach()), expected)


@pytest.mark.parametrize("device", ["meta", pytest.param("fake", marks=pytest.mark.slow)])
def test_other_devices(device):
    fake = torch._subclasses.FakeTensorMode(allow_non_fake_inputs=True)
    with fake if device == "fake" else contextlib.nullcontext():
        layer = tsv.nn.StationaryVARMA(2, 1, 1, device="meta")
        y = layer.rsample(3, history=torch.zeros(2, 2, device="meta"))
        layer.log_prob(y).backward()
        assert layer.ma_a.grad.is_meta


def test_bad_input():
    dyn = random_varma(2, 1, 1)
    with pytest.raises(ValueError, match=r"y must have shape \(\.\.\., time, 2\)"):
        varma_log_likelihood(dyn, torch.zeros(2))
    with pytest.raises(ValueError, match="must be finite, or NaN"):
        varma_log_likelihood(dyn, torch.full((3, 2), torch.inf))
    with pytest.raises(TypeError, match="must be the VARMADynamics"):
        varma_simulate(tsv.to_var(random_a(2, 1), random_cov(2)), torch.zeros(3, 2))
