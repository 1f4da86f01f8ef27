import numpy as np
import pyro
import pytest
import torch
from pyro.contrib.forecast.util import reshape_batch
from torch.testing import assert_close

from tests.varma_cases import dense_conditional, dense_log_density, random_varma, varma_covariance
from torchstatvar.distributions import VARMA

DRAWS = 20_000
LOC = torch.tensor([3.0, -1.0], dtype=torch.float64)


def assert_moments(draws, mean, cov):
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws.numpy() - mean).T)
    assert np.abs(white.mean(1)).max() < 4.5 / DRAWS**0.5
    assert np.abs(np.cov(white) - np.eye(len(cov))).max() < 4.5 * (2 / DRAWS) ** 0.5


@pytest.mark.parametrize("p", [0, 2])
def test_draws_and_moments(p):
    law = VARMA(random_varma(2, p, 1), 4, LOC)
    cov = varma_covariance(law.dyn, 4)
    assert_moments(law.rsample((DRAWS,)).flatten(1), LOC.repeat(4).numpy(), cov)
    np.testing.assert_allclose(law.variance.flatten(), cov.diagonal())
    assert_close(law.mean, LOC.expand(4, 2))


def test_imputation():
    law = VARMA(random_varma(2, 1, 2), 5, LOC)
    y = law.sample()
    y[0, 1] = y[2] = torch.nan
    filled, gaps = law.impute(y, (DRAWS,)), y.isnan()
    assert torch.equal(filled[7][~gaps], y[~gaps])
    assert_moments(
        (filled - LOC)[:, gaps], *dense_conditional(varma_covariance(law.dyn, 5), y - LOC)
    )


def test_conditioning_on_the_first_rows():
    law = VARMA(random_varma(2, 1, 1), 5, LOC)
    y, cov = law.sample(), varma_covariance(law.dyn, 5)
    y[2, 0] = torch.nan
    past = torch.cat([y[:3], torch.full((2, 2), torch.nan)]) - LOC
    mean, spread = dense_conditional(cov, past)
    rest = law.prefix_condition(y[:3])
    assert_moments((rest.rsample((DRAWS,)) - LOC).flatten(1), mean[1:], spread[1:, 1:])
    np.testing.assert_allclose((rest.mean - LOC).flatten(), mean[1:], atol=1e-9)
    expected = dense_log_density(cov, y - LOC) - dense_log_density(cov, past)
    assert rest.log_prob(y[3:]).item() == pytest.approx(expected)


@pytest.mark.parametrize("p", [0, 1])
def test_plates_and_reshaping(p):
    law = VARMA(random_varma(2, p, 1, (3,)), 5, torch.randn(3, 1, 2))
    with pyro.plate("inner", 3), pyro.plate("outer", 4):
        y = pyro.sample("y", law)
    assert y.shape == (4, 3, 5, 2)
    moved = reshape_batch(law.expand((4, 3)), (4, 3, 1))
    assert_close(moved.log_prob(y[:, :, None])[..., 0], law.log_prob(y))


def test_bad_input():
    dyn = random_varma(2, 1, 1)
    with pytest.raises(TypeError, match="must be the VARMADynamics"):
        VARMA(tuple(dyn), 5)
    with pytest.raises(ValueError, match=r"value must have shape \(\.\.\., 5, 2\)"):
        VARMA(dyn, 5).log_prob(torch.zeros(4, 2))
