"""Student-t noise and stochastic volatility: their densities against SciPy's, and whole fits."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import linalg, stats

import torchstatvar as tsv
from tests.results.fixed import dense
from torchstatvar import cli
from torchstatvar.inference.density import CapturedDensity, Density, make_density
from torchstatvar.parts import SeriesModel, Spec, isolated

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchstatvar.ConvergenceWarning", "ignore:.*Series that look trending"
)
NOISES = ["student_t", "stochastic_volatility"]
ROWS, DIM, LAGS = 11, 3, 2
SIGMA = np.array([[1.0, 0.5, -0.2], [0.5, 2.0, 0.3], [-0.2, 0.3, 0.5]])
TABLE = tsv.data.example_table()
QUICK = {
    "nuts": {"chains": 1, "draws": 10, "warmup": 10, "max_tree_depth": 3},
    "svi": {"draws": 10, "max_steps": 10},
}


def plain_prior(dim, lags):
    a = pyro.sample("a", dist.Normal(torch.zeros(lags, dim, dim), 1.0).to_event(3))
    return tsv.to_var(a, torch.tensor(SIGMA))


def one_step_errors(phi, x):
    """Each row's error and its variance, from the dense variance of the stationary process."""
    cov = dense({"phi": phi, "sigma": SIGMA, "mean": np.zeros(DIM)}, len(x))[1]
    for t, row in enumerate(x):
        past, now = slice(t * DIM), slice(t * DIM, (t + 1) * DIM)
        weights = np.linalg.solve(cov[past, past], cov[past, now]).T
        yield row - weights @ x[:t].ravel(), cov[now, now] - weights @ cov[past, now]


def student_density(draw, errors):
    df = draw["df"]
    terms = [stats.multivariate_t(shape=v * (df - 2) / df, df=df).logpdf(e) for e, v in errors]
    return sum(terms) + stats.gamma(2, scale=10).logpdf(df - 2) + np.log(df - 2)


def volatility_density(draw, errors):
    total = 0.0
    for (error, variance), h in zip(errors, draw["h"], strict=True):
        root = linalg.sqrtm(variance)
        total += stats.multivariate_normal(cov=root @ np.diag(np.exp(h)) @ root).logpdf(error)
    for h, phi, sd in zip(draw["h"].T, draw["h_phi"], draw["h_sd"], strict=True):
        cov = sd**2 * linalg.toeplitz(phi ** np.arange(ROWS))
        total += stats.multivariate_normal(np.full(ROWS, -(sd**2) / 2), cov).logpdf(h)
        total += stats.norm(np.log(2), 0.7).logpdf(np.log(phi / np.sqrt(1 - phi**2)))
        total += stats.halfnorm.logpdf(sd) + np.log(sd)
    return total


def model_of(noise, *, gaps, prior=plain_prior, device="cpu"):
    rng = np.random.default_rng(1)
    y, exog = rng.standard_t(3, (ROWS, DIM)), rng.normal(size=(ROWS, 1))
    if gaps:
        y[0, 1] = y[5] = y[-1, 0] = np.nan
    data = (torch.tensor(x, device=device) for x in (y, exog))
    return SeriesModel(*data, Spec(prior, LAGS, noise=noise))


@pytest.mark.parametrize("gaps", [False, True], ids=["complete", "gaps"])
@pytest.mark.parametrize("noise", NOISES)
def test_the_posterior_density_is_scipys(noise, gaps):
    rng = np.random.default_rng(0)
    with isolated(0, torch.device("cpu")):
        density = Density(model := model_of(noise, gaps=gaps))
        y, exog = model.y.numpy().copy(), model.exog.numpy()
        z = 0.4 * rng.normal(size=len(density.start))
        value = density(z)[0]
        moved = density.constrain(np.vstack([z, z + np.eye(len(z))]))

    draw = {name: x[0] for name, x in moved.items()}
    if gaps:
        y[np.isnan(y)] = z[density.sites["gaps_raw"].span]
    errors = one_step_errors(draw["phi"], y - np.c_[np.ones(ROWS), exog] @ draw["coef"])
    wanted = stats.norm.logpdf(draw["a"]).sum()
    wanted += stats.norm(model.coef_loc, model.coef_scale).logpdf(draw["coef"]).sum()
    if noise == "student_t":
        wanted += student_density(draw, errors)
    else:  # h is linear in its coordinates, so unit steps give the Jacobian
        steps = (moved["h"][1:] - draw["h"])[density.sites["h_raw"].span]
        wanted += volatility_density(draw, errors)
        wanted += np.linalg.slogdet(steps.reshape(len(steps), -1))[1]
    assert value == pytest.approx(wanted, rel=1e-9)


