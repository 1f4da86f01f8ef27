import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.arima.model import ARIMA

import torchstatvar as tsv
from tests.varma_cases import simulate_varma

N = 120
PHI, SIGMA = np.array([[[0.5, 0.2], [-0.3, 0.4]]]), np.array([[1.0, 0.5], [0.5, 2.0]])
DATES = pd.period_range("1990Q1", periods=N, freq="Q")
EXOG = pd.DataFrame({"trend": np.arange(N), "winter": DATES.quarter == 1}, DATES)
BETA, MEAN = np.array([[50.0, -0.1], [3.0, 0.0]]), np.array([1000.0, 5.0])
NOISE = simulate_varma(PHI, [], SIGMA, N, 0)
DATA = pd.DataFrame(MEAN + EXOG.to_numpy(float) @ BETA + NOISE, DATES, ["u", "v"])
GIBBS = {"prior": tsv.priors.SemiConjugate(), "draws": 100, "warmup": 30, "progress": False}


def mle(data=DATA, exog=EXOG, **options):
    return tsv.fit(data, 1, exog=exog, method="mle", progress=False, **options)


def point(fit, name):
    return fit.posterior[name].values[0, 0]


@pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [GIBBS, {"chains": 1, "draws": 150, "warmup": 150, "progress": False}],
    ids=["gibbs", "nuts"],
)
def test_recovery_under_a_trend_that_dwarfs_the_noise(options):
    with warnings.catch_warnings(action="error", category=tsv.data.DataWarning):
        posterior = tsv.fit(DATA, 1, exog=EXOG, **options).posterior
    assert list(posterior["regressor"]) == ["trend", "winter"]
    for name, truth in {"beta": BETA, "mean": MEAN, "phi": PHI, "sigma": SIGMA}.items():
        draws = posterior[name].values
        sd = draws.std((0, 1))
        assert (np.abs(draws.mean((0, 1)) - truth) < 4 * sd).all()
        assert (sd < 0.6).all()


@pytest.mark.filterwarnings("ignore:::statsmodels")
@pytest.mark.parametrize("ma_lags", [0, 1])
def test_regression_with_arma_errors_as_statsmodels_has_it(ma_lags):
    y = DATA["v"].copy()
    y.iloc[[0, 30, 31]] = np.nan
    fit = mle(y, ma_lags=ma_lags)
    theirs = ARIMA(y, EXOG.astype(float), order=(1, 0, ma_lags))
    names = ["mean", "beta", "phi", *["theta"] * ma_lags, "sigma"]
    ours = np.concatenate([point(fit, name) for name in names], axis=None)
    assert fit.settings["info"]["log_likelihood"] == pytest.approx(theirs.loglike(ours), abs=1e-6)
    assert theirs.loglike(ours) >= theirs.fit(cov_type="none").llf - 1e-8
    future = pd.DataFrame({"trend": [N, N + 1], "winter": [1.0, 0.0]})
    expected = theirs.filter(ours, cov_type="none").forecast(2, exog=future)
    np.testing.assert_allclose(
        fit.forecast(2, exog=future).mean.values.ravel(), expected, atol=1e-6
    )


def test_the_regressors_units_and_origin_do_not_matter():
    base = tsv.fit(DATA, 1, exog=EXOG, **GIBBS).posterior
    units, origin = np.array([1e9, 1e-6]), np.array([1e12, 0.0])
    other = tsv.fit(DATA, 1, exog=EXOG * units + origin, **GIBBS).posterior
    beta = other["beta"].values
    np.testing.assert_allclose(beta * units[:, None], base["beta"], atol=1e-6)
    np.testing.assert_allclose(other["mean"] + origin @ beta, base["mean"], atol=1e-6)


def test_a_constant_of_ones_own_finds_a_distant_level():
    ones = np.ones(N)
    fit = tsv.fit(NOISE + 1e4, 1, exog=ones, mean=False, standardize=False, **GIBBS)
    np.testing.assert_allclose(fit.posterior["beta"].mean(("chain", "draw")), 1e4, atol=0.7)
    assert (fit.posterior["mean"] == 0).all()


def test_a_fixed_mean_beside_a_trend_and_a_late_start():
    data = DATA.copy()
    data.iloc[:60, 0] = np.nan
    assert point(mle(data, mean=False), "beta")[0, 0] == pytest.approx(50, abs=0.05)


@pytest.mark.filterwarnings("ignore::torchstatvar.data.DataWarning")
@pytest.mark.parametrize(
    ("data", "exog"),
    [
        (DATA, EXOG.reindex(pd.period_range("1980Q1", periods=300, freq="Q"))),
        (DATA, EXOG.to_timestamp()[::-1]),
        (DATA, EXOG.to_numpy(float)),
        (DATA[::-1], EXOG.to_numpy(float)[::-1]),
        (DATA.to_numpy(), EXOG.reset_index(drop=True).rename(columns={"trend": "year"})),
    ],
    ids=["longer", "timestamps", "array", "newest first", "named like a date"],
)
def test_rows_are_matched(data, exog):
    np.testing.assert_array_equal(mle(data, exog).exog, EXOG.to_numpy(float))


def test_names():
    x = EXOG.to_numpy(float)
    assert list(mle(exog=x).exog) == list(mle(exog=pd.DataFrame(x)).exog) == ["x1", "x2"]
    assert list(mle(DATA["u"], EXOG["trend"]).exog) == ["trend"]


@pytest.mark.parametrize(
    ("exog", "message"),
    [
        (EXOG[:-1], "no value of 'trend' for 2019Q4"),
        (EXOG.to_numpy(float)[1:], "exog has 119 rows, but 120 are needed"),
        (EXOG.assign(one=1), "'one' is constant"),
        (EXOG.assign(rest=~EXOG["winter"]), "'rest' is constant, or a linear function of the mean"),
        (EXOG.assign(copy=2 * DATA["v"]), "explain the series 'v' exactly"),
        (EXOG.assign(bad=np.inf), "inf"),
        (EXOG.assign(season="spring"), "season"),
        (np.zeros((N, 2, 2)), "exog must be a table"),
        (np.random.default_rng(0).normal(size=(N, N + 5)), "linear function"),
    ],
)
def test_bad_regressors(exog, message):
    with pytest.raises(ValueError, match=message):
        mle(exog=exog)
