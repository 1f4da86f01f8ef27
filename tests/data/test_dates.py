"""Spellings of dates, calendars, the labels of forecasts and their storage."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_index_equal

from torchstatvar.data import DataWarning, read_table
from torchstatvar.data.time import decode_index, encode_index, future_index

pytestmark = pytest.mark.filterwarnings("error::torchstatvar.data.DataWarning")


def dated(dates, name="date"):
    cells = dates.split("|") if isinstance(dates, str) else dates
    return f"{name};y\n" + "".join(f"{cell};{row * row}\n" for row, cell in enumerate(cells))


def canonical(index):
    return read_table(pd.Series(np.arange(len(index)), index=index)).index


SPELLINGS = {
    "1959Q3": [
        "1959Q3|1959Q4|1960Q1",
        "1959-q3|1959 Q4|1960:Q1",
        "Q3 1959|Q4 1959|Q1 1960",
        "3Q1959|4Q1959|1Q1960",
        "1959:3|1959:4|1960:1",
        "1959.3|1959.4|1960.1",
        "1959.5|1959.75|1960",
        "1959-07|1959-10|1960-01",
        "1959-09-30|1959-12-31|1960-03-31",
        "7/1/1959|10/1/1959|1/1/1960",
        "1/7/1959|1/10/1959|1/1/1960",
        "01.07.1959|01.10.1959|01.01.1960",
        "Jul 1, 1959|October 1st 1959|1 Jan 1960",
        "1959-07-01 00:00:00|1959-10-01T00:00:00Z|1/1/1960 12:00 AM",
        "19590701|19591001|19600101",
        "21732|21824|21916",
    ],
    "1959-11": [
        "1959-11|1959-12|1960-01",
        "1959M11|1959m12|1960M01",
        "11/1959|12/1959|1/1960",
        "Nov 1959|Dez 1959|janv. 1960",
        "195911|195912|196001",
        "1959.11|1959.12|1960.01",
        "1959.833|1959.917|1960",
        "1959:11|1959:12|1960:01",
        "1959年11月|1959年12月|1960年1月",
        "1959-11-30|1959-12-31|1960-01-29",
    ],
    "1959": ["1959|1960|1961", "7/1/1959|7/1/1960|7/1/1961", "1959-12-31|1960-12-31|1961-12-31"],
}


@pytest.mark.parametrize(
    ("first", "dates"), [(first, dates) for first, forms in SPELLINGS.items() for dates in forms]
)
def test_spellings(read, first, dates):
    expected = pd.period_range(pd.Period(first), periods=3, name="date")
    assert_index_equal(read(dated(dates)).index, expected)


@pytest.mark.parametrize(
    ("content", "first"),
    [
        ("year,quarter,y\n1959,4,1\n1960,1,5\n", "1959Q4"),
        ("Year,Qtr,y\n1959,Q4,1\n1960,Q1,5\n,Q2,2\n", "1959Q4"),
        ("year,month,y\n1959.0,7.0,1\n1959.0,8.0,5\n", "1959-07"),
        ("year;quarter;y\n1959,00;4,00;1\n1960,00;1,00;5\n", "1959Q4"),
        ("y,Month,Year\n1,Nov,1959\n5,Dec,1959\n", "1959-11"),
        ("year,month,day,y\n1959,7,1,1\n1959,7,2,5\n", "1959-07-01 00:00:00"),
        ("Year,Period,y\n1959,M07,1\n1959,M08,5\n", "1959-07"),
        ("Date,Time,y\n2024-01-02,9:00,1\n2024-01-02,10:00,5\n", "2024-01-02 09:00:00"),
        ("y,when\n1,1959-07\n5,1959-08\n", "1959-07"),
        ("t,y\n1,4\n2,5\n3,1\n", "1"),
        ("time,y\n0.1,4\n0.2,5\n0.3,1\n", "0"),
        ("Date;Time;y\n13/03/2004;18.00.00;1,5\n13/03/2004;19.00.00;2\n", "2004-03-13 18:00:00"),
        ("Datum;y\n13.03.2004 18.30;1,5\n13.03.2004 19.30;2\n", "2004-03-13 18:30:00"),
        ("year,month,day,hour,y\n2014,3,1,7,1\n2014,3,1,8,5\n", "2014-03-01 07:00:00"),
        ("date,hour,minute,y\n2014-03-01,7,5,1\n2014-03-01,7,6,5\n", "2014-03-01 07:05:00"),
        ("timestamp,y\n1700000000,4\n1700000060,5\n", "2023-11-14 22:13:20"),
        (dated("2020-W52|2020-W53|2021-W01"), "2020-12-21 00:00:00"),
        (dated(range(1990, 1996), name="vuosi"), "1990"),
        (dated("19260731|19260831|19260930|19261030|19261130", name=""), "1926-07"),
    ],
)
def test_other_ways_to_say_when(read, content, first):
    table = read(content)
    assert (list(table), str(table.index[0])) == (["y"], first)


def test_two_digit_years_run_across_the_century(read):
    with pytest.warns(DataWarning, match="1959 to 2009"):
        index = read(dated(pd.period_range("1959-01", "2009-12", freq="M").strftime("%b-%y"))).index
    assert_index_equal(index, pd.period_range("1959-01", "2009-12", freq="M", name="date"))


def test_a_short_year_runs_on_from_those_in_full(read):
    assert read(dated("12/30/1999|12/31/1999|1/1/00")).index[-1] == pd.Timestamp("2000-01-01")


@pytest.mark.parametrize(
    "form", ["%m/%d/%Y %H:%M", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M %p", "%d-%m-%Y %I:%M:%S %p"]
)
def test_hours_in_figures_with_or_without_leading_zeros(read, form):
    hours = pd.date_range("2024-02-27", "2024-03-04", freq="h")
    for texts in (
        hours.strftime(form),
        hours.strftime(form).str.replace(r"(^|[-/. ])0(\d)", r"\1\2", regex=True),
    ):
        assert list(read(dated(texts)).index) == list(hours)


def test_day_or_month_first(read):
    content = dated("01/02/2024|01/03/2024|01/04/2024")
    with pytest.raises(ValueError, match=r"line 2.*ambiguous.*dayfirst=True \(--dayfirst true\)"):
        read(content)
    assert str(read(content, dayfirst=True).index[0]) == "2024-02"
    assert read(content, dayfirst=False).index[0] == pd.Timestamp("2024-01-02")
    assert read(content, date_format="%m/%d/%Y").index[0] == pd.Timestamp("2024-01-02")
    assert read(dated("12/01/2024|13/01/2024")).index[0] == pd.Timestamp("2024-01-12")


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        ("2023-02-27|2023-02-28|2023-02-29", "line 4.*'2023-02-29' is not a date"),
        ("2/27/2023|2/28/2023|2/29/2023", "line 4.*'2/29/2023' is not a date"),
        ("29.04.2023 9:00|30.04.2023 9:00|31.04.2023 9:00", "line 4.*not a date"),
        ("1/13/2020 23:00|1/13/2020 24:00|1/13/2020 25:00", "line 4.*not a date"),
        ("13/01/2024|14/01/2024|01/15/2024", "line 4.*not a date"),
        ("1959Q3|1959Q4|1959Q5", "line 4.*not a date"),
        ("1959-11|1959-12|1959|1960-01", "line 4.*not a date"),
        ("1959Q3|1959Q4|2960Q1", "jumps from 1959Q4 to 2960Q1"),
        ("1959 III|1959 IV|1960 I", "date_format"),
    ],
)
def test_wrong_dates(read, dates, message):
    with pytest.raises(ValueError, match=message):
        read(dated(dates))


def test_the_date_column_can_be_named_or_denied(read):
    table = read(dated("d1959x07|d1959x08", "k"), date_column="k", date_format="d%Yx%m")
    assert str(table.index[0]) == "1959-07"
    assert list(read("year,y\n1990,1\n1991,5\n", date_column=False)) == ["year", "y"]


@pytest.mark.parametrize(
    "dates",
    [
        "1959Q3|1959Q4|1960Q2",
        "7/1/1959|10/1/1959|4/1/1960",
        "2024-01-06|2024-01-07|2024-01-09",
        "2024-01-05|2024-01-12|2024-01-26",
        "2024-01-05 10:00|2024-01-05 11:00|2024-01-05 13:00",
        "1990|1991|1993",
    ],
)
def test_a_skipped_period_becomes_a_missing_row(read, dates):
    with pytest.warns(DataWarning, match="skips 1 period"):
        np.testing.assert_array_equal(read(dated(dates))["y"], [0, 1, np.nan, 4])


def test_a_holiday_is_a_gap_and_a_weekend_is_not(read):
    days = pd.bdate_range("2023-12-18", "2024-01-12")
    with pytest.warns(DataWarning, match="skips 2 period.*2023-12-25"):
        table = read(dated(days.drop(["2023-12-25", "2024-01-01"]).strftime("%m/%d/%Y")))
    assert list(table.index) == list(days) and table["y"].isna().sum() == 2
    assert list(future_index(table.index, 2)) == list(pd.to_datetime(["2024-01-15", "2024-01-16"]))


def test_the_repeated_hour_of_autumn(read):
    hours = pd.date_range("2023-10-29", periods=6, freq="h", tz="Europe/Berlin")
    assert list(read(dated(hours.map(str))).index) == list(hours)


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S{}", "%d %b %Y %H:%M {}"])
@pytest.mark.parametrize("zone", ["Asia/Kolkata", "UTC", "Europe/London", "America/Denver"])
def test_offsets_keep_the_local_clock_and_a_zone_only_if_they_change(read, form, zone):
    hours = pd.date_range("2023-10-28", "2023-11-06", freq="h", tz=zone)
    texts = [x.strftime(form).format(x.isoformat()[19:].replace("+00:00", "Z")) for x in hours]
    is_fixed = zone in ("Asia/Kolkata", "UTC")
    index = read(dated(texts)).index
    assert list(index) == list(hours.tz_localize(None) if is_fixed else hours)
    assert list(index.hour) == list(hours.hour)


def test_days_at_midnight_need_no_zone(read):
    days = pd.date_range("2023-03-01", "2023-04-01", tz="America/New_York")
    assert list(read(dated(days.map(str))).index) == list(days.tz_localize(None))


def test_a_frame_that_mixes_frequencies_keeps_the_finest():
    frame = pd.DataFrame({"date": [201901, 201902, 201903, 2018, 2019], "y": range(5)})
    with pytest.warns(DataWarning, match="mixes frequencies"):
        table = read_table(frame)
    assert table["y"].rename(str).to_dict() == {"2019-01": 0, "2019-02": 1, "2019-03": 2}


def test_irregular_dates_are_kept_and_none_are_invented():
    dates = pd.to_datetime(["2024-01-01", "2024-01-04", "2024-01-20", "2024-03-02"])
    with pytest.warns(DataWarning, match="lie on no grid"):
        index = canonical(dates)
    assert list(index) == list(dates)
    assert list(future_index(index, 2)) == [1, 2]


def bare(index):
    return pd.DatetimeIndex(index, freq=None)


CALENDARS = {
    "rows": pd.RangeIndex(40),
    "every other row": pd.RangeIndex(5, 85, 2, name="t"),
    "fiscal quarters": pd.period_range("1959Q3", periods=40, freq="Q-MAR"),
    "half years": pd.period_range("1959Q1", periods=80, freq="Q")[::2],
    "weeks": pd.period_range("2020-01-01", periods=40, freq="W"),
    "days": bare(pd.date_range("2020-01-01", periods=40, unit="s")),
    "days over a clock change": bare(pd.date_range("2024-02-24", periods=40, tz="Europe/Berlin")),
    "hours over a clock change": bare(pd.date_range("2024-03-30", periods=40, freq="h", tz="CET")),
    "fixed offset": pd.date_range("2024-03-30 00:00+05:30", periods=40, freq="15min", unit="ns"),
    "four weeks": bare(pd.date_range("2020-01-01", periods=40, freq="28D")),
    "business days": bare(pd.bdate_range("2020-01-01", periods=40)),
    "Sunday to Thursday": pd.bdate_range("2020-01-01", periods=40, freq="C", weekmask="1111001"),
    "half months": pd.date_range("2020-01-01", periods=40, freq="SMS"),
}


@pytest.mark.parametrize("kind", CALENDARS)
def test_the_future_continues_the_calendar(kind):
    full = CALENDARS[kind]
    future = future_index(canonical(full[:32]), 8)
    assert list(future) == list(full[32:])
    assert future.name == full.name


@pytest.mark.parametrize("rows", [1, 2, 40])
@pytest.mark.parametrize("kind", CALENDARS)
def test_an_index_survives_json(kind, rows):
    index = canonical(CALENDARS[kind][:rows])
    back = decode_index(encode_index(index))
    assert_index_equal(back, index, exact=True)
    assert getattr(back, "freq", None) == getattr(index, "freq", None)


@pytest.mark.parametrize("text", ["", "[]", '{"kind": "range"}', '{"kind": "x", "name": null}'])
def test_damaged_labels(text):
    with pytest.raises(ValueError, match="damaged"):
        decode_index(text)
