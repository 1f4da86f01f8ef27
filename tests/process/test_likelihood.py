import numpy as np
import pytest
import scipy.stats
import torch
from torch.testing import assert_close

import torchstatvar as tsv
from tests.cases import dense_covariance, random_a, random_cov
from torchstatvar.process import innovations, log_likelihood, simulate
from torchstatvar.process._likelihood import Compressed


@pytest.mark.parametrize("n", [1, 2, 3, 4, 11])
@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
def test_matches_a_dense_gaussian(n, root, both_paths):
    dyn = tsv.to_var(random_a(2, 3), random_cov(2), root=root)
    y = torch.randn(n, 2, dtype=torch.float64)
    law = scipy.stats.multivariate_normal(cov=dense_covariance(dyn.phi, dyn.sigma, n))
    assert log_likelihood(dyn, y).item() == pytest.approx(law.logpdf(y.flatten()), abs=1e-9)


def test_innovations_are_the_dense_whitening():
    dyn, y = tsv.to_var(random_a(2, 3), random_cov(2)), torch.randn(7, 2, dtype=torch.float64)
    factor = np.linalg.cholesky(dense_covariance(dyn.phi, dyn.sigma, 7))
    np.testing.assert_allclose(innovations(dyn, y).flatten(), np.linalg.solve(factor, y.flatten()))


@pytest.mark.parametrize("n", [2, 12, 500])
@pytest.mark.parametrize("k", [0, 2])
def test_compression_changes_nothing(n, k, both_paths):
    a, beta = random_a(3, 2).requires_grad_(), torch.randn(k, 3).double().requires_grad_()
    dyn, y, x = tsv.to_var(a, random_cov(3)), torch.randn(n, 3).double(), torch.randn(n, k).double()
    results = [
        (value, *torch.autograd.grad(value, (a, beta), retain_graph=True))
        for value in (
            Compressed.of(y, x, 2).log_likelihood(dyn, beta),
            log_likelihood(dyn, y - x @ beta),
        )
    ]
    assert_close(*results, atol=1e-8, rtol=1e-10)


def test_compressed_size_does_not_grow():
    sizes = [Compressed.of(torch.randn(n, 3), torch.ones(n, 1), 4).y.shape for n in (154, 100_000)]
    assert sizes[0] == sizes[1]


def test_float32_with_nearly_singular_noise(both_paths):
    basis = torch.linalg.qr(torch.randn(8, 8, dtype=torch.float64)).Q
    sigma = (basis * torch.logspace(-6, 0, 8) @ basis.T).float()
    a = random_a(8, 1, scale=0.5).float()
    exact = tsv.to_var(a.double(), sigma.double())
    y = simulate(exact, torch.randn(5000, 8)).float()
    single = log_likelihood(tsv.to_var(a, sigma), y)
    assert single.dtype == torch.float32
    assert single.item() == pytest.approx(log_likelihood(exact, y).item(), rel=1e-5)


def test_shapes_are_checked():
    dyn = tsv.to_var(random_a(2, 1, (4,)), random_cov(2))
    with pytest.raises(ValueError, match=r"y must have shape \(\.\.\., time, 2\)"):
        log_likelihood(dyn, torch.zeros(2, 9))
    with pytest.raises(ValueError, match="do not broadcast"):
        log_likelihood(dyn, torch.zeros(3, 9, 2))
    with pytest.raises(TypeError, match="dyn must be the Dynamics"):
        log_likelihood(dyn.phi, torch.zeros(9, 2))
