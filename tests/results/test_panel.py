"""A panel as its users meet it."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from scipy import stats

import torchstatvar as tsv
from tests.panel_cases import simulate
from tests.results import fixed
from torchstatvar.cli import main
from torchstatvar.results.plots import lag_network

pytestmark = pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")
BRIEF = {"lags": 1, "method": "svi", "max_steps": 3, "draws": 10, "progress": False}
SLOPES = np.array([0.3, -20.0])


def regressor(index):
    return pd.DataFrame({"x": 50 + 10 * np.cos(index.asi8)}, index)


@pytest.fixture(scope="module")
def tables():
    torch.manual_seed(0)
    tables = simulate([60, 40, 55, 3, 70, 50, 45, 65])[0]
    for at, (key, rows) in enumerate(tables.items()):
        index = pd.period_range(f"{2000 + at}-01", periods=len(rows), freq="M")
        tables[key] = rows.set_axis(index) + regressor(index).to_numpy() * SLOPES
    tables["p1"].iloc[5:8] = tables["p2"].iloc[-1, 0] = np.nan
    tables["p4"] = tables["p4"][["b", "a"]]
    return tables


EXOG = regressor(pd.period_range("2000-01", "2040-01", freq="M"))


@pytest.fixture(scope="module")
def panel(tables):
    return tsv.fit(tables, exog=EXOG, **BRIEF | {"max_steps": 100, "draws": 200})


def later(rows, count):
    index = pd.period_range(rows.index[-1] + 1, periods=count, freq="M")
    return pd.DataFrame(rows.dropna().to_numpy()[:count], index, rows.columns)


def test_a_member_is_an_ordinary_fit_in_the_units_of_the_data(panel, tables):
    fit, rows = panel.member("p4"), tables["p4"][["a", "b"]]
    assert type(fit) is tsv.Fit
    pd.testing.assert_frame_equal(fit.data, rows, check_names=False)
    draws = fit.posterior.isel(chain=0)
    rest = rows - EXOG.loc[rows.index].to_numpy() * SLOPES
    level = draws["mean"] + 50 * draws["beta"].sel(regressor="x")
    assert (
        abs(level.mean("draw") - rest.mean().values - 50 * SLOPES) < 2 * level.std("draw")
    ).all()
    np.testing.assert_allclose(draws["beta"].mean("draw")[0], SLOPES, rtol=0.2)
    np.testing.assert_allclose(
        np.diag(draws["gamma0"].median("draw")) ** 0.5, rest.std(), rtol=0.15
    )
    phi, sigma, gamma = draws["phi"].values[:, 0], draws["sigma"].values, draws["gamma0"].values
    np.testing.assert_allclose(phi @ gamma @ phi.swapaxes(1, 2) + sigma, gamma, rtol=1e-8)
    assert fit.forecast(2, exog=EXOG).index[0] == rows.index[-1] + 1


def test_the_spread_of_phi_is_the_sd_between_members(panel):
    phi = xr.concat([panel.member(key).posterior["phi"] for key in panel.members], "member")
    np.testing.assert_allclose(panel.posterior["phi_spread"], phi.std("member", ddof=1))
    assert not panel.summary().index.str.startswith("member_").any()
    assert "8 members of 3 to 70 rows" in repr(panel)
    assert (abs(panel.population.roots()) < 1).all()


def test_a_new_member_without_rows_is_drawn_from_the_population(panel):
    draws, new = panel.posterior, panel.new_member().posterior
    for name, spread in (("a", "spread"), ("beta", "beta_spread")):
        z = (new[name] - draws[name]) / draws[spread]
        assert stats.kstest(z.values.ravel(), "norm").pvalue > 1e-3


def test_a_new_member_learns_its_parameters_from_its_rows(panel, tables):
    """Given a member's own rows, it agrees with the panel about that member."""
    new = panel.new_member(tables["p4"], exog=EXOG)
    found, known = (x.summary(["phi", "beta", "sigma"]) for x in (new, panel.member("p4")))
    assert (abs(found["mean"] - known["mean"]) < known["sd"]).all()
    np.testing.assert_allclose(found["sd"], known["sd"], rtol=0.5)
    unseen = panel.new_member().posterior["a"].std("draw")
    assert (new.posterior["a"].std("draw") < unseen).all()
    one_row = panel.new_member(tables["p4"][:1], exog=EXOG, draws=50).forecast(2, exog=EXOG)
    assert one_row.index[0] == tables["p4"].index[1]


