import copy
import warnings

import lightning
import numpy as np
import pandas as pd
import pyro
import pytest
import torch
import xarray as xr

from torchstatvar.inference import SeriesDataModule, VariationalModule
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
    model = DeepStateSpace(2, 1, covariate_dim=1)
    model.initialize(table, covariates)  # the first steps of Adam would move a forecast by 2 to 7
    forecast = model.forecast(table[5:], 4, covariates, samples=50)
    assert np.allclose(forecast.mean["low"], [0, 50, 0, 50], atol=5)
    with pytest.raises(ValueError, match="no value of 'push' for 2006Q1"):
        model.forecast(table, 5, covariates)
    with pytest.raises(ValueError, match="24 rows, but 22 are needed"):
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


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(enable_model_summary=False, **quiet | options)


def swapped(frame):
    return frame[frame.columns[::-1]]


@pytest.mark.parametrize("way", ["state dict", "assign", "cast", "deepcopy", "inside"])
def test_a_reloaded_model_knows_its_columns_by_name(table, way, tmp_path):
    known = pd.DataFrame({"push": np.arange(20.0) % 2, "pull": np.arange(20.0)}, table.index)
    context = pd.DataFrame({"age": [30.0], "dose": [1.0]})
    sizes = {"covariate_dim": 2, "context_dim": 2}
    model, again = fitted(table, known, context, **sizes), DeepStateSpace(2, 1, **sizes)
    torch.save(model.state_dict(), tmp_path / "state.pt")
    state = torch.load(tmp_path / "state.pt", weights_only=True)
    if way == "deepcopy":
        again = copy.deepcopy(model)
    elif way == "inside":
        torch.nn.Sequential(again).load_state_dict(torch.nn.Sequential(model).state_dict())
    else:
        state = {key: x.double() for key, x in state.items()} if way == "cast" else state
        again.load_state_dict(state, assign=way == "assign")
    data = table, known, context
    assert again.elbo(*map(swapped, data), samples=2) == model.elbo(*data, samples=2)


def test_a_state_dict_without_names_loads_strictly(table):
    model, again = fitted(table), DeepStateSpace(2, 1)
    again.load_state_dict({k: x for k, x in model.state_dict().items() if k != "_extra_state"})
    assert again.elbo(table, samples=2) == model.elbo(table, samples=2)


@pytest.mark.filterwarnings("ignore:::lightning")
def test_names_survive_a_checkpoint_and_order_the_batches_of_other_data(table, tmp_path):
    module, run = VariationalModule(DeepStateSpace(2, 1)), trainer(max_steps=2)
    run.fit(module, SeriesDataModule(table))
    run.save_checkpoint(path := tmp_path / "deep.ckpt")
    losses = []
    for rows in (table, swapped(table)):
        again, data = (
            VariationalModule(DeepStateSpace(2, 1)),
            SeriesDataModule(rows, validation=rows),
        )
        losses += trainer().validate(again, data, ckpt_path=path, verbose=False)
        assert again.model.elbo(swapped(table), samples=2) == module.model.elbo(table, samples=2)
    assert losses[0] == losses[1]


def test_the_axes_of_a_stack_are_remembered_whatever_their_names():
    values = np.random.default_rng(0).normal(size=(2, 2, 2))
    stack = xr.DataArray(values, dims=("patient", "visit", "marker"))
    model = fitted(stack)
    assert model.elbo(stack.transpose("marker", "patient", "visit")) == model.elbo(values)


def test_a_masked_stack_keeps_its_mask(table):
    values = np.stack([table, table])
    model, masked = fitted(values), np.ma.masked_equal(np.nan_to_num(values, nan=-99), -99)
    assert model.elbo(masked, samples=2) == model.elbo(values, samples=2)


def test_a_member_that_lacks_a_series_is_forecast(table):
    panel = {"north": table, "south": table.assign(high=np.nan)}
    forecast = fitted(panel).forecast(panel, 1, samples=50)["south"]
    assert forecast.mean["high"].item() == pytest.approx(1000, abs=2)


@pytest.mark.parametrize(
    "ask",
    [
        lambda model, y: model.forecast(y, 1, samples=2),
        lambda model, y: model.impute(y, samples=2),
        lambda model, y: model.states(y, samples=2),
        lambda model, y: model.dynamics(),
    ],
)
def test_only_a_model_that_nothing_has_trained_warns(ask):
    y, (by_pyro, by_torch, loaded) = torch.randn(9, 2), (DeepStateSpace(2, 1) for _ in range(3))
    loaded.load_state_dict(by_torch.state_dict())
    with pytest.warns(UserWarning, match="not been trained") as caught:
        ask(loaded, y)
    assert caught[0].filename == __file__
    elbo = pyro.infer.Trace_ELBO()
    pyro.infer.SVI(by_pyro.model, by_pyro.guide, pyro.optim.Adam({}), elbo).step(y)
    elbo.differentiable_loss(by_torch.model, by_torch.guide, y).backward()
    torch.optim.SGD(by_torch.parameters(), 1e-3).step()
    loaded.load_state_dict(by_torch.state_dict())
    with warnings.catch_warnings(action="error"):
        for model in (by_pyro, by_torch, loaded):
            ask(model, y)


@pytest.mark.parametrize("times", [np.arange(20) / 2, DATES[:20].to_timestamp()])
def test_imputations_line_up_with_the_stack_that_was_given(table, times):
    coords = {"sequence": [7, 5], "time": times, "series": [10, 20]}
    stack = xr.DataArray(np.stack([table, table]), coords)
    difference = fitted(stack).impute(stack, samples=2) - stack
    assert difference.shape == (2, 2, 20, 2) and abs(difference).max() == 0


def test_a_model_that_began_without_names_learns_those_of_a_later_fit(table):
    model = fitted(table.to_numpy())
    model.fit(table, steps=1)
    assert model.elbo(swapped(table), samples=2) == model.elbo(table, samples=2)
