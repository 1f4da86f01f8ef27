"""``fit(periods=...)`` against a dense Gaussian that is written from the manual's formulas."""

import functools
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
import torch
from numpy.testing import assert_allclose

import torchstatvar as tsv
from torchstatvar.cli import main
from torchstatvar.inference.density import Density
from torchstatvar.inference.nuts._starts import narrow_start
from torchstatvar.parts import SeriesModel, Spec
from torchstatvar.parts._modes import ModeStates, modes_of
from torchstatvar.parts._seasons import harmonics_of

ROWS, SEASON = 70, np.array([3.0, -1, 0, -2])
pytestmark = pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")


def quarterly(rows=ROWS + 7, seed=0):
    """Two series in unlike units, with a season, a drift, a regressor and gaps."""
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(3, 2, rows), rng.normal(size=(2, rows, 2))
    y = np.resize(SEASON, rows)[:, None] + 0.2 * noise[0].cumsum(0) + noise[1] + 0.5 * x[:, None]
    y[[0, 11, 12, ROWS - 1], [0, 1, 1, 0]] = y[20] = np.nan
    index = pd.period_range("1990Q1", periods=rows, freq="Q")
    return pd.DataFrame(y * [1, 100] + 7, index, ["a", "b"]), pd.DataFrame({"x": x}, index)


@functools.cache
def fitted(lags):
    table, exog = quarterly()
    return tsv.fit(table[:ROWS], lags, periods=4, exog=exog[:ROWS], method="mle", progress=False)


def dense(draw, exog):
    """The mean and the variance of all cells."""
    t = np.arange(len(exog))
    angles = 2 * np.pi * np.outer(t, draw["harmonic_frequency"])
    mean = draw["mean"].values + exog.to_numpy() @ draw["beta"].values
    mean = mean + np.cos(angles) @ draw["cosine"].values + np.sin(angles) @ draw["sine"].values
    shapes = 0.5 ** np.outer(t, 1 / draw["half_life"])
    shapes *= np.cos(2 * np.pi * np.outer(t, draw["mode_frequency"]))
    gamma = (shapes @ draw["mode_sd"].values ** 2)[:, None] * np.eye(2)
    if "phi" in draw:
        phi, sigma = draw["phi"].values[0], draw["sigma"].values
        gamma0 = scipy.linalg.solve_discrete_lyapunov(phi, sigma)
        gamma += [gamma0 @ np.linalg.matrix_power(phi.T, lag) for lag in t]
    if "measurement_sd" in draw:
        gamma[0] += np.diag(draw["measurement_sd"] ** 2)
    return mean.ravel(), np.block(
        [[gamma[j - i] if j >= i else gamma[i - j].T for j in t] for i in t]
    )


def log_density(draw, table, exog):
    (mean, cov), seen = dense(draw, exog), table.notna().to_numpy().ravel()
    y, cov = table.to_numpy().ravel()[seen], cov[np.ix_(seen, seen)]
    sd = np.sqrt(cov.diagonal())
    white = (y - mean[seen]) / sd
    return (
        scipy.stats.multivariate_normal.logpdf(white, cov=cov / np.outer(sd, sd)) - np.log(sd).sum()
    )


def conditional(draw, table, exog, known):
    (mean, cov), y = dense(draw, exog), table.to_numpy().ravel()
    seen = np.flatnonzero(table[:known].notna())
    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
    variance = (cov - gain @ cov[seen]).diagonal()[2 * known :]
    mean = (mean + gain @ (y - mean)[seen])[2 * known :]
    return mean.reshape(-1, 2), np.sqrt(variance).reshape(-1, 2)


@pytest.mark.parametrize("lags", [0, 1])
def test_the_maximum_is_that_of_the_dense_gaussian(lags):
    fit, (table, exog) = fitted(lags), (x[:ROWS] for x in quarterly())
    draw = fit.posterior.isel(chain=0, draw=0)
    top = log_density(draw, table, exog)
    assert fit.warnings == []
    assert_allclose([fit.settings["info"]["log_likelihood"], fit.log_likelihood().sum()], top)
    for name in ("mode_sd", "cosine", "sine", "beta", "sigma" if lags else "measurement_sd"):
        for factor in (0.98, 1.02):
            assert log_density(draw.assign({name: factor * draw[name]}), table, exog) < top + 1e-6
    summary = fit.summary().loc[["beta[x, a]", "cosine[4, a]", "sine[4, a]", "cosine[2, a]"]]
    assert (abs(summary["mean"] - [0.5, 1.5, 0.5, 1.5]) < 3 * summary["sd"]).all()
    assert (summary["sd"] < 0.4).all()


