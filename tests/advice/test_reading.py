"""Each option that the reader advises works, however it is passed, and reads the file right."""

import functools
import io
import re
import shlex
import warnings
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest
from jsonargparse import ArgumentParser

from torchstatvar.commands._table_options import (
    add_side_options,
    add_table_options,
    read_side,
    table_from_args,
)
from torchstatvar.data import as_flag, make_table, read_table


class Case(NamedTuple):
    """A message, a file that brings it out, and the table that following it must give.

    Attributes:
        says: words from the message's source that no other message has.
        content: of the file.
        advice: the options that the message leads to. None leaves one out.
        table: the result as CSV, with " / " for a new line; of a panel, under each key.
        before: the options that brought the message out.
    """

    says: str
    content: str | bytes
    advice: dict
    table: str
    before: dict = {}  # noqa: RUF012


def workbook(**sheets):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        for title, values in sheets.items():
            pd.DataFrame({"a": values}).to_excel(writer, sheet_name=title, index=False)
    return file.getvalue()


def parquet(dates):
    return pd.DataFrame({"y": range(1, len(dates) + 1)}, dates).to_parquet()


def column(*values):
    return "a\n" + "".join(f"{x}\n" for x in values)


def numbered(*values):
    return ",a / " + " / ".join(f"{at},{x}" for at, x in enumerate(values))


LAYOUTS = Path(__file__).parents[1] / "data" / "layouts"
PLAIN, AB = "a,b\n1,2\n5,3\n", ",a,b / 0,1,2 / 1,5,3"
SMALL = (1, 2, 3, 2, 1, 3)
MONTHLY = "date,y\n2020-01,1\n2020-02,2\n"
BY_MONTH = "date,y / 2020-01,1 / 2020-02,2"
MIXED = MONTHLY + "2020Q1,3\n2020Q2,4\n2019,5\n2020,6\n"
STACKED = "id,y\n7,1\n7,2\n7,3\n9,4\n9,5\n9,6\n"
BY_ID = "7 / ,y / 0,1 / 1,2 / 2,3 / 9 / ,y / 0,4 / 1,5 / 2,6"
SHARED = "year,k,x,y\n2001,a,1,2\n2001,b,3,4\n2002,a,5,6\n2002,b,7,8\n"
BY_K = "a / year,x,y / 2001,1,2 / 2002,5,6 / b / year,x,y / 2001,3,4 / 2002,7,8"
QUARTERS = "Q1,Q2,Q3,Q4 / 2001,1.5,2,3,4 / 2002,5,6,7,8"
MONTHS = [f"M{n}" for n in range(1, 13)]
RATED = "rating,price\n1,97\n2,99\n3,101\n2,98\n1,100\n3,102\n99,103\n"
SWAPPED = "date,y\n01/02/2024,1\n02/01/2024,2\n"
NEGATIVE = "date,a,b\nTransform:,1,5\n2020-01,1,-2\n2020-02,1,3\n"
UNITS = "a,b\nbn,pct\n1,2\n5,3\n"
ON_THE_HOUR = ",a,b / 2020-01-01 09:00:00,1,2 / 2020-01-01 10:00:00,5,3"
FROM_1990 = ",a,b / 1990Q1,1,2 / 1990Q2,5,3"

