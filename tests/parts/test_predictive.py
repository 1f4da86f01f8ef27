"""The predictive distributions of any parts, against one dense Gaussian or a mixture of them."""

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from numpy.testing import assert_allclose

from tests.parts import dense
from torchstatvar.parts import Rows, Targets

T = dense.ROWS
GAUSSIAN = {
    "var": {"lags": 2},
    "varma": {"lags": 1, "ma_lags": 2},
    "moving average": {"lags": 0, "ma_lags": 1},
    "errors": {"lags": 2, "measurement_error": True},
    "one factor": {"lags": 1, "factors": 1},
    "modes alone": {"lags": 0, "periods": (4,)},
    "modes beside a varma": {"lags": 1, "ma_lags": 1, "periods": (4,)},
    "factors with modes": {"lags": 2, "factors": 2, "periods": (4,)},
}


def generator():
    return torch.Generator().manual_seed(0)


def rows_from(draw, exog, rng, count=T):
    """Rows with gaps, and the mean and the Gaussian variance of all their cells."""
    mean, cov = (
        dense.location(draw, exog[:count], range(count)).ravel(),
        dense.variance(draw, count),
    )
    y = rng.multivariate_normal(mean, cov).reshape(count, -1)
    y[0, 0] = y[3:4] = y[5:6, 1:] = y[9:11, -1] = np.nan
    return Rows(y, exog[:count]), mean, cov


@pytest.fixture(scope="module", params=GAUSSIAN.values(), ids=GAUSSIAN)
def case(request):
    """A law, the arrays of its last draw, rows, and that draw's moments of their cells."""
    law, draw, exog = dense.law_at_random(request.param, rng := np.random.default_rng(0))
    with pytest.MonkeyPatch.context() as patch:
        for module in ("_hidden", "_observed"):
            patch.setattr(f"torchstatvar.parts.predictive.{module}.STRETCH", 5)
        yield law, draw, *rows_from(draw, exog, rng)


def given(values, mean, cov):
    """The mean and variance of every cell, given those among the first rows that have values."""
    seen = np.flatnonzero(~np.isnan(values))
    gain = np.linalg.solve(cov[..., seen, :][..., seen], cov[..., seen, :]).mT
    return mean + gain @ (values.ravel()[seen] - mean[seen]), cov - gain @ cov[..., seen, :]


def assert_drawn_from(samples, mean, cov):
    sd, error = np.sqrt(cov.diagonal().clip(0)) + 1e-5, 5 / np.sqrt(len(samples))
    assert (np.abs(samples.mean(0) - mean) < error * sd).all()
    assert (np.abs(np.cov(samples.T) - cov) < 1.5 * error * np.outer(sd, sd)).all()


def test_errors_and_densities(case):
    law, _, rows, *moments = case
    found, m = law.errors(rows), rows.values.shape[1]
    for t, row in enumerate(rows.values):
        (mean, cov), at, seen = (
            given(rows.values[:t], *moments),
            np.arange(m) + t * m,
            ~np.isnan(row),
        )
        assert_allclose(found.error[-1, t], row - mean[at])
        assert_allclose(found.sd[-1, t] ** 2, cov[at, at])
        at, density = at[seen], scipy.stats.multivariate_normal.logpdf
        expected = density(row[seen], mean[at], cov[np.ix_(at, at)]) if len(at) else 0
        assert_allclose(found.log_density[-1, t], expected)


@pytest.mark.parametrize("first", [1, 5, 6])
def test_forecasts_from_every_origin(case, first):
    law, _, rows, *moments = case
    targets = Targets(range(first, 10), [1, 3], [2, 0, 1])
    found = law.predict(rows, targets, 5000, generator())
    for (h, o), row in np.ndenumerate(targets.rows()):
        mean, cov = given(rows.values[: first + o], *moments)
        at = row * len(law.unit) + np.array(targets.chosen)
        assert_allclose(found.mean[-1, h, o], mean[at])
        expected = scipy.stats.norm.logpdf(rows.values.flat[at], mean[at], np.sqrt(cov[at, at]))
        assert_allclose(found.log_density[-1, h, o], expected)
        assert_drawn_from(found.samples[:, -1, h, o].numpy(), mean[at], cov[np.ix_(at, at)])


