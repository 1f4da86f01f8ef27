"""Each option that a command or a fit advises works, and gives what the message promised."""

import contextlib
import io
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import torchstatvar as tsv
from torchstatvar.cli import main
from torchstatvar.data import DataWarning, make_table

FOLLOWED = []  # the words of each message, and the options that its test tries
EXACT = "--lags 1 --chains 1 --draws 10 --progress false --prior Minnesota"
BY_SVI = "--method svi --lags 1 --draws 10 --progress false --options '{max_steps: 2}'"
QUICK = {"lags": 1, "chains": 1, "draws": 10, "progress": False, "prior": tsv.priors.Minnesota()}


def follows(says, *options, parameter="says"):
    """Enter a test as the case of the message with the words ``says``, which it is given."""
    FOLLOWED.append((says, set(options)))
    return pytest.mark.parametrize(parameter, [says])


def noise(rows, names, start="2001-01"):
    index = pd.period_range(start, periods=rows, freq="M", name="month")
    values = np.random.default_rng(rows).normal(size=(rows, len(names))).round(3)
    return pd.DataFrame(values, index, list(names))


def stacked(tables):
    return pd.concat(tables, names=["id"]).reset_index()


def forecast_in(folder):
    return pd.read_csv(Path(folder, "forecast.csv")).sort_values(["step", "series"])["mean"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command line in a folder that holds ``ab.csv``, and return all that it printed."""
    monkeypatch.chdir(tmp_path)
    noise(30, "ab").to_csv("ab.csv")

    def run(line, code=0):
        found, output = main(shlex.split(line)), " ".join("".join(capsys.readouterr()).split())
        assert found == code, output
        return output

    return run


@pytest.fixture
def no_charts(monkeypatch):
    """Drawing takes most of a command's time, and other tests look at it."""
    monkeypatch.setattr("torchstatvar.results.plots.as_png", lambda figure: b"")
    monkeypatch.setattr("torchstatvar.results.plots.fan_chart", lambda _, names, **__: names)
    monkeypatch.setattr("torchstatvar.results.plots.response_grid", lambda *_, **__: None)


pytestmark = pytest.mark.usefixtures("no_charts")


def save(folder, table, **options):
    fit = tsv.fit(table, **QUICK, **options)
    fit.save(folder / "fit.nc")
    return folder


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return save(tmp_path_factory.mktemp("saved"), noise(30, "ab"))


@pytest.fixture(scope="module")
def with_regressor(tmp_path_factory):
    return save(tmp_path_factory.mktemp("exog"), noise(30, "ab"), exog=noise(40, "x"))


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    return save(tmp_path_factory.mktemp("wide"), noise(60, "abcdefghijklmnopqrstu"))


@pytest.fixture(scope="module")
def fitted_panel(tmp_path_factory):
    """A folder with the ``results`` of a panel, of which one key looks like a flag; the report."""
    folder = tmp_path_factory.mktemp("panel")
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as report:
        stacked({"-x": noise(20, "ab"), "NO": noise(21, "ab")}).to_csv("long.csv", index=False)
        assert main(shlex.split(f"fit long.csv --member id {BY_SVI} --steps 0")) == 0
    return folder, report.getvalue()


@pytest.fixture
def panel(run, fitted_panel):
    """The panel's report, with its ``results`` in the working folder."""
    shutil.copytree(fitted_panel[0] / "results", "results")
    return fitted_panel[1]


# The series


@follows("look trending or integrated", "diff", "log")
def test_differences_remove_a_trend(run, says):
    growth = 0.05 + noise(40, "ab") / 100
    np.exp(growth.cumsum()).to_csv("up.csv")
    assert says in run(f"fit up.csv {EXACT} --steps 0")
    output = run(f"fit up.csv {EXACT} --log --diff --levels --overwrite")
    assert says not in output and "Read as differences of logs (all)" in output
    assert "interval, in levels" in output
    assert_frame_equal(tsv.load("results").data, growth[1:])
    with pytest.warns(DataWarning, match=says):
        tsv.fit(tsv.read_table("up.csv"), **QUICK)
    assert_frame_equal(
        tsv.fit(tsv.read_table("up.csv", log=True, diff=True), **QUICK).data, growth[1:]
    )


@follows("the number of differences of every series", "diff")
def test_a_series_called_2_can_be_differenced_alone(run, says):
    (yields := noise(30, ["2", "10"])).to_csv("yields.csv")
    output = run(f"fit yields.csv {EXACT} --steps 0 --diff 2")
    assert says in output and "pass --diff '[2]'" in output
    assert says not in run(f"fit yields.csv {EXACT} --steps 0 --diff '[2]' --overwrite")
    assert_frame_equal(tsv.load("results").data, yields.assign(**{"2": yields["2"].diff()})[1:])


@follows("Use fewer lags", "lags")
def test_fewer_lags_suit_few_rows(run, says):
    assert says in run(f"fit ab.csv {EXACT} --lags 29", 1)
    assert "lags=2" in run(f"fit ab.csv {EXACT} --lags 2 --steps 0")


@follows("fit fewer series, or use SVI", "method")
def test_svi_takes_more_series_than_rows(run, says):
    (table := noise(5, "abcde")).to_csv("wide.csv")
    assert f"{says}, with method='svi' (--method svi)" in run("fit wide.csv --lags 1", 1)
    run(f"fit wide.csv {BY_SVI} --steps 0")
    assert_frame_equal(tsv.load("results").data, table)


@follows("would collapse to zero", "noise")
def test_gaussian_noise_suits_a_series_that_is_mostly_zero(run, says):
    noise(40, "ab").clip(lower=0.5).sub(0.5).to_csv("still.csv")
    assert says in run("fit still.csv --lags 1 --noise student_t", 1)
    run(f"fit still.csv {EXACT} --noise gaussian --steps 0")


@follows("must be numbers, such as 24,168", "periods")
def test_periods_are_split_at_commas(run, says, monkeypatch):
    assert says in run("fit ab.csv --periods day", 1)

    def fit(*_, periods, **__):
        raise ValueError(f"asked for {periods}")

    monkeypatch.setattr("torchstatvar.commands._fit.fit", fit)
    assert "asked for [24.0, 168.0]" in run("fit ab.csv --periods 24,168", 1)


@follows(" --help)", "help")
def test_bad_usage_points_to_help(run, says):
    assert f"(see torchstatvar fit{says}" in run("fit --lag_order 2", 2)
    assert "--lags" in run("fit --help")


# The files beside them


@follows("does not reach that far", "exog", parameter="also")
@follows("does not cover the next", "exog")
def test_longer_regressors_give_a_forecast(run, says, also):
    noise(30, "x").to_csv("short.csv")
    output = run(f"fit ab.csv {EXACT} --exog short.csv")
    assert says in output and also in output
    noise(38, "x").to_csv("long.csv")
    assert says not in run(f"fit ab.csv {EXACT} --exog long.csv --overwrite")
    assert len(forecast_in("results")) == 16


@follows("pass exog (--exog)", "exog")
def test_a_forecast_takes_the_regressors_that_it_asks_for(run, with_regressor, says):
    fit, later = tsv.load(with_regressor), noise(8, "x", "2003-07")
    with pytest.raises(ValueError, match=re.escape(says)):
        fit.forecast()
    assert f"{says}, with their values for the 8 rows after 2003-06" in run(
        f"forecast {with_regressor}", 1
    )
    later.to_csv("later.csv")
    run(f"forecast {with_regressor} --exog later.csv --out next")
    np.testing.assert_allclose(forecast_in("next"), fit.forecast(exog=later).mean.stack())


def test_the_regressors_take_their_own_options_one_after_another(run):
    rows = [
        f"{month};1.{n:03};{n % 5 if n != 3 else 'x'}"
        for n, month in enumerate(noise(30, "x").index)
    ]
    Path("x.csv").write_text("\n".join(["month;x;z", *rows]))
    advice = ""
    for _ in range(2):
        said = run(f"fit ab.csv {EXACT} --exog x.csv {advice}", 1)
        advice = re.findall(r"--exog_options '.*?'", said)[-1]
    assert advice == """--exog_options '{"decimal": ",", "missing": ["x"]}'"""
    run(f"""fit ab.csv {EXACT} --exog x.csv --exog_options '{{"decimal": ",", columns: x}}'""")
    assert tsv.load("results").exog["x"].tolist() == list(range(1000, 1030))


@follows("given reaches outside the", "steps")
def test_more_steps_make_room_for_a_given_file(run, saved, says):
    Path("given.csv").write_text("a;b\n1.234;NA\nNA;NA\nNA;2\n")
    advice = """--given_options '{"decimal": "."}'"""
    assert advice in run(f"forecast {saved} --given given.csv", 1)
    assert says in run(f"forecast {saved} --given given.csv {advice} --steps 2", 1)
    run(f"forecast {saved} --given given.csv {advice} --steps 3 --out next")
    assert forecast_in("next").iloc[[0, -1]].tolist() == [1.234, 2]


def test_training_takes_its_options_in_a_mapping(tmp_path):
    from torchstatvar.commands._train import build

    (path := tmp_path / "x.csv").write_text("a;b\n1.234;5\n2.345;7\n3.456;6\n2.222;9\n")
    line = f"--model torchstatvar.inference.VARModule --data.series {path} --out {tmp_path}"
    advice = """--data.reading '{"decimal": ","}'"""
    with pytest.raises(ValueError, match=re.escape(advice)):
        build(shlex.split(line))
    table = build(shlex.split(f"{line} {advice}")).datamodule.table.frame
    assert table["a"].tolist() == [1234, 2345, 3456, 2222]


# Panels


@follows("torchstatvar responses ", "member")
def test_the_next_command_after_a_panel_runs(run, panel, says):
    line = re.search(f"{says}(.*?);", panel)[1]
    assert line == "results --member=-x"
    assert run(f"responses {line}") != run("responses results --member NO")


@follows("name it with --member", "new", "member", parameter="also")
@follows("needs a saved panel", "new_member", "member")
def test_new_rows_belong_to_one_member(run, panel, says, also):
    later = {"-x": noise(3, "ab", "2002-09"), "NO": noise(4, "ab", "2002-10")}
    later["NO"].to_csv("own.csv")
    assert also in run("forecast results --new own.csv", 1)
    assert says in run("forecast results --member NO --new_member own.csv", 1)
    assert "2003-02" in run("forecast results --new_member own.csv")
    wanted = tsv.load("results").member("NO").forecast(new=later["NO"]).mean.stack()
    run("forecast results --member NO --new own.csv --out own")
    np.testing.assert_allclose(forecast_in("own"), wanted)
    # Here --member is a key, so the column of a long table has another flag.
    stacked(later).to_csv("all.csv", index=False)
    assert "pass --member_column id" in run("forecast results --member NO --new all.csv", 1)
    run("forecast results --member NO --new all.csv --member_column id --out all")
    np.testing.assert_allclose(forecast_in("all"), wanted)


@follows("leave --member out", "member")
def test_one_table_has_no_member(run, saved, says):
    assert says in run(f"summary {saved} --member 7", 1)
    assert "phi[1, a, b]" in run(f"summary {saved}")


@follows("is a panel already", "member", parameter="also")
@follows("finds no members", "member")
def test_member_is_for_a_long_table_in_memory(says, also):
    tables = {"ann": noise(4, "ab"), "bo": noise(5, "ab")}
    with pytest.raises(ValueError, match=r"pass member='id' \(to fit, backtest or read_table\)"):
        make_table(stacked(tables))
    with pytest.raises(ValueError, match=also):
        make_table(tables, member="id")
    with pytest.raises(ValueError, match=says):
        make_table(stacked(tables)[:0], member="id")
    for table in (make_table(tables), make_table(stacked(tables), member="id")):
        assert_frame_equal(table.series[1], tables["bo"])


# What does not fit on a screen


@follows("more rows: see", "rows")
def test_the_summary_gives_every_row(run, saved, says):
    assert says in run(f"summary {saved} --rows 1")
    output = run(f"summary {saved} --rows 0")
    assert says not in output and all(name in output for name in tsv.load(saved).summary().index)


@follows("see `torchstatvar forecast --series`", "series")
def test_a_later_series_can_be_charted(run, wide, says, monkeypatch):
    charted = []
    monkeypatch.setattr("torchstatvar.results.plots.as_png", lambda x: charted.append(x) or b"")
    assert says in run(f"forecast {wide} --steps 1 --out all")
    assert says not in run(f"forecast {wide} --steps 1 --out one --series u")
    assert "u" not in charted[0] and charted[1] == ["u"]


@follows("of each; see --shocks", "shocks", "responses", parameter="also")
@follows("or write all with --out", "shocks", "responses", "out")
def test_later_responses_can_be_shown(run, wide, says, also):
    output = run(f"responses {wide} --steps 1 --out all")
    assert says in output and also in output
    assert len(pd.read_csv("all/responses.csv")) == 21 * 21 * 2
    output = run(f"responses {wide} --steps 1 --out one --shocks t --responses u")
    assert says not in output and " t u " in output


@follows("is a kind of shock itself", "signs", "kind")
def test_signs_need_no_kind(run, saved, says):
    line = f"responses {saved} --steps 1 --signs '{{up: {{a: 1}}}}'"
    assert says in run(f"{line} --kind unit", 1)
    assert "with those signs" in run(line)
