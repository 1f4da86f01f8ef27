"""The fit, summary, forecast and backtest commands."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest

import torchstatvar as tsv
from torchstatvar.cli import main

QUICK = ["--lags", 1, "--chains", 1, "--draws", 40, "--progress", "false"]
EXACT = [*QUICK, "--prior", "Minnesota(own=0.2)"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*argv, code=0):
        found = main([str(x) for x in argv])
        output = capsys.readouterr()
        assert found == code, output.err
        return output

    return run


@pytest.fixture
def no_fit(monkeypatch):
    for name in ("torchstatvar.api._backtest.fit", "torchstatvar.commands._fit.fit"):
        monkeypatch.setattr(name, lambda *_, **__: pytest.fail("it was fitted"))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    assert main(["fit", "--out", str(folder), *map(str, EXACT)]) == 0
    return folder


def levels(rows=60):
    values = np.exp(np.random.default_rng(0).normal(size=(rows, 2)).cumsum(0) / 30)
    return pd.DataFrame(
        values, pd.period_range("2001-01", periods=rows, freq="M", name="month"), ["NO", "SE"]
    )


def test_fit_by_nuts_prints_and_writes_everything(run, tmp_path):
    output = run("fit", *QUICK, "--warmup", 30, "--max_tree_depth", 4)
    assert len(output.out.splitlines()) <= 24 and "phi[1, inflation, gdp_growth]" not in output.out
    assert "In doubt." in output.out and "2011Q3" in output.out and "halves in" in output.out
    assert "fit.nc, forecast.csv, forecast.png in results" in output.out
    assert "r_hat" in run("summary", "results").out
    assert "torchstatvar: warning: " in output.err  # so short a chain cannot pass
    assert sorted(os.listdir("results")) == ["fit.nc", "forecast.csv", "forecast.png"]
    assert (tmp_path / "results/forecast.png").read_bytes().startswith(b"\x89PNG")
    wanted = tsv.load("results").forecast(8).to_frame()
    pd.testing.assert_frame_equal(pd.read_csv("results/forecast.csv"), wanted.astype({"time": str}))
    assert "torchstatvar: warning: " in run("summary", "results").err


def test_nothing_is_overwritten_unasked(run, saved, tmp_path):
    shutil.copytree(saved, "out")
    (tmp_path / "out/fit.nc").unlink()
    assert "forecast.csv exists already" in run("fit", "--out", "out", *EXACT, code=1).err
    assert "--overwrite" in run("forecast", saved, "--out", "out", code=1).err
    assert (tmp_path / "out/forecast.csv").read_bytes() == (saved / "forecast.csv").read_bytes()
    run("fit", "--out", "out", "--overwrite", "--steps", 0, *EXACT)
    assert os.listdir("out") == ["fit.nc"]  # an older forecast would pass for this fit's


@pytest.mark.parametrize(
    ("argv", "code", "message"),
    [
        (["fit", "--out", "taken/sub"], 1, "Cannot write in"),
        (["backtest", "--out", "taken"], 1, "Cannot write in"),
        (["fit", "--steps", 10**9], 1, "above the limit of 100000"),
        (["fit", "--steps", 10**5, "--draws", 10**4], 1, "The forecast would take"),
        (["fit", "absent.csv"], 1, "absent.csv"),
        (["fit", "--prior", "flat"], 1, "no prior 'flat'; choose from"),
        (["fit", "--prior", "minnesota(0.1)"], 1, "Name each option"),
        (["fit", "--prior", "minnesota(own=1/2)"], 1, "not a plain value"),
        (["fit", "--prior", "minnesota(own="], 1, "Cannot read the prior"),
        (["fit", "--lags", "four"], 2, "lags"),
        (["fit", "--lgas", 4], 2, "--lgas"),
        (["fit", "--config", "absent.yaml"], 2, "absent.yaml"),
        (["summary"], 2, "fit"),
        (["summary", "taken"], 1, "damaged"),
        (["forecast", "absent.nc"], 1, "absent.nc"),
    ],
)
def test_a_mistake_is_one_line_before_any_fit(run, no_fit, tmp_path, argv, code, message):
    (tmp_path / "taken").write_text("x")
    lines = [x for x in run(*argv, code=code).err.splitlines() if not x.startswith("No file was")]
    assert len(lines) == 1 and lines[0].startswith("torchstatvar: error: ") and message in lines[0]
    assert os.listdir() == ["taken"]


@pytest.mark.parametrize("command", ["fit", "summary", "forecast", "responses", "backtest"])
def test_help(run, command):
    assert "--overwrite" in run(command, "--help").out


def test_an_interrupted_fit_keeps_its_draws(run, monkeypatch):
    from torchstatvar.inference.nuts import _engine

    def interrupted(jobs, cores, run_jobs=_engine.run_jobs):
        for chain, update in run_jobs(jobs, cores):
            yield chain, update
            if any(isinstance(event, _engine.Draw) for event in update):
                raise KeyboardInterrupt

    monkeypatch.setattr(_engine, "run_jobs", interrupted)
    options = "--draws", 10_000, "--warmup", 5, "--max_tree_depth", 3, "--cores", 1
    assert "interrupted" in run("fit", *QUICK, *options, code=130).err
    fit = tsv.load("results")
    assert not fit.complete and 0 < fit.posterior.sizes["draw"] < 10_000
    assert "incomplete" in run("summary", "results").out


def test_names_stay_text(run, tmp_path):
    names = ["=1+1", "../up\x1b[31m", r"$\nosuch$"]
    tsv.data.example_table().set_axis(names, axis=1).to_csv("odd.csv")
    printed = run("fit", "odd.csv", "--out", "out", *EXACT).out + run("forecast", "out").out
    printed += run("summary", "out", "--out", "out").out + run("responses", "out").out
    printed += run("backtest", "odd.csv", "--priors", "white-noise", "--out", "out", *QUICK).out
    assert "\x1b" not in printed and r"../up\x1b[31m" in printed
    for name in ("forecast.csv", "scores.csv"):
        assert pd.read_csv(tmp_path / "out" / name)["series"][0] == "'=1+1"
    assert sorted(os.listdir()) == ["odd.csv", "out"] and len(os.listdir("out")) == 6


def test_a_config_gives_options_and_flags_override_it(run, tmp_path):
    levels().to_csv("data.csv")
    (tmp_path / "c.yaml").write_text(
        "file: data.csv\nlags: 3\nmethod: mle\nlog: true\ndiff: true\nsteps: 0\n"
        "options: {root: cholesky}\n"
    )
    run("fit", "--config", "c.yaml", "--lags", 2)
    settings = tsv.load("results").settings
    assert (settings["lags"], settings["info"]["root"]) == (2, "cholesky")


@pytest.mark.parametrize("dated", [True, False])
def test_newer_files_get_the_fits_transforms(run, dated):
    for name, rows in {"old": levels()[:57], "all": levels(), "new": levels()[57:]}.items():
        rows.to_csv(f"{name}.csv", index=dated)
    run("fit", "old.csv", "--log", "--diff", "--steps", 0, *EXACT)
    new = tsv.read_table("all.csv", log=True, diff=True)
    wanted = tsv.load("results").forecast(2, new=new, levels=True)
    assert np.allclose(wanted.mean.iloc[0], levels().iloc[-1], rtol=0.1)
    for name in ("all", "new"):
        options = "--steps", 2, "--levels", "--series", "NO", "--out", name
        run("forecast", "results", "--new", f"{name}.csv", *options)
        found = pd.read_csv(f"{name}/forecast.csv")
        np.testing.assert_allclose(found["mean"], wanted.mean["NO"], rtol=1e-10)
        assert list(found["time"].astype(str)) == list(wanted.index.astype(str))


@pytest.mark.parametrize("dated", [True, False])
def test_regressors_line_up_with_differenced_series(run, dated):
    exog = levels(62).rename(columns={"NO": "u", "SE": "v"})[["u"]] ** 9
    levels().to_csv("y.csv", index=dated)
    exog.to_csv("x.csv", index=dated)
    options = "y.csv", "--diff", "--exog", "x.csv", *EXACT
    assert "no forecast" in run("fit", *options, "--out", "short").err
    run("fit", *options, "--steps", 2)
    np.testing.assert_allclose(tsv.load("results").exog, exog[1:60])
    run("forecast", "results", "--exog", "x.csv", "--steps", 2, "--out", "again")
    first, again = (pd.read_csv(f"{x}/forecast.csv")["mean"] for x in ("results", "again"))
    np.testing.assert_allclose(np.sort(first), np.sort(again))


def test_conditions_come_from_a_flag_or_a_file(run, saved, tmp_path):
    (tmp_path / "given.csv").write_text("quarter,interest_rate\n2010Q1,2.5\n")
    options = "--steps", 2, "--series", "interest_rate", "--quantiles", "[0.1]"
    flag = run("forecast", saved, "--given", "{interest_rate: [null, 2.5]}", *options).out
    assert flag == run("forecast", saved, "--given", "given.csv", *options).out
    assert flag.splitlines()[-1].split() == [
        "2010Q1",
        "2",
        "interest_rate",
        "2.500",
        "0.000",
        "2.500",
    ]


def test_summary_chooses_variables_and_rows(run, saved):
    output = run("summary", saved, "--variables", "mean,sigma", "--rows", 4).out
    assert "mean[inflation]" in output and "phi[" not in output
    assert "and 8 more rows" in output and "Pr(stationary): " in output


def test_the_full_table_is_behind_a_flag(run):
    assert "phi[1, inflation, gdp_growth]" in run("fit", "--summary", "--steps", 0, *EXACT).out


def test_the_report_shows_the_forecast_that_was_written(run):
    (1000 * levels()).to_csv("y.csv")
    printed = run("fit", "y.csv", "--log", "--diff", "--levels", *EXACT).out
    shown = next(x for x in printed.splitlines() if x.startswith("  SE")).split()
    written = pd.read_csv("results/forecast.csv").iloc[-1][["mean", "q5", "q95"]]
    np.testing.assert_allclose([float(x.strip("(,)")) for x in shown[-3:]], list(written), atol=0.5)


def test_undated_regressors_go_row_by_row_with_a_file_that_skips_holidays(run):
    days, rng = pd.bdate_range("2022-11-01", periods=40).delete([5, 17]), np.random.default_rng(0)
    pd.DataFrame({"y": rng.normal(size=38)}, days).to_csv("y.csv")
    (exog := pd.DataFrame({"x": rng.normal(size=41).round(4)})).to_csv("x.csv", index=False)
    options = "y.csv", "--exog", "x.csv", *QUICK, "--method", "mle"
    assert "their dates" in run("fit", *options, "--steps", 2, code=1).err
    run("fit", *options, "--steps", 3)
    np.testing.assert_array_equal(tsv.load("results").exog.loc[days], exog[:38])


def test_a_code_for_missing_is_acted_on_and_said_once(run):
    levels().mask(levels() == levels().iloc[9], -999).to_csv("y.csv")
    options = "y.csv", "--steps", 0, "--overwrite", *QUICK, "--method", "mle"
    found = run("fit", *options)
    assert found.err.count("-999 in 2 cell(s)") == 1 and "2 value(s) missing" in found.out
    found = run("fit", *options, "--missing", "false")
    assert "-999 in" not in found.err and "value(s) missing" not in found.out


def test_responses_prints_and_writes_those_of_the_function(run, saved, tmp_path):
    flags = "--steps", 3, "--shocks", "interest_rate", "--kind", "unit", "--cumulative"
    printed = run("responses", saved, *flags, "--out", "out").out
    wanted = tsv.load(saved).impulse_responses(3, kind="unit", cumulative=True)
    wanted = wanted.sel(shock="interest_rate", response="inflation")
    found = pd.read_csv("out/responses.csv").query("response == 'inflation'")
    np.testing.assert_allclose(found["q95"], wanted.quantile(0.95, "sample"))
    np.testing.assert_allclose(found["mean"], wanted.mean("sample"))
    assert f"{wanted.median('sample').values[-1]:.3f}" in printed.splitlines()[-2]
    assert (tmp_path / "out/responses.png").read_bytes().startswith(b"\x89PNG")
    assert "the series are" in run("responses", saved, "--shocks", "rate", code=1).err


def test_responses_to_shocks_that_signs_identify(run, saved):
    flags = "--signs", "{policy: {interest_rate: 1, inflation: -1}}", "--sign_steps", 2
    assert "of rotations" in run("responses", saved, *flags, "--steps", 2, "--out", "out").out
    signs = tsv.Signs({"policy": {"interest_rate": 1, "inflation": -1}}, steps=2)
    wanted = tsv.load(saved).impulse_responses(2, kind=signs).mean("sample")
    np.testing.assert_allclose(pd.read_csv("out/responses.csv")["mean"], wanted.values.T.ravel())
    assert "leave --kind out" in run("responses", saved, *flags, "--kind", "unit", code=1).err
    assert "no summed effect" in run("responses", saved, "--kind", "long_run").out


def test_backtest_writes_the_scores_of_the_function(run):
    models = {"minnesota": tsv.priors.Minnesota(), "mle": {"method": "mle"}}
    options = "--test_size", 6, "--horizons", 1, 2, "--series", "inflation", "--out", "out"
    assert "h=2" in run("backtest", "--priors", *models, *options, *QUICK).out
    settings = {"lags": 1, "chains": 1, "draws": 40, "progress": False, "series": "inflation"}
    wanted = tsv.backtest(
        tsv.data.example_table(), models, test_size=6, horizons=(1, 2), **settings
    )
    pd.testing.assert_frame_equal(pd.read_csv("out/scores.csv"), wanted)
