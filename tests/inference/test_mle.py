import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.tsa.arima.model import ARIMA

import torchstatvar as tsv
from tests.cases import radius
from tests.varma_cases import simulate_varma, varmax, varmax_log_likelihood
from torchstatvar.inference.density import Likelihood
from torchstatvar.maps import to_varma

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels", "ignore:Estimation of VARMA")

PHI = np.array([[[0.6, 0.2], [-0.3, 0.4]], [[0.1, 0.0], [0.1, -0.2]]])
THETA = np.array([[[0.4, 0.0], [0.3, 0.5]]])
SIGMA = np.array([[1.0, 0.9], [0.9, 4.0]])
Y = simulate_varma(PHI, [], SIGMA, 100, 0)


def mle(y, lags, **options):
    return tsv.fit(y, lags, method="mle", progress=False, **options)


def estimate(fit, *names):
    """An order of zero gives no matrices."""
    none = np.zeros((1, 1, 0, *fit.posterior["sigma"].shape[2:]))
    return [np.asarray(fit.posterior.get(name, none))[0, 0] for name in names]


def assert_as_high_as_statsmodels(y, p, q):
    fit = mle(y, p, ma_lags=q, mean=False, standardize=False)
    ours = varmax_log_likelihood(y, *estimate(fit, "phi", "theta", "sigma"))
    theirs = varmax(y, p, q).fit(disp=False, maxiter=1000, cov_type="none").llf
    print(y.shape, p, q, ours, theirs, ours - fit.settings["info"]["log_likelihood"], fit.warnings)
    assert fit.settings["info"]["converged"]
    assert fit.settings["info"]["log_likelihood"] == pytest.approx(ours, abs=1e-7)
    assert ours >= theirs - 1e-8


@pytest.mark.parametrize(("p", "q", "gaps"), [(2, 0, 0), (1, 0, 15), (0, 1, 0), (1, 1, 15)])
def test_the_maximum_is_as_high_as_statsmodels(p, q, gaps):
    y = simulate_varma(PHI[:p], THETA[:q], SIGMA, 100, 1)
    y.flat[np.random.default_rng(0).choice(y.size, gaps)] = np.nan
    assert_as_high_as_statsmodels(y, p, q)


def test_a_scalar_arma_with_its_mean():
    y = 50 + simulate_varma([[[0.7]]], [[[0.4]]], [[9.0]], 150, 2)
    fit, theirs = mle(y, 1, ma_lags=1), ARIMA(y, order=(1, 0, 1)).fit(cov_type="none")
    ours = np.concatenate(estimate(fit, "mean", "phi", "theta", "sigma"), axis=None)
    np.testing.assert_allclose(ours, theirs.params, rtol=1e-3)
    assert fit.settings["info"]["log_likelihood"] == pytest.approx(theirs.llf, abs=1e-4)


@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
@pytest.mark.filterwarnings("ignore:The likelihood's maximum was not reached")
def test_the_posterior_is_one_consistent_draw(root):
    y = simulate_varma(PHI, [*THETA, -THETA[0] / 2], SIGMA, 300, 3)
    fit = mle(y, 2, ma_lags=2, root=root, standardize=False, starts=1, max_steps=20)
    assert (fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]) == (1, 1)
    dyn = to_varma(*map(torch.tensor, estimate(fit, "a", "ma_a", "sigma")), root=root)
    for name in (*dyn._fields, "gamma0"):
        np.testing.assert_allclose(*estimate(fit, name), getattr(dyn, name), atol=1e-8)


def test_neither_root_nor_units_move_the_maximum():
    units = np.array([1e-4, 1e3])
    fit = mle(Y, 2)
    for root in ("symmetric", "cholesky"):
        other = mle((Y + 100) * units, 2, root=root, standardize=False)
        phi, mean = estimate(other, "phi", "mean")
        np.testing.assert_allclose(phi * units / units[:, None], *estimate(fit, "phi"), atol=1e-5)
        np.testing.assert_allclose(mean / units - 100, *estimate(fit, "mean"), atol=1e-5)
    assert np.isfinite(fit.forecast(2).samples).all()
    assert fit.summary()["sd"].notna().all()


def test_explosive_data_give_a_stationary_estimate():
    with pytest.warns(tsv.data.DataWarning):
        fit = mle(Y + 1.06 ** np.arange(100)[:, None], 2)
    assert fit.settings["info"]["converged"]
    assert 0.99 < radius(*estimate(fit, "phi")) < 1


def test_warnings():
    with pytest.warns(tsv.ConvergenceWarning, match="not reached: after 2 steps.*Raise max_steps"):
        assert not mle(Y, 2, max_steps=2).settings["info"]["converged"]
    bounded = np.diff(np.r_[0, simulate_varma([], [], [[1.0]], 60, 0)[:, 0], 0])
    with pytest.warns(tsv.ConvergenceWarning, match="edge of the invertible region"):
        mle(bounded, 0, ma_lags=1, starts=1)


def test_an_interrupt_keeps_the_best_point(monkeypatch):
    evaluate, values = Likelihood.__call__, []

    def interrupted(self, z):
        if len(values) == 5:
            raise KeyboardInterrupt
        values.append(evaluate(self, z)[0])
        return evaluate(self, z)

    monkeypatch.setattr(Likelihood, "__call__", interrupted)
    with pytest.warns(tsv.ConvergenceWarning):
        fit = mle(Y, 2, standardize=False)
    assert not fit.complete
    assert fit.settings["info"]["log_likelihood"] == max(values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"root": "qr"}, "root must be"),
        ({"mean": 2.5}, "mean must be True or False"),
        ({"starts": 0}, "starts must be"),
        ({"max_steps": 1.5}, "max_steps must be"),
        ({"tolerance": 0}, "tolerance must be"),
        ({"lags": 40}, "need 123 values of each, and the shortest has 100"),
        ({"exog": Y.sum(1)}, "[Cc]ollinear"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        mle(Y, **{"lags": 1} | options)


@pytest.fixture
def macro(shared):
    y = pd.read_csv(shared / "data" / "macro20.csv").select_dtypes("number").to_numpy()[:154]
    return (y - y.mean(0)) / y.std(0, ddof=1)


def test_twenty_series_converge_from_the_default_start(macro):
    fits = [mle(macro, 4, mean=False, root=root) for root in ("symmetric", "cholesky")]
    print([fit.settings["info"] for fit in fits])
    assert not fits[0].warnings + fits[1].warnings
    np.testing.assert_allclose(*(fit.posterior["phi"] for fit in fits), atol=1e-4)
    expected = varmax_log_likelihood(macro, *estimate(fits[0], "phi", "theta", "sigma"))
    assert fits[0].settings["info"]["log_likelihood"] == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The likelihood is highest at the edge")
@pytest.mark.parametrize(("p", "q"), [(4, 0), (0, 2), (1, 1), (2, 1)])
def test_real_data_against_statsmodels(p, q, macro):
    assert_as_high_as_statsmodels(macro[:, :3], p, q)
