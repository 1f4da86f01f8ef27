import numpy as np
import pyro
import pytest
import scipy.stats
import torch
from torch.distributions import biject_to, transform_to
from torch.testing import assert_close

from tests.cases import random_cov
from torchstatvar.distributions import InverseWishart, covariance


@pytest.mark.parametrize("m", [1, 2, 5])
def test_density_and_moments_match_scipy(m):
    scale, x = random_cov(m), random_cov(m)
    ours, theirs = InverseWishart(m + 4.5, scale), scipy.stats.invwishart(m + 4.5, scale.numpy())
    assert ours.log_prob(x).item() == pytest.approx(theirs.logpdf(x.numpy()), abs=1e-10)
    np.testing.assert_allclose(ours.mean, theirs.mean())
    np.testing.assert_allclose(ours.mode, theirs.mode())
    np.testing.assert_allclose(ours.variance, theirs.var())


@pytest.mark.filterwarnings("error")
def test_draws_have_chi_square_projections():
    scale, v = random_cov(3).requires_grad_(), torch.randn(3, dtype=torch.float64)
    draws = InverseWishart(6.0, scale).rsample((5000,))
    ratio = (v @ scale @ v) / (v @ draws @ v)
    assert scipy.stats.kstest(ratio.detach(), scipy.stats.chi2(6 - 3 + 1).cdf).pvalue > 1e-3
    assert torch.autograd.grad(draws.logdet().mean(), scale)[0].allclose(scale.inverse())


def test_keeps_its_type_in_a_plate():
    def model():
        with pyro.plate("groups", 4):
            pyro.sample("x", InverseWishart(5, torch.eye(2)))

    site = pyro.poutine.trace(model).get_trace().nodes["x"]
    assert isinstance(site["fn"], InverseWishart)
    assert site["fn"].log_prob(site["value"]).shape == (4,)


@pytest.mark.parametrize("m", [1, 2, 4])
def test_bijection_and_its_jacobian(m):
    transform, x = biject_to(covariance), torch.randn(m * (m + 1) // 2, dtype=torch.float64)
    assert_close(transform.inv(transform(x)), x)
    row, col = torch.tril_indices(m, m)
    jacobian = torch.autograd.functional.jacobian(lambda x: transform(x)[row, col], x)
    assert_close(transform.log_abs_det_jacobian(x, transform(x)), jacobian.slogdet()[1])


def test_default_starting_points_are_positive_definite_in_float32():
    assert covariance.check(transform_to(covariance)(4 * torch.rand(200, 210) - 2)).all()


@pyro.validation_enabled(True)  # the first use of torch.compile in a process turns it off
def test_bad_arguments():
    with pytest.raises(ValueError, match="df must be finite and above m - 1 = 2"):
        InverseWishart(2, torch.eye(3))
    with pytest.raises(ValueError, match="scale is not positive definite"):
        InverseWishart(5, -torch.eye(3))
    with pytest.raises(ValueError, match="value is not positive definite"):
        InverseWishart(5, torch.eye(3)).log_prob(-torch.eye(3))
