"""``factors=`` and ``measurement_error=``, against dense Gaussians and statsmodels."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import scipy.linalg
import torch
from matplotlib.figure import Figure
from scipy import stats

import torchstatvar as tsv
from torchstatvar.cli import main
from torchstatvar.inference.density import Density, make_density
from torchstatvar.parts import SeriesModel, Spec, isolated
from torchstatvar.results import plots

pytestmark = pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")
ERROR = "(measurement error)"
PHI = np.array([[0.7, 0.2], [-0.3, 0.5]])


def simulate(rows, loadings, seed=0, sd=0.5):
    rng, paths = np.random.default_rng(seed), np.zeros((rows + 50, 2))
    for t in range(1, len(paths)):
        paths[t] = PHI @ paths[t - 1] + 0.7 * rng.standard_normal(2)
    y = paths[50:] @ loadings.T + sd * rng.standard_normal((rows, len(loadings)))
    index = pd.period_range("2000-01", periods=rows, freq="M")
    return pd.DataFrame(y, index, [f"s{i}" for i in range(len(loadings))]), paths[50:]


def wide(rows, series, seed=0):
    return simulate(rows, np.random.default_rng(99).standard_normal((series, 2)), seed)[0]


def with_gaps(table):
    """Rows with none, one, two and three cells, and ragged ends."""
    table = table.copy()
    for cells in range(4):
        table.iloc[3 + cells, cells:] = np.nan
    table.iloc[:2, 0] = table.iloc[-2:, -1] = np.nan
    return table


def draw_of(fit, draw=0):
    found = {k: x.values for k, x in fit.posterior.isel(chain=0, draw=draw).items()}
    return {"loadings": np.eye(fit.data.shape[1])} | found


def companion(phi):
    return np.vstack([np.hstack(phi), np.eye(phi.size // phi.shape[1])[: -phi.shape[1]]])


def dense(draw, rows):
    """The variance of the hidden path, the map from it to the rows, and the rows' variance."""
    f, k = companion(draw["phi"]), len(draw["sigma"])
    state = scipy.linalg.solve_discrete_lyapunov(f, np.pad(draw["sigma"], (0, len(f) - k)))
    gamma = [(np.linalg.matrix_power(f, h) @ state)[:k, :k] for h in range(rows)]
    hidden = np.block(
        [[gamma[s - t] if s >= t else gamma[t - s].T for t in range(rows)] for s in range(rows)]
    )
    seen = np.kron(np.eye(rows), draw["loadings"])
    noise = np.diag(np.tile(draw["measurement_sd"] ** 2, rows))
    return hidden, seen, seen @ hidden @ seen.T + noise


def dense_log_likelihood(draw, deviations):
    y = np.ravel(deviations)
    at = np.flatnonzero(~np.isnan(y))
    return stats.multivariate_normal(cov=dense(draw, len(deviations))[2][np.ix_(at, at)]).logpdf(
        y[at]
    )


def deviations(fit, draw):
    return fit.data.to_numpy() - draw["mean"] - fit.exog.to_numpy() @ draw["beta"]


@pytest.fixture(scope="module", params=["factors", "measurement_error"])
def fitted(request):
    """By maximum likelihood, with gaps, a regressor, and series of very different sizes."""
    table = wide(60, 6) if request.param == "factors" else simulate(120, np.eye(2))[0]
    table = with_gaps(table) * 10.0 ** np.arange(-2, table.shape[1] - 2) + 3
    exog = pd.DataFrame({"x": np.cos(np.arange(len(table)))}, table.index)
    options = {"factors": 2, "lags": 2} if request.param == "factors" else {"lags": 1}
    return tsv.fit(table, exog=exog, method="mle", measurement_error=True, **options)


@pytest.mark.parametrize(("series", "factors"), [(5, 2), (30, 2), (3, 0)])
def test_the_density_is_that_of_a_dense_gaussian(series, factors):
    y = torch.tensor(with_gaps(wide(14, series)).to_numpy())
    with isolated(0, y.device):
        model = SeriesModel(
            y,
            torch.randn(14, 1),
            Spec(tsv.priors.Adaptive(), 2, factors=factors, measurement_error=True),
        )
        own = dict(parameters := model.sample_parameters())
        dyn, coef = own.pop("dyn"), own.pop("coef")
        plain, quick = Density(model), make_density(model)
    draw = {"loadings": torch.eye(series), "phi": dyn.phi, "sigma": dyn.sigma} | own
    expected = dense_log_likelihood({k: x.numpy() for k, x in draw.items()}, y - model.x @ coef)
    assert model.log_likelihood(parameters).item() == pytest.approx(expected, rel=1e-9)
    with isolated(0, y.device):
        z, way = plain.start + 0.1, 1e-6 * torch.randn(len(plain.start)).numpy()
        change = (plain(z + way)[0] - plain(z - way)[0]) / 2
        assert quick(z)[1] @ way == pytest.approx(change, rel=1e-5)


