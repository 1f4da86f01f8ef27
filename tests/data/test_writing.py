import csv
import io

import numpy as np
import pandas as pd
import pytest

from torchstatvar.data import example_table
from torchstatvar.data._writing import printable, to_csv_text


@pytest.mark.parametrize("sep", [",", ";", "\t"])
@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "a\r=1", "a;=1"])
def test_no_cell_starts_a_formula(text, sep):
    labels = pd.MultiIndex.from_tuples([(text, 1)], names=[text, "step"])
    frame = pd.DataFrame({text: [text], "kind": pd.Categorical([text])}, index=labels)
    frame = frame.rename_axis(columns=text)
    for written in (to_csv_text(frame), to_csv_text(frame.T)):
        rows = csv.reader(io.StringIO(written), delimiter=sep)
        assert not [cell for row in rows for cell in row if cell.strip().startswith(tuple("=+-@"))]
    assert frame.iloc[0, 0] == text


def test_numbers_stay_numbers():
    frame = pd.DataFrame({"a": [-1 / 3, np.nan], "b": [-2, "-1e-3"]}, index=[-1, 0])
    assert to_csv_text(frame) == ",a,b\n-1,-0.3333333333333333,-2\n0,,-1e-3\n"
    assert to_csv_text(frame.reset_index(drop=True)).startswith("a,b\n")


def test_a_written_table_reads_back(read):
    table = example_table() / 7
    pd.testing.assert_frame_equal(read(to_csv_text(table)), table, check_exact=True)


def test_printable():
    assert printable("Zinsänderung 国内 (%)") == "Zinsänderung 国内 (%)"
    assert printable("a\x1b[0m\x9b\r\u202e\u2028") == r"a\x1b[0m\x9b\r\u202e\u2028"