def test_scores_average_over_the_rows_of_all_members(panel, tables):
    test = {"p4": later(tables["p4"], 6), "p0": later(tables["p0"], 1)}
    scores = panel.score(test, [1, 3], exog=EXOG).set_index(["metric", "horizon", "series"])
    long, short = (
        panel.member(key).score(test[key], steps, exog=EXOG).set_index(scores.index.names)
        for key, steps in (("p4", [1, 3]), ("p0", 1))
    )
    for series in "ab":
        one, three = ("log_score", 1, series), ("log_score", 3, series)
        assert scores.value[one] == pytest.approx((6 * long.value[one] + short.value[one]) / 7)
        assert scores.value[three] == pytest.approx(long.value[three])


def test_all_members_are_forecast_each_with_its_own_noise(panel, tables):
    found = panel.forecast(2, exog=EXOG, new={"p0": later(tables["p0"], 2)})
    assert list(found) == list(tables)
    assert [found[k].index[0] - n for k, n in (("p0", 3), ("p1", 1))] == [
        tables[k].index[-1] for k in ("p0", "p1")
    ]
    assert abs(np.corrcoef(*(found[key].samples[:, 0, 0] for key in ("p4", "p5")))[0, 1]) < 0.3


def test_the_whole_panel_is_saved(panel, tables, tmp_path):
    panel.save(tmp_path / "panel.nc")
    for again in (tsv.load(tmp_path / "panel.nc"), pickle.loads(pickle.dumps(panel))):
        assert type(again) is tsv.Panel
        xr.testing.assert_identical(again.posterior, panel.posterior)
        for make in (
            lambda x: x.member("p2"),
            lambda x: x.new_member(tables["p3"], exog=EXOG, draws=20),
        ):
            pd.testing.assert_frame_equal(
                *(make(x).forecast(exog=EXOG).to_frame() for x in (again, panel))
            )
    panel.member("p2").save(tmp_path / "one.nc")
    assert type(tsv.load(tmp_path / "one.nc")) is tsv.Fit


def test_the_network_points_from_the_earlier_series_to_the_later(panel):
    fit = panel.member("p0")
    fit.posterior["phi"].values[:] = [[0.5, 0], [-30, 0.2]]  # a drives b
    axes = lag_network(fit, figure=Figure()).axes[0]
    (arrow,) = (x for x in axes.patches if isinstance(x, FancyArrowPatch))
    places = {x.get_text(): x.get_position() for x in axes.texts}
    np.testing.assert_allclose(arrow._posA_posB, [places["a"], places["b"]])
    assert {"0.50", "0.20"} < places.keys()
    assert (panel.member("p0").posterior["phi"].values[..., 0, 1] != 0).all()
    assert len(panel.plot(figure=Figure()).axes) == 2


def test_a_long_table_with_empty_and_constant_members(tmp_path):
    members = dict(
        zip([(1, "x"), (1, "y"), (2, "x"), (3, "x")], simulate([20] * 4)[0].values(), strict=True)
    )
    members[1, "y"]["a"], members[2, "x"][:] = 1.0, np.nan
    long = (
        pd.concat(members, names=["id", "wave"]).reset_index(["id", "wave"]).reset_index(drop=True)
    )
    with pytest.warns(tsv.data.DataWarning) as caught:
        panel = tsv.fit(long, member=["id", "wave"], root="cholesky", **BRIEF)
    text = " ".join(str(x.message) for x in caught)
    assert "without any value" in text
    assert "constant within a member: 'a'" in text
    panel.save(tmp_path / "fit.nc")
    again = tsv.load(tmp_path / "fit.nc")
    assert again.members == list(members)
    least = min(members[key]["a"].var() for key in [(1, "x"), (3, "x")])
    assert (again.member((1, "y")).posterior["sigma"][..., 0, 0] > least).all()
    assert all(np.isfinite(x.samples).all() for x in again.forecast(2).values())


def test_a_dict_of_columns_stays_one_table():
    columns = simulate([30])[0]["p0"].to_dict("list")
    assert (
        type(tsv.fit(columns, 1, prior=tsv.priors.Minnesota(), draws=5, progress=False)) is tsv.Fit
    )


