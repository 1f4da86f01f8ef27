"""A captured density as a C function, and nutpie's use of it."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from torchstatvar.inference.capture import DensityFunction
from torchstatvar.inference.density import CapturedDensity, UserModel, make_density
from torchstatvar.inference.nuts._factors import Plain, Rounded
from torchstatvar.inference.nuts._metric import Whitened
from torchstatvar.inference.nuts._sampler import Tuning

SIZE, ASKED = 70, 7


def density_of(term=lambda x: 0 * x.sum(), size=SIZE):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(size), 1.0).to_event(1))
        pyro.factor("term", term(x))

    density = make_density(UserModel(model))
    assert isinstance(density, CapturedDensity)
    return density


def call(whitened, u):
    callback = whitened.callback(DensityFunction(lambda *args: ASKED))
    grad, value = np.empty(len(u)), np.empty(1)
    addresses = (x.ctypes.data for x in (u, grad, value, callback.context))
    return DensityFunction(callback.address)(len(u), *addresses), value[0], grad


@pytest.mark.parametrize("kind", [None, Plain, Rounded])
def test_it_whitens_a_normal(kind):
    rng = np.random.default_rng(0)
    origin, scale, u = rng.normal(size=SIZE), rng.lognormal(size=SIZE), rng.normal(size=SIZE)
    upper = np.eye(SIZE)
    if kind:  # in 127ths of each column's largest entry, which rounding keeps
        upper += np.triu(rng.integers(-127, 127, (SIZE, SIZE)), 1) / 1024
        upper[0, 1:] = 127 / 1024
    factor = kind and kind(scale, upper, *[np.int8] * (kind is Rounded))
    status, value, grad = call(Whitened(density_of(), origin, scale, factor), u)
    z, tolerance = origin + scale * (upper @ u), 1e-5 if kind is Rounded else 1e-12
    assert status == 0
    assert value == pytest.approx(-z @ z / 2 - SIZE * np.log(2 * np.pi) / 2, rel=tolerance)
    expected = -upper.T @ (scale * z)
    np.testing.assert_allclose(grad, expected, atol=tolerance * np.abs(expected).max())


def test_a_doubt_and_whatever_is_not_finite_go_to_the_fallback():
    def term(x):
        factor = torch.linalg.cholesky((9 - x[:1])[None])  # whose check the graph repeats
        return 0 * factor.detach().nan_to_num().sum() + (9 - x[1]).sqrt() + (9 - x[2]).log()

    whitened = Whitened(density_of(term, 3), np.zeros(3), np.ones(3))
    assert call(whitened, np.ones(3))[0] == 0
    for u in ([10.0, 0, 0], [0, 9.0, 0], [0, 0, 10.0]):  # a check, a gradient and a value
        assert call(whitened, np.array(u))[0] == ASKED


def test_what_needs_python_has_none():
    density = density_of(lambda x: -torch.special.i0(x).sum(), 2)
    assert density.program.left_to_torch
    for inner in (density, density.plain):
        assert Whitened(inner, np.zeros(2), np.ones(2)).callback(None) is None


@pytest.fixture
def nutpie_run():
    pytest.importorskip("nutpie")
    from torchstatvar.inference.nuts._nutpie import run_nutpie

    def run(density):
        whitened = Whitened(density, np.full(2, 0.1), np.ones(2))
        return list(run_nutpie(whitened, 2, 50, 150, Tuning(0.8, 5), 0))

    return run


def wall(x):
    return torch.linalg.cholesky((1.5 - x[:1])[None]).sum()


def test_nutpie_draws_the_same_without_python(nutpie_run, monkeypatch):
    density, points = density_of(wall, 2), []
    evaluate = CapturedDensity.__call__
    monkeypatch.setattr(CapturedDensity, "__call__", lambda *x: points.append(x[1]) or evaluate(*x))
    compiled = nutpie_run(density)
    assert points and all(z[0] >= 1.5 for z in points)
    assert any(stats.diverging for _, stats in compiled)
    monkeypatch.setattr("nutpie.__version__", "1.0.0")
    through_python = nutpie_run(density)
    assert any(z[0] < 1.5 for z in points)
    for (u, stats), (expected, its_stats) in zip(compiled, through_python, strict=True):
        assert (u.tolist(), stats) == (expected.tolist(), its_stats)


@pytest.mark.parametrize("route", ["C", "Python"])
def test_an_error_of_the_model_leaves_nutpie_as_it_was_raised(nutpie_run, route, monkeypatch):
    if route == "Python":
        monkeypatch.setattr("nutpie.__version__", "1.0.0")
    density = density_of(wall, 2)
    density.plain = lambda z: {}["beyond the wall"]
    with pytest.raises(KeyError, match="beyond the wall"):
        nutpie_run(density)
