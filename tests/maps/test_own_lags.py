"""The A of series that follow only their own lags."""

import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.tools import constrain_stationary_univariate
from torch.testing import assert_close

import torchstatvar as tsv
from torchstatvar.maps import from_own_lags, own_coefficients

ROOTS = pytest.mark.parametrize("root", ["symmetric", "cholesky"])


def case(lags, dim, *batch):
    half = torch.randn(*batch, dim, dim + 3).double()
    return 1.6 * torch.rand(*batch, lags, dim).double() - 0.8, half @ half.mT


def test_the_coefficients_are_those_of_statsmodels():
    pacf = case(5, 3)[0]
    for own, found in zip(pacf.T.numpy(), own_coefficients(pacf).T, strict=True):
        # Its map takes r / sqrt(1 - r^2), and counts r with the other sign.
        expected = constrain_stationary_univariate(-own / np.sqrt(1 - own**2))
        np.testing.assert_allclose(found, expected, atol=1e-12)


@ROOTS
@pytest.mark.parametrize(("lags", "dim"), [(1, 1), (1, 4), (2, 3), (5, 4)])
def test_it_is_the_forward_map_of_a_diagonal_phi(lags, dim, root):
    pacf, sigma = case(lags, dim, 2)
    expected = tsv.from_var(own_coefficients(pacf).diag_embed(), sigma, root=root)
    assert_close(from_own_lags(pacf, sigma, root)[0], expected, rtol=1e-7, atol=1e-7)


@ROOTS
def test_the_first_mixing_matrix_is_a_root_of_the_correlations(root):
    pacf, sigma = case(3, 4)
    a, mixing = from_own_lags(pacf, sigma, root)
    gamma = tsv.to_var(a, sigma, root=root).gamma0
    sd = gamma.diagonal().sqrt()
    assert_close(mixing[0] @ mixing[0].T, gamma / torch.outer(sd, sd))


def test_under_uncorrelated_noise_it_is_diagonal():
    pacf, sigma = case(3, 4)
    a, mixing = from_own_lags(pacf, sigma.diag().diag(), "symmetric")
    assert_close(a, pacf.atanh().sinh().diag_embed())
    assert_close(mixing, torch.eye(4).double().expand(3, 4, 4))


@pytest.mark.parametrize("equal", [False, True], ids=["distinct", "repeated"])
def test_its_gradient(equal):
    pacf, sigma = case(3, 3)
    inputs = (pacf[:, :1].repeat(1, 3), torch.eye(3).double()) if equal else (pacf, sigma)
    assert torch.autograd.gradcheck(
        lambda r, s: from_own_lags(r, (s + s.T) / 2, "symmetric"),
        [x.requires_grad_() for x in inputs],
    )
