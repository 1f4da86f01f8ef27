import json
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.statespace.tools import constrain_stationary_multivariate
from torch.testing import assert_close

import torchstatvar as tsv
from tests.cases import dense_covariance, radius, random_a, random_cov

# Figures computed with the Stan model that accompanies Heaps (2023).
CASES = json.loads(Path(__file__).with_name("reverse_map.json").read_text())
SETTINGS = {
    "m": st.integers(1, 6),
    "p": st.integers(1, 5),
    "seed": st.integers(0, 2**31),
    "root": st.sampled_from(["symmetric", "cholesky"]),
    "compiled": st.booleans(),
}


def draw(m, p, seed):
    torch.manual_seed(seed)
    return random_a(m, p, scale=0.8), random_cov(m)


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"m{case['m']}p{case['p']}")
def test_reference_values(case, both_paths):
    x = {key: torch.tensor(value, dtype=torch.float64) for key, value in case.items()}
    dyn = tsv.to_var(x["a"], x["sigma"])
    assert_close(dyn.phi, x["phi"], atol=1e-8, rtol=0)
    assert_close(dyn.gamma0, x["gamma0"], atol=1e-8, rtol=0)
    log_prob = tsv.distributions.VAR(dyn, duration=len(x["y"])).log_prob(x["y"])
    assert_close(log_prob, x["log_likelihood"], atol=1e-8, rtol=0)


@pytest.mark.parametrize(("m", "p"), [(1, 3), (2, 1), (3, 4), (6, 2)])
def test_cholesky_root_matches_statsmodels(m, p, both_paths):
    a, sigma = draw(m, p, 0)
    phi, _ = constrain_stationary_multivariate(np.hstack(list(a.numpy())), sigma.numpy())
    ours = tsv.to_var(a, sigma, root="cholesky").phi
    np.testing.assert_allclose(np.hstack(list(ours.numpy())), phi, atol=1e-10)


@given(held=st.sampled_from(["sigma", "gamma0"]), **SETTINGS)
def test_stationary_with_the_right_autocovariances(m, p, seed, root, compiled, held):
    a, cov = draw(m, p, seed)
    with tsv.use_compiled(compiled):
        dyn = tsv.to_var(a, root=root, **{held: cov})
    assert radius(dyn.phi) < 1
    assert_close(getattr(dyn, held), cov)
    first_row = dense_covariance(dyn.phi, dyn.sigma, p + 1)[:m]
    np.testing.assert_allclose(np.hstack(list(dyn.gamma.numpy())), first_row, rtol=1e-7, atol=1e-7)


@given(**SETTINGS)
def test_yule_walker_equations(m, p, seed, root, compiled):
    with tsv.use_compiled(compiled):
        dyn = tsv.to_var(*draw(m, p, seed), root=root)

    def gamma(k):
        return dyn.gamma[k] if k >= 0 else dyn.gamma[-k].T

    for k in range(p + 1):
        implied = sum(dyn.phi[i] @ gamma(i + 1 - k) for i in range(p)) + (k == 0) * dyn.sigma
        assert_close(gamma(-k), implied, atol=1e-9, rtol=1e-9)


@given(**SETTINGS)
def test_round_trip(m, p, seed, root, compiled):
    a, sigma = draw(m, p, seed)
    with tsv.use_compiled(compiled):
        dyn = tsv.to_var(a, sigma, root=root)
    assert_close(tsv.from_var(dyn.phi, sigma, root=root), a, atol=1e-8, rtol=0)
    assert_close(tsv.maps.to_pacf(a, root=root), dyn.pacf)
    assert_close(tsv.maps.from_pacf(dyn.pacf, root=root), a)


@given(**{key: value for key, value in SETTINGS.items() if key != "root"})
def test_equivariance_under_orthogonal_transforms(m, p, seed, compiled):
    a, sigma = draw(m, p, seed)
    h = torch.linalg.qr(torch.randn(m, m, dtype=torch.float64)).Q
    with tsv.use_compiled(compiled):
        dyn, turned = tsv.to_var(a, sigma), tsv.to_var(h @ a @ h.T, h @ sigma @ h.T)
    for name in ("phi", "pacf", "gamma"):
        assert_close(getattr(turned, name), h @ getattr(dyn, name) @ h.T, atol=1e-9, rtol=1e-9)


def test_pacf_maps_singular_values():
    a = random_a(4, 1)[0]
    u, r, vh = torch.linalg.svd(a)
    assert_close(tsv.maps.to_pacf(a), u * (r / (1 + r**2).sqrt()) @ vh)


def test_batches_broadcast(both_paths):
    a, sigma = random_a(3, 2, (4, 1)), random_cov(3, (5,))
    dyn = tsv.to_var(a, sigma)
    assert dyn.batch_shape == (4, 5)
    for whole, one in zip(dyn, tsv.to_var(a[2, 0], sigma[3]), strict=True):
        assert_close(whole[2, 3], one)
    assert tsv.to_var(a[:0], sigma).phi.shape == (0, 5, 2, 3, 3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_low_precision_is_computed_in_float64(dtype, both_paths):
    a, sigma = random_a(3, 4).to(dtype), torch.eye(3, dtype=dtype)
    exact = tsv.to_var(a.double(), sigma.double())
    assert_close(tsv.to_var(a, sigma), exact.to(torch.float32), atol=1e-7, rtol=2e-7)


def test_standard_normal_a_at_twelve_lags_is_stationary(both_paths):
    a = torch.randn(40, 12, 5, 5, dtype=torch.float64)
    assert all(radius(phi) < 1 for phi in tsv.to_var(a, torch.eye(5)).phi)


def test_results_can_be_changed_in_place_without_harming_the_gradient():
    a = random_a(2, 2).requires_grad_()
    expected = torch.autograd.grad(tsv.to_var(a, torch.eye(2)).gamma0.sum(), a)
    dyn = tsv.to_var(a, torch.eye(2))
    dyn.phi.detach().zero_()
    assert_close(torch.autograd.grad(dyn.gamma0.sum(), a), expected)
