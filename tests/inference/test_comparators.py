import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from statsmodels.tsa.ar_model import AutoReg

import torchstatvar as tsv
from tests.varma_cases import simulate_varma
from torchstatvar.inference.exact import _conditionals, _engine
from torchstatvar.maps import split_blocks
from torchstatvar.parts import SeriesModel, Spec
from torchstatvar.priors import InverseWishartSigma, Minnesota, SemiConjugate
from torchstatvar.process import Compressed

PHI = np.array([[[0.5, 0.2], [-0.3, 0.4]], [[0.1, 0.0], [0.1, -0.2]]])
SIGMA = np.array([[1.0, 0.9], [0.9, 4.0]])
RAW = {"mean": False, "standardize": False, "progress": False}
Y = simulate_varma(PHI, [], SIGMA, 40, 0)
PAST, NOW = np.hstack([Y[1:-1], Y[:-2]]), Y[2:]


def assert_normal(draws, mean, precision):
    white = (np.asarray(draws) - mean) @ np.linalg.cholesky(precision)
    assert np.abs(white.mean(0)).max() < 4.5 / len(white) ** 0.5
    assert np.abs(np.cov(white.T) - np.eye(len(mean))).max() < 4.5 * (2 / len(white)) ** 0.5


def by_equation(phi):
    return np.asarray(phi).reshape(-1, 2, 2, 2).transpose(0, 2, 1, 3).reshape(-1, 8)


def model_of(y, exog, prior, lags, mean):
    return SeriesModel(torch.tensor(y), torch.tensor(exog), Spec(prior, lags, mean=mean))


@pytest.mark.parametrize(
    ("own", "cross", "first_lag"), [(0.04, 0.01, 0), (0.5, 1e-9, 1), (1e-3, 50.0, 0.5)]
)
def test_minnesota_is_its_closed_form(own, cross, first_lag):
    prior = Minnesota(own=own, cross=cross, first_lag=first_lag)
    fit = tsv.fit(Y, 2, prior=prior, draws=5000, **RAW)
    s2 = np.array([AutoReg(y, 2, trend="n").fit().sigma2 * 38 / 36 for y in Y.T])
    cells = [(i, r, j) for i in (0, 1) for r in (1, 2) for j in (0, 1)]
    variance = np.array([(own if i == j else cross * s2[i] / s2[j]) / r**2 for i, r, j in cells])
    centre = np.array([first_lag * (i == j and r == 1) for i, r, j in cells])
    precision = np.kron(np.diag(1 / s2), PAST.T @ PAST) + np.diag(1 / variance)
    mean = np.linalg.solve(precision, (PAST.T @ NOW / s2).T.ravel() + centre / variance)
    assert_normal(by_equation(fit.posterior["phi"]), mean, precision)
    np.testing.assert_allclose(fit.posterior["sigma"][3, 9], np.diag(s2))
    assert fit.settings["info"]["sampler"] == "closed form"


def test_semi_conjugate_phi_given_sigma():
    model = model_of(Y, Y[:, :0], SemiConjugate(variance=0.05), 2, False)
    law = _conditionals.semi_conjugate(model.spec.prior, model)[1]
    stacked, _ = law(torch.tensor(NOW), torch.tensor(PAST))(
        torch.tensor(SIGMA).expand(20_000, 2, 2)
    )
    phi = split_blocks(stacked.mT)
    precision = np.kron(np.linalg.inv(SIGMA), PAST.T @ PAST) + np.eye(8) / 0.05
    pull = (PAST.T @ NOW @ np.linalg.inv(SIGMA)).T.ravel()
    assert_normal(by_equation(phi), np.linalg.solve(precision, pull), precision)


def test_the_mean_given_the_rest():
    model = model_of(Y, np.linspace(-1, 1, 40)[:, None] ** 3, Minnesota(), 2, True)
    rest = (torch.tensor(x).expand(20_000, *x.shape) for x in (PHI, SIGMA))
    coef = _conditionals.draw_coef(model, *Compressed.of(model.y, model.x, 2).windows(2), *rest)

    def errors(y):
        return (y[2:] - y[1:-1] @ PHI[0].T - y[:-2] @ PHI[1].T).ravel()

    design = np.array([errors(model.x.numpy() @ unit.reshape(2, 2)) for unit in np.eye(4)])
    weighted = design @ np.kron(np.eye(38), np.linalg.inv(SIGMA))
    prior = model.coef_scale.numpy().ravel() ** -2
    precision = weighted @ design.T + np.diag(prior)
    pull = weighted @ errors(Y) + prior * model.coef_loc.numpy().ravel()
    assert_normal(coef.flatten(1), np.linalg.solve(precision, pull), precision)


def test_gibbs_matches_quadrature():
    """One series, with Sigma integrated out by hand and phi and the mean on a grid."""
    y = Y[:25, 0] + 3
    prior = SemiConjugate(variance=0.3, sigma=InverseWishartSigma(df=4, scale=2.0))
    fit = tsv.fit(y, 1, prior=prior, standardize=False, chains=100, draws=100, progress=False)
    phi, mean = np.meshgrid(np.linspace(-1, 2, 301), np.linspace(-4, 10, 301))
    squares = 2 + sum((y[t] - mean - phi * (y[t - 1] - mean)) ** 2 for t in range(1, 25))
    weight = squares ** (-(4 + 24) / 2) * np.exp(-(phi**2) / 0.6)
    weight *= scipy.stats.norm(y.mean(), y.std()).pdf(mean)
    for name, grid in {"phi": phi, "mean": mean, "sigma": squares / (4 + 24 - 2)}.items():
        chains = fit.posterior[name].values.reshape(100, 100).mean(1)
        assert abs(chains.mean() - np.average(grid, weights=weight)) < 4 * chains.std() / 10


