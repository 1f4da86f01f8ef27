"""Every option that a message advises works, in Python and as a flag, and reads the file right."""

import ast
import re
import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest
from jsonargparse import ArgumentParser

import torchstatvar.data
from torchstatvar.commands._table_options import add_table_options, table_from_args
from torchstatvar.data import read_table

FOLDER = Path(__file__).parent / "layouts"
NAN = np.nan
MONTHS = "year," + ",".join(map(str, range(1, 13))) + "\n"
MONTHS += "".join(f"{2000 + n}" + f",{n}.5" * 12 + "\n" for n in (1, 2))
CODES = "a\n" + "\n".join(map(str, [1, 2, 3, 2, 1, 3, 9999, -999])) + "\n"
# A file, the flags that its message leads to, and the last row that they must give.
CASES = [
    ("french_two_tables.csv", "--header_line 19", [4.77, 4.85]),
    ("ons_mixed.csv", "--frequency Q", [-0.76]),
    ("ons_mixed.csv", "--frequency Y", [1.1]),
    ("ons_mixed.csv", "--header_line 2", [0.36]),
    ("panel_long.csv", "--member id", [3.6, 4.5]),
    ("panel_long.csv", "--member false", [103, 7, 3.6, 4.5]),
    (
        "worldbank_wide.csv",
        "--date_column false",
        [1.14, -1.14, 1.96, -0.5, 2.26, -1.64, 2.33, 0.46, -2, -0.13],
    ),
    ("x,2001,2002,2003\na,1,2,3\n\nx,2001,2002,2003\nb,4,5,6\n", "--header_line 4", [6]),
    (MONTHS, "--date_column year", [2.5] * 12),
    (MONTHS.split("\n", 1)[1], "--header_line 0", [2.5] * 12),
    (CODES, "--missing '[-999, 9999]'", [NAN]),
    (CODES.replace("9999\n-999", "-99.99"), "--missing -99.99", [NAN]),
    ("date,name,y\n2020-01,a,1\n2020-01,b,2\n2020-02,a,3\n2020-02,b,4\n", "--member name", [4]),
    ("year,k,x,y\n2001,a,1,2\n2001,b,3,4\n2002,a,5,6\n2002,b,7,8\n", "--member k", [7, 8]),
    ("date,y\n2020-01,1\n2020-02,2\n2020-03,3\n2020Q1,6\n", "--frequency M", [3]),
    ("a;b\n1.234;5\n2.345;6\n", "--decimal ,", [2345, 6]),
    ("a;b\n1.234;5\n2.345;6\n", "--decimal .", [2.345, 6]),
    ("a b\n1 500\n2 600\n", "--sep space", [2, 600]),
    ("a b\n1 500\n2 600\n", "--sep ';'", [2600]),
    ("7,5\n2,4\n", "--sep ,", [2, 4]),
    ("date,y\n01/02/2024,1\n02/01/2024,2\n", "--dayfirst true", [1]),
    ("date,y\n01/02/2024,1\n02/01/2024,2\n", "--dayfirst false", [2]),
    ("a,b\nbn,pct\n1,5\n2,6\n", "--header_line 1", [2, 6]),
    ("a,b\nbn,pct\n1,5\n2,6\n", "--header_line 2", [2, 6]),
    ("date,a\nTransform:,9\n2020-01,1\n2020-02,4\n", "--fred_codes false", [4]),
    ("date,y\n3.7,1\n1.2,2\n9.9,3\n", "--date_column false", [9.9, 3]),
    # These messages name the option, and leave its value to the user.
    ("a,b\n1,5\n2,6\nx,x\n3,7\nx,x\n", "--missing x", [NAN, NAN]),
    ("2019,2020\n1.5,2\n2.5,3\n", "--header_line 1", [2.5, 3]),
    ("a,b\n1:2,3\n4:5,6\n", "--columns b", [6]),
    ("when,y\n2020/032,1\n2020/033,2\n", "--date_column when --date_format %Y/%j", [2]),
    ("a:b\n1:2\n3:4\n", "--sep :", [3, 4]),
    ("a,b\n1,-2\n1,3\n", "--log --columns a", [0]),
    ("Zins\xe4,b\n1,2\n".encode("cp850"), "--encoding cp850", [1, 2]),
    ("a,b\n1,2\n5,3\n", "--frequency Q --start 1990", [5, 3]),
]
BEFORE = {"--log --columns a": {"log": True}, "--frequency Q --start 1990": {"frequency": "Q"}}
ADVICE = re.compile(r"(\w+)=(\S.*?)? \(--\1( [^)]*)?\)")


def outcome(read):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            table, error = read(), ""
        except ValueError as raised:
            table, error = None, str(raised)
    table = list(table.values())[-1] if isinstance(table, dict) else table
    return table, " ".join([error, *(str(x.message) for x in caught)])


@pytest.mark.parametrize(("content", "flags", "last"), CASES, ids=[x[1] for x in CASES])
def test_the_advice_works(tmp_path, content, flags, last):
    path = tmp_path / "table.csv"
    is_named = isinstance(content, str) and "\n" not in content
    content = (FOLDER / content).read_bytes() if is_named else content
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    _, said = outcome(lambda: read_table(path, **BEFORE.get(flags, {})))
    advised = [
        x
        for x in ADVICE.findall(said)
        if flags.endswith(f"--{x[0]}{x[2]}") or (not x[1] and f"--{x[0]}" in flags)
    ]
    assert advised, said
    parser = ArgumentParser(exit_on_error=False)
    add_table_options(parser)
    table, said = outcome(lambda: table_from_args(path, parser.parse_args(shlex.split(flags))))
    assert table is not None, said
    np.testing.assert_array_equal(table.iloc[-1], last)
    if options := {name: ast.literal_eval(value) for name, value, _ in advised if value}:
        assert outcome(lambda: read_table(path, **options))[0].equals(table)


def test_every_option_that_a_message_names_has_a_case():
    sources = "".join(x.read_text() for x in Path(torchstatvar.data.__file__).parent.rglob("*.py"))
    named = set(re.findall(r"""option\(["'](\w+)""", sources))
    tried = set(re.findall(r"--(\w+)", " ".join(flags for _, flags, _ in CASES)))
    assert named - tried == {"sheet", "diff"}  # test_files.py and test_transforms.py have these


def test_a_header_of_years_that_is_not_turned_stays_the_header():
    table, _ = outcome(lambda: read_table(FOLDER / "worldbank_wide.csv", date_column=False))
    assert len(table) == 3 and list(table) == [str(year) for year in range(2010, 2020)]
