"""What goes around the draws of ``sample``: starts, labels, the likelihood and predictions."""

import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from pyro.infer.autoguide import init_to_value
from pyro.infer.reparam import LocScaleReparam
from scipy import stats

import torchstatvar as tsv
from tests.process.dense import var_cov
from torchstatvar.api import _sample
from torchstatvar.distributions import VAR, VARMA, LatentVAR

pytestmark = pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")
Y = torch.tensor([0.3, -0.8, 1.9, 0.7, 1.1, 0.2], dtype=torch.float64)


def quick(model, *args, **options):
    usual = {"chains": 1, "draws": 4, "warmup": 4, "cores": 1, "progress": False}
    return tsv.sample(model, *args, **usual | options)


def normal(y, rows=6, centre=0.0, sd=1.0):
    loc = pyro.sample("loc", dist.Normal(centre, sd))
    with pyro.plate("row", rows):
        pyro.deterministic("fitted", loc.expand(rows))
        pyro.sample("y", dist.Normal(loc, 1.0), obs=y)


def posterior_of(y):
    return y.sum().item() / (len(y) + 1), (len(y) + 1) ** -0.5


@pytest.fixture(scope="module")
def run():
    return quick(normal, Y, chains=2, draws=1000, warmup=None, coords={"row": list("abcdef")})


@pytest.fixture(scope="module")
def az():
    with warnings.catch_warnings(action="ignore"):
        import arviz
    return arviz


def for_arviz(az, run):
    return az.from_datatree(run) if az.__version__.startswith("0.") else run


def test_loo_is_that_of_fitting_without_each_point(run, az):
    exact = 0.0
    for i in range(len(Y)):
        mean, sd = posterior_of(torch.cat([Y[:i], Y[i + 1 :]]))
        exact += stats.norm.logpdf(Y[i], mean, np.hypot(sd, 1))
    wrong = quick(normal, Y, 6, 4.0, 0.1, chains=2, draws=1000, warmup=None)
    table = az.compare({"wrong": for_arviz(az, wrong), "right": for_arviz(az, run)})
    assert list(table.index) == ["right", "wrong"]
    found = az.loo(for_arviz(az, run))  # whose figure, unlike that of the table, is never rounded
    elpd = found.elpd_loo if hasattr(found, "elpd_loo") else found.elpd
    assert elpd == pytest.approx(exact, abs=0.2)


@pytest.mark.parametrize(
    ("kind", "gaps"), [("VAR", False), ("VAR", True), ("LatentVAR", True), ("VARMA", True)]
)
def test_a_row_is_scored_given_those_before_it(kind, gaps):
    y = torch.randn(6, 2, generator=torch.Generator().manual_seed(0))
    rows = [0, 1, 2, 4, 5] if gaps else list(range(6))
    if gaps:
        y[1, 0] = y[3] = torch.nan

    def law(a, loc):
        if kind == "VARMA":
            return VARMA(tsv.to_varma(a[:1], a[1:], torch.eye(2)), 6, loc)
        dyn = tsv.to_var(a, torch.eye(2))
        return VAR(dyn, 6, loc) if kind == "VAR" else LatentVAR(dyn, torch.eye(2), 0.5, 6, loc)

    def model():
        a = pyro.sample("a", dist.Normal(torch.zeros(2, 2, 2), 0.5).to_event())
        pyro.sample("y", law(a, pyro.sample("loc", dist.Normal(0.0, 1.0)).expand(2)), obs=y)

    time = pd.date_range("2020", periods=6)
    run = quick(model, dims={"y": ["time", "series"]}, coords={"time": time})
    terms = run.log_likelihood["y"][0, -1]
    assert terms.indexes["time"].equals(time[rows])
    a, loc = (torch.tensor(run.posterior[name].values[0, -1]) for name in ("a", "loc"))
    fitted = law(a, loc.expand(2))
    for t, total in zip(rows, terms.cumsum().values, strict=True):
        known = y.masked_fill(torch.arange(6)[:, None] > t, torch.nan)
        if kind == "VARMA":
            expected = fitted.log_prob(known).item()
        else:
            seen = ~known.isnan().flatten().numpy()
            cov = var_cov(fitted.dyn, 6) + 0.5 * (kind == "LatentVAR") * np.eye(12)
            centred = (known - loc).flatten()[seen]
            expected = stats.multivariate_normal.logpdf(centred, cov=cov[seen][:, seen])
        assert total == pytest.approx(expected)


