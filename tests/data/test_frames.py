import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from pandas.testing import assert_frame_equal

from torchstatvar.data import DataWarning, Table, example_table, make_table

pytestmark = pytest.mark.filterwarnings("error::torchstatvar.data.DataWarning")

VALUES = [[1.0, 2.0], [3.0, np.nan], [0.5, 4.0]]
TABLE = example_table().iloc[:6]


def as_frame(data, name="data"):
    return make_table(data, name=name).frame


@pytest.mark.parametrize(
    "data",
    [
        VALUES,
        [[1, 2], [3, None], [0.5, 4]],
        np.array(VALUES, dtype=">f4"),
        np.ma.masked_equal([[1, 2], [3, -9], [0.5, 4]], -9),
        torch.tensor(VALUES, dtype=torch.bfloat16, requires_grad=True),
        list(torch.tensor(VALUES, requires_grad=True)),
        pd.DataFrame(VALUES).convert_dtypes(),
        pd.DataFrame(VALUES, index=list("abc")).astype(str),
        {"y1": [1, 3, 0.5], "y2": [2, np.nan, 4]},
        xr.DataArray(VALUES),
    ],
)
def test_every_container_gives_one_table(data):
    assert_frame_equal(
        as_frame(data), pd.DataFrame(VALUES, columns=["y1", "y2"]), check_names=False
    )


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_a_cuda_tensor():
    assert_frame_equal(as_frame(torch.tensor(VALUES, device="cuda")), as_frame(VALUES))


def test_one_dimension_is_one_series():
    assert as_frame(torch.arange(3)).to_dict("list") == {"y1": [0, 1, 2]}
    assert_frame_equal(as_frame(TABLE["inflation"]), TABLE[["inflation"]])


@pytest.mark.parametrize(
    "data",
    [
        TABLE,
        TABLE.reset_index(),
        TABLE.to_timestamp(),
        TABLE.to_timestamp(how="end").tz_localize("Asia/Tokyo"),
        TABLE.to_timestamp().reset_index(),
        TABLE.rename(index=str),
        TABLE.rename(index=lambda period: period.start_time.date()),
        TABLE.set_axis(
            pd.MultiIndex.from_arrays(
                [TABLE.index.year, TABLE.index.quarter], names=["year", "quarter"]
            )
        ),
    ],
)
def test_dates_wherever_they_are(data):
    assert_frame_equal(as_frame(data), TABLE, check_names=False)


def test_the_input_is_untouched_and_attrs_are_kept():
    data = TABLE.iloc[[5, 4, 2, 1]].copy()
    data.attrs["source"] = "mine"
    before = data.copy()
    with pytest.warns(DataWarning) as caught:
        table = as_frame(data)
    assert len(caught) == 2
    assert table.attrs == {"source": "mine"}
    np.testing.assert_array_equal(table.isna().all(axis=1), [0, 0, 1, 0, 0])
    table.iloc[:] = 0
    assert_frame_equal(data, before)
    array = np.ones((3, 1))
    assert not np.shares_memory(as_frame(array).to_numpy(), array)


def test_a_single_new_row_takes_the_frequency_of_the_old_ones():
    last = TABLE.tail(1).to_timestamp()
    for row in (last, last.to_period("M")):
        assert_frame_equal(Table([TABLE[:-1]]).with_rows(row, "new", revise=False), TABLE)


def test_row_numbers():
    data = pd.DataFrame({"t": np.arange(9.0), "y": np.arange(9.0) ** 2})
    assert_frame_equal(as_frame(data.iloc[4:]), data.iloc[4:])
    assert list(as_frame(pd.concat([data, data])).index) == list(range(18))
    with pytest.warns(DataWarning, match="skips 1 period.* at 3"):
        assert_frame_equal(as_frame(data.drop(3)), data.drop(3).reindex(range(9)))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([[1, 2], [3, np.inf]], "test, row 1, column 'y2': the value is infinite"),
        (pd.DataFrame({"a": [1, "x", 2]}), "row 1, column 'a': 'x' is not a number"),
        (TABLE.assign(country="US"), "'country'.*Drop the column"),
        (TABLE.iloc[[0, 1, 1]], "1959Q3 twice, in row 1 and row 2"),
        (TABLE.set_axis(["a", "b", "a"], axis=1), "'a' twice"),
        (pd.Series([1, 2], pd.to_datetime(["2020-01-01", None])), "row 1.*date is missing"),
        (np.ones((2, 3, 4, 5)), r"shape \(2, 3, 4, 5\)"),
        (np.ones((0, 3)), "empty"),
        (np.ones((3, 2), dtype=complex), "not a number"),
        ([[1, 2], [3]], "rows of one length"),
        ("data.csv", "read_table"),
        (None, "NoneType"),
    ],
)
def test_faults(data, message):
    with pytest.raises(ValueError, match=message):
        as_frame(data, name="test")


def test_the_example_is_what_statsmodels_has():
    macro = pytest.importorskip("statsmodels.datasets.macrodata").load_pandas().data
    expected = np.c_[400 * np.log(macro.realgdp).diff(), macro.infl, macro.tbilrate][1:]
    table = example_table()
    np.testing.assert_allclose(table, expected, rtol=0, atol=0.005)
    assert list(table) == ["gdp_growth", "inflation", "interest_rate"]
    assert list(table.index[[0, -1]].astype(str)) == ["1959Q2", "2009Q3"]
