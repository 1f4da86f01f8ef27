"""Both samplers, on a Gaussian whose moments are known."""

import types
import warnings

import numpy as np
import pyro
import pytest
import scipy.stats
import torch
import xarray as xr
from arviz_stats.base import array_stats

from torchstatvar.inference.density import UserModel, make_density
from torchstatvar.inference.exact._engine import _mixing_problems
from torchstatvar.inference.nuts import _metric
from torchstatvar.inference.nuts._chain import ChainJob, Draw, Restart, Tuned, _pilot_windows
from torchstatvar.inference.nuts._engine import _find_sampler, _gather, _warn_of_device
from torchstatvar.inference.nuts._metric import Whitened, dense_factor, diagonal_factor
from torchstatvar.inference.nuts._sampler import Tuning, run_nuts
from torchstatvar.inference.nuts._trajectory import LEAPFROG, THREE_STAGE, Particle
from torchstatvar.parts import SeriesModel, Spec
from torchstatvar.priors import Exchangeable
from torchstatvar.results.posterior._diagnostics import convergence_problems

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
        run_nuts,
        np.random.SeedSequence(0),
    )
    (bold,), _ = _gather([job], 1, progress=False)
    (retuned,), _ = _gather([job._replace(fallback=0.97)], 1, progress=False)
    plain, careful = bold.draws, retuned.draws
    assert any(stats.diverging for _, stats in plain)
    assert retuned.set_aside[-1].stats.diverging
    assert len(careful) == 60
    assert max(stats.step_size for _, stats in careful) < plain[0][1].step_size


def test_an_interrupt_while_tuning_again_keeps_the_first_attempt():
    first = [Draw(1, None), Draw(2, None)]

    class Interrupted(ChainJob):
        def __call__(self):
            yield from (*first, Restart(stuck=False), Tuned(3, None))
            raise KeyboardInterrupt

    (chain,), (fault,) = _gather([Interrupted(None, 1, 5, None, None, None)], 1, progress=False)
    assert chain.draws == first
    assert isinstance(fault.error, KeyboardInterrupt)


@pytest.mark.parametrize(("integrator", "step"), [(LEAPFROG, 1.0), (THREE_STAGE, 0.9)])
def test_a_skewed_density_keeps_its_law_under_long_steps(integrator, step):
    """Large errors of energy show any fault in the weights by which a draw is chosen."""

    def log_gamma(u):
        return float(np.sum(2 * u - np.exp(u))), 2 - np.exp(u)

    particle = Particle(log_gamma, 3, 0)
    particle.integrator = integrator
    moves = [(particle.transition(step, 10), particle.position.copy()) for _ in range(8200)][200:]
    assert np.mean([stats.acceptance_rate for stats, _ in moves]) < 0.7
    u = np.array([u for _, u in moves])
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    below = (u[..., None] < scipy.stats.loggamma(2).ppf(levels)).mean(1)
    error = array_stats.mcse(below[None], chain_axis=0, draw_axis=1)
    assert (np.abs(below.mean(0) - levels) < 4 * error).all()


@pytest.mark.parametrize(
    ("stiffest", "target", "stages"), [(1, 0.8, 3), (1, 0.95, 1), (200, 0.8, 1)]
)
def test_three_stages_are_taken_only_where_accuracy_limits_the_step(stiffest, target, stages):
    precision = np.r_[stiffest, np.ones(1999)]

    def normal(u):
        return -u @ (precision * u) / 2, -precision * u

    run = [(u.copy(), s) for u, s in run_nuts(normal, 2000, 120, 150, Tuning(target, 10), 0)][120:]
    assert np.median([s.n_steps / (2**s.tree_depth - 1) for _, s in run]) == stages
    squares = np.array([precision @ u**2 for u, _ in run])
    assert abs(squares.mean() - 2000) < 4 * array_stats.mcse(squares[None], 0, 1)
    assert squares.std() > 0.6 * np.sqrt(2 * 2000)  # steps of half an orbit would freeze the radius


@pytest.mark.parametrize(
    "precision", [np.linspace(0.3, 1, 2000), np.r_[np.ones(1800), np.linspace(0.05, 1, 200)]]
)
def test_no_step_size_lets_a_trajectory_circle(precision):
    """On these nearly round normals, Stan's tests alone let some go round over thirty times."""
    particle = Particle(lambda u: (-u @ (precision * u) / 2, -precision * u), 2000, 0)
    particle.integrator = THREE_STAGE
    for _ in range(20):  # away from the mode
        particle.transition(0.1, 4)
    lengths = [step * particle.transition(step, 8).n_steps for step in np.linspace(0.22, 0.34, 60)]
    assert max(lengths) < 4 * np.pi