# fmt: off
CASES = [
    # Which rows and columns are the table
    Case("tables on the sheets", workbook(**{"1.10": [1, 2, 3], "b": [4, 5, 6]}),
         {"sheet": "1.10"}, numbered(1, 2, 3)),
    Case("tables on the sheets", workbook(**{"-x": [1, 2, 3], "b": [4, 5, 6]}),
         {"sheet": "-x"}, numbered(1, 2, 3)),
    Case("tables on the sheets", workbook(**{"#1": [1, 2, 3], "b": [4, 5, 6]}),
         {"sheet": "#1"}, numbered(1, 2, 3)),
    Case("is not a workbook", PLAIN, {"sheet": None}, AB, {"sheet": "a"}),
    Case("has a second table, which", MONTHLY + "\nAnnual\ndate,z\n2019,7\n2020,8\n",
         {"header_line": 6}, "date,z / 2019,7 / 2020,8"),
    Case("has a second table, which", "x,2001,2002,2003\na,1,2,3\n\nx,2001,2002,2003\nb,4,5,6\n",
         {"header_line": 4}, "date,b / 2001,4 / 2002,5 / 2003,6"),
    Case("has no header", "2019,2020\n1.5,2\n2.5,3\n",
         {"header_line": 1}, ",2019,2020 / 0,1.5,2 / 1,2.5,3"),
    Case("gives their names", "Title,Prices\nCode,D7\nUnit,pct\n2020-01,1\n2020-02,2\n",
         {"header_line": 2}, "Code,D7 / 2020-01,1 / 2020-02,2"),
    Case("Choose with", UNITS, {"header_line": 1}, AB),
    Case("Choose with", UNITS, {"header_line": 2}, ",bn,pct / 0,1,2 / 1,5,3"),
    Case("is not a title", "Price index\npoints\n1\n2\n",
         {"header_line": 1}, ",Price index / 0,1 / 1,2"),
    Case("the header is on another line", "Title, with comma\nnote\n\n1,2,3\n4,5,6\n",
         {"header_line": 0}, ",y1,y2,y3 / 0,1,2,3 / 1,4,5,6"),
    Case(" is empty.", "\n" + PLAIN, {"header_line": 2}, AB, {"header_line": 1}),
    Case("must be 0 or more", PLAIN, {"header_line": 1}, AB, {"header_line": -1}),
    Case("If its columns are the series", "x,2001,2002,2003\na,1,2,3\nb,4,5,6\n",
         {"date_column": False}, ",2001,2002,2003 / 0,1,2,3 / 1,4,5,6"),
    Case("If each column is a series", "year," + QUARTERS.replace(" / ", "\n"),
         {"columns": "Q1,Q2,Q3,Q4"}, "year," + QUARTERS),
    Case("If each column is a series", "," + QUARTERS.replace(" / ", "\n"),
         {"columns": "Q1,Q2,Q3,Q4"}, "," + QUARTERS),
    Case("If each column is a series",
         f"2017 2018\n2017{' 1' * 12}\n2018{' 2' * 11} -9\n-9\nNote\n",
         {"columns": ",".join(MONTHS)},
         f"year,{','.join(MONTHS)} / 2017{',1' * 12} / 2018{',2' * 11},"),
    Case("takes names of columns", PLAIN, {"columns": "b"}, ",b / 0,2 / 1,3", {"columns": 1.5}),
    Case("which is not a column", PLAIN, {"columns": "b"}, ",b / 0,2 / 1,3", {"columns": "B"}),
    Case("names no series", MONTHLY, {"columns": "y"}, BY_MONTH, {"columns": "date"}),
    Case("choose the series with", "a,#b\n1:2,3\n4:5,6\n", {"columns": "#b"}, ",#b / 0,3 / 1,6"),
    # Text and numbers
    Case("looks wrong", "Zins\xe4,b\n1,2\n".encode("cp850"), {"encoding": "cp850"},
         ",Zins\xe4,b / 0,1,2"),
    Case("Name its encoding", "a,Zins\xe4\n1,2\n".encode("cp1252"), {"encoding": "cp1252"},
         ",a,Zins\xe4 / 0,1,2", {"encoding": "utf-8"}),
    Case("not a known encoding", PLAIN, {"encoding": "ascii"}, AB, {"encoding": "asci"}),
    Case("may be one number or several", "a b\n1 500\n2 600\n", {"sep": "space"},
         ",a,b / 0,1,500 / 1,2,600"),
    Case("may be one number or several", "a b\n1 500\n2 600\n", {"sep": ";"},
         ",a b / 0,1500 / 1,2600"),
    Case("may be one number or several", "7,5\n2,4\n", {"sep": ","}, ",y1,y2 / 0,7,5 / 1,2,4"),
    Case("may be one number or several", "7,5\n2,4\n", {"sep": ";"}, ",y1 / 0,7.5 / 1,2.4"),
    Case("give its separator", PLAIN.replace(",", ":"), {"sep": ":"}, AB),
    Case("give its separator", PLAIN.replace(",", "#"), {"sep": "#"}, AB),
    Case("separates the cells", "a\tb\n1,5\t2\n3,5\t4\n", {"sep": "tab"},
         ",a,b / 0,1.5,2 / 1,3.5,4", {"sep": ","}),
    Case("must be one character", PLAIN, {"sep": ","}, AB, {"sep": "comma"}),
    Case("is ambiguous, since", "a;b\n1.234;5\n", {"decimal": ","}, ",a,b / 0,1234,5"),
    Case("is ambiguous, since", "a;b\n1.234;5\n", {"decimal": "."}, ",a,b / 0,1.234,5"),
    Case("Leave that option out", "a;b\n1.5;5\n", {"decimal": None}, ",a,b / 0,1.5,5",
         {"decimal": ","}),
    Case("must be '.' or ','", PLAIN, {"decimal": "."}, AB, {"decimal": "point"}),
    # Missing values
    *(Case("if it marks a missing value", f"a,b\n1,2\n{mark},3\n4,5\n", {"missing": [mark]},
           ",a,b / 0,1,2 / 1,,3 / 2,4,5") for mark in ("x", "-", "#VALUE!", "[x]", "no")),
    Case("if it marks a missing value", "a,b\n1,2\nx,3\n4,-9\n", {"missing": ["-9", "x"]},
         ",a,b / 0,1,2 / 1,,3 / 2,4,", {"missing": -9}),
    Case("If that is a code", column(*SMALL, 9999, -99), {"missing": [-99, 9999]},
         numbered(*SMALL, "", "")),
    Case("If that is a code", column(*SMALL, "x", 99), {"missing": ["x", 99]},
         numbered(*SMALL, "", ""), {"missing": "x"}),
    Case("If that is a code", RATED, {"missing": {"rating": [99]}},
         ",rating,price / 0,1,97 / 1,2,99 / 2,3,101 / 3,2,98 / 4,1,100 / 5,3,102 / 6,,103"),
    Case("If they are real values", column(*SMALL, 9999), {"missing": False},
         numbered(*SMALL, 9999)),
    Case("If they are real values", column(*SMALL, "x", 9999), {"missing": ["x", False]},
         numbered(*SMALL, "", 9999), {"missing": "x"}),
    Case("a series' own codes", PLAIN, {"missing": {"a": 5}}, ",a,b / 0,1,2 / 1,,3",
         {"missing": {"a": "x"}}),
    # Dates
    *(Case("with the month first", content, {"dayfirst": order}, f"{name},y / {rows}")
      for content, name in ((SWAPPED, "date"), (parquet(["01/02/2024", "02/01/2024"]), ""))
      for order, rows in ((True, "2024-01,2 / 2024-02,1"), (False, "2024-01,1 / 2024-02,2"))),
    Case("choose the series with", "when,y\n2020/032,1\n2020/033,2\n",
         {"date_column": "when", "date_format": "%Y/%j"}, "when,y / 2020-02-01,1 / 2020-02-02,2"),
    Case("choose the series with", ",y\n2020/032,1\n2020/033,2\n",
         {"date_column": "y1", "date_format": "%Y/%j"}, ",y / 2020-02-01,1 / 2020-02-02,2"),
    Case("give the dates' form", "date,y\n68*12,1\n69*01,2\n",
         {"date_format": "%y*%m"}, "date,y / 1968-12,1 / 1969-01,2"),
    Case("Give their form", "date,y\n31122019,0\n1012020,1\n2012020,2\n",
         {"date_format": "%d%m%Y"},
         "date,y / 2019-12-31,0 / 2020-01-01,1 / 2020-01-02,2"),
    Case("Give their form", "date,y\n3.7,1\n1.2,2\n9.9,3\n",
         {"date_column": False}, ",date,y / 0,3.7,1 / 1,1.2,2 / 2,9.9,3"),
    Case("needs the dates' ", "when,y\n2020/032,1\n2020/033,2\n",
         {"date_column": "when", "date_format": "%Y/%j"}, "when,y / 2020-02-01,1 / 2020-02-02,2",
         {"date_format": "%Y/%j"}),
    Case("mixes frequencies", MIXED, {"frequency": "Q"}, "date,y / 2020Q1,3 / 2020Q2,4"),
    Case("mixes frequencies", MIXED, {"frequency": "Y"}, "date,y / 2019,5 / 2020,6"),
    Case("like the others", MONTHLY + "2020Q1,6\n", {"frequency": "M"}, BY_MONTH),
    Case("like the others", "date,y\n2020-01-01,1\n2020-02-01,2\n2020,3\n", {"frequency": "D"},
         BY_MONTH),
    Case("like the others", "date,y\n2020-01-02,1\n2020-01-03,2\n2020-01,1.5\n",
         {"frequency": "D"}, "date,y / 2020-01-02,1 / 2020-01-03,2"),
    Case("like the others", parquet(["2020-01", "2020-02", "2020Q1"]),
         {"frequency": "M"}, BY_MONTH.replace("date", "")),
    Case(" has only ", MIXED, {"frequency": "M"}, BY_MONTH, {"frequency": "D"}),
    Case("does not match the dates", MONTHLY, {"frequency": None}, BY_MONTH, {"frequency": "Q"}),
    Case("as there are no dates", PLAIN, {"frequency": "Q", "start": 1990}, FROM_1990,
         {"frequency": "Q"}),
    Case("has dates of its own", MONTHLY, {"start": None}, BY_MONTH, {"start": "1990"}),
    Case("must be a date such as", PLAIN, {"start": "1990Q1"}, FROM_1990, {"start": "spring"}),
    Case("with a time of day", PLAIN, {"frequency": "h"}, ON_THE_HOUR,
         {"start": "2020-01-01 09:00"}),
    Case("gives no calendar", PLAIN, {"frequency": "h"}, ON_THE_HOUR,
         {"start": "2020-01-01 09:00", "frequency": "hourly"}),
    Case("is not on the calendar of", PLAIN, {"start": "2020-01-03"},
         ",a,b / 2020-01-03,1,2 / 2020-01-06,5,3", {"start": "2020-01-04", "frequency": "B"}),
    Case("To close the gaps", "year,y\n2001,1\n2002,2\n2004,3\n", {"rows_as_steps": True},
         "year,y / 2001,1 / 2002,2 / 2004,3"),
    Case("lie on no grid", "date,y\n2020-01-01,1\n2020-01-10,2\n2020-02-20,3\n",
         {"rows_as_steps": True}, "date,y / 2020-01-01,1 / 2020-01-10,2 / 2020-02-20,3"),
    # Panels
    Case("seems to hold several members", STACKED, {"member": "id"}, BY_ID),
    Case("seems to hold several members", STACKED.replace("id", "#_id"), {"member": "#_id"}, BY_ID),
    Case("seems to hold several members", STACKED, {"member": False},
         ",id,y / 0,7,1 / 1,7,2 / 2,7,3 / 3,9,4 / 4,9,5 / 5,9,6"),
    Case("several rows for one date", SHARED, {"member": "k"}, BY_K),
    Case("several rows for one date",
         'year,"k, l",m,x,y\n2001,a,c,1,2\n2001,a,d,3,4\n2001,b,c,5,6\n',
         {"member": ["k, l", "m"]},
         "('a', 'c') / year,x,y / 2001,1,2 / ('a', 'd') / year,x,y / 2001,3,4 / "
         "('b', 'c') / year,x,y / 2001,5,6"),
    Case("For a panel instead", "date,name,y\n2020-01,a,1\n2020-01,b,3\n2020-02,a,2\n2020-02,b,4\n",
         {"member": "name"}, f"a / {BY_MONTH} / b / date,y / 2020-01,3 / 2020-02,4"),
    Case("takes the name of a column", STACKED, {"member": "id"}, BY_ID, {"member": True}),
    # Logs and differences
    Case("FRED's run from 1 to 7", "date,y\nTransform:,9\n2020-01,1\n2020-02,2\n",
         {"fred_codes": False}, BY_MONTH),
    Case("replaces a FRED code", "a,b\n1,-2\n1,3\n", {"log": "a"}, ",a,b / 0,0,-2 / 1,0,3",
         {"log": True}),
    Case("replaces a FRED code", NEGATIVE, {"columns": "a"}, "date,a / 2020-01,1 / 2020-02,1"),
    Case("replaces a FRED code", NEGATIVE, {"diff": "b"}, "date,a,b / 2020-02,1,5"),
    Case("takes 0, 1 or 2 differences", PLAIN, {"diff": 1}, ",a,b / 0,4,1", {"diff": 3}),
]
# fmt: on