@pytest.mark.parametrize("lags", [0, 1])
def test_forecasts_and_scores_keep_the_phase_after_a_reload(lags, tmp_path):
    fitted(lags).save(tmp_path / "fit.nc")
    fit, (table, exog) = tsv.load(tmp_path / "fit.nc"), quarterly()
    draw = fit.posterior.isel(chain=0, draw=0)
    assert fit.settings["periods"] == [4]
    mean, sd = conditional(draw, table, exog, ROWS + 3)
    forecast = fit.forecast(4, new=table[["b", "a"]][ROWS : ROWS + 3], exog=exog[ROWS:])
    assert_allclose(forecast.mean, mean)
    assert_allclose(forecast.samples.std("sample"), sd, rtol=0.05)
    mean, sd = conditional(draw, table, exog, ROWS)
    scores = fit.score(table[ROWS:], 7, exog=exog[ROWS:]).query("metric == 'log_score'")
    expected = -scipy.stats.norm.logpdf(table.iloc[-1], mean[-1], sd[-1])
    assert_allclose(scores["value"], expected)


@pytest.mark.parametrize("lags", [0, 1])
def test_it_is_an_ordinary_fit(lags):
    fit = fitted(lags)
    filled = fit.impute(draws=3)
    assert filled.notnull().all() and (filled.std("sample") > 1e-9).sum() == 6
    assert_allclose(fit.historical_decomposition().sum("shock")[0, 30:60], fit.data[30:60])
    assert_allclose(fit.variance_decomposition(4).sum("shock"), 1)
    assert (float(fit.impulse_responses(3)[0, 1, 1, 0]) != 0) == bool(lags)
    assert abs(fit.residuals(standardize=True).std() - 1) < 0.1
    assert fit.prob_stationary() == 1 and len(fit.order()) == lags + 1
    assert_allclose(fit.half_lives().max(), 10 * ROWS)


@pytest.mark.parametrize("lags", [0, 1])
@pytest.mark.parametrize(
    "options",
    [{"method": "svi", "max_steps": 20}, {"chains": 1, "warmup": 10, "max_tree_depth": 2}],
    ids=["svi", "nuts"],
)
def test_each_draw_of_the_other_engines_has_its_own_density(lags, options):
    table, exog = (x[:ROWS] for x in quarterly())
    options = options | {"measurement_error": True, "draws": 6, "progress": False}
    fit = tsv.fit(table, lags, periods=4, exog=exog, **options)
    assert "measurement_sd" in fit.posterior
    expected = [log_density(fit.posterior.isel(chain=0, draw=i), table, exog) for i in (0, 5)]
    assert_allclose(fit.log_likelihood().sum("time")[0, [0, 5]], expected)
    assert np.isfinite(fit.forecast(2, exog=quarterly()[1][ROWS : ROWS + 2]).samples).all()


def test_the_level_follows_the_data_far_from_the_training_mean():
    table = quarterly(200)[0][["a"]]
    table["a"] += np.arange(200) / 4
    with warnings.catch_warnings(action="error", category=tsv.data.DataWarning):
        fit = tsv.fit(table[:100], 0, periods=4, method="mle", progress=False)
    ahead = fit.forecast(20, new=table[100:], samples=2).mean["a"]
    assert abs(ahead[-4:].mean() - table["a"][-4:].mean()) < 5


def test_a_lasting_change_of_season_stays_in_a_long_forecast():
    rng, t = np.random.default_rng(0), np.arange(2000)
    size = 0.05 * rng.normal(size=2000).cumsum() + np.linspace(0, 6, 2000)
    y = size * np.cos(2 * np.pi * t / 4) + rng.normal(size=2000)
    fit = tsv.fit(y[:, None], 0, periods=4, method="mle", standard_errors=False, progress=False)
    far = np.asarray(fit.forecast(100, samples=2).mean)[-4:, 0]
    assert (far[0] - far[2]) / 2 == pytest.approx(size[-1], abs=0.25 * (size[-1] - size.mean()))


