"""Where workers must be spawned: they are not waited for, and their faults lose nothing."""

import contextlib
import multiprocessing
import os
import threading
import time

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchstatvar as tsv
from torchstatvar.inference.density import CapturedDensity, UserModel, make_density
from torchstatvar.inference.nuts import _workers
from torchstatvar.inference.nuts._workers import Failure, run_jobs


@pytest.fixture(autouse=True)
def _spawn(monkeypatch):
    monkeypatch.setattr(_workers, "_start_method", lambda: "spawn")


def pids():
    yield os.getpid()


def idle():
    while True:
        time.sleep(0.01)
        yield None


def test_quick_jobs_start_no_process():
    for _, items in run_jobs([pids] * 4, 4):
        assert items == [os.getpid()]
        assert not multiprocessing.active_children()


def test_a_worker_that_is_still_starting_is_not_waited_for(monkeypatch):
    monkeypatch.setattr(_workers, "_PATIENCE", 0)
    assert list(run_jobs([pids] * 3, 2)) == [(i, [os.getpid()]) for i in range(3)]
    assert not multiprocessing.active_children()


def test_one_worker_serves_several_jobs_and_its_death_loses_nothing_sent(monkeypatch):
    def own_pid():
        yield os.getpid()

    def dies():
        time.sleep(0.2)
        yield os.getpid()
        os._exit(7)

    monkeypatch.setattr(_workers, "_PATIENCE", 0)
    found = {1: [], 2: [], 3: []}
    with contextlib.closing(run_jobs([idle, own_pid, lambda: 1 / 0, dies], 2)) as updates:
        for number, update in updates:
            if number:
                found[number] += [update] if isinstance(update, Failure) else update
            if len(found[3]) == 2:
                break
    assert found[1] == found[3][:1] != [os.getpid()]
    assert isinstance(found[2][0].error, ZeroDivisionError)
    assert found[3][1].message == "its process died with exit code 7"
    assert not multiprocessing.active_children()


def test_a_job_that_cannot_be_pickled_stays_in_the_queue():
    lock = threading.Lock()
    with contextlib.closing(_workers._Pool([lambda: [lock]])) as pool:
        pool.launch(1)
        with pytest.warns(UserWarning, match="fewer run at once: cannot pickle"):
            pool._assign(*pool.workers)
        assert (pool.waiting, pool.workers) == ([0], {})


@pytest.mark.slow
def test_a_spawned_worker_runs_a_captured_density_to_the_same_bits(monkeypatch):
    y = torch.randn(40, 3)
    y[20, 1] = torch.nan

    def model():  # float32, with kernels, fused loops, a table of indices and a call of torch
        a = pyro.sample("a", dist.Normal(0.0, 0.3).expand([2, 3, 3]).to_event(3))
        sigma = pyro.sample("sigma", tsv.distributions.InverseWishart(7, torch.eye(3)))
        pyro.factor("widest", -torch.linalg.eigvalsh(sigma)[-1])
        pyro.sample("y", tsv.distributions.VAR(tsv.to_var(a, sigma), 40), obs=y)

    density = make_density(UserModel(model))
    assert density.program.left_to_torch

    def evaluate():
        yield os.getpid(), density.program(density.start).copy()

    monkeypatch.setattr(_workers, "_PATIENCE", 0)
    with contextlib.closing(run_jobs([idle, evaluate], 2)) as updates:
        ((pid, found),) = next(update for number, update in updates if number and update)
    assert pid != os.getpid()
    np.testing.assert_array_equal(found, density.program(density.start))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")
@pytest.mark.parametrize("through", ["fit", "sample"])
def test_spawned_chains_give_the_draws_of_one_process(monkeypatch, through):
    y = torch.randn(80, 8, dtype=torch.float64)  # enough parameters for a rounded metric
    y[20, 1] = torch.nan

    def model():
        dyn = tsv.priors.Exchangeable()(dim=8, lags=3, dtype=y.dtype)
        pyro.sample("y", tsv.distributions.VAR(dyn, len(y)), obs=y)

    def draw(cores):
        options = {"chains": 2, "warmup": 120, "draws": 10, "cores": cores, "progress": False}
        run = tsv.fit(y, 3, **options) if through == "fit" else tsv.sample(model, **options)
        return run.posterior["a"].values

    launch, sent = _workers._Pool.launch, []

    def launch_and_wait(pool, count):  # or this process would finish both chains alone
        launch(pool, count)
        assert not list(pool.collect(timeout=None))
        sent.extend(type(pool.jobs[number].density) for number in pool.taken.values())

    monkeypatch.setattr(_workers, "_PATIENCE", 0)
    monkeypatch.setattr(_workers._Pool, "launch", launch_and_wait)
    np.testing.assert_array_equal(draw(2), draw(1))
    assert sent == [CapturedDensity]