def test_terms_follow_events_masks_and_scales():
    y, seen = Y.view(3, 2), torch.tensor([True, False, True])

    def model():
        law = dist.Normal(pyro.sample("loc", dist.Normal(0.0, 1.0)).expand(2), 1.0)
        with pyro.plate("row", 3), pyro.poutine.scale(scale=torch.tensor([1.0, 2.0, 3.0])):
            pyro.sample("cells", law.to_event(1).mask(seen), obs=y)
            pyro.sample("rows", dist.MultivariateNormal(law.loc, torch.eye(2)), obs=y)
        pyro.factor("penalty", -law.loc.sum())

    run = quick(model)
    cells = stats.norm.logpdf(y, run.posterior["loc"].values[..., None, None]) * [[1], [2], [3]]
    assert list(run.log_likelihood) == ["cells", "rows"]
    assert run.log_likelihood["cells"].dims == ("chain", "draw", "row", "cells_dim_1")
    np.testing.assert_allclose(run.log_likelihood["cells"], cells * seen.numpy()[:, None])
    np.testing.assert_allclose(run.log_likelihood["rows"], cells.sum(-1))


def test_a_site_that_reads_a_discrete_one_has_no_terms():
    def model():
        loc = pyro.sample("loc", dist.Normal(0.0, 1.0))
        with pyro.plate("row", 6):
            side = pyro.sample("side", dist.Bernoulli(0.5))
            pyro.sample("mixed", dist.Normal(loc * side, 1.0), obs=Y)
            pyro.sample("plain", dist.Normal(loc, 1.0), obs=Y)

    with pytest.warns(RuntimeWarning, match="summed out"):
        assert list(quick(model).log_likelihood) == ["plain"]


def test_a_large_likelihood_is_kept_only_if_asked_for(monkeypatch):
    monkeypatch.setattr(_sample, "MAX_HELD_BYTES", 100)
    with pytest.warns(UserWarning, match="log_likelihood=True"):
        assert "log_likelihood" not in quick(normal, Y)
    assert "log_likelihood" in quick(normal, Y, log_likelihood=True)
    assert "log_likelihood" not in quick(normal, Y, log_likelihood=False)


def grid():
    rows, columns = pyro.plate("row", 2, dim=-2), pyro.plate("draw", 3, dim=-1)
    with rows, columns:
        pyro.sample("x", dist.Normal(torch.zeros(4), 1.0).to_event(1))
    pyro.sample("sd", dist.HalfNormal(torch.ones(4)).to_event(1))


