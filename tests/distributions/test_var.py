import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from pyro.infer import MCMC, NUTS
from torch.testing import assert_close

import torchstatvar as tsv
from tests.cases import dense_covariance, random_a, random_cov
from torchstatvar.distributions import VAR


@pytest.mark.parametrize("n", [1, 2, 6])
@pytest.mark.parametrize("rows", [0, 1, None])
def test_density_with_a_mean(n, rows, both_paths):
    dyn, y = tsv.to_var(random_a(3, 2), random_cov(3)), torch.randn(n, 3, dtype=torch.float64)
    loc = torch.randn(3 if rows == 0 else (rows or n, 3), dtype=torch.float64)
    cov = dense_covariance(dyn.phi, dyn.sigma, n)
    expected = scipy.stats.multivariate_normal(loc.expand(n, 3).flatten(), cov).logpdf(y.flatten())
    law = VAR(dyn, duration=n, loc=loc)
    assert law.log_prob(y).item() == pytest.approx(expected, abs=1e-9)
    assert_close(law.mean, loc.expand(n, 3))
    assert_close(law.variance.flatten(), torch.tensor(cov).diagonal())


def test_shapes_in_a_plate():
    dyn = tsv.to_var(random_a(2, 2, (3,)), random_cov(2))

    def model():
        with pyro.plate("inner", 3), pyro.plate("outer", 4):
            pyro.sample("y", VAR(dyn, 5))

    site = pyro.poutine.trace(model).get_trace().nodes["y"]
    assert isinstance(site["fn"], VAR)
    assert site["value"].shape == (4, 3, 5, 2)
    assert site["fn"].log_prob(site["value"][0, 0]).shape == (4, 3)
    assert not torch.equal(site["value"][0], site["value"][1])


def test_bad_values():
    law = VAR(tsv.to_var(random_a(2, 1), random_cov(2)), 5)
    with pytest.raises(ValueError, match=r"value must have shape \(\.\.\., 5, 2\)"):
        law.log_prob(torch.zeros(2, 5))
    with pytest.raises(ValueError, match="inf"):
        law.log_prob(torch.full((5, 2), torch.inf))
    with pytest.raises(ValueError, match="loc must have shape"):
        VAR(law.dyn, 5, loc=torch.zeros(3))


@pytest.mark.parametrize("own_prior", [True, False])
def test_a_huge_step_diverges_and_raises_nothing(own_prior, both_paths):
    y = torch.randn(30, 2)

    def model():
        if own_prior:
            a = pyro.sample("a", dist.Normal(0.0, 0.5).expand([2, 2, 2]).to_event(3))
            dyn = tsv.to_var(a, pyro.sample("s", tsv.distributions.InverseWishart(6, torch.eye(2))))
        else:
            dyn = tsv.priors.Exchangeable()(dim=2, lags=2)
        pyro.sample("y", VAR(dyn, len(y)), obs=y)

    kernel = NUTS(model, step_size=50, adapt_step_size=False)
    mcmc = MCMC(kernel, num_samples=10, warmup_steps=0, disable_progbar=True)
    mcmc.run()
    assert len(mcmc.diagnostics()["divergences"]["chain 0"]) == 10
