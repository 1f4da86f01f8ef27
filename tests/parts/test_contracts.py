"""Engines run a model that they have never heard of, and results a law."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchstatvar as tsv
from tests.test_docs import ROOT, blocks
from torchstatvar.inference.density import CapturedDensity
from torchstatvar.inference.mle import fit_mle
from torchstatvar.inference.nuts import fit_nuts
from torchstatvar.inference.svi import fit_svi
from torchstatvar.parts import MODELS, Model, Run, isolated

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchstatvar.ConvergenceWarning", "ignore:Series that look trending"
)
COUNTS = np.array([3.0, 7, 4, 6, 5, 9, 2, 6])
TABLE = tsv.data.example_table() * [1e-3, 1, 1e4]


class Rate(Model):
    """No series, no VAR and no hints: its posterior is Gamma(2 + sum, 1 + n)."""

    def sample_parameters(self):
        return pyro.sample("rate", dist.Gamma(2.0, 1.0))

    def log_likelihood(self, rate):
        return dist.Poisson(rate).log_prob(torch.tensor(COUNTS)).sum()


@pytest.mark.parametrize("engine", [fit_nuts, fit_svi])
def test_a_strange_model_gets_its_posterior(engine):
    with isolated(0, torch.device("cpu")):
        result = engine(Rate(), Run(1, 800, 100, 0, False))
    made = result.values or {"rate": [result.make_draw(i)["rate"] for i in range(800)]}
    exact = stats.gamma(2 + COUNTS.sum(), scale=1 / (1 + len(COUNTS)))
    assert np.mean(made["rate"]) == pytest.approx(exact.mean(), abs=0.25 * exact.std())
    assert np.std(made["rate"]) == pytest.approx(exact.std(), rel=0.2)


def test_a_strange_model_gets_its_maximum_without_its_prior():
    with isolated(0, torch.device("cpu")):
        result = fit_mle(Rate(), Run(1, 1, None, 0, False))
    assert result.values["rate"].item() == pytest.approx(COUNTS.mean(), rel=1e-5)


@pytest.fixture(scope="module")
def arch():
    """The maximum likelihood fit of the manual's example."""
    source = blocks(ROOT / "docs" / "layout.md")[0]["code"]
    assert len(source.splitlines()) < 100
    exec(source, {})
    yield tsv.fit(TABLE[:-10], 2, noise="arch", method="mle", progress=False)
    MODELS.pop()


def by_hand(fit, rows):
    """The mean and variance of the row after ``rows``."""
    phi, sigma, mean, weight = (
        fit.posterior[x].values[0, 0] for x in ("phi", "sigma", "mean", "arch")
    )
    x = np.asarray(rows) - mean
    error = x[-1] - phi[0] @ x[-2] - phi[1] @ x[-3]
    factor = 1 - weight + weight * error @ np.linalg.solve(sigma, error) / 3
    return mean + phi[0] @ x[-1] + phi[1] @ x[-2], factor * sigma


def test_a_new_law_agrees_with_its_model(arch):
    assert arch.posterior["arch"].item() > 0.1
    assert arch.log_likelihood().sum() == pytest.approx(arch.settings["info"]["log_likelihood"])


def test_a_new_law_forecasts(arch):
    mean, cov = by_hand(arch, arch.data)
    forecast = arch.forecast(2, samples=20_000)
    np.testing.assert_allclose(forecast.mean.iloc[0], mean, rtol=1e-9)
    np.testing.assert_allclose(forecast.samples[:, 0].var("sample"), cov.diagonal(), rtol=0.05)


def test_a_new_law_is_scored(arch):
    scores = arch.score(TABLE[-10:], (1, 2)).query("metric == 'log_score'")
    laws = [by_hand(arch, TABLE[:t]) for t in range(-10, 0)]
    means, sds = np.array([m for m, _ in laws]), np.sqrt([c.diagonal() for _, c in laws])
    wanted = -stats.norm.logpdf(TABLE[-10:], means, sds).mean(0)
    np.testing.assert_allclose(scores.query("horizon == 1")["value"], wanted, rtol=1e-9)

    paths = arch.forecast(1, samples=4000, seed=1).samples.values
    later = [by_hand(arch, np.vstack([arch.data[-2:], path])) for path in paths]
    means, sds = np.array([m for m, _ in later]), np.sqrt([c.diagonal() for _, c in later])
    wanted = -np.log(stats.norm.pdf(TABLE.iloc[-9], means, sds).mean(0))
    found = arch.score(TABLE[-10:-8], 2).query("metric == 'log_score'")["value"]
    np.testing.assert_allclose(found, wanted, atol=0.08)


