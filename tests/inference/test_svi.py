"""``fit(method="svi")``: what it serves, what it says when it fails, and what it leaves alone."""

import copy
import os
import signal

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr

import torchstatvar as tsv
from tests.reference import stans_posterior
from tests.svi_cases import AtStep, quiet, short_fit, simulated
from torchstatvar.results.posterior import _lazy

pytestmark = quiet


def fixed_noise_prior(dim, lags):
    a = pyro.sample("w", dist.Normal(torch.zeros(lags, dim, dim), 0.5).to_event(3))
    return tsv.to_var(a, torch.eye(dim))


def test_blocks_of_draws_are_the_draws_made_one_at_a_time(hasty, monkeypatch):
    together = short_fit(draws=53).posterior
    monkeypatch.setattr("torchstatvar.inference.guides._draws._MAX_BLOCK", 1)
    for name, alone in short_fit(draws=53).posterior.items():
        np.testing.assert_allclose(together[name], alone, rtol=1e-10, atol=1e-12)


def test_it_converges_to_a_posterior_found_by_quadrature():
    y = (simulated(dim=1).to_numpy() - 5) / 3
    options = {"mean": False, "standardize": False, "max_steps": 5000, "draws": 400}
    fit = short_fit(y, prior=fixed_noise_prior, **options)
    a = np.linspace(-2, 3, 2001)
    phi = a / np.hypot(1, a)
    squares = ((y[1:] - phi * y[:-1]) ** 2).sum(0) + y[0] ** 2 * (1 - phi**2)
    weights = np.exp(-squares / 2 + np.log(1 - phi**2) / 2 - 2 * a**2)
    mean = np.average(a, weights=weights)
    sd = np.average((a - mean) ** 2, weights=weights) ** 0.5
    assert fit.settings["info"]["converged"]
    assert fit.warnings == []
    assert float(fit.posterior["a"].mean()) == pytest.approx(mean, abs=4 * sd / 20)
    assert float(fit.posterior["a"].std()) == pytest.approx(sd, rel=0.15)
    evidence = np.log(weights.sum() * 0.0025 / 0.5) - (len(y) + 1) / 2 * np.log(2 * np.pi)
    assert fit.settings["info"]["elbo"][-1] == pytest.approx(evidence, abs=0.15)


GAPPY = simulated().mask(np.random.default_rng(0).random((60, 2)) < 0.15)
KINDS = {
    "low_rank": {"guide": "low_rank", "rank": 2},
    "mean_field": {"guide": "mean_field", "particles": 2},
    "gaps": {"data": GAPPY},
    "varma": {"ma_lags": 1, "prior": tsv.priors.Adaptive()},
    "ma": {"ma_lags": 2, "lags": 0},
    "one series": {"data": simulated(dim=1), "prior": tsv.priors.Adaptive()},
    "exog": {"exog": np.sin(np.arange(60))},
    "wide": {"data": simulated(10, 14), "lags": 2, "prior": tsv.priors.Adaptive()},
}


@pytest.mark.filterwarnings("ignore::torchstatvar.data.DataWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_trains(kind, hasty):
    fit = short_fit(**{"max_steps": 4} | KINDS[kind])
    assert fit.settings["info"] | {"steps": 4, "skipped": 0} == fit.settings["info"]
    assert (fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]) == (1, 6)
    assert fit.prob_stationary() == 1
    assert all(x.any() for name, x in fit.guide.named_parameters() if name.endswith("shift"))


def test_it_warns_when_it_has_not_converged(hasty):
    with pytest.warns(tsv.ConvergenceWarning, match="not converged in 3 steps"):
        assert not short_fit().settings["info"]["converged"]


def test_it_stops_when_no_step_is_finite():
    def prior(dim, lags):
        dyn = fixed_noise_prior(dim, lags)
        pyro.factor("wall", torch.tensor(-torch.inf))
        return dyn

    with pytest.warns(tsv.ConvergenceWarning, match="not finite"):
        fit = short_fit(prior=prior, max_steps=1000)
    assert fit.settings["info"]["skipped"] == fit.settings["info"]["steps"] == 100
    assert not any(x.any() for x in fit.guide.parameters())