@pytest.mark.parametrize("prior", [Minnesota(), SemiConjugate()])
def test_a_whole_fit(prior, tmp_path):
    y = simulate_varma(PHI, [], SIGMA, 120, 1)
    options = {"prior": prior, "draws": 100, "progress": False}
    state = torch.get_rng_state()
    fit, moved = tsv.fit(y[:100], 2, **options), tsv.fit(y[:100] * 1e3 + 7, 2, **options)
    assert torch.equal(state, torch.get_rng_state())
    assert list(fit.posterior) == ["phi", "sigma", "mean"]
    assert not fit.warnings
    np.testing.assert_allclose(moved.posterior["mean"], fit.posterior["mean"] * 1e3 + 7, rtol=1e-6)
    fit.save(tmp_path / "fit.nc")
    loaded = tsv.load(tmp_path / "fit.nc")
    assert loaded.forecast(3).samples.shape[1:] == (3, 2)
    assert np.isfinite(loaded.score(y[100:], horizons=(1,))["value"]).all()


def test_explosive_draws_are_kept():
    y = simulate_varma([], [], np.eye(1), 60, 0)[:, 0] + 1.1 ** np.arange(60)
    with pytest.warns(tsv.data.DataWarning):
        fit = tsv.fit(y, 1, prior=SemiConjugate(), draws=50, **RAW)
    assert fit.posterior["phi"].min() > 1


def test_chains_that_disagree_are_reported():
    sigma = 5 + np.random.default_rng(0).normal(size=(2, 200, 1, 1))
    assert not _engine._mixing_problems({"sigma": sigma})
    sigma[1] += 2
    assert "disagree" in _engine._mixing_problems({"sigma": sigma})[0]


def test_an_interrupt_keeps_the_draws(monkeypatch):
    sweeps = _engine.sweeps

    def interrupted(*arguments):
        yield from (draw for _, draw in zip(range(25), sweeps(*arguments), strict=False))
        raise KeyboardInterrupt

    monkeypatch.setattr(_engine, "sweeps", interrupted)
    with pytest.warns(tsv.ConvergenceWarning, match="interrupted"):
        fit = tsv.fit(Y, 1, prior=SemiConjugate(), warmup=10, progress=False)
    assert (fit.complete, fit.posterior.sizes["draw"]) == (False, 15)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"data": np.where(Y[5, 1] == Y, np.nan, Y)}, ValueError, "'y2' has no value for 5"),
        ({"ma_lags": 1}, ValueError, "cannot be combined with ma_lags=1"),
        ({"method": "svi"}, ValueError, "cannot be combined with method='svi'"),
        ({"method": "mle"}, ValueError, "cannot be combined with method='mle'"),
        ({"method": "gibbs"}, ValueError, "method must be one of"),
        ({"draws": 10**8}, ValueError, "GB"),
        ({"draws": 10**9}, ValueError, "draws=1000000000 is above the limit"),
        ({"cores": 2}, TypeError, "unknown option 'cores'"),
        ({"lags": 20}, ValueError, "needs 42 rows"),
        ({"data": (-1.0) ** np.arange(40)}, ValueError, "follows exactly from its own lags"),
        ({"prior": Minnesota}, TypeError, "with the brackets"),
    ],
)
def test_what_cannot_be_fitted(options, error, message):
    with pytest.raises(error, match=message):
        tsv.fit(**{"data": Y, "lags": 1, "prior": Minnesota()} | options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Minnesota(own=0), ValueError, "own must be a positive, finite"),
        (lambda: Minnesota(cross="tight"), ValueError, "cross must be a positive, finite"),
        (lambda: Minnesota(cross=1e-30), ValueError, "cross must be at least"),
        (lambda: Minnesota(first_lag=np.nan), ValueError, "first_lag must be a finite"),
        (lambda: SemiConjugate(variance=np.inf), ValueError, "variance must be"),
        (lambda: SemiConjugate(sigma=print), TypeError, "must be an InverseWishartSigma"),
        (lambda: Minnesota()(dim=2, lags=1), TypeError, "does not enforce stationarity"),
    ],
)
def test_bad_priors(call, error, message):
    with pytest.raises(error, match=message):
        call()


LOOSE = Minnesota(own=0.5, cross=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "m", "energy", "stationary"),
    [
        (SemiConjugate(), 10, [1.366, 1.162, 1.177, 1.102], 0.99),
        (SemiConjugate(), 20, [1.290, 1.359, 1.416, 1.530], 0.004),
        (LOOSE, 10, [1.252, 1.112, 1.152, 1.163], 0.91),
        (LOOSE, 20, [1.135, 1.246, 1.528, 2.214], 0.0),
        (Minnesota(), 3, [0.781, 0.851, 0.902, 0.944], None),
        (Minnesota(), 10, [0.906, 0.882, 0.917, 0.949], None),
        (Minnesota(), 20, [0.881, 0.913, 0.943, 0.973], None),
    ],
)
def test_the_reference_scores(prior, m, energy, stationary, shared):
    table = pd.read_csv(shared / "data" / "macro20.csv").select_dtypes("number").iloc[:, :m]
    table = (table - table[:154].mean()) / table[:154].std()
    fit = tsv.fit(table[:154], 4, prior=prior, **RAW)
    scores = fit.score(table[154:], series=list(table)[:3]).query("metric == 'energy'")["value"]
    share = fit.prob_stationary()
    print(prior, m, scores.round(3).tolist(), share, np.abs(scores - energy).max().round(3))
    # Both sides have a Monte Carlo error of up to about 0.01.
    np.testing.assert_allclose(scores, energy, atol=0.02)
    assert stationary is None or abs(share - stationary) < 0.02
