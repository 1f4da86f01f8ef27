"""One calendar: what is absent is a gap, and every part of a fit reads the same steps."""

import functools

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import torchstatvar as tsv
from torchstatvar.data import DataWarning, make_table, read_table
from torchstatvar.models import DeepStateSpace

pytestmark = pytest.mark.filterwarnings("ignore::torchstatvar.data.DataWarning")
ROWS = 120
CALENDARS = {
    "years": pd.period_range("1900", periods=ROWS, freq="Y"),
    "quarters": pd.date_range("1990", periods=ROWS, freq="QE"),
    "months": pd.period_range("2000-01", periods=ROWS, freq="M"),
    "weeks": pd.date_range("2020-01-03", periods=ROWS, freq="7D"),
    "days": pd.date_range("2020-01-01", periods=ROWS),
    "days over a clock change": pd.date_range("2024-02-01", periods=ROWS, tz="Europe/Berlin"),
    "working days": pd.bdate_range("2020-01-01", periods=ROWS),
    "working days as periods": pd.bdate_range("2020-01-01", periods=ROWS).to_period("D"),
    "hours over a clock change": pd.date_range("2023-10-27", periods=ROWS, freq="h", tz="CET"),
    "90 minutes": pd.date_range("2020-01-01 00:10", periods=ROWS, freq="90min"),
    "row numbers": pd.RangeIndex(ROWS),
}


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def persistent(index, series=1, seed=0):
    x = noise(len(index), series, seed=seed)
    for t in range(1, len(x)):
        x[t] += 0.8 * x[t - 1]
    return pd.DataFrame(x, index, list("ab"[:series]))


def best_fit(table, lags=1, **options):
    return tsv.fit(table, lags, method="mle", standard_errors=False, progress=False, **options)


@pytest.mark.parametrize("kind", CALENDARS)
def test_leaving_rows_out_gives_the_same_fit_as_blanking_them(kind):
    @settings(max_examples=4, derandomize=True, deadline=None)
    @given(st.integers(0, 2**32), st.floats(0.05, 0.7), st.integers(0, 40))
    def check(seed, share, outage):
        table, rng = persistent(CALENDARS[kind], 2, seed), np.random.default_rng(seed)
        is_absent = rng.random(ROWS) < share
        is_absent[30 : 30 + outage], is_absent[[0, -1]] = True, False
        blanked = table.copy()
        blanked[is_absent] = np.nan
        short, whole = best_fit(table[~is_absent]), best_fit(blanked)
        assert_array_equal(short.posterior["phi"], whole.posterior["phi"])
        assert list(short.data.index) == list(whole.data.index)
        assert_frame_equal(short.forecast(6).mean, whole.forecast(6).mean, check_freq=False)

    check()


def test_a_weekly_pattern_survives_holidays_in_the_fit_and_in_later_rows():
    days, effect = pd.bdate_range("2022-01-03", periods=200), np.array([5.0, 0, 0, 0, -5])
    table = pd.DataFrame({"calls": effect[days.day_of_week] + 0.5 * noise(200)}, days)
    table = table.drop(days[[10, 60, 110, 170, 185]])
    fit = best_fit(table[:-20], periods=5)
    for mean in (fit.forecast(5).mean, fit.forecast(5, new=table[-20:]).mean):
        assert_allclose(mean["calls"], effect[mean.index.day_of_week], atol=1)
    scores = fit.score(table[-20:], horizons=1).query("metric == 'crps'")
    assert scores["value"].item() < 0.5


@pytest.mark.parametrize("end", ["2023-03-25 23:00", "2023-03-30 23:00", "2023-10-31 23:00"])
def test_a_daily_pattern_follows_the_local_clock(end, tmp_path):
    hours = pd.date_range(end=end, periods=24 * 10, freq="h", tz="Europe/Berlin")

    def office(times):
        return 10.0 * ((times.hour >= 8) & (times.hour < 17))

    table = pd.DataFrame({"load": office(hours) + 0.3 * noise(len(hours))}, hours)
    best_fit(table, lags=0, periods=24).save(tmp_path / "fit.nc")
    mean = tsv.load(tmp_path / "fit.nc").forecast(48).mean["load"]
    assert_allclose(mean, office(mean.index), atol=2)


def test_offsets_in_a_file_keep_the_local_clock(read):
    hours = pd.date_range("2023-10-28", periods=60, freq="h", tz="America/New_York")
    hours = hours + pd.Timedelta(days=7)
    index = read(persistent(hours).to_csv()).index
    assert list(index) == list(hours) and list(index.hour) == list(hours.hour)


def test_the_repeated_hour_without_a_zone_is_averaged(read):
    hours = pd.date_range("2023-10-29", periods=6, freq="h", tz="Europe/Berlin").tz_localize(None)
    with pytest.warns(DataWarning, match="clocks go back"):
        table = read(pd.DataFrame({"y": range(6)}, hours).to_csv())
    assert table["y"].tolist() == [0, 1, 2.5, 4, 5]
    with pytest.raises(ValueError, match="twice"):
        read(pd.DataFrame({"y": range(6)}, hours + pd.Timedelta(days=2)).to_csv())