def as_text(read):
    if isinstance(read, dict):
        return " / ".join(f"{key} / {as_text(table)}" for key, table in read.items())
    return " / ".join(read.to_csv(float_format="%g", lineterminator="\n").split("\n")[:-1])


def outcome(read, *arguments):
    """The table as text, or None for an error; and all that was said."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            table, error = as_text(read(*arguments)), ""
        except ValueError as raised:
            table, error = None, str(raised)
    return table, " ".join([error, *(str(x.message) for x in caught)])


@functools.cache
def parser():
    parser = ArgumentParser(exit_on_error=False)
    add_table_options(parser)
    parser.add_argument("--exog", type=str)
    add_side_options(parser, "exog")
    return parser


def in_python(path, options):
    return read_table(path, **options)


def by_flags(path, options):
    line = " ".join(as_flag(name, value) for name, value in options.items())
    return table_from_args(path, parser().parse_args(shlex.split(line)))


def beside_the_series(path, options):
    words = ["--exog", str(path), *shlex.split(as_flag("exog_options", options))]
    return read_side(parser().parse_args(words), "exog")


def under_lightning(path, options):
    table = make_table(path, reading=options)
    return table.in_kind(list(table.series))


# Each way to pass options, and how a message must spell one more than those given.
WAYS = {
    in_python: lambda given, name, value: f"{name}={value!r} (",
    by_flags: lambda given, name, value: f"({as_flag(name, value)})",
    beside_the_series: lambda given, name, value: as_flag("exog_options", given | {name: value}),
    under_lightning: lambda given, name, value: f"reading={given | {name: value}!r}",
}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.says)
def test_the_advice_works(tmp_path, case):
    path = tmp_path / "table.csv"
    path.write_bytes(case.content.encode() if isinstance(case.content, str) else case.content)
    _, said = outcome(in_python, path, case.before)
    assert case.says in said
    spelled = {
        name: value
        for name, value in case.advice.items()
        if re.search(rf"(?:[Pp]ass|with|or|as|in) {name}=[^ ]", said) and value is not None
    }
    after = {name: x for name, x in (case.before | case.advice).items() if x is not None}
    for way, spelling in WAYS.items():
        for name, value in spelled.items():
            assert spelling(case.before, name, value) in outcome(way, path, case.before)[1]
        table, said_after = outcome(way, path, after)
        assert table == case.table, (way.__name__, said_after)


def test_a_header_of_years_that_is_not_turned_stays_the_header():
    with pytest.warns(UserWarning, match="columns of text left out"):
        table = read_table(LAYOUTS / "worldbank_wide.csv", date_column=False)
    assert len(table) == 3 and list(table) == [str(year) for year in range(2010, 2020)]


def test_covariates_that_need_an_option_are_sent_to_read_table(tmp_path):
    (path := tmp_path / "x.csv").write_text("a;b\n1.234;5\n2.345;6\n")
    with pytest.raises(ValueError, match=r"the table from read_table\(path, decimal=','\)"):
        make_table([[1.0], [2.0]], path, reading={"decimal": ","})
    table = make_table([[1.0], [2.0]], read_table(path, decimal=","), reading={})
    assert table.covariates[0]["a"].tolist() == [1234, 2345]


@pytest.mark.parametrize(
    ("content", "useless"),
    [(workbook(notes=["a", "b"]), "sep"), (b"a;b;c\n0.5;0,5;1,234\n", "decimal")],
    ids=["a worksheet has no separator", "no one mark suits all columns"],
)
def test_an_option_that_cannot_help_is_not_advised(tmp_path, content, useless):
    (path := tmp_path / "table.csv").write_bytes(content)
    table, said = outcome(in_python, path, {})
    assert table is None and f"--{useless}" not in said
