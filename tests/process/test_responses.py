"""Responses, decompositions and second moments, against statsmodels."""

import numpy as np
import pytest
import torch
from statsmodels.tsa.api import VAR, VARMAX

from tests.cases import random_a, random_cov
from tests.process.summaries import FUNCTIONS, arguments
from torchstatvar import DomainError, to_var
from torchstatvar.data import example_table
from torchstatvar.process import (
    autocovariances,
    companion_roots,
    forecast_moments,
    half_lives,
    historical_decomposition,
    impulse_responses,
    residuals,
    variance_decomposition,
)

Y = example_table().to_numpy()


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-10)


def test_a_var_matches_statsmodels():
    theirs = VAR(Y).fit(4, trend="n")
    phi, sigma = torch.tensor(theirs.coefs), torch.tensor(theirs.sigma_u)
    close(impulse_responses(phi, sigma, 12), theirs.irf(12).orth_irfs)
    close(impulse_responses(phi, sigma, 12, kind="unit"), theirs.irf(12).irfs)
    close(variance_decomposition(phi, sigma, 12), theirs.fevd(12).decomp.swapaxes(0, 1))
    close(autocovariances(phi, sigma, 15).mT, theirs.acf(15))
    close(autocovariances(phi, sigma, 0), theirs.acf(4)[:1])
    close(residuals(phi, torch.tensor(Y)), theirs.resid)
    close(np.sort_complex(1 / companion_roots(phi).numpy()), np.sort_complex(theirs.roots))
    close(half_lives(phi), np.sort(np.log(2) / np.log(np.abs(theirs.roots)))[::-1])
    parts = historical_decomposition(phi, sigma, torch.tensor(theirs.resid))
    close(parts.sum(-1), Y[4:] - theirs.forecast(Y[:4], len(Y) - 4))


def test_a_generalized_shock_is_the_cholesky_shock_of_a_series_put_first():
    theirs = VAR(Y).fit(2, trend="n")
    ours = impulse_responses(
        torch.tensor(theirs.coefs), torch.tensor(theirs.sigma_u), 6, kind="generalized"
    )
    for j in range(3):
        order = np.roll(range(3), -j)
        close(ours[:, order, j], VAR(Y[:, order]).fit(2, trend="n").irf(6).orth_irfs[..., 0])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("p", "q"), [(2, 1), (1, 2), (0, 2)])
def test_a_varma_matches_statsmodels(p, q):
    sigma = random_cov(3)
    phi, theta = (to_var(random_a(3, 2), sigma).phi[:n] / 2 for n in (p, q))
    rows = [x.transpose(0, 1).flatten() for x in (phi, theta)]
    factor = np.linalg.cholesky(sigma)[np.tril_indices(3)]
    theirs = VARMAX(Y, order=(p, q), trend="n").filter(np.concatenate([*rows, factor]))
    ours = impulse_responses(phi, sigma, 7, theta=theta)
    for j in range(3):
        close(ours[..., j], theirs.impulse_responses(7, j, orthogonalized=True))
    close(autocovariances(phi, sigma, 0, theta=theta)[0], theirs.forecasts_error_cov[..., 0])
    y, errors = torch.tensor(Y), torch.tensor(theirs.resid)
    mean, cov = forecast_moments(phi, sigma, y, 5, theta=theta, errors=errors)
    forecast = theirs.get_forecast(5)
    np.testing.assert_allclose(mean, forecast.predicted_mean, atol=1e-7)
    np.testing.assert_allclose(cov, forecast.var_pred_mean, atol=1e-7)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_batches_broadcast_and_keep_their_precision(name):
    function, (phi, sigma, theta) = FUNCTIONS[name], arguments((3,))
    apart = torch.stack([function(x, sigma[0], theta[0]) for x in phi])
    torch.testing.assert_close(function(phi, sigma[0], theta[0]), apart)
    torch.testing.assert_close(torch.vmap(function)(phi, sigma, theta), function(phi, sigma, theta))
    single = function(phi.float(), sigma[0].float(), theta[0].float())
    torch.testing.assert_close(single, apart.float(), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradients(name):
    inputs = [x.requires_grad_() for x in arguments()]
    assert torch.autograd.gradcheck(
        lambda a, s, b: FUNCTIONS[name](a, s + s.mT, b), inputs, fast_mode=True
    )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_tensor_strays_from_its_device(name):
    inputs = arguments((2,))
    result = FUNCTIONS[name](*(x.to("meta") for x in inputs))
    assert result.is_meta and result.shape == FUNCTIONS[name](*inputs).shape


@pytest.mark.parametrize("name", ["covariances", "spectrum"])
def test_second_moments_need_stationarity(name):
    with pytest.raises(DomainError, match=r"spectral radius is 1\.5"):
        FUNCTIONS[name](1.5 * torch.eye(2)[None], torch.eye(2), None)
