import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

from torchstatvar.data import DataWarning, example_table, read_table
from torchstatvar.data._checks import check_fittable
from torchstatvar.data._frames import as_frame

pytestmark = pytest.mark.filterwarnings("error::torchstatvar.data.DataWarning")


def noise(rows=60, series=4):
    return np.random.default_rng(0).normal(size=(rows, series))


def check(values, lags=2, **options):
    check_fittable(as_frame(values), lags=lags, **options)


def is_flagged(series):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check(series)
    return any("differencing" in str(warning.message) for warning in caught)


UNITS = pytest.mark.parametrize(
    ("scale", "shift"), [(1, 0), (np.array([1e-200, 1e200, 1e-8, 1]), 0), (1, 1e11)]
)


@UNITS
def test_any_scale_and_location_passes(scale, shift):
    values = noise()
    values[:, 3] = values[:, 0] + 0.01 * values[:, 3]
    check(values * scale + shift)


@UNITS
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([0, 0, 0], "Constant series: 'y4'"),
        ([0, 2, 0], "'y4' is a linear function of 'y2', so"),
        ([1, 0, -3], "'y4' is a linear function of 'y1', 'y3', so"),
        ([np.nan] * 3, "all missing: 'y4'"),
    ],
)
def test_a_degenerate_column_is_named(scale, shift, gaps, weights, message):
    values = noise()
    values[:, 3] = 0.1 + values[:, :3] @ weights
    values[gaps & (noise()[::-1] > 1.3)] = np.nan
    with pytest.raises(ValueError, match=message):
        check(values * scale + shift)


def test_a_sum_in_float32_is_collinear():
    values = noise().astype(np.float32)
    values[:, 3] = values[:, 0] + values[:, 1]
    with pytest.raises(ValueError, match="Collinear"):
        check(values)


def test_series_that_never_overlap():
    values = noise()
    values[:30, 0] = values[30:, 1] = np.nan
    check(values)
    values[:, 3] = -values[:, 1]
    with pytest.raises(ValueError, match="'y4' is a linear function of 'y2'"):
        check(values)


def test_a_relation_on_the_complete_rows_alone_is_none():
    values = noise()
    values[:30, 0], values[30:, 3] = np.nan, values[30:, 2]
    check(values)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (noise(5, 2), "Too few rows: lags=4 needs at least 6"),
        (noise(3, 100), "transposed"),
        (noise(10, 100), "100 series but only 10 rows.*transposed"),
        (np.c_[noise(9, 1), [1] + [np.nan] * 8], "only one value: 'y2'"),
    ],
)
def test_too_little_data(values, message):
    with pytest.raises(ValueError, match=message):
        check(values, lags=4)


def test_wide_data_are_collinear_only_if_a_series_repeats():
    values = noise(20, 300)
    with pytest.warns(DataWarning, match="transposed"):
        check(values, allow_wide=True)
    values[:, 290] = 2 * values[:, 280]
    with pytest.warns(
        DataWarning, match="transposed|'y291' is a linear function of 'y281'"
    ) as caught:
        check(values, allow_wide=True)
    assert len(caught) == 2


@pytest.mark.parametrize(
    ("rows", "rho", "slope", "low", "high"),
    [
        (200, 1.0, 0, 0.7, 1),
        (1000, 1.0, 0, 0.9, 1),
        (200, 0.0, 0.03, 0.99, 1),
        (200, 0.9, 0, 0, 0.05),
        (1000, 0.95, 0, 0, 0.01),
    ],
)
def test_how_often_the_warning_on_trends_fires(rows, rho, slope, low, high):
    paths = lfilter([1], [1, -rho], noise(100, rows + 100))[:, 100:] + slope * np.arange(rows)
    assert low <= np.mean([is_flagged(path) for path in paths]) <= high


def test_the_example_passes_quietly_and_its_levels_do_not():
    check(example_table(), lags=4)
    assert is_flagged(example_table()["gdp_growth"].cumsum())


def test_the_shared_panels_are_fittable(shared):
    check(read_table(shared / "data" / "macro20.csv"), lags=4)
    with pytest.warns(DataWarning, match="trending or integrated: 'HWIx'"):
        check(read_table(shared / "data" / "fred_qd.csv"), lags=4)
    panel = read_table(shared / "data" / "stock_watson.csv").iloc[1:]
    for rows in (154, len(panel)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            check(panel.iloc[:rows], lags=4, allow_wide=True)
        assert any("'GDP272A' is a linear function of 'GDP272'" in str(w.message) for w in caught)