def test_late_stamps_take_their_places_and_are_kept(read):
    hours = pd.date_range("2023-01-01", periods=60, freq="h")
    stamps = hours + pd.to_timedelta(np.random.default_rng(0).integers(-2, 9, 60), unit="s")
    seen = persistent(stamps).drop(stamps[20:32])
    for table in (make_table(seen[:-5]), make_table(read(seen.to_csv())[:-5])):
        assert list(table.frame.index) == list(hours[:-5])
        assert list(table.times[0]) == list(seen.index[:-5])
    later = table.with_rows(seen[-3:], "new", revise=False)
    assert list(later.index) == list(hours) and later["a"].count() == 46


def test_times_on_no_grid_are_refused_unless_rows_are_steps():
    seconds = np.random.default_rng(0).exponential(3000, 80).cumsum().round()
    table = persistent(pd.Timestamp("2024") + pd.to_timedelta(seconds, unit="s"))
    with pytest.raises(ValueError, match=r"no grid.*rows_as_steps=True"):
        best_fit(table)
    plain = best_fit(table.to_numpy())
    for fit in (
        best_fit(table, rows_as_steps=True),
        best_fit(read_table(table, rows_as_steps=True)),
    ):
        assert fit.data.index.equals(table.index)
        assert_array_equal(fit.posterior["phi"], plain.posterior["phi"])
        assert list(fit.forecast(2).index) == [1, 2]
    options = {"test_size": 10, "horizons": 1, "progress": False, "rows_as_steps": True}
    assert tsv.backtest(table, ["white noise"], **options)["value"].notna().all()


def test_days_that_are_never_seen_have_no_rows():
    days = pd.bdate_range("2020-01-01", periods=60, freq="C", weekmask="Mon Wed Fri")
    assert list(make_table(persistent(days[:-1].delete(9))).frame.index) == list(days[:-1])


def test_one_stray_stamp_does_not_halve_the_step():
    hours = pd.date_range("2023-01-01", periods=60, freq="h")
    with pytest.raises(ValueError, match="no grid"):
        make_table(persistent(hours.insert(11, hours[10] + pd.Timedelta("30min"))))


def test_a_change_runs_over_a_holiday_and_not_over_an_outage(read):
    days = pd.bdate_range("2020-01-01", periods=100, name="date")
    price = pd.DataFrame({"price": np.arange(100.0) ** 2}, days)
    changes = read(price.drop(days[[10, *range(40, 70)]]).to_csv(), diff=True)["price"]
    assert changes[days[11]] == 11**2 - 9**2
    assert np.isnan(changes[days[70]]) and changes[days[71]] == 71**2 - 70**2


def test_a_quarterly_series_among_months_changes_by_the_quarter(read):
    table = 100 + persistent(CALENDARS["months"], 2).cumsum()
    table.loc[table.index.month % 3 != 0, "b"] = np.nan
    changes = read(table.to_csv(), diff=True)
    assert_allclose(changes["b"].dropna(), table["b"].dropna().diff()[1:])
    fit = best_fit(changes[:-1])
    ahead = fit.forecast(4, given={"b": 1.0}, levels=True, samples=2).mean["b"]
    assert_allclose(ahead - table["b"].iloc[-4], [1, 1, 1, 2])


def test_a_forecast_passes_over_a_day_that_regressors_or_conditions_skip(read):
    days = pd.bdate_range("2022-09-01", "2023-01-10").drop(["2022-11-24", "2022-12-26"])
    exog = pd.DataFrame({"news": noise(len(days), seed=1)}, days)
    levels, wanted = (
        persistent(days, 2).cumsum()[:"2022-12-20"],
        list(days[days > "2022-12-20"][:6]),
    )
    changes = read(levels.to_csv(), diff=True)
    for known in (exog, read(exog.to_csv())):
        assert list(best_fit(changes, exog=known).forecast(6, exog=known).index) == wanted
    fixed = pd.DataFrame({"a": 1.0}, pd.DatetimeIndex(wanted))
    ahead = best_fit(changes).forecast(6, given=fixed, levels=True, samples=2)
    assert list(ahead.index) == wanted and len(ahead.plot().axes) == 2
    assert_allclose(ahead.mean["a"], levels["a"].iloc[-1] + np.arange(1, 7))


def test_undated_regressors_go_with_the_rows_that_were_given(read):
    days = pd.bdate_range("2022-11-01", periods=30).delete([5, 17])
    table, exog = persistent(days), noise(28, 1, seed=1)
    for data in (table, read(table.to_csv())):
        assert_array_equal(make_table(data, exog).covariates[0].loc[days], exog)


def test_undated_regressors_of_a_forecast_may_repeat_the_rows_that_were_given():
    days = pd.bdate_range("2022-11-01", periods=40).delete([5, 17])
    exog = noise(45, 1, seed=1)
    fit = best_fit(persistent(days), exog=exog[:38])
    assert_frame_equal(fit.forecast(3, exog=exog).mean, fit.forecast(3, exog=exog[38:41]).mean)


