"""Text files: encodings, separators, layouts and numbers."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from torchstatvar.data import DataWarning, read_table

pytestmark = pytest.mark.filterwarnings("error::torchstatvar.data.DataWarning")

HEAD, BODY = "date,gdp,Zinsänderung\n", "1959Q3,2710.5,-0.25\n1959Q4,2778.25,\n1960Q1,987,1.5\n"
CLEAN = HEAD + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
TABLE = pd.DataFrame(
    {"gdp": [2710.5, 2778.25, 987], "Zinsänderung": [-0.25, np.nan, 1.5]},
    index=pd.period_range("1959Q3", periods=3, freq="Q", name="date"),
)
ORDINARY = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "decimal commas": GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "thousands": CLEAN.replace("2710.5", '"2,710.5"'),
    "thousands points": GERMAN.replace("2710", "2.710"),
    "thousands spaces": GERMAN.replace("2710", "2\u202f710"),
    "thousands apostrophes": CLEAN.replace("2710", "2'710"),
    "currency": CLEAN.replace("2710.5", '"$2,710.50"'),
    "brackets": CLEAN.replace("-0.25", "(0.25)"),
    "true minus": CLEAN.replace("-0.25", "\u22120.25"),
    "full-width digits": CLEAN.replace("987", "\uff19\uff18\uff17"),
    "padding": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "margin": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "title": "US data\n\n" + CLEAN,
    "padded title": "US data,,\n,,\n" + CLEAN,
    "title with commas": "GDP, prices, rates\n" + CLEAN,
    "title with a date": "Exported,2024-01-05\n2024\n" + CLEAN,
    "metadata": "Source:,BEA,Fed\nUnits:,bn,%\n" + CLEAN,
    "long preamble": "Some words on line 1.\n" * 40 + CLEAN,
    "comments": "# one, two, three\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    **{
        f"missing {mark}": CLEAN.replace(",\n", f",{mark}\n") for mark in ("NA", ".", "#N/A", "nan")
    },
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_an_ordinary_file_reads_as_the_clean_one(read, kind):
    assert_frame_equal(read(ORDINARY[kind]), TABLE, check_exact=True)


ANNOUNCED = {
    "code page": (CLEAN.encode("cp1252"), "read as cp1252"),
    "newest first": (HEAD + "".join(BODY.splitlines(True)[::-1]), "newest first"),
    "units": (HEAD + ",bn,%\n" + BODY, "line 2"),
    "footnote": (CLEAN + "\nSource: BEA, 2024 vintage\n", "line 6"),
    "total": (CLEAN + "Total,6475.75,1.25\n", "line 5"),
    "header again": (CLEAN.replace("1960", HEAD + "1960"), "line 4"),
    "short row": (CLEAN.replace(",\n", "\n"), "end early, the first at line 3"),
    "per cent": (CLEAN.replace("-0.25", "-0.25%").replace("1.5", "1.5 %"), "5% is 5"),
    "column of notes": (CLEAN.replace("\n", ",see note 1\n"), "columns of text"),
}


@pytest.mark.parametrize("kind", ANNOUNCED)
def test_what_is_rearranged_or_left_out_is_announced(read, kind):
    content, note = ANNOUNCED[kind]
    with pytest.warns(DataWarning, match=note) as caught:
        assert_frame_equal(read(content), TABLE)
    assert caught[0].filename.endswith("conftest.py")


REFUSED = {
    "stray word": (CLEAN.replace("987", "oops"), "line 4, column 'gdp': 'oops' is not a number"),
    "stray word first": (CLEAN.replace("2710.5", "tbc"), "line 2, column 'gdp': 'tbc'"),
    "stray word first, undated": ("a,b\nx,1\n2,3\n4,5\n", "line 2, column 'a': 'x'"),
    "stray word last, undated": ("a,b\n1,2\n3,4\n5,6\nx,7\n", "line 5, column 'a': 'x'"),
    "stray word in one column": ("a\n1\n2\n3\noops\n", "line 5, column 'a': 'oops'"),
    "stray word first in one column": ("a\noops\n1\n2\n3\n", "lines 1 and 2 both look"),
    "formula error first in one column": ("a\n#DIV/0!\n1\n2\n", "line 2, column 'a'"),
    "formula error": (CLEAN.replace("987", "#DIV/0!"), "line 4, column 'gdp'"),
    "underscore": (CLEAN.replace("987", "9_87"), "line 4, column 'gdp'"),
    "infinity": (CLEAN.replace("987", "-Inf"), "line 4, column 'gdp': the value is infinite"),
    "overflow": (CLEAN.replace("987", "1e999"), "line 4, column 'gdp': the value is infinite"),
    "repeated date": (CLEAN.replace("1960Q1", "1959Q3"), "1959Q3 twice, in line 2 and line 4"),
    "repeated name": ("a,b,a \n1,2,3\n", "'a' twice, as series 1 and 3"),
    "no date": (CLEAN.replace("1959Q4", ""), "line 3, column 'date': the date is missing"),
    "no first date": (CLEAN.replace("1959Q3", ""), "line 2, column 'date': the date is missing"),
    "no last date": (CLEAN.replace("1960Q1", ""), "line 4, column 'date': the date is missing"),
    "missing mark for the first date": (CLEAN.replace("1959Q3", "NA"), "line 2.*not a date"),
    "bad first date": (CLEAN.replace("1959Q3", "19x9Q3"), "line 2, column 'date': '19x9Q3'"),
    "bare decimal commas": ("date,y\n2020-01,1,5\n2020-02,2,5\n", "line 2: 3 cells"),
    "mixed marks": (GERMAN.replace("1,5", "1.5"), "line 4.*different decimal marks"),
    "mixed units": (CLEAN.replace("1.5", "1.5%"), "line 4.*different units"),
    "open quotation": (CLEAN.replace("987", '"987'), "line 4: a quotation mark"),
    "empty": ("", "no rows of numbers"),
    "header only": (HEAD, "no rows of numbers"),
    "dates only": ("date\n2020-01\n2020-02\n", "no series"),
    "picture": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a CSV"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(100), "old .xls"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_a_fault_is_refused_by_its_place(read, kind):
    content, message = REFUSED[kind]
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "first_row"),
    [
        ("a;b\n1.234;5\n2.345;6\n", {"decimal": ","}, [1234, 5]),
        ("a;b\n1,234;5\n2,345;6\n", {"decimal": ","}, [1.234, 5]),
        ('a,b\n"1,234",5\n"2,345",6\n', {"decimal": "."}, [1234, 5]),
        ("a\tb\n1.234\t5\n987\t6\n", {"decimal": ","}, [1234, 5]),
        ("a b\n1 500\n2 600\n", {"sep": "space"}, [1, 500]),
        ("a,b\n-,5\n2,6\n3,7\n", {"missing": "-"}, [np.nan, 5]),
        ("a,b\nbn,pct\n1,5\n2,6\n", {"header_line": 2}, [1, 5]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, options, first_row):
    (name,) = options
    with pytest.raises(ValueError, match=rf"{name}=.*--{name}"):
        read(content)
    assert_array_equal(read(content, **options).iloc[0], first_row)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a;b\n1.234;0,5\n", {"a": [1234], "b": [0.5]}),
        ('a,b\n"1,234",0.5\n', {"a": [1234], "b": [0.5]}),
        ("a,b\n1.234,5.678\n", {"a": [1.234], "b": [5.678]}),
        ("a\tb\n1.234\t5.678\n", {"a": [1.234], "b": [5.678]}),
        ("y\n1,5\n2,25\n", {"y": [1.5, 2.25]}),
        ("a,b\n1,5\n2,25\n", {"a": [1, 2], "b": [5, 25]}),
        ("real gdp\n1.5\n2\n", {"real gdp": [1.5, 2]}),
        ("a,b\nNA,NA\n1,2\nNA,NA\n", {"a": [np.nan, 1, np.nan], "b": [np.nan, 2, np.nan]}),
        ("NA,EU\n1,2\n3,4\n", {"NA": [1, 3], "EU": [2, 4]}),
        ("0,1\n0.5,2\n3,4\n", {"0": [0.5, 3], "1": [2, 4]}),
        (",0,1\n0,5,2\n1,3,4\n", {"0": [5, 3], "1": [2, 4]}),
        ('"a" "b"\n"1" 5 2\n"2" 3 4\n', {"a": [5, 3], "b": [2, 4]}),
        ("# a b\n5 2\n3 4\n", {"a": [5, 3], "b": [2, 4]}),
        ("date,1,10\n2020-01,5,2\n2020-02,3,4\n", {"1": [5, 3], "10": [2, 4]}),
        (",date,a\n0,2020-01,5\n1,2020-02,3\n", {"a": [5, 3]}),
        ('"real\ngdp",b\n1,TRUE\n2,FALSE\n', {"real gdp": [1, 2], "b": [1, 0]}),
        ("T,index\n20.5,100\n19,103\n22,101\n", {"T": [20.5, 19, 22], "index": [100, 103, 101]}),
    ],
)
def test_small_tables(read, content, expected):
    assert_frame_equal(read(content).reset_index(drop=True), pd.DataFrame(expected, dtype=float))


@pytest.mark.parametrize("cell", ["-$5", "$ -5", "($5)", "$(5)", "5- €", "- 5", "'-5", "(50e-1)"])
def test_a_sign_and_a_unit_in_any_order(read, cell):
    assert read(f"a;b\n{cell};1\n2;3\n")["a"].tolist() == [-5, 2]


@pytest.mark.parametrize("cell", ["-(5)", "(-5)", "-5-", "(5", "5$5", "$5%"])
def test_a_number_has_one_sign_and_one_unit(read, cell):
    with pytest.raises(ValueError, match=r"line 3, column 'a'.*not a number"):
        read(f"a;b\n1;1\n{cell};3\n2;4\n")


def test_a_short_last_row_that_has_no_date_is_refused(read):
    with pytest.warns(DataWarning, match="end early"), pytest.raises(ValueError, match="line 5"):
        read(CLEAN + "Rows,3\n")


def test_a_file_without_a_header(read):
    with pytest.warns(DataWarning, match="no header"):
        assert read("1.5 2\n0.5 4\n").to_dict("list") == {"y1": [1.5, 0.5], "y2": [2, 4]}
    with pytest.raises(ValueError, match="one number or several"):
        read("7,5\n2,4\n")
    assert read("7,5\n2,4\n", sep=",", header_line=0).shape == (2, 2)
    assert list(read("2019,2020\n1.5,2\n", header_line=1)) == ["2019", "2020"]


@pytest.mark.parametrize("content", ["a,b\n1,2\n,\n3,4\n,\n", "a\n1\n\n3\n \n", 'a\n1\n""\n3\n'])
def test_an_empty_row_without_dates_is_a_gap(read, content):
    with pytest.warns(DataWarning, match="empty row.*line 3"):
        assert_array_equal(read(content)["a"], [1, np.nan, 3])


def test_units_and_remarks_without_dates(read):
    with pytest.warns(DataWarning, match="line 2|'Remarks'"):
        table = read("a,b,Remarks\n-,-,-\n1,2,checked\n5,3,\n")
    assert table.to_dict("list") == {"a": [1, 5], "b": [2, 3]}


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "Инфляция и безработица"), ("cp932", "国内総生産の成長率")]
)
def test_other_code_pages(read, encoding, name):
    content = f"{name},b\n1,2\n".encode(encoding)
    with pytest.warns(DataWarning, match="--encoding"):
        assert list(read(content)) == [name, "b"]
    assert list(read(content, encoding=encoding)) == [name, "b"]


def test_columns_are_chosen_before_they_are_checked(read):
    content = "date,a,b,b,c\n2020-01,1,x,2,-999\n2020-02,3,4,5,6\n"
    for columns in (["c", "a"], "c, a", "date,c,a"):
        table = read(content, columns=columns, missing=-999)
        assert list(table) == ["c", "a"]
        assert_array_equal(table, [[np.nan, 1], [6, 3]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "GDP"}, "Did you mean 'gdp'"),
        ({"columns": []}, "no series"),
        ({"log": "cpi"}, "log=.*'cpi'"),
        ({"log": 1}, "takes names"),
        ({"diff": 3}, "0, 1 or 2"),
        ({"decimal": ";"}, "decimal="),
        ({"decimal": ","}, "'2710.5' is not a number with decimal"),
        ({"sep": "ab"}, "one character"),
        ({"encoding": "klingon"}, "not a known encoding"),
        ({"encoding": "ascii"}, "not valid ascii"),
        ({"sheet": "a"}, "not a workbook"),
        ({"header_line": 9}, "header_line"),
        ({"date_column": "when"}, "'when'"),
    ],
)
def test_a_wrong_option(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(CLEAN, **options)


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("fred_qd", "1959Q3"),
        ("macro20", "1959Q3"),
        ("seatbelts", "1969-01"),
        ("stock_watson", "0"),
        ("order_m3_p2", "0"),
        ("order_m5_p3", "0"),
    ],
)
def test_the_shared_files_read_as_they_are(shared, name, first):
    path = shared / "data" / f"{name}.csv"
    table, expected = read_table(path), pd.read_csv(path).select_dtypes("number")
    assert str(table.index[0]) == first
    assert list(table) == list(expected.columns.str.strip())
    np.testing.assert_allclose(table, expected, rtol=1e-12)


@pytest.mark.parametrize("rows", [3, 500])
@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp1252", "Dépenses;Chômage"),
        ("cp1252", "Größe;Temperatur °C"),
        ("cp1252", "producción;inflación"),
        ("cp1252", "lønn;påslag"),
        ("cp1250", "Sprzedaż;Wartość"),
        ("cp1250", "Průměrná mzda;Nezaměstnanost"),
        ("cp1250", "Hőmérséklet;Árfolyam"),
    ],
)
def test_european_names_survive_any_number_of_figures(read, encoding, header, rows):
    with pytest.warns(DataWarning, match="not UTF-8"):
        table = read((f"{header}\r\n" + "1,25;-3,5\r\n" * rows).encode(encoding))
    assert list(table) == header.split(";")
