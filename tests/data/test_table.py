import itertools
import json

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from torchstatvar.data import DataWarning, Labels, make_table, read_table

DATES = pd.period_range("2000-01", periods=4, freq="M")
VALUES = np.arange(24.0).reshape(3, 4, 2)
FRAMES = [pd.DataFrame(x, DATES, ["a", "b"]) for x in VALUES]
PANEL = dict(zip(["ann", "bo", "cy"], FRAMES, strict=True))
STACK = xr.DataArray(VALUES, {"sequence": list(PANEL), "time": DATES, "series": ["a", "b"]})
CONTEXT = pd.DataFrame({"age": [20.0, 30, 50], "dose": [0.0, 1, 2]}, list(PANEL))


@pytest.mark.parametrize(
    "data",
    [
        VALUES,
        VALUES.tolist(),
        torch.tensor(VALUES, requires_grad=True),
        tuple(torch.tensor(VALUES)),
        PANEL,
        [FRAMES[0], FRAMES[1][["b", "a"]], VALUES[2]],
        [VALUES[0], FRAMES[1], FRAMES[2][["b", "a"]]],
        [x.T for x in STACK],
        *(STACK.transpose(*dims) for dims in itertools.permutations(STACK.dims)),
        STACK.rename(sequence="place", time="when", series="what").transpose("when", ...),
    ],
)
def test_a_panel_in_any_form(data):
    assert_array_equal(make_table(data).series, VALUES)


@pytest.mark.parametrize(
    "data", [{"a": [0, 2, 4, 6], "b": VALUES[0, :, 1]}, FRAMES[0].to_dict(), STACK[0], STACK[0].T]
)
def test_one_table_in_any_form(data):
    table = make_table(data)
    assert table.form == "table" and table.names == {"data": ["a", "b"]}
    assert_array_equal(table.frame, VALUES[0])


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x,
        list,
        lambda x: [list(member) for member in x],
        lambda x: [{"a": member[:, 0], "b": member[:, 1]} for member in x],
        lambda x: torch.masked.masked_tensor(torch.tensor(x.data), torch.tensor(~x.mask)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*MaskedTensor")
def test_a_mask_marks_gaps(form):
    masked = form(np.ma.masked_equal(VALUES.astype(int), 11))
    table, expected = make_table(masked, masked), np.where(VALUES == 11, np.nan, VALUES)
    assert_array_equal(table.series, expected)
    assert_array_equal(table.covariates, expected)


@pytest.mark.parametrize("data", [PANEL, STACK])
@pytest.mark.parametrize(
    "covariates",
    [
        dict(reversed(PANEL.items())) | {"other": FRAMES[0]},
        STACK[::-1, :, ::-1].transpose("time", ...),
        [x.reindex(pd.period_range("1999-01", periods=30, freq="M")) for x in FRAMES],
        VALUES,
    ],
)
def test_covariates_are_matched_by_member_date_and_name(data, covariates):
    table = make_table(data, covariates, like={"covariates": ["a", "b"]})
    assert_array_equal(table.covariates, VALUES)


def test_numbers_as_text_are_not_taken_for_files():
    assert make_table(["1.5", "NA", "2"], reading={}).frame["y1"].count() == 2


def test_one_table_of_covariates_serves_all_and_a_vector_serves_one():
    table = make_table([FRAMES[0][:2], FRAMES[1][2:]], FRAMES[2])
    assert_array_equal(np.concatenate(table.covariates), VALUES[2])
    for vectors in ({key: x["a"] for key, x in PANEL.items()}, VALUES[..., 0], STACK[..., 0].T):
        assert_array_equal(make_table(PANEL, vectors).covariates, VALUES[..., :1])


def test_undated_covariates_follow_rows_that_are_put_in_order():
    with pytest.warns(DataWarning, match="newest first"):
        table = make_table([x[::-1] for x in FRAMES], VALUES[:, ::-1])
    assert_array_equal(table.covariates, VALUES)


@pytest.mark.parametrize("data", [PANEL, STACK])
@pytest.mark.parametrize(
    "context",
    [
        CONTEXT.iloc[::-1, ::-1],
        CONTEXT.reset_index(drop=True),
        CONTEXT.to_numpy(),
        CONTEXT[["dose", "age"]].to_dict("list"),
        CONTEXT[::-1].to_dict("index"),
        [CONTEXT.iloc[0], CONTEXT.iloc[1, ::-1], CONTEXT.iloc[2].to_numpy()],
        xr.DataArray(CONTEXT[::-1], dims=("sequence", "feature")).T,
    ],
)
def test_context_is_matched_by_member_and_name(data, context):
    table = make_table(data, context=context, like={"context": ["age", "dose"]})
    assert_array_equal(table.context, CONTEXT)


def test_members_that_are_numbers_are_keys_too():
    table = make_table({2: FRAMES[0], 0: FRAMES[1]}, context=CONTEXT.reset_index(drop=True))
    assert table.context["age"].tolist() == [50, 20]
    assert table.in_kind(["first", "second"]) == {2: "first", 0: "second"}


def test_a_table_without_names_takes_the_first_that_come():
    like = make_table(VALUES).names
    assert make_table(FRAMES, like=like).names == {"data": ["a", "b"]}
    turned = pd.DataFrame(VALUES[0], columns=["y1", "y2"])[["y2", "y1"]]
    assert_array_equal(make_table(turned, like=like).frame, VALUES[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([],), "data is empty"),
        (([FRAMES[0], FRAMES[1][["a"]]],), "Table 2 of data lacks 'b'.*NaN"),
        (([FRAMES[0], FRAMES[1].assign(c=1)],), "Table 2 of data also has 'c'"),
        (({"ann": FRAMES[0], "bo": FRAMES[1] * np.inf},), r"data\['bo'\], row 0"),
        ((PANEL, {"ann": FRAMES[0]}), "covariates must have one entry .* lacks 'bo', 'cy'"),
        ((FRAMES, FRAMES[:2]), "has 2 for 3"),
        ((FRAMES[0], FRAMES[0][1:]), "no value of 'a' for 2000-01"),
        ((PANEL, None, CONTEXT[:1]), "context must have one entry .* lacks 'bo'"),
        ((PANEL, None, CONTEXT.iloc[[0, 1, 2, 2]]), "context has 'cy' twice"),
        ((PANEL, None, VALUES), "context must have shape"),
        ((["a.csv"],), "read_table"),
    ],
)
def test_what_does_not_match_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        make_table(*arguments)


