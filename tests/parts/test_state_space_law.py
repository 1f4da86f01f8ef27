"""The general law against one dense Gaussian, and against a VAR's own."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch
from numpy.testing import assert_allclose

from torchstatvar.parts import Rows, Targets
from torchstatvar.parts.laws import ConditionalVARLaw, StateSpaceLaw, System

T, DRAWS = 12, 2


class Given(StateSpaceLaw):
    kind = "given"

    def build(self):
        return System(*map(self.read, System._fields))

    @property
    def sizes(self):
        return self.arrays["transition"].shape[1:3]


def law_from(f, q, c, r, unit, mean):
    pairs = zip(f.reshape(-1, *f.shape[2:]), q.reshape(-1, *f.shape[2:]), strict=True)
    p = np.reshape([scipy.linalg.solve_discrete_lyapunov(*x) for x in pairs], f.shape)
    return Given(dict(zip(System._fields, (f, q, p, c, r), strict=True)) | {"mean": mean}, unit)


@pytest.fixture(
    params=[(3, 1, 2, 1), (1, 4, 2, 1), (2, 2, 3, 0)], ids=["apart", "factors", "exact"]
)
def case(request, monkeypatch):
    """A law, rows with gaps, and the last draw's joint mean and variance of all their cells."""
    monkeypatch.setattr("torchstatvar.parts.laws._system.PIECE", 5)
    (groups, k, n, noise), rng = request.param, np.random.default_rng(0)
    m = groups * k
    f, root = rng.normal(size=(2, DRAWS, groups, n, n))
    f *= 0.9 / np.linalg.norm(f, 2, (-2, -1), keepdims=True)
    c, r = rng.normal(size=(DRAWS, groups, k, n)), noise * rng.uniform(0.3, 1, (DRAWS, groups, k))
    unit, mean = rng.uniform(0.5, 3, m), rng.normal(size=(DRAWS, m))
    law = law_from(f, root @ root.mT, c, r, unit, mean)
    f, p, c = (scipy.linalg.block_diag(*x[-1]) for x in (f, law.arrays["stationary_cov"], c))
    gamma = [c @ p @ np.linalg.matrix_power(f.T, lag) @ c.T for lag in range(T)]
    cov = np.block(
        [[gamma[j - i] if j >= i else gamma[i - j].T for j in range(T)] for i in range(T)]
    )
    cov = (cov + np.diag(np.tile(r[-1].ravel(), T))) * np.outer(*[np.tile(unit, T)] * 2)
    y = rng.multivariate_normal(np.tile(mean[-1], T), cov).reshape(T, m)
    y[0, 0] = y[3] = y[5, 1:] = y[9:11, -1] = np.nan
    return law, Rows(y, np.empty((T, 0))), np.tile(mean[-1], T), cov


def given(case, known):
    """The mean and variance of every cell, given the first rows."""
    _, rows, mean, cov = case
    seen = np.flatnonzero(~np.isnan(rows.values[:known]))
    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
    return mean + gain @ (rows.values.ravel() - mean)[seen], cov - gain @ cov[seen]


def assert_drawn_from(samples, mean, cov):
    sd, error = np.sqrt(cov.diagonal().clip(0)) + 1e-5, 5 / np.sqrt(len(samples))
    assert (np.abs(samples.mean(0) - mean) < error * sd).all()
    assert (np.abs(np.cov(samples.T) - cov) < 1.5 * error * np.outer(sd, sd)).all()


def test_errors_and_densities(case):
    law, rows, *_ = case
    found, m = law.errors(rows), rows.values.shape[1]
    for t, row in enumerate(rows.values):
        (mean, cov), at, seen = given(case, t), np.arange(m) + t * m, ~np.isnan(row)
        assert_allclose(found.error[-1, t], row - mean[at])
        assert_allclose(found.sd[-1, t] ** 2, cov[at, at])
        at, density = at[seen], scipy.stats.multivariate_normal.logpdf
        expected = density(row[seen], mean[at], cov[np.ix_(at, at)]) if len(at) else 0
        assert_allclose(found.log_density[-1, t], expected)