def test_what_a_new_model_does_not_take_is_refused(arch, tmp_path):
    gappy = TABLE.copy()
    gappy.iloc[-1, 0] = np.nan
    with pytest.raises(ValueError, match=r"noise='arch' cannot be combined with gaps"):
        tsv.fit(gappy, 1, noise="arch")
    with pytest.raises(ValueError, match="cannot be combined with"):
        tsv.fit(TABLE, 1, noise="arch", ma_lags=1)
    with pytest.raises(ValueError, match="follow a gap"):
        arch.forecast(1, new=gappy)
    with pytest.raises(ValueError, match="follow a gap"):
        arch.forecast(2, given={TABLE.columns[0]: 0.0})
    with pytest.raises(ValueError, match="noise='garch' is not known"):
        tsv.fit(TABLE, 1, noise="garch")


def test_a_fit_of_an_unknown_kind_is_not_read_as_another(arch, monkeypatch):
    monkeypatch.setitem(arch.settings, "law", "garch")
    with pytest.raises(ValueError, match="'garch', that this release does not know"):
        arch.forecast(1)


def fit_with_site(site, **options):
    def prior(dim, lags):
        a = pyro.sample(site, dist.Normal(torch.zeros(lags, dim, dim), 0.5).to_event(3))
        return tsv.to_var(a, torch.eye(dim))

    quick = {"chains": 1, "draws": 5, "warmup": 5, "max_tree_depth": 2, "progress": False}
    return tsv.fit(TABLE[:40], 1, prior=prior, **quick, **options)


@pytest.mark.parametrize("site", ["theta", "mean", "gamma0", "phi", "pacf", "sigma", "beta", "lag"])
@pytest.mark.parametrize("exog", [None, np.arange(42.0) % 3], ids=["plain", "exog"])
def test_a_users_site_never_collides_with_a_result(site, exog, tmp_path):
    past, future = (None, None) if exog is None else (exog[:40], exog[40:])
    plain = fit_with_site("weights", exog=past)
    fit_with_site(site, exog=past).save(tmp_path / "fit.nc")
    fit = tsv.load(tmp_path / "fit.nc")
    kept = fit.posterior.get(f"{site}_site", fit.posterior.get(site))
    np.testing.assert_array_equal(kept, plain.posterior["weights"])
    assert fit.forecast(2, exog=future).mean.equals(plain.forecast(2, exog=future).mean)


@pytest.mark.parametrize("site", ["coef", "y"])
def test_a_site_with_a_name_of_the_models_is_refused(site):
    with pytest.raises(ValueError, match=f"site called '{site}'"):
        fit_with_site(site, mean=False)


@pytest.mark.parametrize("seed", range(3))
def test_a_chain_that_tunes_again_says_so(seed, monkeypatch):
    def walled(self, z, smooth=CapturedDensity.__call__):
        """A wall just past the mode of the mean, which any whole trajectory may hit."""
        at = self.sites["coef"].span.start
        return smooth(self, z) if z[at] < 0.05 else (-np.inf, np.zeros_like(z))

    monkeypatch.setattr(CapturedDensity, "__call__", walled)
    with pytest.warns(tsv.ConvergenceWarning, match=r"1 of \d+ first transitions diverged"):
        options = {"chains": 1, "draws": 50, "warmup": 30, "max_tree_depth": 7, "progress": False}
        fit = tsv.fit(TABLE.iloc[:, :1], 1, seed=seed, **options)
    assert fit.settings["info"]["divergences_before_retuning"] == 1


def test_stationarity_is_computed_from_the_roots(arch, monkeypatch):
    assert arch.prob_stationary() == 1
    monkeypatch.setattr(arch, "posterior", arch.posterior.assign(phi=3 * arch.posterior["phi"]))
    assert arch.prob_stationary() == 0