@pytest.mark.parametrize("noise", NOISES)
def test_the_density_is_compiled(noise):
    with isolated(0, torch.device("cpu")):
        model = model_of(noise, gaps=True)
        fast, plain = make_density(model), Density(model)
        z = 0.4 * np.random.default_rng(0).normal(size=len(plain.start))
        assert isinstance(fast, CapturedDensity)
        np.testing.assert_allclose(np.hstack(fast(z)), np.hstack(plain(z)), rtol=1e-7, atol=1e-9)


@pytest.fixture(scope="module")
def student():
    return tsv.fit(TABLE * [1e-3, 1, 1e4], 2, noise="student_t", method="mle", progress=False)


def test_the_law_has_the_models_likelihood(student):
    wanted = student.settings["info"]["log_likelihood"]
    assert student.log_likelihood().sum() == pytest.approx(wanted, rel=1e-10)


def simulated(errors):
    x = np.zeros_like(errors)
    for t in range(1, len(x)):
        x[t] = 0.6 * x[t - 1] + errors[t]
    return x


def test_the_degrees_of_freedom_and_the_variance_are_recovered():
    errors = stats.multivariate_t(shape=SIGMA * 3 / 5, df=5, seed=0).rvs(1500)
    fit = tsv.fit(simulated(errors), 1, noise="student_t", method="mle", progress=False)
    table = fit.summary(["df", "sigma"])
    assert (abs(table["mean"] - [5, *SIGMA.ravel()]) < 3 * table["sd"]).all()
    assert table.loc["df", "sd"] < 0.6


@pytest.mark.parametrize(
    ("law", "words"), [(stats.uniform(), "without bound"), (stats.t(1.2), "df falls to 2")]
)
def test_a_maximum_at_an_edge_of_df_is_reported(law, words):
    data = law.rvs((300, 1), random_state=0)
    fit = tsv.fit(data, 1, noise="student_t", method="mle", max_steps=300, progress=False)
    assert any(words in warning for warning in fit.warnings)


@pytest.mark.parametrize("method", ["svi", pytest.param("nuts", marks=pytest.mark.slow)])
@pytest.mark.parametrize("noise", NOISES)
def test_a_fit_with_gaps_and_regressors_answers_alike_after_saving(noise, method, tmp_path):
    data, exog = TABLE[:23].copy(), np.arange(25.0) % 4
    data.iloc[[0, 19, 21], 1] = data.iloc[10] = np.nan
    train, test = data[:20], data[20:]
    options = QUICK[method] | {"noise": noise, "method": method, "progress": False}
    fit = tsv.fit(train, 2, exog=exog[:20], **options)
    assert not [name for name in fit.posterior if name.endswith("_raw")]
    fit.save(tmp_path / "fit.nc")

    def answers(fit):
        given = {"inflation": [np.nan, 3.0]}
        yield fit.forecast(2, new=test.iloc[:, ::-1], exog=exog[20:], given=given).samples
        yield fit.score(test, (1, 2), exog=exog[20:23])["value"]
        yield from (fit.impute(), fit.log_likelihood(), fit.impulse_responses(2))
        yield fit.historical_decomposition()

    state = torch.get_rng_state()
    for ours, theirs in zip(answers(fit), answers(tsv.load(tmp_path / "fit.nc")), strict=True):
        assert np.isfinite(ours).all()
        np.testing.assert_array_equal(ours, theirs)
    assert torch.equal(state, torch.get_rng_state())
    assert (fit.residuals().isnull() == train.isna().to_numpy()).all()
    total = fit.historical_decomposition().sum("shock")[0]
    np.testing.assert_allclose(np.where(train.isna(), np.nan, total), train, atol=1e-9)


@pytest.mark.parametrize(
    "prior", [plain_prior, pytest.param(tsv.priors.UnknownOrder(), marks=pytest.mark.slow)]
)
def test_backtests_take_them_under_any_stationary_prior(prior):
    models = {noise: {"noise": noise, "prior": prior} for noise in NOISES}
    options = {"lags": 1, "method": "svi", "progress": False} | QUICK["svi"]
    scores = tsv.backtest(TABLE[:50], models, test_size=4, horizons=1, window=40, **options)
    assert set(scores["model"]) == set(NOISES)
    assert np.isfinite(scores["value"]).all()


def test_the_flag(tmp_path):
    TABLE.to_csv(tmp_path / "table.csv")
    flags = ["--noise", "student_t", "--method", "mle", "--lags", "1", "--out", str(tmp_path)]
    assert cli.main(["fit", str(tmp_path / "table.csv"), *flags]) == 0
    assert 2 < tsv.load(tmp_path / "fit.nc").posterior["df"].item() < 6


def test_only_stochastic_volatility_has_a_path(student):
    with pytest.raises(ValueError, match="no path of volatility"):
        student.volatility()
