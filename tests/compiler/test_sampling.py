"""``sample``, the kernel and ``fit``, as a user calls them."""

import os
import warnings

import cloudpickle
import numpy as np
import pyro
import pyro.contrib.autoname
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from pyro.infer import MCMC, Predictive
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.util import initialize_model

import torchstatvar as tsv
from torchstatvar.inference import NUTS
from torchstatvar.inference.density import UserModel, make_density
from torchstatvar.inference.nuts._trajectory import Particle

COUNTS = [3.0, 5.0, 2.0, 6.0]
MEAN, SD = 18 / 5, 18**0.5 / 5  # of the posterior, Gamma(2 + 16, 1 + 4)
pytestmark = pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")


def counts(y=None, *, shape=2.0):
    rate = pyro.sample("rate", dist.Gamma(shape, 1.0))
    pyro.deterministic("wait", 1 / rate)
    with pyro.plate("rows", 4):
        pyro.sample("y", dist.Poisson(rate), obs=y)


def assert_is_posterior(rate):
    """Five standard errors, for draws worth a third of their number."""
    error = 5 * SD / (np.size(rate) / 3) ** 0.5
    assert (np.mean(rate), np.std(rate)) == pytest.approx((MEAN, SD), abs=error)


def quick(model, *args, **options):
    return tsv.sample(model, *args, **({"chains": 2, "cores": 1, "progress": False} | options))


def run_kernel(kernel, *args, samples=1500, **options):
    mcmc = MCMC(kernel, samples, 200, disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc


@pytest.mark.parametrize("sampler", ["pyro", "nutpie"])
def test_sample_gives_what_arviz_reads(sampler, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        import arviz
    run = quick(counts, torch.tensor(COUNTS), sampler=sampler)
    assert run.attrs["compiled"] and run.attrs["complete"]
    assert_is_posterior(run.posterior["rate"].values)
    np.testing.assert_allclose(run.posterior["wait"], 1 / run.posterior["rate"])
    assert run.observed_data["y"].values.tolist() == COUNTS
    assert run.sample_stats["diverging"].shape == (2, 1000)
    run.to_netcdf(tmp_path / "run.nc")
    assert list(arviz.summary(arviz.from_netcdf(tmp_path / "run.nc")).index) == ["rate", "wait"]


def test_no_pyro_runs_in_a_step_or_for_a_draw():
    def runs_of_the_model(transitions):
        calls, options = [], {"warmup": transitions, "draws": transitions}
        quick(lambda: calls.append(counts(torch.tensor(COUNTS))), **options)
        return len(calls)

    assert runs_of_the_model(40) == runs_of_the_model(400)


def test_a_seed_gives_the_same_draws_on_any_cores_and_leaves_no_trace():
    data = {"y": torch.tensor(COUNTS), "shape": 3.0}
    state = torch.get_rng_state()
    one, two = (quick(counts, model_kwargs=data, draws=50, cores=n) for n in (1, 2))
    xr.testing.assert_equal(one.posterior, two.posterior)
    assert torch.equal(state, torch.get_rng_state())


def test_a_density_can_be_sent_to_a_spawned_worker():
    def model():
        pyro.sample("x", dist.Normal(pyro.param("centre", torch.tensor(2.0)), 1.0))

    with pyro.get_param_store().scope():
        sent = cloudpickle.loads(cloudpickle.dumps(make_density(UserModel(model))))
    for density in (sent, sent.plain):
        assert density(np.array([0.5]))[1] == pytest.approx(1.5)


def test_scoped_names_and_observed_residuals():
    @pyro.contrib.autoname.scope(prefix="part")
    def model(y):
        loc = pyro.sample("loc", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(loc, 1.0), obs=y)
        pyro.sample("residual", dist.Normal(0.0, 1.0), obs=y - loc)

    run = quick(model, torch.tensor(1.0), draws=20)
    assert (list(run.posterior), list(run.observed_data)) == (["part::loc"], ["part::y"])


def test_the_slow_route_keeps_the_users_dtype_and_parameters_in_workers():
    torch.set_default_dtype(torch.float32)
    x = torch.ones(1, 2)

    def model():
        b = pyro.sample("b", dist.Normal(torch.zeros(2) + pyro.param("centre"), 0.1).to_event(1))
        pyro.factor("flat", 0 * (x @ b @ torch.ones(1)).item() * b.sum())

    with pyro.get_param_store().scope():
        pyro.param("centre", torch.tensor(7.0))
        with pytest.warns(RuntimeWarning, match="not compiled"):
            run = quick(model, draws=20, warmup=30, cores=2)
    assert not run.attrs["compiled"]
    assert run.posterior["b"].mean() == pytest.approx(7, abs=0.1)


def test_ctrl_c_keeps_the_draws(monkeypatch):
    calls, call = [], Particle.transition

    def interrupted(*args):
        calls.append(args)
        if len(calls) == 1000:
            raise KeyboardInterrupt
        return call(*args)

    monkeypatch.setattr(Particle, "transition", interrupted)
    with pytest.warns(tsv.ConvergenceWarning, match="interrupted"):
        run = quick(counts, torch.tensor(COUNTS), draws=5000)
    assert not run.attrs["complete"] and 0 < run.posterior.sizes["draw"] < 5000


def test_a_model_that_is_singular_at_the_origin():
    def model():
        w = pyro.sample("w", dist.Normal(torch.zeros(2, 4), 1).to_event(2))
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), w @ w.T), obs=torch.ones(2))

    assert quick(model, draws=20).attrs["compiled"]


