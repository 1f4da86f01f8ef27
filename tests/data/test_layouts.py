"""Tables as people download them: turned, folded, stacked, mixed, coded and undated."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import torchstatvar as tsv
from torchstatvar.data import DataWarning, Table, _numbers, make_table, read_table
from torchstatvar.data.reading import _layout

pytestmark = pytest.mark.filterwarnings("error::torchstatvar.data.DataWarning")
FOLDER = Path(__file__).parent / "layouts"
TICKERS = ["Close AAA", "Close BBB", "Volume AAA", "Volume BBB"]
# The series, the first period, the count of rows with data, the last row, and what is announced.
DOWNLOADS = {
    "french_two_tables.csv": (["Mkt-RF", "SMB"], "2019-01", 12, [3.09, 2.51], "second table"),
    "worldbank_wide.csv": (
        ["Aland", "Borduria", "Carpania"],
        "2010",
        10,
        [0.72, 2.28, -0.13],
        "across",
    ),
    "eurostat_wide.tsv": (["AA", "BB"], "2012", 8, [1.5, np.nan], "Flags after 3"),
    "noaa_year_by_month.data": (["y1"], "2017-01", 33, [26.37], "months of one series"),
    "ons_mixed.csv": (["MADE-UP RATE"], "2020-01", 8, [0.36], r"4 quarter\(s\) and 2 year"),
    "r_write_table_subset.txt": (["happy", "sad"], "1", 10, [0.82, -3.78], "skips 3"),
    "yfinance_two_tickers.csv": (TICKERS, "2021-03-01", 12, [50.14, 79.71, 1531, 1582], "joined"),
    "jmulti.dat": (["invest", "income", "cons"], "1990Q1", 12, [102, 426, 327], "1990 Q1"),
    "sentinel_9999.csv": (["angry", "sad"], "2020-01-01", 17, [34, 27], "9999 in 6 cell"),
}


def announced(read, *args, **options):
    with pytest.warns(DataWarning) as caught:
        return read(*args, **options), " ".join(str(x.message) for x in caught)


@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_download_reads_with_no_option_and_says_what_was_done(name):
    series, first, rows, last, note = DOWNLOADS[name]
    table, said = announced(read_table, FOLDER / name)
    assert pd.Series(said).str.contains(note).item()
    assert (list(table), len(table.dropna(how="all"))) == (series, rows)
    assert str(table.index[0]).removesuffix(" 00:00:00") == first
    assert_array_equal(table.iloc[-1], last)


def test_stata(read, tmp_path):
    table = read_table(FOLDER / "stata.dta")
    assert table.index.equals(pd.period_range("2000Q1", periods=12, freq="Q"))
    assert table.iloc[-1].to_dict() == {"a": -1.67, "b": 1.14}
    coded = table.replace(1.14, -99.99).astype("float32").to_timestamp()
    coded.to_stata(tmp_path / "new.dta", version=118)
    assert read_table(tmp_path / "new.dta", missing=-99.99)["b"].isna().sum() == 1
    with pytest.raises(ValueError, match="damaged Stata"):
        read((tmp_path / "new.dta").read_bytes()[:300])


def test_shared_tables_read_as_pandas_has_them_and_raise_no_doubt(shared):
    for path in set((shared / "data").glob("*.csv")) - {shared / "data" / "mood_panel.csv"}:
        if path.stem.endswith("_meta"):  # a list of series, and no table of them
            continue
        table = make_table(read_table(path)).frame
        expected = pd.read_csv(path, engine="pyarrow").rename(columns=str.strip)
        assert_array_equal(table, expected[list(table)])


def test_a_long_table_is_spread_within_each_member(read):
    rows = [
        f"{land},{name},{code},{year},{year - 2000 + shift + code}.5\n"
        for land, shift in (("NO", 0), ("SE", 100))
        for name, code in (("gdp", 10), ("cpi", 20))
        for year in (2001, 2002, 2003)
    ]
    text = "land,name,code,year,value\n" + "".join(rows[:-1])
    table, _ = announced(read, text)
    assert list(table) == ["NO gdp", "NO cpi", "SE gdp", "SE cpi"]
    assert_array_equal(table.loc["2003"], [13.5, 23.5, 113.5, np.nan])
    panel, _ = announced(read, text, member="land", columns="cpi,gdp")
    assert_array_equal(panel["SE"].iloc[0], [121.5, 111.5])
    with pytest.raises(ValueError, match="line 3, column 'value'"):
        read(text.replace("12.5", "1x.5"))


def test_years_in_a_header_are_names_if_the_rows_have_dates(read):
    assert list(read("date,2010,2011,2012\n2020-01,1,2,3\n2020-02,4,5,6\n")) == [
        "2010",
        "2011",
        "2012",
    ]
    assert len(read("a,b,c\n2001,2002,2003\n5,6,7\n")) == 2


def test_a_turned_table_names_the_place_of_a_fault(read):
    text = "name,2020Q1,2020Q2,2020Q3\ngdp,1,2,3\ncpi,4,5 m,6\n"
    with pytest.warns(DataWarning), pytest.raises(ValueError, match="column 3, series 'cpi'"):
        read(text)
    with pytest.raises(ValueError, match="line 3: 3 cells"):
        read(text.replace("5 m,", ""))


def test_a_row_a_year_is_unfolded_past_an_empty_column_and_names_its_own_cells(read):
    text = "year,Q1,Q2,,Q3,Q4\n2001,,2,,3,4\n2002,5,6,,7,\n"
    table, _ = announced(read, text)
    assert (str(table.index[0]), table["y1"].tolist()) == ("2001Q2", [2, 3, 4, 5, 6, 7])
    with pytest.warns(DataWarning), pytest.raises(ValueError, match="line 3, column 'Q2': 'x'"):
        read(text.replace("6", "x"))


@pytest.mark.parametrize(
    "text",
    [
        "year,Q1,Q2,Q3,Q4\n2001.0,1,2,3,4\n2002.0,5,6,7,8\n",
        "Q4,Q3,Q2,Q1,year\n4,3,2,1,2001\n8,7,6,5,2002\n",
    ],
)
def test_the_years_of_a_row_a_year_may_be_floats_or_come_last(read, text):
    assert announced(read, text)[0]["y1"].tolist() == list(range(1, 9))


def test_a_series_of_a_long_table_that_is_typed_in_two_ways_is_announced(read):
    text = "year,name,v\n2001,GDP,1\n2001,cpi,2\n2002,gdp,3\n2002,cpi,5\n"
    assert "'GDP', 'gdp', which are taken as different" in announced(read, text)[1]


def test_a_title_over_a_repeated_header_never_cuts_a_series_short(read):
    page = "Report\ndate,a,b\n{0}-01,1,2\n{0}-02,3,5\n"
    with pytest.warns(DataWarning), pytest.raises(ValueError, match=r"line 5.*'Report'"):
        read(page.format(2020) + page.format(2021))


def test_a_wider_second_table_does_not_displace_the_first(read):
    table, said = announced(read, "a,b\n1.5,2\n3,4\n\nc,d,e\n" + "5,6,7.5\n" * 9)
    assert table.to_dict("list") == {"a": [1.5, 3], "b": [2, 4]} and "header_line=5" in said


def uses_of(coded, read):
    clean = tsv.data.example_table()
    return (
        lambda: make_table(coded).frame,
        lambda: make_table(np.stack([clean, coded])).series[1],
        lambda: make_table(clean, coded).covariates[0],
        lambda: Table([clean.iloc[:100]]).with_rows(coded.iloc[100:], "new", revise=False),
        lambda: read(coded.to_csv()),
    )


@pytest.mark.parametrize("code", [9999, -999, -99.99, 123456789, 1e20])
def test_a_conventional_code_is_missing_wherever_the_table_comes_from(read, code):
    coded = tsv.data.example_table()
    coded.iloc[[150, 160], 1] = code
    for use in uses_of(coded, read):
        with pytest.warns(DataWarning, match=rf"{str(code).replace('+', '.')} in 2 cell.*missing="):
            assert_array_equal(use(), coded.replace(code, np.nan))


@pytest.mark.parametrize("code", [555555, -200, 99])
def test_any_other_code_is_refused_until_it_is_settled_either_way(read, code):
    coded = tsv.data.example_table()
    coded.iloc[[150, 160, 170], 1] = code
    for use in uses_of(coded, read):
        with pytest.raises(ValueError, match=rf"missing={code}.*missing=False"):
            use()
    for reader, source in ((read, coded.to_csv()), (read_table, coded)):
        assert make_table(reader(source, missing=code)).frame.isna().sum().tolist() == [0, 3, 0]
        assert_array_equal(make_table(reader(source, missing=False)).frame, coded)


def test_clean_data_raise_no_doubt():
    rng = np.random.default_rng(0)
    for _ in range(30):
        columns = [
            rng.integers(0, 100, 60),
            rng.integers(-9, 10, 60),
            rng.poisson(990, 60),
            rng.poisson(0.2, 60),
            rng.normal(150, 120, 60).round(-2),
            rng.standard_t(2, 60).round(1),
            np.minimum(rng.lognormal(6, 1, 60).round(), 999),
        ]
        assert (
            make_table(pd.DataFrame(dict(zip("abcdefg", columns, strict=True)))).frame.size == 420
        )


@pytest.mark.parametrize(
    ("options", "last"),
    [
        ({"start": 1959}, "1961"),
        ({"start": "1959Q3"}, "1960Q1"),
        ({"start": "Nov 1959"}, "1960-01"),
        ({"start": "1959-07-01"}, "1959-07-03 00:00:00"),
        ({"start": "1959-07-01", "frequency": "Q"}, "1960Q1"),
        ({"start": "2024-01-05", "frequency": "B"}, "2024-01-09 00:00:00"),
        ({"start": "2024-01-05", "frequency": "W"}, "2024-01-19 00:00:00"),
        ({"start": "2024-01-05 09:00", "frequency": "15min"}, "2024-01-05 09:30:00"),
    ],
)
def test_start_dates_the_first_row_of_the_file(read, options, last):
    for text in ("a,b\n1,2\n3,5\n9,4\n", "t,a,b\n1,1,2\n2,3,5\n3,9,4\n"):
        table = read(text, diff=True, **options)
        assert (str(table.index[-1]), table["a"].tolist()) == (last, [2, 6])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("year,a\n2001,1\n2002,3\n", {"start": 1990}, "dates of its own"),
        ("year,a\n2001,1\n2002,3\n", {"frequency": "Q"}, "does not match"),
        ("a,b\n1,2\n5,3\n", {"start": "soon"}, "must be a date"),
        ("a,b\n1,2\n5,3\n", {"frequency": "Q"}, "needs start="),
        ("a,b\n1,2\n5,3\n", {"start": "2024-01-06", "frequency": "B"}, "not on the calendar"),
        ("a,b\n1,2\n5,3\n", {"start": 1990, "frequency": "often"}, "no calendar"),
    ],
)
def test_a_start_or_frequency_that_cannot_apply_is_refused(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_start_dates_steps_with_a_long_gap(read):
    table, _ = announced(read, "t,y\n0,1\n1,2\n2,3\n3,4\n60,5\n", start="1990-01")
    assert (len(table), table.loc["1995-01", "y"]) == (61, 5)
    with pytest.raises(ValueError, match="past the limit"):
        read("t,y\n0,1\n1,2\n2,3\n3,4\n900000000,5\n", start="1990-01")


@pytest.mark.parametrize(
    "text",
    [
        "x,2001,2002,2003\na,1,2,3\nSection\nb,4,5,6\n",
        "x,2001,2002,2003,note\na,1,2,3\nb,4,5,6,new\n",
    ],
)
def test_a_row_of_a_turned_table_may_end_early_if_it_lacks_no_value(read, text):
    assert announced(read, text)[0].to_dict("list") == {"a": [1, 2, 3], "b": [4, 5, 6]}


DAYS = pd.date_range("2001-01-01", periods=1100, name="date")
LONG = pd.DataFrame(np.random.default_rng(0).normal(size=(1100, 2)), DAYS, ["a", "b"])
LONG.iloc[500] = 7.0, 8.0
PLAIN = {
    "dated": LONG.to_csv(),
    "counted": LONG.reset_index(drop=True).to_csv(),
    "tabs": LONG.to_csv(sep="\t", index=False, lineterminator="\r\n"),
    "gaps": LONG.to_csv(index=False).replace("7.0,8.0", "NA,NA"),
}
ODD = {
    "empty row": LONG.to_csv(index=False).replace("7.0,8.0", ","),
    "empty line": LONG.to_csv(index=False).replace("7.0,8.0", ""),
    "thousands": LONG.to_csv().replace("7.0,8.0", '"7,000.5",8'),
    "total": LONG.to_csv() + "Total,1,2\n",
    "doubtful mark": "a;b\n" + "1.234;2.345\n" * 1100,
    "infinity": LONG.to_csv().replace("7.0,8.0", "inf,8"),
}


@pytest.mark.parametrize("kind", PLAIN | ODD)
def test_the_shortcuts_of_a_long_file_change_nothing(read, monkeypatch, recwarn, kind):
    def outcome():
        recwarn.clear()
        warnings.simplefilter("always")
        try:
            return read((PLAIN | ODD)[kind]), [str(x.message) for x in recwarn]
        except ValueError as error:
            return pd.DataFrame(), str(error)

    with monkeypatch.context() as patch:
        patch.setattr(_layout, "LONGEST_PREAMBLE", 10_000)
        expected, said = outcome()
    if kind in PLAIN:
        monkeypatch.setattr(_numbers, "_read_each", lambda *_: pytest.fail("it went cell by cell"))
    found, says = outcome()
    assert_frame_equal(found, expected, check_exact=True)
    assert says == said


@pytest.mark.parametrize(
    "text",
    [
        "land,2001,2002,2003\nNO,1,2,3\nSE,4,5,6\nTotal,5,7,9\n",
        "2003,2002,2001,land\n3,2,1,NO\n6,5,4,SE\n",
        "land;X2001;X2002;X2003;Mean\nNO;1,0;2;3;2\nSE;4;5;6;5\n\nSource: none\n",
    ],
)
def test_what_surrounds_a_turned_table_is_left_out(read, text):
    table, _ = announced(read, text)
    assert table.to_dict("list") == {"NO": [1, 2, 3], "SE": [4, 5, 6]}
    assert str(table.index[0]) == "2001"


def test_columns_that_are_chosen_by_name_stay_series(read):
    assert read("land,2001,2002,2003\nNO,1,2,3\nSE,4,5,6\n", columns="2002")["2002"].tolist() == [
        2,
        5,
    ]
    assert read("year,Q1,Q2,Q3,Q4\n2001,1,2,3,4\n2002,5,6,7,8\n", columns=["Q2"])[
        "Q2"
    ].tolist() == [2, 6]


@pytest.mark.parametrize("names", [(3, 1, 2, 5, 4), (3, 50, 700, 1500, 9000)])
def test_row_names_that_count_nothing_are_never_a_series(read, names):
    text = '"a","b"\n' + "".join(f'"{name}",{at}.5,1\n' for at, name in enumerate(names))
    table, said = announced(read, text)
    assert list(table) == ["a", "b"] and table["a"].tolist() == [0.5, 1.5, 2.5, 3.5, 4.5]
    assert "out of order" in said or "no grid" in said


@pytest.mark.parametrize(
    "text",
    [
        "name\t2001\t2002\t2003\t2004\t2005\t2006\t2007\t2008\t2009\na" + "\t1 500.0" * 9 + "\n",
        "year;name;v\n2001;a;1\u00a0500\n2001;b;2\u00a0500\n2002;a;1\u00a0600\n2002;b;2\u00a0600\n",
        "year,name,v\n2001,a,1.5e3\n2001,b,2e3\n2002,a,1e3\n2002,b,3e3\n",
    ],
)
def test_spaces_and_exponents_in_numbers_do_not_hide_the_layout(read, text):
    assert announced(read, text)[0]["a"].iloc[0] == 1500


def test_a_flag_may_touch_its_number(read):
    text = "unit,geo\\time\t2015 \t2016 \t2017 \nNR,AA\t8310 \t8448 \t7900 p\nNR,BB\t32 \t33\t39p\n"
    assert announced(read, text)[0].iloc[-1].to_dict() == {"AA": 7900, "BB": 39}


def test_a_title_with_a_comma_does_not_join_the_names(read):
    rows = "".join(f"2019{month:02},   {month}.25,   -0.{month}1\n" for month in range(1, 13))
    title = "Made from the March database.\nThe bill rate is from Smith and Partners, Ltd.\n\n"
    assert list(read(f"{title},Market,Size\n{rows}")) == ["Market", "Size"]
