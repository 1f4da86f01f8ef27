import inspect

import pytest
from jsonargparse import ArgumentParser
from pandas.testing import assert_frame_equal

from torchstatvar.commands._table_options import add_table_options, table_from_args
from torchstatvar.data import read_table


@pytest.fixture
def parser():
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--config", action="config")
    add_table_options(parser)
    return parser


def test_every_option_has_a_flag(parser):
    text = parser.format_help()
    assert all(f"--{name}" in text for name in list(inspect.signature(read_table).parameters)[1:])


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ([], {}),
        (["--log", "--diff"], {"log": True, "diff": True}),
        (["--diff", "2", "--log", "false"], {"diff": 2}),
        (["--diff", "NO"], {"diff": ["NO"]}),
        (["--columns", "SE,NO", "--log", "SE"], {"columns": ["SE", "NO"], "log": ["SE"]}),
        (["--columns", "['NO', 10]"], {"columns": ["NO", "10"]}),
        (["--columns", "10"], {"columns": ["10"]}),
        (["--diff", "{'NO': 2, 10: 1}"], {"diff": {"NO": 2, "10": 1}}),
        (["--missing", "9", "--date_column", "false"], {"missing": 9, "date_column": False}),
        (["--sep", ";", "--decimal", ",", "--dayfirst", "--date_format", "%Y"], {}),
        (["--config", "{log: true, diff: 1, missing: 9}"], {"log": True, "diff": 1, "missing": 9}),
        (["--config", "{columns: [SE, 10], diff: [10]}"], {"columns": "SE,10", "diff": "10"}),
    ],
)
def test_flags_mean_what_the_options_do(parser, tmp_path, words, options):
    path = tmp_path / "table.csv"
    path.write_text("year;NO;SE;10\n1990;1;2;3\n1991;4;9;5\n1992;2;3,5;7\n")
    args = parser.parse_args(words)
    assert_frame_equal(table_from_args(path, args), read_table(path, **options))
    saved = parser.parse_string(parser.dump(args))
    assert_frame_equal(table_from_args(path, saved), read_table(path, **options))
