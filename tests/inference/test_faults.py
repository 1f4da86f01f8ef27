"""Interrupts and dying workers: the draws made so far survive."""

import itertools
import multiprocessing
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import torchstatvar as tsv
from torchstatvar.inference.nuts import _workers
from torchstatvar.inference.nuts._chain import ChainJob

Y = np.random.default_rng(0).standard_normal((60, 2))
SMALL = {"lags": 1, "warmup": 10, "progress": False, "cores": 2}
pytestmark = pytest.mark.skipif(
    _workers._start_method() != "fork", reason="the faults are planted by patching before a fork"
)


@pytest.fixture
def plant(monkeypatch):
    """Makes ``fault(chain, step)`` run before each transition."""

    def install(fault):
        healthy = ChainJob.__call__

        def faulty(job):
            for step, item in enumerate(healthy(job)):
                fault(job.seed.spawn_key[0], step)
                yield item

        monkeypatch.setattr(ChainJob, "__call__", faulty)
        monkeypatch.setattr(_workers, "_SEND_EVERY", 0)

    return install


def test_a_dead_worker_is_reported_and_the_other_chains_kept(plant):
    with pytest.warns(tsv.ConvergenceWarning):
        whole = tsv.fit(Y, chains=3, draws=30, **SMALL).posterior["phi"].values
    plant(lambda chain, step: (chain, step) == (1, 15) and os.kill(os.getpid(), signal.SIGKILL))
    with pytest.warns(tsv.ConvergenceWarning) as caught:
        fit = tsv.fit(Y, chains=3, draws=30, **SMALL)
    assert "chain 1 stopped, as its process died with exit code -9" in str(caught[0].message)
    assert not fit.complete
    np.testing.assert_array_equal(fit.posterior["phi"], whole[[0, 2]])
    np.testing.assert_array_equal(fit.extras["leftover"]["phi"][0], whole[1, :5])


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_stops_the_workers_and_keeps_the_draws(plant, cores, tmp_path):
    parent = os.getpid()

    def interrupt(chain, step):
        if (chain, step) == (0, 40):
            time.sleep(0.3)
            os.kill(os.getpid(), signal.SIGINT)  # a terminal signals the whole group
            os.kill(parent, signal.SIGINT)

    plant(interrupt)
    with pytest.warns(tsv.ConvergenceWarning) as caught:
        fit = tsv.fit(Y, chains=4, draws=100_000, **SMALL | {"cores": cores})
    assert any("incomplete: sampling was interrupted" in str(w.message) for w in caught)
    assert not multiprocessing.active_children()
    assert 20 <= fit.posterior.sizes["draw"] < 100_000
    fit.save(tmp_path / "fit.nc")
    loaded = tsv.load(tmp_path / "fit.nc")
    assert not loaded.complete
    assert np.isfinite(loaded.forecast(2).samples).all()


@pytest.mark.parametrize("cores", [1, 2])
def test_with_no_draw_to_keep_the_cause_is_raised(plant, cores):
    plant(lambda chain, step: 1 / 0)
    with pytest.raises(ZeroDivisionError), pytest.warns(tsv.ConvergenceWarning):
        tsv.fit(Y, chains=2, draws=10, **SMALL | {"cores": cores})


def sent_by_a_fork(task):
    """All that ``task(send)`` sends from a new process, once it and all its workers have ended."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    (process := context.Process(target=task, args=(theirs.send,))).start()
    theirs.close()
    sent = []
    with pytest.raises(EOFError):  # which comes only when no process holds the other end
        while ours.poll(120):
            sent.append(ours.recv())
    process.join()
    return sent


def test_workers_end_when_their_parent_is_killed(capfd):
    def die_among_workers(send):
        seen = set()
        for _, items in _workers.run_jobs([lambda: itertools.repeat(os.getpid())] * 2, 2):
            seen.update(items)
            if len(seen) == 2:
                send(seen)
                os._exit(0)

    assert list(map(len, sent_by_a_fork(die_among_workers))) == [2]
    assert capfd.readouterr().err == ""


def test_limits_refuse_before_allocating():
    requests = {
        "limit of 1000": ((20, 1001), {"method": "svi"}),
        "limit of 100.": ((500, 2), {"lags": 101}),
        "limit of 10000": ((300, 200), {"lags": 60, "method": "svi"}),
        "for NUTS. Use SVI": ((300, 187), {}),
        "of 8 GB": ((300, 20), {"draws": 10**7}),
    }

    def ask_with_a_gigabyte(send):
        import resource

        tsv.fit, tsv.data.example_table()  # pandas reserves its address space on first use
        held = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (held + 2**30,) * 2)
        rng = np.random.default_rng(0)
        for shape, options in requests.values():
            try:
                tsv.fit(rng.standard_normal(shape), **options)
            except ValueError as error:
                send(str(error))

    for words, message in zip(requests, sent_by_a_fork(ask_with_a_gigabyte), strict=True):
        assert words in message