def test_a_revised_table_drops_nothing_that_was_fitted():
    whole = persistent(CALENDARS["months"], 2)
    revised = whole.iloc[[50, 118, 119]].copy()
    revised.iloc[0] = [7.0, np.nan]
    joined = make_table(whole[:118]).with_rows(revised, "new", revise=True)
    whole.iloc[50, 0] = 7.0
    assert_frame_equal(joined, whole)


def test_later_row_numbers_that_skip_are_gaps():
    whole = persistent(CALENDARS["row numbers"])
    joined = make_table(whole[:100]).with_rows(whole[102:].drop(110), "test", revise=False)
    assert_frame_equal(joined, whole.drop([100, 101, 110]).reindex(whole.index))


def test_members_share_one_calendar():
    days = pd.date_range("2020-01-01", periods=29)
    table = make_table({"daily": persistent(days), "weekly": persistent(days[::7])})
    assert list(table.series[1].index) == list(days)
    months, quarters = (pd.period_range("2010", periods=9, freq=x) for x in "MQ")
    for rows in (8, 9):
        with pytest.raises(ValueError, match="one step"):
            make_table({"north": persistent(months[:rows]), "south": persistent(quarters)})


def test_tables_that_go_together_all_have_a_time_zone_or_none_has():
    days = persistent(CALENDARS["days"])
    for arguments in ([[days, days.tz_localize("CET")]], [days, days.tz_localize("CET")]):
        with pytest.raises(ValueError, match="time zone or neither"):
            make_table(*arguments)


def test_a_deep_model_keeps_the_step_that_it_was_fitted_with(tmp_path):
    table = persistent(CALENDARS["days"], 2)
    model = DeepStateSpace(2, dim=2)
    model.initialize(table)
    model.save(tmp_path / "deep.nc")
    model, weeks = tsv.load(tmp_path / "deep.nc"), table[::7]
    with pytest.warns(DataWarning, match="skips"):
        ahead = model.forecast(weeks, 2, samples=5).mean
    assert_frame_equal(
        ahead, model.forecast(weeks.asfreq("D"), 2, samples=5).mean, check_freq=False
    )
    with pytest.raises(ValueError, match="one step"):
        model.forecast(persistent(CALENDARS["months"], 2), 2)


@pytest.fixture(scope="module")
def deep_of_days():
    """A deep model of working days, its table, and covariates that reach ten days further."""
    days = CALENDARS["working days"]
    table, news = persistent(days[:-10], 2), pd.DataFrame({"news": noise(ROWS, seed=1)}, days)
    model = DeepStateSpace(2, dim=2, covariate_dim=1, drive=True)
    model.initialize(table, news)
    generator = torch.Generator().manual_seed(0)
    for weights in model.parameters():  # so that the dynamics and the covariates both matter
        weights.data += 0.3 * torch.randn(weights.shape, generator=generator)
    return model, table, news


@pytest.mark.parametrize("skipped", [[0], [2], [1, 2, 4]])
def test_a_deep_forecast_steps_over_the_days_that_covariates_skip(deep_of_days, skipped):
    model, table, news = deep_of_days
    holidays, state = news.index[-10:][skipped], model.filter(table, news)
    short = news.drop(holidays)
    whole = short.reindex(news.index).ffill()
    for forecast in (functools.partial(model.forecast, table), state.forecast):
        expected = forecast(4 + len(skipped), whole, samples=20).mean.drop(holidays)
        assert_frame_equal(forecast(4, short, samples=20).mean, expected, check_freq=False)


def test_a_holiday_keeps_the_covariates_that_a_deep_state_saw_last(deep_of_days):
    model, table, news = deep_of_days
    holiday = table.index[-3]
    table, news = table.drop(holiday), news.drop(holiday)
    states = model.filter(table, news), model.filter(table[:-2], news).update(table[-2:], news)
    assert_allclose(*(x.forecast(2, news, samples=20).mean for x in states), rtol=1e-5)


def test_the_members_of_a_stack_must_skip_the_same_days(deep_of_days):
    model, table, news = deep_of_days
    stack = xr.DataArray(
        [table, table], {"sequence": [0, 1], "time": table.index, "series": list(table)}
    )
    short = news.drop(news.index[-9])
    for forecast in model.forecast(stack, 3, short, samples=5):
        assert list(forecast.index) == list(short.index[-9:-6])
    with pytest.raises(ValueError, match="skip different days"):
        model.forecast(stack, 3, [short, news], samples=5)


@pytest.mark.parametrize("noise_law", ["student_t", "stochastic_volatility"])
def test_a_series_of_mostly_zeros_is_refused_where_the_scale_varies(noise_law):
    table = persistent(CALENDARS["row numbers"], 2)
    table.loc[table.index % 4 != 0, "b"] = 0.0
    with pytest.raises(ValueError, match="'b' is exactly 0 in 75%"):
        tsv.fit(table, 1, noise=noise_law, method="svi")
