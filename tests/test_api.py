import subprocess
import sys

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchstatvar as tsv

Y = np.random.default_rng(0).standard_normal((60, 2))
TINY = {"lags": 1, "chains": 2, "draws": 20, "warmup": 20, "progress": False}
short_runs = pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")


@pytest.fixture(scope="module")
def fit():
    return tsv.fit(tsv.data.example_table(), lags=1, chains=2, draws=300, progress=False)


@short_runs
def test_posterior_is_labelled(fit):
    assert fit.posterior["phi"].dims == ("chain", "draw", "lag", "row", "col")
    assert list(fit.posterior["row"].values) == ["gdp_growth", "inflation", "interest_rate"]
    assert {"a", "pacf", "sigma", "gamma0", "mean"} <= set(fit.posterior)
    statistics = {"lp", "energy", "diverging", "tree_depth", "n_steps", "step_size"}
    assert statistics <= set(fit.sample_stats)
    assert fit.complete


@short_runs
def test_summary_matches_arviz(fit):
    import arviz

    ours, phi = fit.summary("phi"), fit.posterior[["phi"]]
    np.testing.assert_allclose(ours["r_hat"], arviz.rhat(phi)["phi"].values.ravel())
    np.testing.assert_allclose(ours["ess_bulk"], arviz.ess(phi)["phi"].values.ravel())
    assert ours.loc["phi[1, interest_rate, interest_rate]", "mean"] > 0.8


@short_runs
def test_results_are_in_the_datas_units():
    scale, shift = np.array([2.0**-40, 2.0**30]), np.array([0.0, 2.0**40])
    y = np.round(Y * 256) / 256  # exact after the change of units, so both runs see the same data
    plain, moved = (tsv.fit(x, **TINY | {"warmup": 0, "draws": 3}) for x in (y, y * scale + shift))
    plain, moved = plain.posterior, moved.posterior
    np.testing.assert_allclose(moved["a"], plain["a"], atol=1e-7)
    np.testing.assert_allclose(moved["phi"] * scale / scale[:, None], plain["phi"], atol=1e-7)
    np.testing.assert_allclose(moved["gamma0"] / scale / scale[:, None], plain["gamma0"], atol=1e-7)
    np.testing.assert_allclose((moved["mean"] - shift) / scale, plain["mean"], atol=1e-7)


@short_runs
@pytest.mark.parametrize("sampler", ["pyro", "nutpie"])
def test_a_seed_repeats_the_run_on_any_number_of_cores(sampler):
    if sampler == "nutpie":
        pytest.importorskip("nutpie")
    runs = [(0, 2), (0, 2), (0, 1), (1, 2)]
    first, again, serial, other = (
        tsv.fit(Y, seed=seed, cores=cores, sampler=sampler, **TINY).posterior
        for seed, cores in runs
    )
    assert first.identical(again)
    assert first.identical(serial)
    assert not np.isin(first["a"], other["a"]).any()
    assert not np.isin(first["a"][0], first["a"][1]).any()


SPAWNED = """
import pyro, pyro.distributions as dist, torch, torchstatvar as tsv
from torchstatvar.inference.nuts import _workers
_workers._start_method, _workers._PATIENCE = lambda: "spawn", 0
launch = _workers._Pool.launch
def launch_and_wait(pool, count):  # or this process would finish both chains alone
    launch(pool, count)
    assert not list(pool.collect(timeout=None))
    print("taken", *pool.taken.values())
_workers._Pool.launch = launch_and_wait
print("script")
def prior(dim, lags):
    a = pyro.sample("a", dist.Normal(torch.zeros(lags, dim, dim), 0.3).to_event(3))
    return tsv.to_var(a, torch.eye(dim))
y = torch.randn(30, 2)
options = dict(prior=prior, chains=2, draws=5, warmup=5, progress=False)
spawned, serial = (tsv.fit(y, 1, cores=cores, **options).posterior for cores in (2, 1))
print(spawned.identical(serial))
"""


@pytest.mark.slow
def test_spawned_workers_need_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(SPAWNED)
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert done.stdout == "script\ntaken 1\nTrue\n", done.stderr


@short_runs
@pytest.mark.parametrize("cores", [1, 2])
def test_fitting_changes_no_global_state(cores):
    def state():
        store = pyro.get_param_store()
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
            pyro.settings.get(),
            {name: value.tolist() for name, value in store.items()},
        )

    with pyro.get_param_store().scope(), torch.no_grad():
        pyro.param("mine", torch.ones(1))
        before = state()
        tsv.fit(Y, cores=cores, **TINY)
        assert state() == before


def test_import_loads_torch_and_no_more():
    heavy = ["pyro", "numba", "pandas", "xarray", "scipy", "lightning", "matplotlib"]
    code = f"import sys, torchstatvar; print([x for x in {heavy} if x in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


@short_runs
def test_a_users_prior_with_plates_and_sites_of_its_own():
    def prior(dim, lags):
        with pyro.plate("series", dim):
            sd = pyro.sample("sd", dist.LogNormal(0.0, 1.0))
        raw = pyro.sample("raw", dist.Normal(torch.zeros(lags, dim, dim), 1).to_event(3))
        pyro.deterministic("largest", sd.max())
        return tsv.to_var(0.1 * raw, torch.diag(sd**2))

    posterior = tsv.fit(Y, prior=prior, **TINY).posterior
    np.testing.assert_allclose(posterior["a"], 0.1 * posterior["raw"].values, atol=1e-12)
    np.testing.assert_array_equal(posterior["largest"], posterior["sd"].values.max(-1))


@short_runs
def test_gaps_and_ragged_ends():
    y = Y.copy()
    y[0], y[10:14, 0], y[-2:, 1] = np.nan, np.nan, np.nan
    fit = tsv.fit(y, **TINY)
    assert len(fit.data) == len(y)
    assert np.isfinite(fit.forecast(2).samples).all()


def test_bad_diagnostics_are_put_in_words():
    with pytest.warns(tsv.ConvergenceWarning) as caught:
        fit = tsv.fit(Y, target_accept=0.05, **TINY | {"warmup": 60})
    assert [str(w.message) for w in caught] == fit.warnings
    for words in ("transitions diverged", "R-hat is above 1.01", "effective sample size"):
        assert any(words in warning for warning in fit.warnings)


@short_runs
def test_progress_bars(capsys):
    tsv.fit(Y, **TINY | {"progress": True})
    assert capsys.readouterr().err.count("40/40") >= 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": 0}, "lags must be a whole number of at least 1"),
        ({"draws": 1.5}, "draws must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"method": "gibbs"}, "method must be one of"),
        ({"sampler": "stan"}, "sampler must be"),
        ({"target_accept": 1}, "target_accept must lie"),
        ({"device": "cuda:99"}, "device='cuda:99' cannot be used"),
        ({"prior": tsv.priors.Exchangeable}, "with the brackets"),
        ({"prior": lambda dim, lags: None}, "must sample its sites and return"),
        ({"drawz": 3}, "unknown option 'drawz'"),
        ({"data": Y.T}, "transposed"),
        ({"data": np.c_[Y, 2 * Y[:, 0]]}, "'y3' is a linear function of 'y1'"),
        ({"data": np.c_[Y, np.ones(60)]}, "Constant series: 'y3'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tsv.fit(**{"data": Y} | TINY | options)