@pytest.mark.parametrize("first", [1, 5, 6])
def test_forecasts_from_every_origin(case, first):
    law, rows, *_ = case
    targets = Targets(range(first, 10), [1, 3], [2, 0, 1])
    found = law.predict(rows, targets, 5000, torch.Generator().manual_seed(0))
    for (h, o), row in np.ndenumerate(targets.rows()):
        (mean, cov), at = given(case, first + o), row * len(law.unit) + np.array(targets.chosen)
        assert_allclose(found.mean[-1, h, o], mean[at])
        expected = scipy.stats.norm.logpdf(rows.values.flat[at], mean[at], np.sqrt(cov[at, at]))
        assert_allclose(found.log_density[-1, h, o], expected)
        assert_drawn_from(found.samples[:, -1, h, o].numpy(), mean[at], cov[np.ix_(at, at)])


@pytest.mark.parametrize("absorbed", [0, 7])
def test_paths_given_every_known_cell(case, absorbed):
    law, rows, *_ = case
    rows.values[-1] = np.nan
    (mean, cov), at = given(case, T), absorbed * len(law.unit)
    law = law.after(rows.cut(0, absorbed))
    found = law.sample(rows.cut(absorbed), 8 - absorbed, 4000, torch.Generator().manual_seed(0))
    assert_allclose(found.mean[-1].flatten(), mean[at:])
    assert_drawn_from(found.samples[:, -1].flatten(1).numpy(), mean[at:], cov[at:, at:])


def test_the_shocks_and_the_spectrum_give_the_autocovariances(case):
    law, rows, _, cov = case
    every = list(range(m := len(law.unit)))
    expected = np.stack([cov[:m, :m], cov[:m, m : 2 * m]])
    assert_allclose(law.autocovariances(1, [2, 0])[-1], expected[:, [2, 0]][..., [2, 0]])
    psi = law.responses(300, "cholesky", every, None)[-1]
    assert_allclose([(psi @ psi.mT).sum(0), (psi[:-1] @ psi[1:].mT).sum(0)], expected, atol=1e-9)
    assert_allclose(law.long_run_responses()[-1], psi.sum(0), atol=1e-9)
    grid = torch.arange(256).double() / 256
    spectrum = law.spectral_density(grid, every)[-1].numpy()
    assert_allclose(np.fft.fft(spectrum, axis=0)[:2] / 256, expected, atol=1e-8)
    long = Rows(np.zeros((200, m)), np.empty((200, 0)))
    assert_allclose(psi[0].norm(dim=1), law.errors(long).sd[-1, -1])
    parts, seen = law.decompose(rows, torch.Generator())[-1], ~np.isnan(rows.values)
    assert_allclose(parts.sum(-1)[seen], rows.values[seen])
    assert_allclose(parts[..., -1], law.location(rows)[-1])


def test_a_var_has_the_shocks_of_a_var():
    phi, sigma = np.array([[[[0.5, 0.3], [-0.2, 0.7]]]]), np.array([[[[1, 0.4], [0.4, 2]]]])
    ones, mean = np.ones(2), np.zeros((1, 2))
    law = law_from(phi, sigma, np.eye(2)[None, None], mean[None], ones, mean)
    var = ConditionalVARLaw({"phi": phi, "sigma": sigma[0], "mean": mean}, ones)
    y = np.vstack([mean, np.random.default_rng(0).normal(size=(9, 2))])
    for result in (
        lambda x: x.responses(5, "generalized", [1], [1, 0]),
        lambda x: x.variance_shares(5, "cholesky", [0, 1]),
        lambda x: x.decompose(Rows(y, y[:, :0]), torch.Generator()),
        lambda x: x.roots(),
    ):
        assert_allclose(result(law), result(var), atol=1e-9)
