import numpy as np
import pytest
import torch
from statsmodels.tsa.vector_ar.var_model import VARProcess, forecast

import torchstatvar as tsv
from tests.cases import dense_covariance, random_a, random_cov
from torchstatvar.process import forecast_moments, forecast_paths


def setting(m=3, p=2, batch=()):
    dyn = tsv.to_var(random_a(m, p, batch), random_cov(m, batch))
    return dyn, torch.randn(5, m, dtype=torch.float64)


@pytest.mark.parametrize(("m", "p", "factor"), [(1, 1, 1), (3, 2, 1), (2, 4, 3)])
def test_moments_match_statsmodels(m, p, factor):
    dyn, history = setting(m, p)
    theirs = VARProcess(factor * dyn.phi.numpy(), None, dyn.sigma.numpy())
    mean, cov = forecast_moments(factor * dyn.phi, dyn.sigma, history, 9)
    np.testing.assert_allclose(mean, forecast(history.numpy(), theirs.coefs, None, 9), atol=1e-10)
    np.testing.assert_allclose(cov, theirs.mse(9), atol=1e-10)


def test_the_variance_tends_to_gamma0():
    dyn, history = setting(batch=(4,))
    mean, cov = forecast_moments(dyn.phi, dyn.sigma, history, 1000)
    torch.testing.assert_close(cov[:, -1], dyn.gamma0, rtol=1e-9, atol=1e-9)
    assert mean[:, -1].abs().max() < 1e-6


def test_conditional_paths_are_exactly_the_dense_conditional():
    dyn, history = setting()
    given = torch.full((6, 3), torch.nan, dtype=torch.float64)
    given[0, 1], given[3], given[4, 0] = 2.0, -1.0, 0.5
    values = torch.cat([history, given]).flatten().numpy()
    cov, seen = dense_covariance(dyn.phi, dyn.sigma, 11), ~np.isnan(values)
    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
    # Paths are affine in the noise, so zero and the unit vectors give their whole law.
    noise = torch.cat([torch.zeros(1, 18), torch.eye(18)]).double().reshape(19, 6, 3)
    paths = forecast_paths(dyn.phi, dyn.sigma, history, noise, given=given).flatten(1)
    np.testing.assert_allclose(paths[0], (gain @ values[seen])[15:], atol=1e-10)
    root = paths[1:] - paths[0]
    np.testing.assert_allclose(root.T @ root, (cov - gain @ cov[seen])[15:, 15:], atol=1e-10)


def test_past_errors_enter_a_varma():
    phi, theta = torch.tensor([[[0.5]]]), torch.tensor([[[0.4]], [[0.2]]])
    errors = torch.tensor([[10.0], [1.0]])
    mean, cov = forecast_moments(phi, torch.eye(1), torch.ones(1, 1), 3, theta=theta, errors=errors)
    torch.testing.assert_close(mean.flatten(), torch.tensor([2.9, 1.65, 0.825]))
    torch.testing.assert_close(cov.flatten(), torch.tensor([1, 1.81, 1.81 + 0.65**2]))


def test_gradients():
    dyn, history = setting(2, 2, (2,))
    noise, given = torch.randn(3, 2).double(), torch.tensor([[torch.nan, 1.0]] * 3).double()

    def both(phi, sigma, history):
        arguments = phi, sigma + sigma.mT, history
        return *forecast_moments(*arguments, 3), forecast_paths(*arguments, noise, given=given)

    assert torch.autograd.gradcheck(
        both, [x.requires_grad_() for x in (dyn.phi, dyn.sigma, history)]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"history": torch.zeros(1, 3)}, "history must have shape .* at least 2 rows"),
        ({"history": torch.full((2, 3), torch.nan)}, "history must be finite"),
        ({"sigma": -torch.eye(3)}, "sigma is not positive definite"),
        ({"theta": torch.zeros(1, 3, 3)}, "pass errors"),
        ({"given": torch.zeros(3, 3)}, "shape of one path"),
        ({"given": torch.full((4, 3), torch.inf)}, "given must be finite"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    dyn, history = setting()
    arguments = {"phi": dyn.phi, "sigma": dyn.sigma, "history": history, "noise": torch.zeros(4, 3)}
    with pytest.raises(ValueError, match=message):
        forecast_paths(**(arguments | change))