def test_a_reparameterised_site_is_in_the_posterior():
    @pyro.poutine.reparam(config={"x": pyro.infer.reparam.LocScaleReparam(centered=0.0)})
    def model():
        pyro.sample("x", dist.Normal(1.0, pyro.sample("s", dist.LogNormal(0.0, 1.0))))

    run = quick(model, draws=50)
    found = run.posterior
    np.testing.assert_allclose(found["x"], 1 + found["s"] * found["x_decentered"])
    assert "observed_data" not in run.children


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (counts, {"chains": 0}, "chains must be"),
        (counts, {"sampler": "stan"}, "sampler must be"),
        (counts, {"sampler": "nutpie", "warmup": 0}, "warmup must be at least 1"),
        (lambda y: None, {}, "no continuous latent site"),
        ("counts", {}, "model must be a function"),
    ],
)
def test_bad_input_is_named(model, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        quick(model, torch.tensor(COUNTS), **options)


@pytest.mark.filterwarnings("ignore:num_chains")
@pytest.mark.parametrize("cores", [1, 8])
def test_a_script_changes_one_name(cores, capsys, monkeypatch):
    torch.set_default_dtype(torch.float32)
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: cores)
    kernel = NUTS(counts, jit_compile=True, full_mass=True, target_accept_prob=0.85)
    context = "fork" if hasattr(os, "fork") else None
    mcmc = run_kernel(kernel, torch.tensor(COUNTS), samples=400, num_chains=2, mp_context=context)
    rate = mcmc.get_samples(group_by_chain=True)["rate"]
    assert rate.shape == (2, 400) and rate.dtype == torch.float32
    assert not torch.equal(*rate)
    assert_is_posterior(rate.numpy())
    mcmc.summary()
    assert "Number of divergences: 0" in capsys.readouterr().out
    assert mcmc.diagnostics()["acceptance rate"]["chain 1"] > 0.5
    assert Predictive(counts, mcmc.get_samples(5))()["y"].shape == (5, 4)


def test_a_potential_in_place_of_a_model():
    start, potential, transforms, _ = initialize_model(counts, (torch.tensor(COUNTS),))
    mcmc = run_kernel(NUTS(potential_fn=potential), initial_params=start, transforms=transforms)
    assert_is_posterior(mcmc.get_samples()["rate"].numpy())