def test_the_fit_reports_its_own_likelihood_in_the_units_of_the_data(fitted):
    draw = draw_of(fitted)
    sd = fitted.data.std().to_numpy()  # scipy takes a badly scaled variance for a singular one
    scaled = draw | {"loadings": draw["loadings"] / sd[:, None]}
    scaled["measurement_sd"] = draw["measurement_sd"] / sd
    expected = dense_log_likelihood(scaled, deviations(fitted, draw) / sd)
    expected -= fitted.data.count() @ np.log(sd)
    assert not fitted.warnings
    assert fitted.settings["info"]["log_likelihood"] == pytest.approx(expected, abs=1e-6)
    assert fitted.log_likelihood().sum() == pytest.approx(expected, abs=1e-6)


def test_the_smoothed_factors_are_the_conditional_ones(fitted):
    draw, found = draw_of(fitted), fitted.factors(draws=2000)
    y, (hidden, seen, cov) = deviations(fitted, draw).ravel(), dense(draw, len(fitted.data))
    at = np.flatnonzero(~np.isnan(y))
    cross = seen[at] @ hidden
    gain = np.linalg.solve(cov[np.ix_(at, at)], cross).T
    mean = (gain @ y[at]).reshape(-1, 2)
    if "factors" not in fitted.settings:
        mean += draw["mean"] + fitted.exog.to_numpy() @ draw["beta"]
    sd = np.sqrt(np.diag(hidden - gain @ cross)).reshape(-1, 2)
    np.testing.assert_allclose(found.mean, mean, atol=1e-7)
    np.testing.assert_allclose(found.sd, sd, rtol=1e-5)
    z = (found.samples.values - mean) / sd
    assert np.abs(z.mean(0)).max() < 4.5 / 2000**0.5
    assert np.abs(z.std(0) - 1).max() < 4.5 / 4000**0.5


def test_the_shocks_are_those_of_the_hidden_var(fitted):
    draw, names = draw_of(fitted), list(fitted.factors(draws=1).mean)
    powers = [np.linalg.matrix_power(companion(draw["phi"]), h)[:2, :2] for h in range(6)]
    expected = draw["loadings"] @ np.array(powers) @ np.linalg.cholesky(draw["sigma"])
    responses = fitted.impulse_responses(5, shocks=names[::-1])
    np.testing.assert_allclose(responses.sel(shock=names)[0], expected, rtol=1e-7, atol=1e-14)
    parts = np.dstack([(expected**2).cumsum(0), np.tile(draw["measurement_sd"] ** 2, (6, 1))])
    shares = fitted.variance_decomposition(6)
    assert list(shares["shock"]) == [*names, ERROR]
    np.testing.assert_allclose(shares[0], parts / parts.sum(-1, keepdims=True), atol=1e-9)
    total = fitted.impulse_responses(400, kind="long_run", cumulative=True)[0, -1]
    assert abs(total[0, 1]) < 1e-8 * total[0, 0]


@pytest.mark.parametrize("kind", ["cholesky", "long_run", tsv.Signs({"up": {"s0": 1}}, steps=1)])
def test_the_decompositions_add_up(fitted, kind):
    shares = fitted.variance_decomposition(4, kind=kind, draws=3)
    np.testing.assert_allclose(shares.sum("shock"), 1)
    plain = fitted.variance_decomposition(4).sel(shock=ERROR)
    np.testing.assert_allclose(shares.sel(shock=ERROR)[:1], plain)
    parts = fitted.historical_decomposition(kind=kind, draws=3)[0]
    assert list(parts["shock"][:-1]) == list(shares["shock"])
    np.testing.assert_allclose(parts.sum("shock").where(fitted.data.notna().values), fitted.data)
    noise = parts.sel(shock=ERROR).std("time") / draw_of(fitted)["measurement_sd"]
    assert np.abs(noise - 1).max() < 0.4
    late = parts.sel(shock="(baseline)")[-1]
    location = draw_of(fitted)["mean"] + fitted.exog.to_numpy()[-1] @ draw_of(fitted)["beta"]
    assert (np.abs(late - location) < 1e-3 * fitted.data.std().values).all()