def test_fits_affect_neither_each_other_nor_the_process(hasty, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    with pyro.get_param_store().scope():
        mine = pyro.param("a", torch.ones(2))

        def state():
            random = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
            handlers = [signal.getsignal(x) for x in (signal.SIGINT, signal.SIGTERM)]
            settings = pyro.settings.get(), torch.get_default_dtype(), torch.get_num_threads()
            return random, handlers, settings, dict(os.environ)

        before = state()
        first, other, again = short_fit(), short_fit(seed=1), short_fit()
        assert state() == before
        assert list(pyro.get_param_store()) == ["a"]
        assert pyro.param("a") is mine
        assert mine.tolist() == [1, 1]
    xr.testing.assert_identical(first.posterior, again.posterior)
    assert not first.posterior["a"].equals(other.posterior["a"])
    assert list(tmp_path.iterdir()) == []
    assert capfd.readouterr() == ("", "")


def test_an_interrupt_keeps_the_guide_and_a_checkpoint_resumes_it(hasty, tmp_path):
    interrupt = AtStep(7, lambda _: signal.raise_signal(signal.SIGINT))
    options = {"checkpoint": tmp_path / "svi.ckpt", "max_steps": 25}
    cut = short_fit(callbacks=[interrupt], **options)
    assert not cut.complete
    assert "was interrupted after 7 steps" in cut.warnings[-1]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    repeated = AtStep(7, lambda _: pytest.fail("it began again"))
    resumed = short_fit(callbacks=[repeated], **options)
    xr.testing.assert_identical(resumed.posterior, short_fit(max_steps=25).posterior)
    xr.testing.assert_identical(resumed.posterior, short_fit(**options).posterior)
    with pytest.raises(ValueError, match="other data or settings"):
        short_fit(simulated(seed=1), **options)
    options["checkpoint"].write_bytes(b"notes")
    with pytest.raises(ValueError, match="damaged, or is not a checkpoint"):
        short_fit(**options)


@pytest.mark.parametrize(
    "option",
    [{"guide": "full"}, {"rank": 0}, {"max_steps": 0}, {"learning_rate": -1}, {"particles": 0}],
    ids=str,
)
def test_bad_options_are_named(option, hasty):
    with pytest.raises(ValueError, match=next(iter(option))):
        short_fit(**option)


def test_a_lazy_posterior_reads_like_one_in_memory(hasty, monkeypatch):
    held = short_fit(lags=2, draws=12)
    monkeypatch.setattr("torchstatvar._limits.MAX_HELD_BYTES", held.posterior.nbytes // 3)
    lazy = short_fit(lags=2, draws=12)
    assert not lazy.posterior["phi"].variable._in_memory
    for where in (
        {"draw": 11, "chain": 0},
        {"draw": [7, 2, 7], "row": [1, 0], "col": 1, "lag": slice(None, None, -1)},
        {"draw": slice(1, None, 4), "lag": -1},
        {"draw": slice(0, 0)},
    ):
        xr.testing.assert_identical(lazy.posterior.isel(where), held.posterior.isel(where))
    for x in lazy.guide.parameters():
        x.data += 1
    xr.testing.assert_identical(copy.deepcopy(lazy).posterior, held.posterior)
    xr.testing.assert_allclose(lazy.forecast(2).samples, held.forecast(2).samples)


def test_lazy_draws_are_made_once_a_pass_and_few_are_kept(monkeypatch):
    monkeypatch.setattr("torchstatvar._limits.MAX_HELD_BYTES", 400_000)  # four of these draws
    made = []

    def make(i):
        made.append(i)
        return {"x": np.full(5000, i), "y": np.full(5000, -i), "small": np.array(i)}

    arrays = _lazy.one_chain(make, 12)
    x, y, small = (xr.Variable(["c", "d", "e"][: a.ndim], a) for a in arrays.values())
    for i in range(0, 12, 3):
        np.testing.assert_array_equal(x[0, i : i + 3], -y[0, i : i + 3].values)
    assert small.values.tolist() == [made] == [list(range(12))]
    assert x[0, 0, 0] == 0
    assert made[12:] == [0]


@pytest.mark.slow
def test_it_is_near_stan_in_the_papers_set_up(shared):
    data = pd.read_csv(shared / "data/macro20.csv").select_dtypes("number").iloc[:154, :10]
    reference = stans_posterior(10)["a"]
    fit = short_fit(data, lags=4, mean=False, max_steps=20_000, draws=1000)
    a = fit.posterior["a"].values[0]
    assert fit.warnings == []
    assert np.sqrt(np.mean(((a.mean(0) - reference["mean"]) / reference["sd"]) ** 2)) < 0.25
    assert 0.8 < np.median(a.std(0) / reference["sd"]) < 1.2
