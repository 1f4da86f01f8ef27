import numpy as np
import pandas as pd
import pytest
import xarray as xr

from torchstatvar.models import DeepStateSpace

DATES = pd.period_range("2000Q1", periods=24, freq="Q")


@pytest.fixture
def table():
    values = np.random.default_rng(0).normal([0, 1000], 1, (20, 2))
    values[3, 1] = np.nan
    return pd.DataFrame(values, DATES[:20], ["low", "high"])


def fitted(*data, **options):
    model = DeepStateSpace(2, 1, **options)
    model.fit(*data, steps=2)
    return model


def test_results_carry_the_labels_and_units_of_the_input(table):
    model = fitted(table)
    forecast = model.forecast(table, 4, samples=50)
    assert forecast.index.equals(DATES[20:]) and list(forecast.mean) == ["low", "high"]
    assert np.allclose(forecast.mean, [0, 1000], atol=1.5)
    filled = model.impute(table, samples=50)
    assert filled.dims == ("sample", "time", "series") and filled.get_index("time").equals(
        DATES[:20]
    )
    assert filled.sel(time=DATES[3], series="high").mean() == pytest.approx(1000, abs=2)
    assert (filled.sel(series="low") == table["low"].to_numpy()).all()
    assert model.states(table, samples=2).dims == ("sample", "time", "state")


def test_columns_are_matched_by_name(table):
    model = fitted(table)
    expected = model.forecast(table, 2, samples=5).samples
    assert model.forecast(table[["high", "low"]], 2, samples=5).samples.equals(expected)
    with pytest.raises(ValueError, match=r"must have the columns \['low', 'high'\]"):
        model.forecast(table.rename(columns={"low": "other"}), 2)


def test_covariates_are_matched_by_date_and_reach_the_forecast(table):
    covariates = pd.DataFrame({"push": np.arange(24.0) % 2}, DATES)
    table["low"] += 50 * covariates["push"]
    model = fitted(table, covariates, covariate_dim=1)
    forecast = model.forecast(table[5:], 4, covariates, samples=50)
    assert np.allclose(forecast.mean["low"], [0, 50, 0, 50], atol=5)
    with pytest.raises(ValueError, match="no row for 2006Q1"):
        model.forecast(table, 5, covariates)
    with pytest.raises(ValueError, match="must have 22 rows"):
        model.forecast(table, 2, covariates.to_numpy())
    covariates.iloc[21] = np.nan
    with pytest.raises(ValueError, match="covariates must be finite"):
        model.forecast(table, 2, covariates)


def test_a_panel_of_unequal_tables_is_answered_in_kind(table):
    panel = {"north": table, "south": table[2:9]}
    context = pd.DataFrame({"size": [2.0, 1.0]}, ["south", "north"])
    model = fitted(panel, None, context, context_dim=1)
    forecasts = model.forecast(panel, 1, context=context, samples=3)
    assert {key: f.index[0] for key, f in forecasts.items()} == {
        "north": DATES[20],
        "south": DATES[9],
    }
    filled = model.impute(list(panel.values()), context=[[1.0], [2.0]], samples=3)
    assert [x.shape for x in filled] == [(3, 20, 2), (3, 7, 2)]
    with pytest.raises(ValueError, match="one entry for each sequence"):
        model.impute(panel, context=context[:1])


def test_a_labelled_stack_keeps_its_labels(table):
    coords = {"place": ["a", "b"], "date": table.index, "name": list(table)}
    stack = xr.DataArray(np.stack([table, table]), coords)
    model = fitted(stack)
    assert model.impute(stack, samples=3).sel(sequence="b", series="high").shape == (3, 20)
    assert model.forecast(stack, 1, samples=3)[1].index[0] == DATES[20]
