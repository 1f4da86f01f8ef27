"""Both samplers, on a Gaussian whose moments are known."""

import types

import numpy as np
import pytest
from arviz_stats.base import array_stats

from torchstatvar.inference.nuts._chain import ChainJob, Draw, Restarted, Tuned, _pilot_windows
from torchstatvar.inference.nuts._engine import _find_sampler, _gather
from torchstatvar.inference.nuts._metric import dense_factor
from torchstatvar.inference.nuts._pyro_nuts import Tuning, run_pyro

SD = np.array([0.01, 1.0, 1.0, 30.0])
CORRELATION = np.array([[1, 0, 0, 0.5], [0, 1, 0.95, 0], [0, 0.95, 1, 0], [0.5, 0, 0, 1]])
COV = CORRELATION * SD * SD[:, None]


class Gaussian(types.SimpleNamespace):
    def __call__(self, z):
        grad = -np.linalg.solve(COV, z)
        return z @ grad / 2, grad


@pytest.mark.parametrize("sampler", ["pyro", "nutpie"])
def test_draws_and_statistics(sampler):
    if sampler == "nutpie":
        pytest.importorskip("nutpie")
    target = Gaussian(start=np.zeros(4), units=np.ones(4))
    items = list(
        ChainJob(
            target, 200, 1500, Tuning(0.8, 10), _find_sampler(sampler), np.random.SeedSequence(0)
        )()
    )
    assert all(isinstance(item, Tuned) for item in items[:200])
    z, stats = np.array([z for z, _ in items[200:]]), [s for _, s in items[200:]]
    white = np.linalg.solve(np.linalg.cholesky(COV), z.T).T
    kinetic = np.array([s.energy + s.lp for s in stats])
    moments = np.column_stack([white, white**2 - 1, kinetic - 4 / 2])
    error = array_stats.mcse(moments[None], chain_axis=0, draw_axis=1)
    assert (np.abs(moments.mean(0)) < 4 * error).all()
    assert (kinetic >= 0).all()
    np.testing.assert_allclose([s.lp for s in stats], [target(x)[0] for x in z], atol=1e-9)
    assert np.mean([s.n_steps for s in stats]) < 8
    assert 0.7 < np.mean([s.acceptance_rate for s in stats]) < 0.92
    if sampler == "pyro":
        assert len({s.step_size for s in stats}) == 1


class Cliff(Gaussian):
    """Every trajectory that crosses its wall diverges."""

    def __call__(self, z):
        return super().__call__(z) if z[1] < 1.5 else (-np.inf, np.zeros(4))


def test_a_divergence_brings_one_more_warm_up_with_smaller_steps():
    job = ChainJob(
        Cliff(start=np.zeros(4), units=np.ones(4)),
        30,
        60,
        Tuning(0.6, 4),
        run_pyro,
        np.random.SeedSequence(0),
    )
    (plain,) = _gather([job], 1, progress=False).chains
    (careful,), set_aside, *_ = _gather([job._replace(fallback=0.97)], 1, progress=False)
    assert any(stats.diverging for _, stats in plain)
    assert set_aside[0][-1].stats.diverging
    assert len(careful) == 60
    assert max(stats.step_size for _, stats in careful) < plain[0][1].step_size


def test_an_interrupt_while_tuning_again_keeps_the_first_attempt():
    first = [Draw(1, None), Draw(2, None)]

    class Interrupted(ChainJob):
        def __call__(self):
            yield from (*first, Restarted(), Tuned())
            raise KeyboardInterrupt

    found = _gather([Interrupted(None, 1, 5, None, None, None)], 1, progress=False)
    assert found.chains == [first]
    assert found.interrupted


def test_a_saddle_gets_no_dense_factor():
    assert dense_factor(lambda z: (0.0, np.array([-1.0, 5.0]) * z), np.ones(2), np.ones(2)) is None


@pytest.mark.parametrize("warmup", [0, 1, 22, 23, 100, 250, 1000])
def test_pilot_leaves_most_of_warmup_for_tuning(warmup):
    assert sum(_pilot_windows(warmup)) == (int(0.45 * warmup) if warmup > 22 else 0)
