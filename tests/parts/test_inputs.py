"""Inputs that feed through the dynamics, against a known truth and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from statsmodels.tsa.api import VAR

import torchstatvar as tsv
from tests.parts import dense
from torchstatvar.commands import run
from torchstatvar.parts import Rows

PHI = np.array([[[0.6, 0.2], [-0.2, 0.5]], [[0.15, 0.0], [0.1, 0.2]]])
SLOPES, CONSTANT = np.array([[2.0, -1.0], [0.0, 0.5]]), np.array([1.0, -3.0])
MLE = {"method": "mle", "progress": False}


def simulated(rows, noise=1.0, seed=0):
    """A persistent input and a switch, neither of mean zero, after 100 rows that are dropped."""
    rng, count = np.random.default_rng(seed), rows + 100
    x, y = np.zeros((count, 2)), np.zeros((count, 2))
    x[:, 1] = rng.random(count) < 0.3
    for t in range(2, count):
        x[t, 0] = 1 + 0.8 * x[t - 1, 0] + rng.normal()
        y[t] = CONSTANT + PHI[0] @ y[t - 1] + PHI[1] @ y[t - 2] + x[t] @ SLOPES
        y[t] += noise * rng.normal(size=2) @ [[1, 0.5], [0, 1]]
    index = pd.period_range("1990-01", periods=rows, freq="M")
    return pd.DataFrame(y[100:], index, ["a", "b"]), pd.DataFrame(x[100:], index, ["u", "v"])


Y, X = simulated(408)


@pytest.fixture(scope="module")
def fit():
    return tsv.fit(Y[:400], 2, inputs=X, **MLE)


def test_the_maximum_and_its_forecasts_are_those_of_statsmodels(fit):
    theirs, ours = VAR(Y[:400], X[:400]).fit(2), fit.posterior.isel(chain=0, draw=0)
    errors = theirs.stderr.loc[["u", "v"]]
    np.testing.assert_allclose(ours["phi"], theirs.coefs, atol=0.003)
    assert (abs(ours["beta"].values - theirs.params.loc[["u", "v"]]) < 0.1 * errors).all(axis=None)
    np.testing.assert_allclose(fit.extras["standard_errors"]["beta"], errors, rtol=0.03)
    constant = (np.eye(2) - ours["phi"].sum("lag").values) @ ours["mean"].values
    constant -= X[:400].mean().values @ ours["beta"].values
    np.testing.assert_allclose(constant, theirs.params.loc["const"], atol=0.03)
    expected = theirs.forecast(Y.values[398:400], 8, X.values[400:])
    np.testing.assert_allclose(fit.forecast(8, exog=X).mean, expected, atol=0.05)
    np.testing.assert_allclose(fit.residuals()[0, 2:], theirs.resid, atol=0.05)


def test_the_multipliers_are_the_unit_responses_times_the_slopes(fit):
    slopes = fit.posterior["beta"].stack(sample=("chain", "draw")).rename(series="shock")
    found = xr.dot(fit.impulse_responses(7, kind="unit"), slopes, dim="shock")
    pulsed = X.assign(u=X["u"] + (X.index == X.index[400]))
    moved = fit.forecast(8, exog=pulsed).mean - fit.forecast(8, exog=X).mean
    np.testing.assert_allclose(found.sel(regressor="u")[0], moved, atol=1e-8)


def test_a_saved_fit_scores_as_a_backtest_does(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    scores = tsv.load(tmp_path / "fit.nc").score(Y[400:], (1, 2), exog=X)
    models = {"inputs": {}, "mean": {"exog": X, "inputs": None}}
    both = tsv.backtest(Y, models, test_size=8, horizons=(1, 2), inputs=X, lags=2, **MLE)
    np.testing.assert_allclose(both.query("model == 'inputs'")["value"], scores["value"])
    errors = both.query("metric == 'msfe'").groupby("model")["value"].mean()
    assert errors["inputs"] < errors["mean"]


def test_inputs_stand_beside_regressors_as_a_table_or_by_name():
    y, season = Y[:80], pd.DataFrame({"odd": np.arange(408) % 2}, X.index)
    one = tsv.fit(y, 1, exog=season, inputs=X, **MLE)
    other = tsv.fit(y, 1, exog=X.join(season), inputs=["u", "v"], **MLE)
    future = season.join(X)
    np.testing.assert_allclose(*(x.forecast(3, exog=future).mean for x in (one, other)), rtol=1e-4)
    for options, words in (
        ({"exog": X, "inputs": X}, "both have 'u'"),
        ({"inputs": ["u"]}, "there is none"),
        ({"exog": X, "inputs": "w"}, "'w'"),
        ({"inputs": X, "prior": tsv.priors.Minnesota()}, "exact sampler"),
    ):
        with pytest.raises(ValueError, match=words):
            tsv.fit(y, 1, **options)


@pytest.mark.parametrize("parts", [{"lags": 2}, {"lags": 1, "factors": 2, "periods": (4,)}])
def test_a_law_has_the_mean_of_the_manual(parts):
    law, draw, exog = dense.law_at_random(
        parts | {"inputs": dense.INPUTS}, np.random.default_rng(0)
    )
    found = law.location(Rows(np.zeros((dense.ROWS, dense.DIM)), exog))[-1] * law.unit
    np.testing.assert_allclose(found, dense.location(draw, exog, np.arange(dense.ROWS)))


@pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")
def test_the_members_of_a_panel_have_inputs_of_their_own():
    data = {"x": Y[:60], "y": Y[100:130]}
    panel = tsv.fit(data, 1, inputs=X, method="svi", max_steps=2, draws=20, progress=False)
    for member in (panel.member("y"), panel.new_member(Y[200:203], exog=X, draws=4)):
        moved = member.forecast(1, exog=X + 1).mean - member.forecast(1, exog=X).mean
        slopes = member.posterior["beta"].mean(("chain", "draw")).sum("regressor")
        np.testing.assert_allclose(moved.iloc[0], slopes)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "method"), [(1.0, "nuts"), (1.0, "svi"), (0.01, "mle")])
def test_the_truth_is_recovered_with_gaps(noise, method):
    y, x = simulated(300, noise, seed=1)
    y = y.mask(np.random.default_rng(0).random(y.shape) < 0.05)
    result = tsv.fit(y, 2, inputs=x, method=method, progress=False)
    sigma = noise**2 * np.array([[1, 0.5], [0.5, 1.25]])
    for name, truth in {"phi": PHI, "beta": SLOPES, "sigma": sigma}.items():
        found = result.summary(name)
        assert (abs(found["mean"] - truth.ravel()) < 3.5 * found["sd"]).all(), name
        assert (found["sd"] < (0.2 if noise == 1 else 0.3) * noise).all(), name


@pytest.mark.parametrize("flags", ["--inputs x.csv", "--exog x.csv --inputs u,v"])
def test_the_command_takes_a_file_or_names(fit, flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Y[:400].to_csv("y.csv")
    X.to_csv("x.csv")
    assert run("fit", f"y.csv --lags 2 --method mle --steps 0 {flags}".split()) == 0
    np.testing.assert_allclose(tsv.load("results").posterior["beta"], fit.posterior["beta"], 1e-4)