def test_a_trajectory_stops_at_the_greatest_depth():
    run = run_nuts(lambda u: (0.0, np.zeros(2)), 2, 0, 3, Tuning(0.8, 4), 0)
    assert {(stats.n_steps, stats.tree_depth) for _, stats in run} == {(15, 4)}


def test_a_device_that_the_kernels_would_beat_is_warned_of():
    def model(dim, device):
        made = SeriesModel(torch.randn(99, dim), torch.zeros(99, 0), Spec(Exchangeable(), 1))
        made.device = torch.device(device)
        return made

    with pytest.warns(UserWarning, match="NUTS on cuda is likely to be far slower"):
        _warn_of_device(model(3, "cuda"))
    with warnings.catch_warnings(action="error"):
        _warn_of_device(model(3, "cpu"))
        _warn_of_device(model(65, "cuda"))


@pytest.mark.parametrize(("chains", "words"), [(1, "two halves of the chain"), (2, "chains")])
def test_only_several_chains_are_said_to_disagree(chains, words):
    drifting = np.tile(np.arange(200.0), (chains, 1))
    posterior = xr.Dataset({"x": (("chain", "draw"), drifting)})
    stats = xr.Dataset({"diverging": 0 * posterior.x, "tree_depth": 0 * posterior.x})
    assert convergence_problems(posterior, stats, 10)[0].startswith(f"The {words} disagree")
    (gibbs,) = _mixing_problems({"sigma": drifting[..., None, None]})
    assert gibbs.replace("Gibbs ", "").startswith(f"The {words} disagree")


@pytest.mark.parametrize(
    ("size", "steepest", "stored"), [(30, 1e2, None), (259, 5, np.int8), (259, 1e4, np.int16)]
)
def test_a_dense_factor_is_rounded_only_as_far_as_it_still_whitens(
    size, steepest, stored, monkeypatch
):
    made, make = {}, _metric._rounded
    monkeypatch.setattr(_metric, "_rounded", lambda *x: made.setdefault(x[-1], make(*x)))
    rng = np.random.default_rng(0)
    axes, scale = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.lognormal(0, 3, size)
    precision = (axes * np.geomspace(1, steepest, size)) @ axes.T / scale / scale[:, None]
    factor = dense_factor(lambda z: (0.0, -precision @ z), np.zeros(size), scale)
    assert next((dtype for dtype, x in made.items() if x is factor), None) == stored
    matrix = np.array([factor.times(u) for u in np.eye(size)]).T
    np.testing.assert_allclose(np.linalg.eigvalsh(matrix.T @ precision @ matrix), 1, atol=0.3)
    # The sampler is exact only if both products are with the one matrix.
    u = rng.normal(size=size)
    np.testing.assert_allclose(factor.times(u) / scale, matrix @ u / scale, atol=1e-5)
    np.testing.assert_allclose(factor.transposed_times(u / scale), u / scale @ matrix, atol=1e-5)


def test_a_saddle_gets_no_dense_factor():
    assert dense_factor(lambda z: (0.0, np.array([-1.0, 5.0]) * z), np.ones(2), np.ones(2)) is None


@pytest.mark.parametrize("warmup", [0, 1, 22, 23, 100, 250, 1000])
def test_pilot_leaves_most_of_warmup_for_tuning(warmup):
    assert sum(_pilot_windows(warmup)) == (int(0.45 * warmup) if warmup > 22 else 0)


def test_an_error_of_the_density_leaves_nutpie_as_it_was_raised():
    pytest.importorskip("nutpie")

    def density(u):
        return (u.sum() - u @ u / 2, 1 - u) if u[0] < 1.5 else {}["beyond the wall"]

    with pytest.raises(KeyError, match="beyond the wall"):
        list(_find_sampler("nutpie")(density, 2, 50, 150, Tuning(0.8, 5), 0))


@pytest.mark.parametrize("dense", [False, True])
def test_a_compiled_density_moves_as_it_does_through_python(dense):
    def model():
        x = pyro.sample("x", pyro.distributions.Normal(torch.zeros(3).double(), 1).to_event(1))
        pyro.factor("tie", -(x[0] - x[1] * x[2]).square())

    density, scale = make_density(UserModel(model)), np.array([0.5, 1.0, 2.0])
    factor = dense_factor(density, np.full(3, 0.2), scale) if dense else diagonal_factor(scale)
    whitened, calls = Whitened(density, np.full(3, 0.2), factor), []
    alone, helped = Particle(whitened, 3, 0), Particle(lambda u: whitened(u), 3, 0)
    alone.density = lambda u: calls.append(u) or whitened(u)
    gradients = 0
    for step in (0.3, 0.02) * 5:
        stats = alone.transition(step, 10)
        assert stats == pytest.approx(helped.transition(step, 10))
        np.testing.assert_allclose(alone.position, helped.position, atol=1e-7)
        gradients += stats.n_steps
    assert 0 < len(calls) < gradients / 20  # Python has a turn now and then
