import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

import torchstatvar as tsv
from tests.cases import radius, random_a, random_cov
from tests.varma_cases import random_varma, varma_covariance
from torchstatvar.maps import from_varma, to_varma
from torchstatvar.maps._companion import stationary_variance


@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
@pytest.mark.parametrize(("m", "p", "q"), [(1, 1, 1), (3, 0, 2), (4, 3, 2)])
def test_stationary_invertible_and_back(m, p, q, root):
    a, ma_a, sigma = random_a(m, p, scale=2), random_a(m, q, scale=2), random_cov(m)
    dyn = to_varma(a, ma_a, sigma, root=root)
    assert (dyn.dim, dyn.lags, dyn.ma_lags) == (m, p, q)
    assert radius(-dyn.theta) < 1
    assert p == 0 or radius(dyn.phi) < 1
    assert_close(from_varma(dyn.phi, dyn.theta, sigma, root=root), (a, ma_a), atol=1e-6, rtol=1e-6)


def test_the_variance_of_a_scalar_arma():
    phi, theta, sigma = (torch.tensor([[[x]]], dtype=torch.float64) for x in (0.9999, 0.4, 2.0))
    dyn = to_varma(*from_varma(phi, theta, sigma[0]), sigma[0])
    expected = sigma * (1 + 2 * phi * theta + theta**2) / (1 - phi**2)
    assert_close(dyn.gamma0, expected[0])


@pytest.mark.parametrize(("p", "q"), [(0, 1), (1, 3), (3, 1)])
def test_gamma0_sums_the_moving_average(p, q, both_paths):
    dyn = random_varma(3, p, q)
    np.testing.assert_allclose(dyn.gamma0, varma_covariance(dyn, 1), atol=1e-10)


def test_batches_and_precisions_broadcast():
    dyn = to_varma(random_a(2, 2, (4, 1)), random_a(2, 1, (3,)).float(), random_cov(2).float())
    assert {(x.shape[:2], x.dtype) for x in (*dyn, dyn.gamma0)} == {((4, 3), torch.float64)}
    assert dyn.expand((5, 4, 3)).to(torch.float32).detach().gamma0.dtype == torch.float32
    assert to_varma(None, random_a(2, 1, (3,)), random_cov(2)).phi.shape == (3, 0, 2, 2)


def test_the_lyapunov_solver_and_its_derivatives():
    f = tsv.maps.companion(tsv.to_var(random_a(2, 2), random_cov(2)).phi).requires_grad_()
    q = random_cov(4).requires_grad_()
    expected = scipy.linalg.solve_discrete_lyapunov(f.detach(), q.detach())
    np.testing.assert_allclose(stationary_variance(f, q).detach(), expected, rtol=1e-10)
    assert torch.autograd.gradcheck(stationary_variance, (f, q), check_batched_grad=True)
    assert torch.autograd.gradgradcheck(stationary_variance, (f, q), fast_mode=True)


ONE, EYE = torch.zeros(1, 2, 2), torch.eye(2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: to_varma(ONE, ONE[:0], EYE), "ma_a must have shape"),
        (lambda: to_varma(torch.zeros(1, 3, 3), ONE, EYE), "a is for 3 series"),
        (lambda: to_varma(ONE.expand(3, 1, 2, 2), ONE.expand(2, 1, 2, 2), EYE), "do not broadcast"),
        (lambda: to_varma(ONE, ONE + torch.nan, EYE), "moving-average part.*must be finite"),
        (lambda: to_varma(None, ONE, -EYE), "sigma is not positive definite"),
        (lambda: from_varma(ONE, 1.5 * EYE[None], EYE), "theta is not invertible.*1.5. Shrink"),
        (lambda: from_varma(1.5 * EYE[None], ONE, EYE), "phi is not stationary"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("theta", "sigma", "message"),
    [
        (1.5, 1.0, "^theta is not invertible: its spectral radius is 1.5. Shrink theta"),
        (torch.inf, 1.0, r"^theta must be finite, but its entry \(0, 0, 0\) is inf"),
        (0.5, -1.0, "^sigma is not positive definite"),
    ],
)
def test_the_inverse_names_the_argument_at_fault(theta, sigma, message):
    with pytest.raises(tsv.DomainError, match=message):
        tsv.from_varma(None, torch.tensor([[[theta]]]), torch.tensor([[sigma]]))
