import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchstatvar as tsv
from tests.results import fixed
from tests.results.fixed import CASES, ROWS, UNITS, case, condition, fit_at, parameters, table

NAN = np.nan


def expected(draw, past, future, exog=None):
    mean, cov = condition(draw, np.vstack([past, future]), exog)
    return mean[len(past) :], cov[len(past) :, :, len(past) :]


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_paths_follow_dense_gaussian_conditioning(name, conditional):
    draw, fit, _, exog = case(name, 4)
    future = np.full((4, 3), NAN)
    if conditional:
        future[0, 2], future[2, 0], future[2, 2] = 3e7, -2e-6, 1e7
    forecast = fit.forecast(4, exog=exog, given=future if conditional else None, samples=3000)
    mean, cov = expected(draw, fit.data, future, exog)
    np.testing.assert_allclose(forecast.mean / UNITS, mean / UNITS, atol=1e-8)
    fixed.assert_sampled_from(forecast.samples.values, mean, cov)
    held = ~np.isnan(future)
    assert (forecast.samples.values[:, held] == future[held]).all()


@pytest.mark.parametrize("name", ["var-exog", "varma"])
@pytest.mark.parametrize("form", ["rows", "whole", "array", "series", "reordered"])
def test_one_more_row_is_conditioned_on(name, form):
    draw, fit, whole, exog = case(name, 3)
    row = whole.iloc[[ROWS]]
    forms = {"rows": row, "whole": whole[: ROWS + 1], "array": row.to_numpy()[0]}
    forms |= {"series": row.iloc[0], "reordered": row.iloc[:, ::-1].assign(other=1.0)}
    forecast = fit.forecast(2, new=forms[form], exog=exog, samples=2)
    mean, _ = expected(draw, whole[: ROWS + 1], np.full((2, 3), NAN), exog)
    np.testing.assert_allclose(forecast.mean / UNITS, mean / UNITS, atol=1e-8)
    assert forecast.index.equals(whole.index[-2:])


def test_a_skipped_period_before_new_rows_is_a_gap():
    draw, fit, whole, _ = case("var", 2)
    with pytest.warns(tsv.data.DataWarning, match="skips 1 period"):
        forecast = fit.forecast(1, new=whole.iloc[-1:], samples=2)
    whole.iloc[-2] = NAN
    mean, _ = expected(draw, whole, np.full((1, 3), NAN))
    np.testing.assert_allclose(forecast.mean / UNITS, mean / UNITS, atol=1e-8)


def test_an_unconstrained_draw_takes_new_rows_with_gaps():
    draw, _, whole, _ = case("var", 2)
    whole.iloc[-1, 0] = NAN
    forecast = fit_at(fixed.comparator(draw), whole[:ROWS]).forecast(2, new=whole[ROWS:])
    mean, cov = expected(draw, whole, np.full((2, 3), NAN))
    np.testing.assert_allclose(forecast.mean / UNITS, mean / UNITS, atol=1e-8)
    fixed.assert_sampled_from(forecast.samples.values, mean, cov)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(40),
        pd.bdate_range("2024-01-01", periods=40),
        pd.date_range("2024-03-30", periods=40, freq="h", tz="Europe/London"),
        pd.period_range("2000-01", periods=40, freq="M"),
    ],
    ids=["numbers", "business", "hours", "months"],
)
def test_the_calendar_continues(index):
    whole = table(40).set_axis(index)
    fit = fit_at(parameters(0), whole[:30])
    assert list(fit.forecast(4, samples=2).index) == list(index[30:34])
    for new in (whole[30:33], whole[:33], whole[30:33].to_numpy(), whole[:33].to_numpy()):
        forecast = fit.forecast(4, new=new, samples=2)
        assert list(forecast.index) == list(index[33:37])
        np.testing.assert_array_equal(forecast.history, whole[:33])
    assert len(forecast.plot().axes) == 3


def test_every_draw_gives_one_path_in_order(monkeypatch):
    draws = [parameters(seed) for seed in range(6)]
    for draw in draws:
        draw["sigma"] = draw["sigma"] * 1e-20
    monkeypatch.setattr("torchstatvar.results.posterior._draws.CHUNK_DOUBLES", 300)
    fit, free = fit_at(draws, table(), chains=2), np.full((2, 3), NAN)
    means = np.array([expected(draw, fit.data, free)[0] for draw in draws])
    np.testing.assert_allclose(fit.forecast(2).samples, means, rtol=1e-6)
    np.testing.assert_allclose(fit.forecast(2).mean, means.mean(0), rtol=1e-6)
    np.testing.assert_allclose(fit.forecast(2, samples=2).samples, means[[0, 3]], rtol=1e-6)
    more = fit.forecast(2, samples=8).samples
    np.testing.assert_allclose(more, means[np.arange(8) % 6], rtol=1e-6)


@pytest.mark.parametrize("name", ["var", "var-ragged", "varma"])
def test_a_seed_repeats_after_saving_and_leaves_no_trace(name, tmp_path):
    _, fit, _, exog = case(name, 3)
    fit.save(tmp_path / "fit.nc")
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, again, other = (
        x.forecast(3, exog=exog, samples=20, seed=seed).samples
        for x, seed in ((fit, 0), (tsv.load(tmp_path), 0), (fit, 1))
    )
    assert first.equals(again) and not first.equals(other)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()