def test_files_keep_their_units_through_their_labels(tmp_path):
    FRAMES[1].to_csv(path := tmp_path / "one.csv")
    frame = make_table([path, path], reading={"diff": True}).series[1]
    labels = Labels(*json.loads(json.dumps(Labels.of(frame))))
    assert_frame_equal(again := labels.frame(frame.to_numpy()), read_table(path, diff=True))
    assert again.attrs == frame.attrs != {}
    with pytest.raises(ValueError, match="other logs or differences"):
        make_table([frame, read_table(path, log=True)])


@pytest.mark.parametrize(("names", "order"), [(["b", "a"], [0, 1]), (["y2", "y1"], [1, 0])])
def test_a_bare_stack_is_matched_as_its_members_are(names, order):
    values = np.arange(12.0).reshape(2, 3, 2)
    stack, members = (make_table(x, like={"data": names}) for x in (values, list(values)))
    expected = values[..., order]
    values[:] = 0  # a table keeps its own copy
    for found, alone, wanted in zip(stack.series, members.series, expected, strict=True):
        assert found.equals(alone) and list(found) == names
        np.testing.assert_array_equal(found, wanted)


def test_a_revised_table_without_dates_replaces_the_fitted_rows():
    whole = np.random.default_rng(0).normal(size=(22, 2))
    table, revised = make_table(whole[:20]), whole.copy()
    revised[18, 0] += 0.1
    assert len(table.with_rows(whole, "new", revise=True)) == 22
    assert_array_equal(table.with_rows(revised, "new", revise=True), revised)
    assert_array_equal(table.with_rows(pd.DataFrame(revised)[5:], "new", revise=True), revised)


@pytest.mark.parametrize(
    ("rows", "is_telling"),
    [
        ([0, 1, 1, 0, 1, 0], False),
        ([3, 0, 2, 5], False),
        ([0.5] * 40, False),
        ([0, 1] * 20, True),
        ([58, 126, 31, 154, 10, 82, 23], True),
        ([0.31, -1.2, 0.77, 2.05], True),
    ],
)
def test_later_rows_may_repeat_the_fitted_ones_only_as_chance_would(rows, is_telling):
    table = make_table(pd.DataFrame({"y": rows}, dtype=float))
    if is_telling:
        with pytest.raises(ValueError, match="begins with the fitted rows"):
            table.with_rows(table.frame, "test", revise=False)
    else:
        assert table.with_rows(table.frame, "test", revise=False)["y"].tolist() == 2 * rows
