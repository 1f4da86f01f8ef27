import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from torch.testing import assert_close

import torchstatvar as tsv
from tests.varma_cases import simulate_varma
from torchstatvar.inference.density import CapturedDensity, Density, make_density
from torchstatvar.parts import SeriesModel, Spec, isolated
from torchstatvar.parts._prior_calls import sample_varma
from torchstatvar.priors import Exchangeable, Prior

pytestmark = pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")

PHI, THETA = np.array([[[0.6, 0.2], [-0.3, 0.4]]]), np.array([[[0.4, 0.0], [0.3, 0.5]]])
SIGMA, UNITS = np.array([[1.0, 0.5], [0.5, 2.0]]), np.array([1.0, 20.0])
KINDS = (getattr(tsv.priors, name) for name in tsv.priors.__all__)
PRIORS = [x for x in KINDS if isinstance(x, type) and issubclass(x, Prior) and x is not Prior]


def plain(dim, lags):
    a = pyro.sample("a", dist.Normal(torch.zeros(lags, dim, dim), 0.5).to_event(3))
    sd = pyro.sample("sigma_sd", dist.LogNormal(torch.zeros(dim), 1.0).to_event(1))
    return tsv.to_var(a, sd.square().diag_embed())


@pytest.mark.parametrize(
    ("prior", "lags", "sites"),
    [
        (Exchangeable(), 1, "mu omega a sigma ma_mu ma_omega ma_a"),
        (Exchangeable(), 0, "sigma ma_mu ma_omega ma_a"),
        (plain, 1, "a sigma_sd ma_a"),
        (plain, 0, "ma_a sigma_sd"),
    ],
)
def test_the_prior_runs_twice_with_one_sigma(prior, lags, sites):
    trace = pyro.poutine.trace(sample_varma).get_trace(prior, torch.empty(0, 2), lags, 3)
    dyn = trace.nodes["_RETURN"]["value"]
    assert trace.stochastic_nodes == sites.split()
    assert_close(dyn.theta, -tsv.to_var(trace.nodes["ma_a"]["value"], dyn.sigma).phi)


def test_a_second_sigma_is_refused():
    def prior(dim, lags):
        scale = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
        return tsv.to_var(torch.zeros(lags, dim, dim), scale * torch.eye(dim))

    with pytest.raises(ValueError, match="both calls must give the same Sigma"):
        tsv.fit(np.random.default_rng(0).normal(size=(30, 2)), 1, ma_lags=1, prior=prior)


def test_a_filter_too_large_is_refused():
    y = np.random.default_rng(0).normal(size=(400, 200))
    with pytest.raises(ValueError, match="The filter of this model would take"):
        tsv.fit(y, 4, ma_lags=1, method="svi")


@pytest.mark.parametrize("lags", [0, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", PRIORS)
def test_every_prior_compiled_and_traced(kind, lags):
    y = torch.tensor(simulate_varma(PHI, THETA, SIGMA, 40, 0))
    y[0, 1] = y[7] = torch.nan
    with isolated(0, y.device):
        model = SeriesModel(y, y[:, :0], Spec(kind(), lags, 1, mean=bool(lags)))
        traced, fused = Density(model), pickle.loads(pickle.dumps(make_density(model)))
        assert isinstance(fused, CapturedDensity)
        z, step = np.random.default_rng(0).normal(size=(2, len(traced.start))) * [[0.3], [1e-6]]
        z += traced.start
        value, grad = fused(z)
        assert value == pytest.approx(traced(z)[0], abs=1e-8)
        np.testing.assert_allclose(grad, traced(z)[1], atol=1e-8)
        assert fused(z + step)[0] - fused(z - step)[0] == pytest.approx(2 * grad @ step, rel=1e-4)
        assert fused(1e200 * z)[0] == -np.inf
        draw = fused.constrain(z[None])
        assert_close(draw, traced.constrain(z[None]))
    assert draw["ma_a"].shape == draw["theta"].shape == (1, 1, 2, 2)
    assert ("phi" in draw) == ("a" in draw) == bool(lags)


def assert_recovers(fit, names):
    truths = {"phi": PHI, "theta": THETA, "sigma": SIGMA}
    for name in names:
        units = UNITS[:, None] * (UNITS if name == "sigma" else 1 / UNITS)
        draws = fit.posterior[name].values / units
        assert np.abs(draws.mean((0, 1)) - truths[name]).max() < 0.5
        assert (np.abs(draws.mean((0, 1)) - truths[name]) < 4 * draws.std((0, 1))).all()


def test_a_moving_average_by_nuts(tmp_path):
    y = UNITS * simulate_varma([], THETA, SIGMA, 150, 1)
    y[[3, 80], 0] = np.nan
    options = {"prior": Exchangeable(), "chains": 1, "draws": 60, "warmup": 60, "progress": False}
    fit = tsv.fit(y, 0, ma_lags=1, **options)
    assert fit.posterior["theta"].dims == fit.posterior["ma_a"].dims
    assert fit.posterior["theta"].dims[2:] == ("ma_lag", "row", "col")
    assert fit.posterior["ma_mu"].dims[2:] == ("ma_lag", "entry")
    assert_recovers(fit, ["theta", "sigma"])
    theta, sigma, gamma0 = (fit.posterior[x].values[0, -1] for x in ("theta", "sigma", "gamma0"))
    np.testing.assert_allclose(gamma0, sigma + theta[0] @ sigma @ theta[0].T)
    fit.save(tmp_path / "fit.nc")
    forecast = tsv.load(tmp_path / "fit.nc").forecast(2).mean.values
    np.testing.assert_allclose(forecast[1], fit.posterior["mean"].mean(("chain", "draw")))


def test_a_varma_by_svi():
    y = UNITS * simulate_varma(PHI, THETA, SIGMA, 300, 2)
    options = {"method": "svi", "max_steps": 150, "draws": 50, "progress": False}
    assert_recovers(tsv.fit(y, 1, ma_lags=1, prior=Exchangeable(), **options), ["phi", "theta"])


@pytest.mark.slow
def test_nuts_matches_quadrature():
    """An ARMA(1, 1) of known variance, whose posterior is summed over a grid of both matrices."""

    def prior(dim, lags):
        a = pyro.sample("a", dist.Normal(torch.zeros(lags, dim, dim), 0.5).to_event(3))
        return tsv.to_var(a, torch.eye(dim))

    y = simulate_varma([[[0.5]]], [[[0.3]]], [[1.0]], 20, 3)[:, 0]
    raw = {"mean": False, "standardize": False, "progress": False}
    fit = tsv.fit(y, 1, ma_lags=1, prior=prior, chains=1, draws=600, warmup=150, **raw)
    a, ma_a = (x.ravel() for x in np.meshgrid(*[np.linspace(-2.5, 2.5, 51)] * 2))
    phi, theta = a / np.hypot(1, a), -ma_a / np.hypot(1, ma_a)
    weight = np.exp(-2 * (a**2 + ma_a**2))
    for i, (f, t) in enumerate(zip(phi, theta, strict=True)):
        gamma = np.r_[1 + 2 * f * t + t**2, (1 + f * t) * (f + t) * f ** np.arange(19)] / (1 - f**2)
        weight[i] *= scipy.stats.multivariate_normal(cov=scipy.linalg.toeplitz(gamma)).pdf(y)
    summary = fit.summary(["phi", "theta"])
    expected = [np.average(x, weights=weight) for x in (phi, theta)]
    assert (abs(summary["mean"] - expected) < 4 * summary["mcse_mean"]).all()
