import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torchstatvar.data import Levels, make_table

LEVELS = pd.DataFrame(
    100 + np.random.default_rng(0).normal(size=(16, 7)).cumsum(axis=0),
    columns=list("abcdefg"),
    index=pd.period_range("1959-01", periods=16, freq="M"),
)
BODY = LEVELS.rename(index=lambda month: f"{month.month}/1/{month.year}").to_csv(header=False)
FRED_MD = f"sasdate,a,b,c,d,e,f,g\nTransform:,1,2,3,4,5,6,7\n{BODY},,,,,,,\n"
FRED_QD = FRED_MD.replace("Transform:", "factors,0,1,0,0,1,1,0\ntransform")


def to_levels(table, paths):
    """The levels of ``(..., steps, m)`` values that follow ``table``."""
    paths, undo = np.asarray(paths), Levels.of(table, table)
    steps = np.arange(paths.shape[-2] - undo.rows_needed)
    levels = undo.paths(paths.reshape(-1, *paths.shape[-2:]), steps)
    return levels.reshape(*paths.shape[:-2], len(steps), -1)


@pytest.mark.parametrize("content", [FRED_MD, FRED_QD], ids=["md", "qd"])
def test_fred_codes(read, content):
    x, log = LEVELS, np.log(LEVELS)
    expected = [x.a, x.b.diff(), x.c.diff().diff(), log.d, log.e.diff(), log.f.diff().diff()]
    expected = pd.concat([*expected, x.g.pct_change().diff()], axis=1).iloc[2:]
    pd.testing.assert_frame_equal(read(content), expected, check_names=False)
    assert_array_equal(read(content, fred_codes=False), LEVELS)
    assert_allclose(read(content, columns="f,b", diff="f"), x[["f", "b"]].diff()[1:])
    with pytest.raises(ValueError, match=r"code of 'g' is '8'.*--fred_codes false"):
        read(content.replace("6,7\n", "6,8\n", 1))


def test_logs_come_before_differences(read):
    table = read(LEVELS.to_csv(), columns="a,b,c", log="a,b", diff={"a": 1, "c": 2})
    expected = np.c_[np.log(LEVELS.a).diff(), np.log(LEVELS.b), LEVELS.c.diff().diff()]
    assert_allclose(table, expected[2:])


def test_a_log_needs_positive_values(read):
    with pytest.raises(ValueError, match="at 1991, column 'y': 0 has no logarithm"):
        read("year,y\n1990,1\n1991,0\n", log=True)


@pytest.mark.parametrize("rows", [slice(0, -4), slice(3, -4), slice(-5, -4)])
@pytest.mark.parametrize("columns", [list("abcdefg"), list("gca")])
@pytest.mark.parametrize("dated", [True, False])
def test_the_held_out_rows_return_to_their_levels(read, rows, columns, dated):
    table = read(FRED_MD) if dated else read(LEVELS.to_csv(index=False), log=True, diff=2)
    paths = np.broadcast_to(table[columns].iloc[-4:], (2, 3, 4, len(columns)))
    levels = to_levels(make_table(table.iloc[rows][columns]).frame, paths)
    assert_allclose(levels, np.broadcast_to(LEVELS[columns].iloc[-4:], paths.shape), rtol=1e-12)


def test_without_transforms_nothing_changes(read):
    table = read(LEVELS.to_csv())
    assert table.attrs == {}
    assert_array_equal(to_levels(table, LEVELS), LEVELS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: 100 * table, "values of 'b' have changed"),
        (lambda table: table.rename(columns={"e": "growth"}), "no series 'growth'"),
        (lambda table: table.iloc[::2], "no longer a run"),
        (lambda table: table.reset_index(drop=True), "no longer a run"),
        (lambda table: table.shift(1, freq="M"), "no longer a run"),
    ],
)
def test_a_changed_table_is_refused(read, change, message):
    with pytest.raises(ValueError, match=message):
        to_levels(change(read(FRED_MD)), np.zeros((2, 7)))


def test_gaps_matter_only_at_the_end(read):
    table = read("year,y\n1990,1\n1991,\n1992,4\n1993,6\n1994,\n", diff=True)
    assert to_levels(table, [[10.0], [1.0]]) == 17  # the path begins with the missing row
    assert to_levels(table.iloc[:-1], [[1.0]]) == 7


def test_the_record_survives_parquet_and_damage_is_named(read):
    table = read(read(FRED_MD).to_parquet())
    assert_allclose(to_levels(table.iloc[:-1], table.iloc[-1:]), LEVELS.iloc[-1:])
    table.attrs["torchstatvar"] = "{}"
    with pytest.raises(ValueError, match="damaged"):
        to_levels(table, table)