def test_bad_input_is_refused_with_the_remedy(panel, tables):
    rows = tables["p0"]
    for message, call in {
        "at least two members": lambda: tsv.fit({"one": rows}),
        "cannot be integrated out": lambda: tsv.fit(tables, method="mle"),
        "Several members are called": lambda: tsv.fit({1: rows, "1": rows}),
        r"exog\['p0'\]": lambda: tsv.fit(tables, exog=EXOG.mask(EXOG > 59)),
        "no member 'zed'": lambda: panel.member("zed"),
        "no member 'p9'": lambda: panel.score({"p0": rows, "p9": rows}),
        "test must be a dict": lambda: panel.score(rows),
        "new must be a dict": lambda: panel.forecast(new=rows),
        "pass exog": lambda: panel.new_member(rows),
        "'b'": lambda: panel.new_member(rows[["a"]], exog=EXOG),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_a_backtest_holds_out_the_last_rows_of_each_member():
    tables = simulate([30, 20, 25])[0]
    models = {"panel": BRIEF, "naive": "white noise"}
    found = tsv.backtest(tables, models, test_size=4, horizons=1, progress=False)
    fitted = tsv.fit({key: x[:-4] for key, x in tables.items()}, **BRIEF)
    expected = fitted.score({key: x[-4:] for key, x in tables.items()}, 1)
    np.testing.assert_allclose(found.query("model == 'panel'")["value"], expected["value"])
    errors = pd.concat([x[-4:] - x[:-4].mean() for x in tables.values()])
    naive = found.query("model == 'naive' and metric == 'msfe'")["value"]
    np.testing.assert_allclose(naive, (errors**2).mean())


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tables = dict(zip([7, 8, 9], simulate([30, 20, 25])[0].values(), strict=True))
    pd.concat(tables, names=["id"]).reset_index("id").to_csv("long.csv", index=False)
    tables[7].to_csv("new.csv", index=False)
    exog = pd.DataFrame({"id": np.repeat([9, 8, 7], 40), "x": np.cos(np.arange(120))})
    exog.to_csv("exog.csv", index=False)
    exog[["x"]].to_csv("ahead.csv", index=False)

    def run(line, *more, code=0):
        assert main([*line.split(), *more]) == code, capsys.readouterr().err
        return "".join(capsys.readouterr())

    model = "long.csv --member id --lags 1 --method svi --draws 10 --progress false --options"
    assert "3 members" in run(f"fit {model}", "{max_steps: 3}", "--exog", "exog.csv")
    panel = tsv.load("results")
    np.testing.assert_allclose(panel.member(8).exog["x"], exog["x"][40:60])
    assert pd.read_csv("results/forecast.csv")["member"].unique().tolist() == [7, 8, 9]
    assert (tmp_path / "results" / "network.png").exists()
    assert "phi_spread" in run("summary results")
    assert "member=8" in run("summary results --member 8")
    assert run("responses results") != run("responses results --member 8")
    assert "no member" in run("responses results --member 5", code=1)
    run("forecast results --exog ahead.csv --new_member new.csv")
    assert "crps" in run(
        f"backtest {model}", "{max_steps: 3}", "--priors", "adaptive", "--horizons", "1"
    )
    run(f"fit {model}", "{max_steps: 3}", "--overwrite")
    run("forecast results --member 8 --out one")
    expected = tsv.load("results").member(8).forecast().to_frame().sort_values(["series", "step"])
    np.testing.assert_allclose(pd.read_csv("one/forecast.csv")["mean"], expected["mean"])
    assert "member" in run("forecast results --series a")


def test_a_member_with_fewer_rows_than_lags_is_forecast():
    draw, row = fixed.parameters(0, p=3), fixed.table(1)
    forecast = fixed.fit_at(draw, row).forecast(2, samples=4000)
    mean, cov = fixed.condition(draw, np.vstack([row, np.full((2, 3), np.nan)]))
    np.testing.assert_allclose(forecast.mean, mean[1:], rtol=1e-8)
    sd = np.sqrt(np.einsum("titi->ti", cov)[1:])
    np.testing.assert_allclose(forecast.samples.std("sample"), sd, rtol=0.05)


def test_the_order_is_judged_by_the_rows_of_all_members(panel):
    assert panel.order()[1] > 0.9
    with pytest.raises(ValueError, match="no rows"):
        panel.population.order()
