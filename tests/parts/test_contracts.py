"""Engines run a model that they have never heard of, and a new part needs only its own file."""

from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchstatvar as tsv
from tests.parts import dense
from tests.test_docs import ROOT, blocks
from torchstatvar.compiler import Program
from torchstatvar.inference.density import CapturedDensity, Density
from torchstatvar.inference.mle import fit_mle
from torchstatvar.inference.nuts import fit_nuts
from torchstatvar.inference.svi import fit_svi
from torchstatvar.parts import INNOVATIONS, Model, Run, isolated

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
def added():
    """A short fit with the part that the manual adds."""
    source = blocks(ROOT / "docs" / "layout.md")[0]["code"]
    assert len(source.splitlines()) < 30
    exec(source, {})
    options = {"method": "svi", "max_steps": 2, "draws": 200, "progress": False}
    yield tsv.fit(TABLE[:12], 1, noise="variance_gamma", **options)
    del INNOVATIONS["variance_gamma"]


def test_a_new_part_has_its_density_in_the_model(added):
    rng = np.random.default_rng(0)
    with isolated(0, dense.CPU):
        model = dense.model_of({"lags": 1, "noise": "variance_gamma", "factors": 2}, rng)
        density = Density(model)
        point = density.start + 0.3 * rng.normal(size=len(density.start))
        draw = {name: x[0] for name, x in dense.draws_of(model, point[None]).items()}
        with density.feed(torch.tensor(point), scored=False):
            found = model.log_likelihood(model.sample_parameters())
    x, logs = model.y.numpy() - dense.location(draw, model.exog.numpy(), ()), draw["log_scale"]
    expected = dense.gaussian_log_density(x, dense.variance(draw, len(x), np.exp(logs)))
    expected += (
        stats.gamma(draw["shape"], scale=1 / draw["shape"]).logpdf(np.exp(logs)) + logs
    ).sum()
    assert found.item() == pytest.approx(expected, rel=1e-9)


def test_a_new_part_has_its_tails_in_a_forecast(added):
    fit = replace(added, posterior=added.posterior.isel(draw=[0]))
    draw, forecast = fit.posterior.isel(chain=0, draw=0), fit.forecast(1, samples=20_000)
    errors = (forecast.samples[:, 0, 1] - forecast.mean.iloc[0, 1]).values / draw["sigma"].values[
        1, 1
    ] ** 0.5
    rng, shape = np.random.default_rng(0), draw["shape"].item()
    expected = rng.gamma(shape, 1 / shape, 50_000) ** 0.5 * rng.normal(size=50_000)
    assert stats.ks_2samp(errors, expected).pvalue > 1e-3 > stats.kstest(errors, "norm").pvalue


def test_a_new_part_is_refused_only_where_it_must_be(added):
    with pytest.raises(ValueError, match="noise='variance_gamma' cannot be fitted by method='mle'"):
        tsv.fit(TABLE, 1, noise="variance_gamma", method="mle")
    with pytest.raises(ValueError, match="noise='garch' is not known"):
        tsv.fit(TABLE, 1, noise="garch")


def test_a_fit_of_an_unknown_kind_is_not_read_as_another(added, monkeypatch):
    monkeypatch.setitem(added.settings, "law", "garch")
    with pytest.raises(ValueError, match="'garch', that this release does not know"):
        added.forecast(1)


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
    # So that the sampler asks Python for every gradient.
    monkeypatch.setattr(Program, "machine_code", lambda self: (np.empty(0, int), *np.zeros((2, 1))))
    with pytest.warns(tsv.ConvergenceWarning, match=r"1 of \d+ first transitions diverged"):
        options = {"chains": 1, "draws": 50, "warmup": 30, "max_tree_depth": 7, "progress": False}
        fit = tsv.fit(TABLE.iloc[:, :1], 1, seed=seed, **options)
    assert fit.settings["info"]["divergences_before_retuning"] == 1


def test_stationarity_is_computed_from_the_roots(added):
    assert added.prob_stationary() == 1
    explosive = added.posterior.assign(phi=added.posterior["phi"] * 0 + 2 * np.eye(3))
    assert replace(added, posterior=explosive).prob_stationary() == 0
