"""Long tables and MultiIndexes as panels, and never as one history in silence."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import torchstatvar as tsv
from torchstatvar.data import DataWarning, make_table, read_table

pytestmark = pytest.mark.filterwarnings("error::torchstatvar.data.DataWarning")
FILE = Path(__file__).parent / "layouts" / "panel_long.csv"
LONG = pd.read_csv(FILE)
DATED = LONG.assign(beep=pd.period_range("2020-01", periods=7, freq="M").tolist() * 3)
FORMS = {
    "columns": LONG,
    "in turn": LONG.sort_values(["beep", "id"]),
    "levels": LONG.set_index(["id", "beep"]),
    "time first": LONG.set_index(["beep", "id"]).sort_index(),
    "index": LONG.set_index("id"),
    "no steps": LONG.drop(columns="beep"),
    "dict of columns": LONG.to_dict("list"),
}


def assert_is_the_panel(keys, tables):
    assert list(keys) == [101, 102, 103]
    for key, table in zip(keys, tables, strict=True):
        assert list(table) == ["happy", "sad"]
        np.testing.assert_array_equal(table, LONG.loc[LONG["id"] == key, ["happy", "sad"]])


def test_a_long_file_is_a_panel_with_member():
    with pytest.raises(ValueError, match="member='id'"):
        read_table(FILE, columns="happy")
    with pytest.warns(DataWarning, match="member='id'"):
        whole = read_table(FILE)
    with pytest.raises(ValueError, match=r"member='id'.*member=False"):
        make_table(whole)
    for table in (make_table(read_table(FILE, member=False)), make_table(whole, member=False)):
        assert len(table.frame) == 21
    panel = read_table(FILE, member="id")
    assert_is_the_panel(panel, panel.values())
    assert list(panel[102].index) == list(range(1, 8))
    for table in (make_table(panel), make_table(FILE, reading={"member": "id"})):
        assert_is_the_panel(table.keys, table.series)


@pytest.mark.parametrize("form", FORMS)
def test_a_long_table_is_a_panel_with_member_and_refused_without(form):
    with pytest.raises(ValueError, match="member='id'"):
        make_table(FORMS[form])
    table = make_table(FORMS[form], member="id")
    assert_is_the_panel(table.keys, table.series)


@pytest.mark.parametrize("data", [DATED, DATED.set_index(["id", "beep"]), DATED.set_index("beep")])
def test_members_that_share_dates_are_refused_without_member(data):
    with pytest.raises(ValueError, match="member='id'"):
        make_table(data)
    table = make_table(data, member="id")
    assert_is_the_panel(table.keys, table.series)
    assert str(table.series[2].index[-1]) == "2020-07"


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (LONG.rename(columns={"id": "unit", "beep": "k"}), "unit"),
        (FORMS["in turn"].rename(columns={"id": "unit", "beep": "k"}), "unit"),
        (LONG.rename(columns={"id": "who"}).drop(columns="beep"), "who"),
        (FORMS["levels"].rename_axis([None, None]), "level_0"),
    ],
)
def test_members_are_noticed_under_any_name(data, name):
    with pytest.raises(ValueError, match=f"member='{name}'"):
        make_table(data)
    table = make_table(data, member=name)
    assert_is_the_panel(table.keys, table.series)


def test_dummies_and_clocks_are_not_members():
    rng = np.random.default_rng(0)
    clean = {"day": np.arange(48) // 12, "hour": np.arange(48) % 12, "law": np.arange(48) // 30}
    frame = pd.DataFrame(clean | {"count": rng.poisson(2, 48), "y": rng.normal(size=48)})
    doses = frame[["day", "y"]].rename(columns={"day": "dose"})
    for data in (frame, frame.set_index(["day", "hour"]), frame[["law", "y"]], doses):
        assert len(make_table(data).frame) == 48


def test_members_share_one_step_and_are_differenced_apart(read):
    text = "land,year,y\nNA,2000,1\nNA,2001,3\nNA,2002,7\nNO,2000,50\nNO,2002,60\n"
    with pytest.warns(DataWarning, match="member 'NO' of .* skips 1"):
        panel = read(text, member="land", diff=True)
    assert panel["NA"]["y"].tolist() == [2, 4]
    assert panel["NO"]["y"].isna().tolist() == [True, True]


def test_covariates_and_context_are_split_by_the_same_column():
    extra = LONG[["id", "beep"]].assign(x=np.arange(21.0) ** 0.5, age=LONG["id"] - 80)
    extra = extra.sort_values("id", ascending=False, kind="stable")
    table = make_table(LONG, extra[["id", "beep", "x"]], extra[["id", "age"]], member="id")
    np.testing.assert_array_equal(table.covariates[1]["x"], np.arange(7.0, 14) ** 0.5)
    assert table.context["age"].tolist() == [21, 22, 23]
    with pytest.raises(ValueError, match="constant within a member"):
        make_table(LONG, context=extra[["id", "x"]], member="id")


def test_faults_of_a_panel_are_named(read):
    with pytest.raises(ValueError, match=r"line 3, column 'id'.*names no member"):
        read("id,y\n1,2.5\n,3.5\n1,2\n", member="id")
    with pytest.raises(ValueError, match="Did you mean 'id'"):
        make_table(LONG, member="ID")
    with pytest.raises(ValueError, match="panel already"):
        make_table([LONG, LONG], member="id")
    assert list(read("id,y\n07,2.5\n7,3.5\n", member="id")) == ["07", "7"]


def test_the_mood_panel(shared):
    path, series = shared / "data" / "mood_panel.csv", ["opgewkt_", "pieker"]
    with pytest.raises(ValueError, match="member='subjno'"):
        read_table(path, columns=series)
    panel = read_table(path, member="subjno,st_period", columns=series)
    assert len(panel) == 260
    expected = pd.read_csv(path).query("subjno == 10720 and st_period == 1")[series]
    assert_frame_equal(panel[10720, 1], expected.reset_index(drop=True))


@pytest.mark.parametrize("twin", ["ZOÉ", "zoé.", "zoe\u0301", "\uff5aoé"])
def test_a_member_typed_in_two_ways_is_announced(read, twin):
    with pytest.warns(DataWarning, match="which are taken as different"):
        people = read(f"id,y\nzoé,1.5\nzoé,2.5\n{twin},0.5\n", member="id")
    assert list(people) == ["zoé", twin]


def test_an_empty_row_is_a_gap_within_a_member_and_spacing_between_two(read):
    with pytest.warns(DataWarning, match="1 empty row.*line 3"):
        people = read("id,y\n7,1.5\n,\n7,3\n,\n9,4\n9,5\n", member="id")
    np.testing.assert_array_equal(people[7]["y"], [1.5, np.nan, 3])
    assert people[9]["y"].tolist() == [4, 5]


def test_the_only_series_of_a_panel_is_not_taken_for_its_steps(read):
    people = read("id,y\n7,1\n7,2\n7,3\n9,4\n9,5\n9,6\n", member="id")
    assert people[9]["y"].tolist() == [4, 5, 6]


def test_counters_order_the_rows_and_are_not_series(read):
    rows = [(who, day, beep) for who in (1, 2) for day in range(1, 13) for beep in (1, 2, 3)]
    diary = pd.DataFrame(rows, columns=["id", "day", "beep"]).assign(happy=np.arange(72.0) / 8)
    shuffled = diary.drop(4).sample(frac=1, random_state=0)
    expected = diary["happy"][:36].mask(diary.index[:36] == 4)
    with pytest.warns(DataWarning) as caught:
        table, people = make_table(shuffled, member="id"), read(shuffled.to_csv(), member="id")
    assert "'day', 'beep' count the rows" in str(caught[0].message)
    for own in (people[1], table.in_kind(table.series)[1]):
        assert list(own) == ["happy"]
        np.testing.assert_array_equal(own["happy"], expected)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_panel_takes_the_long_tables_that_it_was_fitted_with(library, tmp_path):
    convert = pd.DataFrame if library == "pandas" else pytest.importorskip(library).from_pandas
    keys = [(shop, day) for shop in "abc" for day in pd.date_range("2020-01-01", periods=24)]
    long, rng = pd.DataFrame(keys, columns=["shop", "date"]), np.random.default_rng(0)
    exog, sales = long.assign(price=rng.normal(size=72)), long.assign(sales=rng.normal(size=72))
    is_past = long["date"] < "2020-01-21"
    options = {"method": "svi", "max_steps": 2, "draws": 10, "progress": False}
    panel = tsv.fit(convert(sales[is_past]), 1, member="shop", exog=convert(exog), **options)
    panel.save(tmp_path / "panel.nc")
    own = exog[exog["shop"] == "b"].set_index("date")[["price"]]
    ahead = tsv.load(tmp_path / "panel.nc").forecast(2, exog=convert(exog))
    assert_frame_equal(ahead["b"].mean, panel.member("b").forecast(2, exog=own).mean)
    scores = panel.score(convert(sales[~is_past]), 1, exog=convert(exog))
    assert scores["value"].notna().all()