def test_axes_are_named_by_dims_or_plates_or_numbers(run, tmp_path):
    assert run.posterior["fitted"].dims == ("chain", "draw", "row")
    assert run.observed_data["y"].sel(row="c") == Y[2].item()
    dims, coords = {"x": ["series"], "sd": "series"}, {"series": list("wxyz")}
    quick(grid, dims=dims, coords=coords).to_netcdf(tmp_path / "run.nc")
    posterior = xr.load_datatree(tmp_path / "run.nc").posterior
    assert posterior["x"].dims == ("chain", "draw", "row", "x_dim_1", "series")
    assert posterior["sd"].sel(series="y").shape == (1, 4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dims": {"z": ["a"]}}, "'z', which is no site"),
        ({"dims": {"sd": ["a", "b"]}}, "2 axes, but it has 1"),
        ({"dims": {"sd": ["x"]}}, "already the name"),
        ({"dims": {"sd": ["row"]}}, "length 4 in 'sd', and 2"),
        ({"coords": {"rows": [1, 2]}}, "'rows', which is no axis"),
        ({"coords": {"row": [1]}}, "list of 2 labels"),
        ({"init": {"z": 1.0}}, "no continuous latent site"),
        ({"init": {"sd": [1.0, 2.0]}}, r"shape \(2,\), but the site has \(4,\)"),
        ({"init": {"sd": -1.0}}, "outside its support"),
        ({"init": {"sd": 0.0}}, "no point with a finite"),
        ({"init": [{}, {}]}, "2 starts for 1 chains"),
        ({"init": 0.5}, "must be a dict"),
    ],
)
def test_options_are_held_to_the_model(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        quick(grid, **options)


def test_each_chain_stays_where_it_is_started():
    """The mode at -3 has no probability, so a chain that was not put there would be moved."""

    @pyro.poutine.reparam(config={"x": LocScaleReparam(0.0)})
    def model():
        pyro.sample("other", dist.Exponential(1.0))
        x = pyro.sample("x", dist.Normal(1.0, 20.0))
        pyro.factor("modes", torch.logaddexp(-100 * (x - 3) ** 2, -100 * (x + 3) ** 2 - 50))

    init = [{"x": -3}, {"x": np.array(3.0)}, init_to_value(values={"x": torch.tensor(-3.0)})]
    x = quick(model, init=init, chains=3, warmup=100).posterior["x"]
    np.testing.assert_allclose(x.mean("draw"), [-3, 3, -3], atol=0.3)


@pytest.mark.filterwarnings("ignore:The discrete site")
def test_a_start_is_taken_where_no_search_would_find_one():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("coin", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Uniform(x - 0.5, x + 0.5), obs=torch.tensor(1000.0))

    assert abs(quick(model, init={"x": 1000}).posterior["x"] - 1000).max() < 0.5
    kernel = tsv.inference.NUTS(model, init_strategy=init_to_value(values={"x": torch.tensor(1e3)}))
    (mcmc := pyro.infer.MCMC(kernel, 4, 4, disable_progbar=True)).run()
    assert abs(mcmc.get_samples()["x"] - 1000).max() < 0.5


@pytest.mark.parametrize("by_potential", [False, True])
def test_a_hook_reads_pyros_potential_energy(by_potential):
    start, potential, transforms, _ = pyro.infer.mcmc.util.initialize_model(grid)
    kernel = tsv.inference.NUTS(*((None, potential) if by_potential else (grid,)))
    pairs = []

    def hook(kernel, params, *_):
        pairs.append((float(kernel._potential_energy_last), float(potential(params))))

    options = {"initial_params": start, "transforms": transforms, "disable_progbar": True}
    pyro.infer.MCMC(kernel, 3, 3, hook_fn=hook, **options).run()
    assert len(pairs) == 6
    np.testing.assert_allclose(*np.transpose(pairs))


def test_predictive_draws_follow_the_known_laws(run, az):
    state = torch.get_rng_state()
    found = tsv.predictive(run, normal, Y, draws=500, prior_draws=1000, progress=False)
    assert torch.equal(state, torch.get_rng_state()) and "prior" not in run
    y, loc = found.posterior_predictive["y"], found.posterior["loc"]
    assert y.shape == (2, 500, 6) and list(y["row"].values) == list("abcdef")
    assert stats.kstest((y - loc).values.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(found.prior["loc"].values.ravel(), "norm").pvalue > 1e-3
    errors = found.prior_predictive["y"] - found.prior["loc"]
    assert stats.kstest(errors.values.ravel(), "norm").pvalue > 1e-3
    assert list(found.posterior_predictive) == ["y"] and list(found.prior) == ["loc", "fitted"]
    assert list(az.summary(for_arviz(az, found), var_names="loc", group="prior").index) == ["loc"]


def test_other_arguments_give_predictions(run):
    options = {"draws": 3, "prior_draws": 0, "sites": ["fitted"]}
    first, again = (tsv.predictive(run, normal, None, 9, **options) for _ in range(2))
    xr.testing.assert_identical(first, again)
    new = first.posterior_predictive
    assert new["y"].sizes == {"chain": 2, "draw": 3, "row": 9} and "prior" not in first
    np.testing.assert_allclose(new["fitted"][..., 8], run.posterior["loc"].sel(draw=new["draw"]))


def test_predictive_says_what_it_cannot_draw(run):
    def flat(shape):
        loc = pyro.sample("loc", dist.ImproperUniform(dist.constraints.real, (), shape))
        pyro.sample("y", dist.Normal(loc, 1.0))

    with pytest.warns(RuntimeWarning, match="500 of 500 draws from the prior"):
        assert "prior" not in tsv.predictive(run, flat, (), draws=2)
    with pytest.raises(ValueError, match=r"shape \(2,\) under these arguments"):
        tsv.predictive(run, flat, (2,))
    with pytest.raises(ValueError, match="more than the 1000"):
        tsv.predictive(run, normal, Y, draws=1001)
    with pytest.raises(ValueError, match="'mean', which is no site"):
        tsv.predictive(run, normal, Y, sites=["mean"])
    with pytest.raises(TypeError, match="takes a run"):
        tsv.predictive(normal, run, Y)
