"""A Gaussian fit names a gross outlier, and is silent on clean data."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchstatvar as tsv
from tests.results.fixed import fit_at, parameters, table
from torchstatvar.results import gross_outliers

pytestmark = pytest.mark.filterwarnings(
    "error:The errors hold a gross outlier", "ignore::torchstatvar.ConvergenceWarning"
)
EXAMPLE = tsv.data.example_table()
ENGINES = [
    {"method": "mle", "standard_errors": False},
    {"method": "mle", "standard_errors": False, "ma_lags": 1, "starts": 1},
    {"prior": tsv.priors.Minnesota(), "chains": 1, "draws": 5},
]


def spoiled():
    data = EXAMPLE.copy()
    data.loc["1995Q3", "inflation"] += 60
    return data


@pytest.mark.parametrize("options", ENGINES, ids=["var", "varma", "comparator"])
def test_the_row_and_the_remedies_are_named(options):
    words = r"1995Q3 \('inflation', \d+ sds\).*student_t.*stochastic_volatility"
    with pytest.warns(tsv.data.DataWarning, match=words):
        tsv.fit(spoiled() * [1e-6, 1e5, 1], 2, progress=False, **options)


@pytest.mark.parametrize("model", [{"factors": 1}, {"measurement_error": True}, {"periods": 4}])
def test_a_hidden_var_names_the_row_and_what_can_be_done(model):
    options = model | {"method": "svi", "max_steps": 2, "draws": 2, "progress": False}
    gapped = spoiled().mask(np.random.default_rng(0).random(EXAMPLE.shape) < 0.05)
    with pytest.warns(tsv.data.DataWarning, match=r"1995Q3 \('inflation', \d+ sds\).*to NaN"):
        tsv.fit(gapped, 1, **options)
    gapped.loc["1995Q3", "inflation"] = np.nan
    assert gross_outliers(tsv.fit(gapped, 1, **options)) is None


def test_a_panel_names_the_member_too():
    options = {"method": "svi", "max_steps": 2, "draws": 2, "progress": False}
    tables = {"early": EXAMPLE[:100], "brief": EXAMPLE[:3], "late": spoiled()[100:]}
    with pytest.warns(tsv.data.DataWarning, match=r"1995Q3 of member 'late' \('inflation'"):
        tsv.fit(tables, 1, **options)
    dummy = pd.DataFrame({"dummy": EXAMPLE.index == "1995Q3"}, EXAMPLE.index)
    assert gross_outliers(tsv.fit(tables, 1, exog=dummy, **options)) is None


@pytest.mark.parametrize("lags", [1, 2, 4])
@pytest.mark.parametrize("options", ENGINES[::2], ids=["var", "comparator"])
def test_the_example_table_is_clean(lags, options):
    assert gross_outliers(tsv.fit(EXAMPLE, lags, progress=False, **options)) is None


def test_a_dummy_or_heavy_tails_silence_it():
    dummy = (EXAMPLE.index == "1995Q3").astype(float)
    for options in ({"exog": dummy}, {"noise": "student_t"}):
        assert (
            gross_outliers(tsv.fit(spoiled(), 1, progress=False, **ENGINES[0], **options)) is None
        )


@pytest.mark.parametrize("rows", [5, 12, 20, 300])
def test_normal_errors_never_set_it_off(rows):
    draw = parameters(0, m=20, p=1) | {"phi": np.zeros((1, 20, 20)), "mean": np.zeros(20)}
    for seed in range(5):
        assert gross_outliers(fit_at(draw, table(rows, 20, seed))) is None


def test_a_gap_in_a_persistent_series_is_no_outlier_and_hides_none():
    dyn = tsv.to_var(torch.eye(2, dtype=torch.float64)[None] * 30, torch.eye(2).double())
    data = table(300, 2)
    data[:] = tsv.distributions.VAR(dyn, 300).sample().numpy()
    data.iloc[data["s0"].abs().argmax() - 1, 0] = np.nan
    data.iloc[99, 0] = np.nan
    draw = {"phi": dyn.phi.numpy(), "sigma": np.eye(2), "mean": np.zeros(2)}
    assert gross_outliers(fit_at(draw, data)) is None
    data.iloc[100:, 1] += 20
    assert f"at {data.index[100]} ('s1'" in gross_outliers(fit_at(draw, data))
