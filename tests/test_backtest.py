import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchstatvar as tsv
from torchstatvar import backtest

DATA = tsv.data.example_table().iloc[-60:, :2]
PRIOR = tsv.priors.Minnesota()
FIT = {"lags": 1, "chains": 1, "draws": 30, "progress": False}


def exact(scores):
    return scores.query("metric in ['log_score', 'msfe']")["value"].to_numpy()


def test_without_refitting_it_is_fit_then_score():
    scores = backtest(DATA, [PRIOR], test_size=10, horizons=(1, 4), **FIT)
    wanted = tsv.fit(DATA[:50], prior=PRIOR, **FIT).score(DATA[50:], (1, 4))
    assert set(scores.pop("model")) == {"Minnesota"}
    pd.testing.assert_frame_equal(scores, wanted)


@pytest.mark.parametrize(("refit", "window"), [(True, None), (3, None), (2, 20), (False, 20)])
def test_each_origin_uses_earlier_rows_only(refit, window):
    options = {"refit": refit, "window": window, "horizons": 2, "progress": False}
    scores = backtest(DATA, ["white noise"], test_size=8, **options)
    y, errors = DATA.to_numpy(), []
    for origin in range(52, 59):
        last_fit = origin - (origin - 52) % (refit or 8)
        errors.append(y[origin + 1] - y[:last_fit][-(window or 60) :].mean(0))
    np.testing.assert_allclose(
        scores.query("metric == 'msfe'")["value"], np.mean(np.square(errors), 0)
    )


def test_refits_with_regressors_match_separate_fits():
    exog = pd.DataFrame({"wave": np.sin(np.arange(60))}, DATA.index)
    scores = backtest(DATA, [PRIOR], test_size=4, horizons=1, refit=2, window=40, exog=exog, **FIT)
    parts = [
        tsv.fit(DATA[n - 40 : n], prior=PRIOR, exog=exog, **FIT).score(
            DATA[n : n + 2], 1, exog=exog
        )
        for n in (56, 58)
    ]
    np.testing.assert_allclose(exact(scores), np.mean([exact(x) for x in parts], 0))


def test_scaled_scores_do_not_depend_on_units():
    options = {"test_size": 8, "scaled": True, "progress": False}
    first, second = (backtest(x, ["white noise"], **options) for x in (DATA, DATA * [1e6, 1e-3]))
    np.testing.assert_allclose(first["value"], second["value"], rtol=1e-8)


def test_models_of_every_engine_share_options():
    models = {"ml": {"method": "mle"}, "tight": PRIOR, "nuts": tsv.priors.Exchangeable()}
    with pytest.warns(tsv.ConvergenceWarning, match="nuts, fitted up to 2007Q3: "):
        scores = backtest(DATA, models, test_size=8, cores=1, warmup=30, max_tree_depth=4, **FIT)
    assert list(scores["model"].unique()) == list(models) and np.isfinite(scores["value"]).all()


def test_an_interrupted_fit_stops_the_backtest(monkeypatch):
    fit = tsv.fit(DATA[:50], prior=PRIOR, **FIT)
    fit.settings["interrupted"] = True
    monkeypatch.setattr("torchstatvar.api._backtest.fit", lambda *_, **__: fit)
    with pytest.raises(KeyboardInterrupt):
        backtest(DATA, [PRIOR], test_size=10, progress=False)


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ([], {}, "models must be a list"),
        ([PRIOR, PRIOR], {}, "same model twice"),
        (["minnesota"], {}, "must be a prior"),
        ([PRIOR], {"test_size": 60}, "leaves too few"),
        ([PRIOR], {"test_size": 4}, "horizons must lie from 1 to 4"),
        ([PRIOR], {"refit": -1}, "refit must be"),
        ([PRIOR], {"window": 2}, "Minnesota, fitted up to 2007Q1: "),
    ],
)
def test_bad_requests_name_their_cause(models, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        backtest(DATA, models, **({"test_size": 10} | FIT | options))


@pytest.mark.filterwarnings("ignore::torchstatvar.data.DataWarning")
def test_undated_regressors_follow_rows_that_are_put_in_order():
    table, x = tsv.data.example_table(), np.random.default_rng(0).normal(size=(202, 1))
    options = {"test_size": 2, "horizons": 1, "lags": 1, "draws": 20, "progress": False}
    forwards, backwards = (
        tsv.backtest(table[::step], [{"method": "mle"}], exog=x[::step], **options)
        for step in (1, -1)
    )
    np.testing.assert_allclose(backwards["value"], forwards["value"], rtol=1e-6)


def test_a_wide_table_is_forecast_by_factors_and_by_independent_white_noise():
    rng = np.random.default_rng(0)
    y = np.sin(np.arange(30))[:, None] * rng.normal(size=40) + 0.1 * rng.normal(size=(30, 40))
    y[np.arange(24), np.arange(24)] = np.nan
    models = {"factors": {"factors": 1, "method": "mle", "starts": 1}, "naive": "white noise"}
    scores = backtest(y, models, test_size=6, horizons=1, lags=2, progress=False)
    logs = scores.query("metric == 'log_score'").groupby("model")["value"].agg(list)
    naive = stats.norm(np.nanmean(y[:24], 0), np.nanstd(y[:24], 0, ddof=1))
    np.testing.assert_allclose(logs["naive"], -naive.logpdf(y[24:]).mean(0))
    assert np.mean(logs["factors"]) < np.mean(logs["naive"]) - 0.5
    assert np.isfinite(scores["value"]).all()


def test_white_noise_of_a_member_that_never_varies_has_the_sd_of_the_others():
    flat = pd.DataFrame({"x": [5.0, 5.0, 5.0, 6.0]})
    tables = {"flat": flat, "other": pd.DataFrame({"x": [0.0, 3.0, 6.0, np.nan]})}
    options = {"test_size": 1, "horizons": 1, "progress": False}
    found = backtest(tables, ["white noise"], **options).query("metric == 'log_score'")["value"]
    assert found.item() == pytest.approx(-stats.norm(5, (18 / 5) ** 0.5).logpdf(6))
    with pytest.raises(ValueError, match="White noise needs series that vary, not 'x'"):
        backtest(flat, ["white noise"], **options)


def test_a_combination_is_refused_before_any_model_is_fitted():
    def never(dim, lags):
        raise AssertionError("it was fitted")

    with pytest.raises(ValueError, match=r"tight: .*cannot be combined with"):
        backtest(DATA, {"first": never, "tight": PRIOR}, test_size=8, noise="student_t")
