"""Absurd counts are refused at once, and fits in threads take turns."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr

import torchstatvar as tsv
from torchstatvar._limits import MAX_COUNTS

Y = np.random.default_rng(0).standard_normal((40, 2))
pytestmark = pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")


def normal(repeats=1):
    pyro.deterministic("copies", pyro.sample("x", dist.Normal(0.0, 1.0)).expand(repeats))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"chains": 10**5, "draws": 1}, "chains=100000 is above the limit"),
        ({"warmup": 10**12}, "warmup=1000000000000 is above the limit"),
        ({"chains": 1, "draws": 2 * 10**7}, "would take .* GB, above the limit of 8 GB"),
        ({"method": "svi", "draws": 10**12}, "draws=1000000000000 is above the limit"),
        ({"method": "svi", "particles": 10**9}, "particles=1000000000 is above the limit"),
        ({"method": "svi", "guide": "low_rank", "rank": 10**9}, "rank=1000000000 is above"),
        ({"method": "mle", "starts": 10**9}, "starts=1000000000 is above the limit"),
        ({"prior": tsv.priors.Minnesota(), "chains": 10**5, "draws": 1}, "chains=100000 is above"),
    ],
)
def test_fit_refuses_an_absurd_count(options, words):
    with pytest.raises(ValueError, match=words):
        tsv.fit(Y, 1, progress=False, **options)


@pytest.mark.parametrize(
    "build",
    [
        lambda: tsv.nn.StateSpaceLayer(10**9),
        lambda: tsv.nn.StateSpaceLayer(4, 2**20, 2**20),
        lambda: tsv.nn.StationaryVAR(10**6, 1),
        lambda: tsv.nn.StationaryVAR(2, 1, batch_shape=(10**12,)),
        lambda: tsv.models.DeepStateSpace(3, 10**6),
        lambda: tsv.models.DeepStateSpace(3, 2, hidden=(10**6, 10**6)),
        lambda: tsv.inference.VARModule(1, particles=10**9),
        lambda: tsv.inference.VARModule(1, rank=10**9),
        lambda: tsv.priors.prior_draws(tsv.priors.Exchangeable(), 50, 4, draws=10**7),
    ],
)
def test_an_absurd_size_is_refused_before_it_is_built(build):
    with pytest.raises(ValueError, match="above the limit"):
        build()


def test_too_many_members_are_refused(monkeypatch):
    monkeypatch.setitem(MAX_COUNTS, "members", 2)
    with pytest.raises(ValueError, match="members=3 is above the limit of 2"):
        tsv.fit([Y, Y + 1, -Y], 1, method="svi", progress=False)


def test_sample_keeps_to_the_limit_on_memory(monkeypatch):
    with pytest.raises(ValueError, match=r"draws=10000000.* above the limit of 8 GB"):
        tsv.sample(normal, draws=10**7)
    monkeypatch.setenv("TORCHSTATVAR_MAX_GB", "0.01")
    with pytest.raises(ValueError, match=r"above the limit of 0\.01 GB"):
        tsv.sample(normal, 1000)  # the deterministic site is what does not fit


def test_fits_in_threads_give_what_they_give_alone_and_leave_the_dtype():
    def by_kernel():
        kernel = tsv.inference.NUTS(normal)
        mcmc = pyro.infer.MCMC(kernel, 20, 10, disable_progbar=True)
        mcmc.run()
        return xr.Dataset(attrs={"dtype": str(mcmc.get_samples()["x"].dtype)})

    nuts = {"chains": 1, "warmup": 10, "draws": 10, "progress": False}
    tasks = [
        lambda: tsv.fit(Y, 1, **nuts).posterior,
        lambda: tsv.fit(Y, 1, method="svi", max_steps=5, draws=5, progress=False).posterior,
        lambda: tsv.sample(normal, **nuts).posterior.to_dataset(),
        by_kernel,
    ]
    dtype, together = torch.get_default_dtype(), threading.Barrier(len(tasks))

    def begin(task):
        together.wait()
        return task()

    with ThreadPoolExecutor(len(tasks)) as pool:
        found = list(pool.map(begin, tasks))
    assert torch.get_default_dtype() == dtype
    for task, posterior in zip(tasks, found, strict=True):
        xr.testing.assert_identical(posterior, task())