@pytest.mark.parametrize(("past", "first"), [(8, 0), (8, 7), (1, 0)])
def test_paths_given_every_known_cell(case, past, first):
    law, _, rows, *moments = case
    rows = rows._replace(values=np.vstack([rows.values[:-1], np.nan * rows.values[-1]]))
    (mean, cov), at = given(rows.values, *moments), first * len(law.unit)
    found = law.sampler(rows, past, first, generator())(4000)
    assert_allclose(found.mean[-1].flatten(), mean[at:])
    assert_drawn_from(found.samples[:, -1].flatten(1).numpy(), mean[at:], cov[at:, at:])


def test_the_shocks_and_the_spectrum_give_the_autocovariances(case):
    law, draw, rows, _, cov = case
    every = list(range(m := len(law.unit)))
    expected = np.stack([cov[:m, :m], cov[:m, m : 2 * m]])
    assert_allclose(
        law.autocovariances(1, [2, 0])[-1], expected[:, [2, 0]][..., [2, 0]], atol=1e-12
    )
    spectrum = law.spectral_density(torch.arange(4096).double() / 4096, every)[-1].numpy()
    assert_allclose(np.fft.fft(spectrum, axis=0)[:2] / 4096, expected, atol=1e-8)
    psi = law.responses(4000, "cholesky", every, None)[-1]
    assert_allclose(law.long_run_responses()[-1], psi.sum(0), atol=1e-7)
    if law.remainder:  # which the shocks leave out
        bare = dense.variance(
            {
                k: x
                for k, x in draw.items()
                if k not in ("measurement_sd", "half_life", "mode_sd", "mode_frequency")
            },
            2,
        )
        expected = np.stack([bare[:m, :m], bare[:m, m:]])
    assert_allclose([(psi @ psi.mT).sum(0), (psi[:-1] @ psi[1:].mT).sum(0)], expected, atol=1e-9)
    parts, seen = law.decompose(rows, generator())[-1], ~np.isnan(rows.values)
    assert_allclose(parts.sum(-1)[seen], rows.values[seen])


def test_the_shares_are_those_of_the_variance_given_the_state(case):
    law, draw, *_ = case
    shares, psi = (
        law.variance_shares(3, "cholesky", [1])[-1, :, 0],
        law.responses(2, "cholesky", [1], None)[-1, :, 0],
    )
    parts, steps = psi.square().cumsum(0).numpy(), np.arange(1, 4)[:, None]
    if law.remainder:
        drift = (1 - 0.25 ** (steps / draw.get("half_life", np.ones(0)))) @ draw.get(
            "mode_sd", np.ones((0, 1))
        ) ** 2
        rest = draw["measurement_sd"][1] ** 2 + (
            drift * draw.get("loadings", np.ones((2, 1)))[1] ** 2
        ).sum(1)
        parts = np.column_stack([parts, rest])
    assert_allclose(shares, parts / parts.sum(1, keepdims=True), atol=1e-12)


def test_the_shocks_beside_modes_are_the_errors_of_a_long_past():
    law, draw, exog = dense.law_at_random(
        GAUSSIAN["modes beside a varma"], rng := np.random.default_rng(0)
    )
    long = Rows(np.zeros((3000, 3)), np.zeros((3000, 1)))
    assert_allclose(
        law.responses(0, "cholesky", [0, 1, 2], None)[-1, 0].norm(dim=1),
        law.errors(long).sd[-1, -1],
    )
    rows, mean, _ = rows_from(draw, exog, rng)
    assert_allclose(law.decompose(rows, generator())[-1, ..., -1].flatten(), mean)


SCALED = {
    "factors with t": {"lags": 1, "factors": 2, "noise": "student_t"},
    "a varma with t": {"lags": 1, "ma_lags": 1, "noise": "student_t"},
    "modes and errors with volatility": {
        "lags": 1,
        "periods": (4,),
        "measurement_error": True,
        "noise": "stochastic_volatility",
    },
}


