"""A user's chains start far apart, and one that is stuck far below starts again."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchstatvar as tsv
from experiments.posteriordb.models import PYRO
from experiments.posteriordb.posteriors import load
from torchstatvar.inference.density import UserModel, make_density
from torchstatvar.inference.nuts import _engine
from torchstatvar.inference.nuts._metric import dense_factor
from torchstatvar.inference.nuts._starts import highest_point, is_far_below, wide_start

pytestmark = pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")


def draw(sampler, model, *args, chains, draws, seed=0):
    """``(chain, draw, ...)`` arrays by site, and whether the user was told of a restart."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        if sampler == "kernel":
            torch.manual_seed(seed)
            runs = []
            for _ in range(chains):
                mcmc = pyro.infer.MCMC(tsv.inference.NUTS(model), draws, 250, disable_progbar=True)
                mcmc.run(*args)
                runs.append(mcmc.get_samples())
            found = {name: np.stack([run[name] for run in runs]) for name in runs[0]}
        else:
            options = {"chains": chains, "draws": draws, "seed": seed, "sampler": sampler}
            run = tsv.sample(model, *args, cores=1, progress=False, **options)
            found = {name: x.values for name, x in run.posterior.items()}
    return found, any("started again" in str(x.message) for x in caught)


def two_modes():
    x = pyro.sample("x", dist.Normal(0.0, 10.0))
    pyro.sample("y", dist.Normal(x * x - 2 * x, 0.3), obs=torch.tensor(2.0))


def mixture(weights, locs, sds):
    parts = dist.Normal(torch.as_tensor(locs), torch.as_tensor(sds)).to_event(1)
    law = dist.MixtureSameFamily(dist.Categorical(logits=torch.tensor(weights).log()), parts)
    x = pyro.sample("x", dist.Normal(0.0, 10.0).expand(law.event_shape).to_event(1))
    pyro.factor("modes", law.log_prob(x))


def trap():
    """Nearly half of the box slopes down to a mode with no probability."""
    mixture([1e-20, 1.0], [[-1.5], [1.5]], [[0.08], [0.08]])


def test_starts_fall_on_each_side_of_a_barrier_as_in_stans_box():
    density, rng = make_density(UserModel(two_modes)), np.random.default_rng(0)
    beyond = [wide_start(density, rng)[0] > 1 for _ in range(300)]
    assert np.mean(beyond) == pytest.approx(1 / 4, abs=0.1)


def test_the_box_moves_only_for_a_prior_that_excludes_the_origin():
    def model():
        pyro.sample(
            "x", dist.Normal(torch.tensor([500.0, 1e4]), torch.tensor([1e3, 1.0])).to_event()
        )

    assert make_density(UserModel(model)).start == pytest.approx([0, 1e4], abs=0.5)


def test_chains_in_two_equal_modes_are_left_there():
    found, told = draw("pyro", two_modes, chains=16, draws=5)
    assert 0 < (found["x"] > 1).mean() < 1 and not told


@pytest.mark.parametrize("sampler", ["pyro", "nutpie", "kernel"])
def test_a_stuck_chain_starts_again_and_the_run_says_so(sampler):
    found, told = draw(sampler, trap, chains=8, draws=20)
    assert found["x"].shape == (8, 20, 1)
    assert np.abs(found["x"] - 1.5).max() < 0.4 and told


def test_chains_are_held_against_each_other_where_the_search_fails(monkeypatch):
    monkeypatch.setattr(_engine, "highest_point", lambda *_: np.array([-1.5]))
    run = tsv.sample(trap, chains=8, draws=20, cores=1, progress=False)
    assert np.abs(run.posterior["x"] - 1.5).max() < 0.4
    assert f"{run.attrs['restarted_chains']} of 8 chains got stuck" in run.attrs["warnings"]


@pytest.mark.parametrize(("weight", "stuck"), [(1.0, False), (1e-3, False), (1e-40, True)])
def test_a_low_mode_counts_for_its_width(weight, stuck):
    locs = torch.tensor([[-2.0], [2.0]]).expand(2, 20)
    density = make_density(UserModel(mixture, ([weight, 1.0], locs, [[1.0], [0.01]])))
    points = list(np.random.default_rng(0).normal(-2, 1, (8, 20)))
    assert is_far_below(density, points, np.full(20, 2.0), is_mode=True) == stuck


@pytest.mark.slow
def test_the_search_for_the_highest_mode_seldom_misses(shared):
    """Nearly half of its climbs end elsewhere, and some wander for as long as they may."""
    density = make_density(UserModel(load("lotka_volterra").model(PYRO)))
    rng = np.random.default_rng(0)
    assert np.ptp([density(highest_point(density, rng))[0] for _ in range(200)]) < 1


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "chains"), [("pyro", 4), ("nutpie", 4), ("kernel", 1)])
@pytest.mark.parametrize("name", ["arma11", "lotka_volterra"])
def test_every_chain_finds_posteriordbs_answer(name, sampler, chains, shared):
    posterior = load(name)
    for seed in range(100, 108):
        found, _ = draw(sampler, posterior.model(PYRO), chains=chains, draws=400, seed=seed)
        for site, moments in posterior.reference.items():
            mean, sd = np.transpose(moments)
            assert np.abs((found[site].mean(1) - mean) / sd).max() < 0.75, (seed, site)


def test_a_long_straight_valley_is_whitened_and_a_flat_topped_one_is_not():
    axes = np.array([[1, 1], [1, -1]]) / 2**0.5

    def valley(quartic):
        def density(z):
            across, along = axes @ z
            value = -(across**2) / 2 - 1e-4 * along**2 / 2 - quartic * along**4 / 4
            return value, axes @ [-across, -1e-4 * along - quartic * along**3]

        factor = dense_factor(density, np.zeros(2), np.ones(2), probe=True)
        return np.linalg.norm(factor.transposed_times(axes[1]))

    assert valley(0.0) == pytest.approx(100, rel=1e-3)
    assert valley(0.01) < 5