@pytest.mark.parametrize("periods", [(1.01,), (1.5,), (2,), (4,), (1.2, 7), (24, 168), (365.25,)])
def test_modes_of_one_frequency_cannot_change_places(periods):
    modes = modes_of(Spec(None, 0, periods=periods), 600)
    assert len({x.name for x in modes}) == len(modes)
    assert all(x.shortest < x.longest for x in modes[1:])
    for x, y in itertools.combinations(modes, 2):
        if x.frequency == pytest.approx(y.frequency):
            assert x.longest <= y.shortest or y.longest <= x.shortest


def test_the_modes_are_those_of_the_layer():
    modes = tsv.nn.StationaryModes(3, (24, 2), period_half_lives=(9, 5), dtype=torch.float64)
    half_life = torch.tensor([3.0, 9, 5]).double()
    model = ModeStates([0, 1 / 24, 1 / 2], half_life).model(half_life, half_life[:, None] ** 0)
    torch.testing.assert_close(
        (model.transition[0], model.noise_cov[0, 0]), (modes().phi, modes().sigma)
    )


def test_shared_and_aliased_harmonics_count_once():
    assert_allclose(harmonics_of((6, 3, 1.5, 6)), [1 / 6, 1 / 3, 1 / 2])
    assert len(harmonics_of((24, 168))) == 12 + 6


@pytest.mark.parametrize("flag", ["4", "4,2", "[4, 2]"])
def test_the_flag(flag, tmp_path):
    quarterly()[0][["a"]].to_csv(tmp_path / "y.csv")
    arguments = [
        "--lags",
        "0",
        "--periods",
        flag,
        "--method",
        "mle",
        "--out",
        str(tmp_path / "out"),
    ]
    assert main(["fit", str(tmp_path / "y.csv"), *arguments]) == 0
    assert tsv.load(tmp_path / "out" / "fit.nc").settings["periods"][0] == 4


def test_what_cannot_be_fitted_is_named():
    table, first = quarterly()[0], np.arange(ROWS + 7) % 4 == 0
    for data, options, message in [
        (table, {"periods": (4, 1)}, "periods must be finite numbers above 1, not 1"),
        (table, {"periods": ()}, "lags must be a whole number of at least 1"),
        (table, {"periods": 60}, "cycle of 60 rows cannot be told from a drift in 77"),
        (table, {"lags": 1, "prior": tsv.priors.Minnesota()}, "cannot be combined with"),
        (
            table,
            {"exog": table.assign(q=1.0 * first)[["q"]]},
            "exog repeats with one of the periods",
        ),
        (table.assign(b=1.0 * first), {}, "column 2 exactly"),
        (table.assign(b=table["b"].mask(first)), {}, "column 2 is never observed in some seasons"),
    ]:
        with pytest.raises(ValueError, match=message):
            tsv.fit(data, **{"lags": 0, "periods": 4, "method": "mle"} | options)


def test_a_noisy_random_walk_goes_to_the_level_and_not_to_the_var():
    steps, noise = np.random.default_rng(0).normal(size=(2, 200, 1))
    fit = tsv.fit(steps.cumsum(0) + 2 * noise, 1, periods=4, method="mle", progress=False)
    assert abs(fit.posterior["phi"]) < 0.3


def test_chains_start_with_a_season_that_is_wrong_by_less_than_the_noise():
    y = torch.tensor(np.random.default_rng(0).normal(size=(240, 2)))
    model = SeriesModel(y, y[:, :0], Spec(tsv.priors.Adaptive(), 1, periods=(12,)))
    density, rng = Density(model), np.random.default_rng(0)
    starts = np.array([narrow_start(density, rng) for _ in range(10)])
    moves = (starts - density.start)[:, density.sites["coef"].span].reshape(10, -1, 2)
    assert 0.2 < (model.x[:, 1:].numpy() @ moves[:, 1:]).std() < 1


def test_standard_errors_of_unlinked_series_are_those_of_the_full_curvature(monkeypatch):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(240, 3)) + 0.3 * rng.normal(size=(240, 3)).cumsum(0)
    y += np.sin(np.pi / 2 * np.arange(240))[:, None]
    options = {"lags": 0, "periods": 4, "method": "mle", "progress": False}
    together = tsv.fit(y, **options).summary()["sd"]
    monkeypatch.setattr(tsv.parts.SeriesModel, "unlinked_axes", lambda self: {})
    one_by_one = tsv.fit(y, **options).summary()["sd"]
    assert one_by_one.notna().sum() > 12
    np.testing.assert_allclose(together, one_by_one, rtol=0.01, atol=1e-6)