def test_second_moments_of_some_series(fitted):
    draw, m = draw_of(fitted), fitted.data.shape[1]
    found = fitted.autocovariances(1, series=["s1", "s0"])[0]
    expected = dense(draw, 2)[2][:m].reshape(m, 2, m).swapaxes(0, 1)[:, [1, 0]][..., [1, 0]]
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    noise = draw["measurement_sd"][[1, 0]] ** 2 / expected[0].diagonal()
    np.testing.assert_allclose(draw["signal_share"][[1, 0]], 1 - noise, rtol=1e-7)


def test_it_is_saved_scored_and_drawn(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    again, exog = tsv.load(tmp_path / "fit.nc"), np.ones((3, 1))
    pd.testing.assert_frame_equal(again.summary(), fitted.summary())
    assert (again.summary()["sd"] > 0).all()
    forecast = again.forecast(3, exog=exog).mean
    pd.testing.assert_frame_equal(forecast, fitted.forecast(3, exog=exog).mean)
    scores = again.score(forecast, horizons=3, exog=exog).query("metric == 'msfe'")
    assert scores["value"].max() < 1e-15
    assert "Not shown" not in repr(again)
    assert len(plots.factor_chart(again, draws=20, figure=Figure()).axes) == 2
    labels = plots.pacf_heatmap(again, figure=Figure()).axes[0].get_yticklabels()
    assert [x.get_text() for x in labels] == list(again.factors(draws=1).mean)
    nodes = {x.get_text() for x in plots.lag_network(again, figure=Figure()).axes[0].texts}
    assert nodes >= {x.get_text() for x in labels}


def test_the_orientation_is_stated_and_ignores_order_and_units():
    table = wide(100, 30)
    fit = tsv.fit(table, 1, factors=2, method="mle", starts=1)
    draw, z = draw_of(fit), stats.zscore(table.to_numpy())
    np.testing.assert_allclose(dense(draw, 1)[0], np.eye(2), atol=1e-10)
    axes = np.linalg.svd(z)[2][:2].T
    axes *= np.sign(axes[np.abs(axes).argmax(0), [0, 1]])
    match = axes.T @ (draw["loadings"] / table.std().to_numpy()[:, None])
    assert match[0, 1] == pytest.approx(match[1, 0])
    assert np.linalg.eigvalsh(match)[0] > 0
    other = table.iloc[:, ::-1] * np.linspace(0.5, 2, 30)
    other = tsv.fit(other, 1, factors=2, method="mle", starts=1, standardize=False)
    np.testing.assert_allclose(other.factors().mean, fit.factors().mean, atol=1e-4)
    shares = fit.factor_shares(series=["s3"])[0, 0].values
    parts = np.append(draw["loadings"][3], draw["measurement_sd"][3]) ** 2
    np.testing.assert_allclose(shares, parts / parts.sum())
    image = plots.loading_heatmap(fit, figure=Figure()).axes[0].images[0].get_array()
    np.testing.assert_allclose(image[3] ** 2, shares[:2])


def test_the_maximum_and_its_errors_are_those_of_statsmodels():
    peer = pytest.importorskip("statsmodels.api").tsa.DynamicFactor
    table = simulate(150, np.array([[1, 0], [0.8, 0], [-0.6, 0], [0.5, 0]]))[0]
    theirs = peer(table, k_factors=1, factor_order=1).fit(disp=0, maxiter=500, cov_type="approx")
    ours = tsv.fit(table, 1, factors=1, method="mle", mean=False, standardize=False)
    assert 0 <= ours.settings["info"]["log_likelihood"] - theirs.llf < 1e-3
    phi, sd = ours.summary("phi"), ours.summary("measurement_sd")
    assert phi["sd"].item() == pytest.approx(theirs.bse.iloc[-1], rel=0.01)
    np.testing.assert_allclose(2 * sd["mean"] * sd["sd"], theirs.bse.iloc[4:8], rtol=0.01)


def test_an_error_may_be_zero_and_a_copy_is_named():
    table, paths = simulate(80, np.random.default_rng(1).standard_normal((30, 2)))
    table["s0"] = paths[:, 0]
    options = {"factors": 2, "method": "mle", "starts": 1, "max_steps": 300, "mean": False}
    fit = tsv.fit(table, 1, **options)
    assert not fit.warnings
    assert fit.log_likelihood().sum() == pytest.approx(fit.settings["info"]["log_likelihood"])
    copied = tsv.fit(table.assign(s5=2 * table["s0"]), 1, **options)
    assert any("columns [0, 5]" in problem for problem in copied.warnings)


def plain_prior(dim, lags):
    a = pyro.sample("a", dist.Normal(torch.zeros(lags, dim, dim), 0.7).to_event(3))
    return tsv.to_var(a, torch.eye(dim))


STATIONARY = ["Adaptive", "Exchangeable", "Diagonal", "Vague", "Horseshoe", "SpikeSlab"]


@pytest.mark.parametrize(
    "prior",
    [plain_prior, tsv.priors.UnknownOrder(), *(getattr(tsv.priors, x)() for x in STATIONARY)],
)
def test_any_stationary_prior_gives_factors_of_unit_variance(prior):
    y = torch.tensor(wide(40, 5).to_numpy())
    with isolated(0, y.device):
        density = Density(SeriesModel(y, y[:, :0], Spec(prior, 2, factors=2)))
        assert np.isfinite(density(density.start)[0])
        draw = {k: x[0] for k, x in density.constrain(density.start[None] + 0.1).items()}
    np.testing.assert_allclose(dense(draw, 1)[0], np.eye(2), atol=1e-10)
    dyn = tsv.to_var(torch.tensor(draw["a"]), torch.tensor(draw["sigma"]))
    np.testing.assert_allclose(dyn.phi, draw["phi"], atol=1e-10)


def test_svi_finds_the_factors_of_more_series_than_rows():
    table, paths = simulate(50, np.random.default_rng(1).standard_normal((80, 2)))
    fit = tsv.fit(table, 1, factors=2, method="svi", draws=20, max_steps=150, progress=False)
    found = fit.factors().mean.assign(level=1)
    assert (np.linalg.lstsq(found, paths)[1] < 0.02 * len(paths) * paths.var(0)).all()
    assert fit.posterior["measurement_sd"].mean() == pytest.approx(0.5, rel=0.1)


def test_the_flags(tmp_path, capsys):
    wide(60, 4).to_csv(path := tmp_path / "table.csv")
    flags = ["--lags", "1", "--method", "mle", "--measurement_error", "true", "--factors", "1"]
    assert main(["fit", str(path), *flags, "--out", str(tmp_path)]) == 0
    assert main(["responses", str(tmp_path), "--shocks", "factor1"]) == 0
    assert "factors=1" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": 0}, "factors must be"),
        ({"factors": 1.5}, "factors must be"),
        ({"factors": 5}, "fewer than the 5 series"),
        ({"factors": 4, "lags": 40}, "limit of 128"),
        ({"factors": 4, "lags": 12, "method": "mle"}, "Too few rows for maximum"),
        ({"factors": 1, "method": "mle", "root": "cholesky"}, "symmetric root"),
        ({"measurement_error": True, "prior": tsv.priors.Minnesota()}, "stationary prior"),
        ({"measurement_error": "yes"}, "True or False"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tsv.fit(wide(40, 5), **options)


def test_a_plain_var_has_no_factors():
    with pytest.raises(ValueError, match="Fit again with factors="):
        tsv.fit(wide(40, 2), 1, method="mle").factors()


@pytest.mark.parametrize("lags", [0, 1])
def test_seasonal_series_without_their_errors(lags):
    """A cell that was not read is its signal plus a fresh error."""
    table = with_gaps(simulate(48, np.eye(2))[0]) * [1, 100]
    options = {"periods": 4, "measurement_error": True, "starts": 1, "max_steps": 2}
    fit = tsv.fit(table, lags, method="mle", **options)
    found, cells, gaps = fit.factors(draws=2), fit.impute(draws=2000).values, table.isna().values
    sd = np.hypot(found.sd.values, draw_of(fit)["measurement_sd"])
    z = ((cells - found.mean.values) / sd)[:, gaps]
    assert np.abs(z.mean(0)).max() < 4.5 / 2000**0.5
    assert np.abs(z.std(0) - 1).max() < 4.5 / 4000**0.5
