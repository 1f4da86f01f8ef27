"""Workbooks, Parquet files, damage and the limits."""

import datetime
import gzip
import io
import os
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from torchstatvar.data import _limits, example_table

TABLE = example_table().iloc[:6]
ROWS = [["a", "b"], [1, 2], [3, 5], [4, 1]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def test_a_workbook_with_a_title_a_margin_and_numbers_as_text(read):
    rows = [
        ["Prices"],
        [],
        [None, "date", "a", 10],
        [None, datetime.date(1959, 7, 1), 1.234, "2,5"],
    ]
    rows += [[None, datetime.datetime(1959, 10, 1), "#N/A"], [None, "1960-01-01", 3, 4]]
    expected = pd.DataFrame(
        {"a": [1.234, np.nan, 3], "10": [2.5, np.nan, 4]},
        index=pd.period_range("1959Q3", periods=3, freq="Q", name="date"),
    )
    assert_frame_equal(read(workbook(Notes=[["Read me"]], Data=rows)), expected)


def test_two_sheets_of_data_need_a_choice(read):
    content = workbook(One=ROWS, Two=[*ROWS, [0, 0]])
    with pytest.raises(ValueError, match=r"'One', 'Two'.*--sheet One"):
        read(content)
    with pytest.raises(ValueError, match="no sheet 'Three'"):
        read(content, sheet="Three")
    assert len(read(content, sheet="Two")) == 4


def test_a_formula_without_a_result_is_not_a_missing_value(read):
    with pytest.raises(ValueError, match=r"row 5, column 2.*no saved result"):
        read(workbook(Data=[*ROWS, [1, "=B2+1"]]))


@pytest.mark.parametrize(
    "frame",
    [TABLE, TABLE.to_timestamp(), TABLE.to_timestamp().reset_index(), TABLE.rename(index=str)],
)
def test_parquet(read, frame):
    assert_frame_equal(read(frame.to_parquet()), TABLE)
    assert_frame_equal(read(frame.to_parquet(), date_column="quarter"), TABLE)


@pytest.mark.parametrize(
    "content",
    [workbook(Data=ROWS), TABLE.to_parquet(), gzip.compress(TABLE.to_csv().encode())],
    ids=["xlsx", "parquet", "gzip"],
)
def test_a_file_cut_short(read, content):
    with pytest.raises(ValueError, match="damaged"):
        read(content[: len(content) // 2])


@pytest.mark.parametrize(
    "content",
    [workbook(Data=ROWS), pd.DataFrame(ROWS[1:], columns=ROWS[0]).to_parquet(), "a b\n1 2\n3 4\n"],
    ids=["xlsx", "parquet", "text"],
)
def test_the_limit_on_cells_holds_in_every_format(read, monkeypatch, content):
    monkeypatch.setattr(_limits, "MAX_CELLS", 5)
    with pytest.raises(ValueError, match="limit of 5 cells"):
        read(content)


CAPPED = """
import resource, sys
import pyarrow.parquet
from torchstatvar.data import read_table
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 600 * 2**20,) * 2)
for path in sys.argv[1:]:
    try:
        read_table(path)
    except ValueError as error:
        print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_the_real_limits_under_a_cap_on_memory(tmp_path):
    (tmp_path / "huge.csv").touch()
    os.truncate(tmp_path / "huge.csv", 2**32)
    (tmp_path / "packed.gz").write_bytes(gzip.compress(b"1" * 2**24) * 128)
    (tmp_path / "long.csv").write_bytes(b"1,2,3,4,5,6,7,8,9,0\n" * 2_100_000)
    (tmp_path / "wide.csv").write_bytes(b"1," * 30_000)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.infolist()[0].file_size = 2**31 - 1
    paths = sorted(tmp_path.iterdir())
    run = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert ["the limit of" in line for line in run.stdout.splitlines()] == [True] * len(paths)