@pytest.mark.parametrize("by_strategy", [True, False])
def test_a_chain_starts_where_it_is_told(by_strategy):
    def two_modes():
        x = pyro.sample("x", dist.LogNormal(0.0, 9.0))
        pyro.factor("modes", -((x.log().square() - 25) ** 2))

    for mode in torch.tensor([-5.0, 5.0]):
        strategy = init_to_value(values={"x": mode.exp()}) if by_strategy else None
        start = None if by_strategy else {"x": mode}
        mcmc = run_kernel(NUTS(two_modes, init_strategy=strategy), samples=20, initial_params=start)
        assert mcmc.get_samples()["x"].log().mean() == pytest.approx(mode.item(), abs=0.2)


def test_supports_that_move_with_a_site_or_with_the_data():
    def model(limit):
        top = pyro.sample("top", dist.Uniform(0.0, limit))
        pyro.sample("x", dist.Uniform(0.0, top))

    mcmc = MCMC(NUTS(model), 1500, 200, disable_progbar=True)
    for limit in (1.0, 100.0):
        mcmc.run(limit)
        top, x = (mcmc.get_samples()[name] / limit for name in ("top", "x"))
        assert (x < top).all()
        assert (top.mean(), x.mean()) == pytest.approx((0.5, 0.25), abs=0.06)


def test_what_the_kernel_cannot_do_is_said():
    with pytest.warns(UserWarning, match="always tunes"):
        kernel = NUTS(counts, adapt_step_size=False)
    kernel.setup(0, torch.tensor(COUNTS))
    with pytest.raises(ValueError, match="keeps its own state"):
        kernel.sample({"rate": torch.tensor(9.0)})


def own_prior(dim, lags):
    width = pyro.sample("width", dist.HalfNormal(1.0))
    a = pyro.sample("a", dist.StudentT(4.0, 0.0, 0.2 + width).expand([lags, dim, dim]).to_event(3))
    sd = pyro.sample("sd", dist.LogNormal(torch.zeros(dim), 1.0).to_event(1))
    factor = sd[:, None] * pyro.sample("corr", dist.LKJCholesky(dim, 2.0))
    return tsv.to_var(a, factor @ factor.T)


@pytest.mark.parametrize("ma_lags", [0, 1])
def test_fit_compiles_a_users_prior(ma_lags, monkeypatch):
    def prior(dim, lags):
        a = pyro.sample("a", dist.Laplace(0.0, 0.3).expand([lags, dim, dim]).to_event(3))
        return tsv.to_var(
            a, pyro.sample("sigma", tsv.distributions.InverseWishart(6, torch.eye(3)))
        )

    points, constrain = [], tsv.inference.density.CapturedDensity.constrain

    def both_ways(self, zs):
        points.append(zs)
        assert self._draws is not None
        found, expected = constrain(self, zs), self.plain.constrain(zs[:3])
        torch.testing.assert_close({name: x[:3] for name, x in found.items()}, expected)
        return found

    monkeypatch.setattr(tsv.inference.density.CapturedDensity, "constrain", both_ways)
    options = {"prior": prior if ma_lags else own_prior, "ma_lags": ma_lags, "progress": False}
    fit = tsv.fit(tsv.data.example_table()[:60], 1, chains=1, draws=20, warmup=60, **options)
    assert fit.settings["info"]["fused"] and points


def test_a_worker_refuses_a_support_that_mcmc_can_no_longer_learn_of(monkeypatch):
    kernel = NUTS(lambda limit: pyro.sample("x", dist.Uniform(0.0, limit)))
    kernel.setup(0, 1.0)
    monkeypatch.setattr(os, "getpid", lambda: -1)
    kernel.setup(0, 1.0)
    with pytest.raises(ValueError, match="A support has changed"):
        kernel.setup(0, 2.0)


def test_initial_params_are_held_to_the_sites():
    kernel = NUTS(counts)
    for params, words in [
        ({"wait": torch.ones(())}, "no value"),
        ({"rate": torch.ones(2)}, "shape"),
    ]:
        kernel.initial_params = params
        with pytest.raises(ValueError, match=f"initial_params.*{words}"):
            kernel.setup(0, torch.tensor(COUNTS))