@pytest.fixture(scope="module", params=SCALED.values(), ids=SCALED)
def mixture(request):
    """Copies of a draw without scales, rows with a large error, and a mixture's variances."""
    rng = np.random.default_rng(0)
    law, draw, exog = dense.law_at_random(request.param, rng, draws=1, scale=np.ones(3))
    own = {
        name: np.repeat(x, 400, 0)
        for name, x in law.arrays.items()
        if name not in ("h", "log_scale")
    }
    rows, mean, cov = rows_from(draw, exog, rng, 5)
    rows.values[2] += 3 * np.linalg.cholesky(cov)[6:9, 6]
    scales = np.exp(dense.law_of_log_scales(draw, 5)[1](40_000, rng))
    return law.with_draws(own), rows, mean, dense.variance(draw, 5, scales)


def weights_of(values, mean, covs):
    """The log density of the first rows, and the weights that they give the mixture's members."""
    logs = dense.gaussian_log_density(values.ravel() - mean[: values.size], covs)
    assert np.square(scipy.special.softmax(logs)).sum() < 1e-3  # so that they can judge
    return scipy.special.logsumexp(logs) - np.log(len(logs)), scipy.special.softmax(logs)


def assert_like_mixture(samples, values, mean, covs, at):
    """In mean and sd, within 6% of an sd: the particle filter's draws are not independent."""
    weights, (means, covs) = weights_of(values, mean, covs)[1], given(values, mean, covs)
    centre = weights @ means[:, at]
    sd = np.sqrt(weights @ (covs[:, at, at] + (means[:, at] - centre) ** 2))
    assert_allclose((samples.mean(0) - centre) / sd, 0, atol=0.06)
    assert_allclose(samples.std(0), sd, rtol=0.06)


def test_particles_give_the_density_of_a_hidden_state(mixture):
    law, rows, mean, covs = mixture
    found = law.errors(rows).log_density.sum(1).exp().mean().log()
    assert found == pytest.approx(weights_of(rows.values, mean, covs)[0], abs=0.05)


def test_particles_draw_the_gaps_and_the_future_of_a_hidden_state(mixture):
    law, rows, mean, covs = mixture
    rows = rows._replace(values=np.vstack([rows.values[:3], np.nan * rows.values[3:]]))
    drawn, at = (
        law.sampler(rows, 3, 0, generator())(25).samples.flatten(0, 1).flatten(1),
        np.flatnonzero(np.isnan(rows.values)),
    )
    assert_like_mixture(drawn[:, at].numpy(), rows.values, mean, covs, at)


def test_particles_forecast_a_hidden_state_from_rolling_origins(mixture):
    law, rows, mean, covs = mixture
    found = law.predict(rows, Targets(range(2, 4), [2], [0, 1, 2]), 25, generator())
    assert_like_mixture(
        found.samples[:, :, 0, 1].flatten(0, 1).numpy(),
        rows.values[:3],
        mean,
        covs,
        np.arange(12, 15),
    )
    with_one_more = np.vstack([rows.values[:3], np.full((2, 3), np.nan)])
    with_one_more[4, 0] = rows.values[4, 0]
    expected = weights_of(with_one_more, mean, covs)[0] - weights_of(rows.values[:3], mean, covs)[0]
    assert found.log_density[:, 0, 1, 0].exp().mean().log() == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("parts", SCALED.values(), ids=SCALED)
def test_fitted_rows_are_gaussian_given_the_scales_that_a_draw_holds(parts):
    law, draw, exog = dense.law_at_random(
        parts, rng := np.random.default_rng(0), draws=1, scale=np.ones(3)
    )
    rows, mean, _ = rows_from(draw, exog, rng)
    mean, cov = given(
        rows.values, mean, dense.variance(draw, T, np.exp(draw.get("h", draw.get("log_scale"))))
    )
    found = law.sampler(rows, T, 0, generator())(2000)
    assert_allclose(found.mean.flatten(), mean)
    assert_drawn_from(found.samples.flatten(1).numpy(), mean, cov)