def test_given_takes_numbers_lists_and_dated_tables():
    _, fit, whole, _ = case("var", 3)
    frame = pd.DataFrame({"s1": [NAN, 2.0, NAN], "s2": 1e7}, whole.index[ROWS:])
    wanted = fit.forecast(3, given=frame, samples=2).mean
    assert wanted.iloc[1, 1] == 2 and (wanted["s2"] == 1e7).all()
    for given in (
        {"s1": [None, 2.0], "s2": 1e7},
        {"s1": frame["s1"].dropna(), "s2": np.full(3, 1e7)},
        frame.reset_index(drop=True),
    ):
        pd.testing.assert_frame_equal(fit.forecast(3, given=given, samples=2).mean, wanted)


def test_labels_and_quantiles():
    forecast = case("var")[1].forecast(2)
    assert forecast.samples.sizes == {"sample": 4000, "step": 2, "series": 3}
    assert [str(x) for x in forecast.samples["time"].values] == ["2007Q3", "2007Q4"]
    row = forecast.to_frame([0.025]).iloc[4]
    values = forecast.samples.sel(step=2, series="s1").values
    assert (row["step"], row["series"], str(row["time"])) == (2, "s1", "2007Q4")
    assert row["q2.5"] == np.quantile(values, 0.025) == forecast.quantile(0.025).iloc[1, 1]
    assert row["sd"] == pytest.approx(values.std(ddof=1))
    with pytest.raises(ValueError, match="from 0 to 1"):
        forecast.quantile(95)


def test_explosive_paths_that_overflow_are_reported():
    fit = fit_at(fixed.comparator(parameters(0), 30), table())
    assert np.isfinite(fit.forecast(8, samples=5).samples).all()
    with pytest.warns(RuntimeWarning, match="5 of 5 paths grow beyond"):
        fit.forecast(1000, samples=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be a whole number"),
        ({"steps": 10**12}, "above the limit of 100000 steps"),
        ({"steps": 10**5, "samples": 10**6}, "The forecast would take .* GB"),
        ({"seed": -1}, "seed must be"),
        ({"given": {"gdp": 1.0}}, "given names 'gdp'"),
        ({"given": {"s0": [1.0] * 9}}, "outside the 8 steps"),
        ({"given": {"s0": [np.inf]}}, "given"),
        ({"exog": np.ones((8, 1))}, "without regressors"),
        ({"new": table().iloc[:10]}, "before the fitted rows do"),
        ({"new": table(31).iloc[30:, :2]}, "new lacks 's2'"),
        ({"new": np.ones((2, 4))}, "new has 4 columns"),
    ],
)
def test_bad_requests_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        case("var")[1].forecast(**options)


def test_regressors_must_cover_the_forecast():
    _, fit, _, exog = case("var-exog", 2)
    with pytest.raises(ValueError, match=r"pass exog .* 2 rows after 2007Q2"):
        fit.forecast(2)
    with pytest.raises(ValueError, match="no value of 'u' for 2008Q1"):
        fit.forecast(3, exog=exog)
    forms = exog, exog[["v", "u"]], exog[ROWS:].to_numpy()
    first, *others = (fit.forecast(2, exog=x, samples=1).mean for x in forms)
    assert all(first.equals(x) for x in others)


def test_row_numbers_are_heeded():
    whole = table(40).reset_index(drop=True)
    fit = fit_at(parameters(0), whole[:30])
    with pytest.warns(tsv.data.DataWarning, match="numbered from 20, .* end at 29"):
        fit.forecast(1, new=whole[20:] + 1, samples=2)
    assert fit.forecast(1, new=whole[20:], samples=2).index[0] == 40
    given = pd.DataFrame({"s1": [7.0]}, [31])
    assert fit.forecast(3, given=given, samples=2).mean.loc[31, "s1"] == 7
    assert (fit.forecast(3, given=pd.Series({"s1": 7.0}), samples=2).mean["s1"] == 7).all()
    assert fit.forecast(1, new=list(whole.iloc[30]), samples=2).index[0] == 31


def test_data_arrays_are_read_by_the_names_of_their_axes():
    whole = table(36)
    fit = fit_at(parameters(0), whole[:30])
    frames = {"new": whole[30:33], "given": whole[33:].assign(s0=NAN)}
    arrays = {key: xr.DataArray(x, dims=("time", "series")).T for key, x in frames.items()}
    expected = fit.forecast(3, samples=2, **frames).mean
    pd.testing.assert_frame_equal(fit.forecast(3, samples=2, **arrays).mean, expected)


def test_conditions_at_every_one_of_many_steps_are_met():
    """Far from both ends, a series that is held at its mean leaves the others at theirs."""
    draw, fit, *_ = case("var")
    forecast = fit.forecast(20_000, samples=2, given={"s0": draw["mean"][0]})
    assert (forecast.samples[:, :, 0] == draw["mean"][0]).all()
    np.testing.assert_allclose(forecast.mean.iloc[10_000], draw["mean"])
