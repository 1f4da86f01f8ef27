"""The two laws at fixed parameters, against closed forms, grids and brute force."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import linalg, stats

import torchstatvar as tsv
from torchstatvar.parts import Spec, arrays_of
from torchstatvar.results.posterior import label, table_coordinates

UNIT, MEAN = np.array([1e-3, 1e4]), np.array([2.0, -1.0])
SIGMA = np.array([[1.0, 0.6], [0.6, 1.5]])
ROOT = linalg.sqrtm(SIGMA)
A = np.array([[[0.8, 0.5], [-0.3, 0.6]], [[0.2, -0.3], [0.3, 0.1]]])
PHI = tsv.to_var(torch.tensor(A), torch.tensor(SIGMA)).phi.numpy()
DF, H_PHI, H_SD = 5.0, np.array([0.95, 0.8]), np.array([1.0, 0.7])
SHOCK_SD, H_MEAN = H_SD * np.sqrt(1 - H_PHI**2), -(H_SD**2) / 2
ROWS = 50
RNG = np.random.default_rng


def frame(x, start=0):
    index = pd.period_range("2000Q1", periods=start + len(x), freq="Q")[start:]
    return pd.DataFrame((x + MEAN) * UNIT, index, ["u", "v"])


def plain(values):
    return np.asarray(values) / UNIT - MEAN


def fit_at(x, copies=1, **own):
    """``copies`` of one draw, of the Student-t law or, given ``h``, of stochastic volatility."""
    spec = Spec(None, 2, noise="stochastic_volatility" if own else "student_t")
    draw = {"phi": PHI * UNIT[:, None] / UNIT, "sigma": SIGMA * np.outer(UNIT, UNIT), "a": A}
    draw |= {"mean": MEAN * UNIT} | (own | {"h_phi": H_PHI, "h_sd": H_SD} if own else {"df": DF})
    values = {k: np.broadcast_to(v, (1, copies, *np.shape(v))) for k, v in draw.items()}
    settings = {
        "method": "fixed",
        "lags": 2,
        "noise": spec.noise,
        "law": spec.kind,
        "scale": list(UNIT),
    }
    posterior = label(
        values, table_coordinates(["u", "v"], []), {k: x.axes for k, x in arrays_of(spec).items()}
    )
    return tsv.Fit(
        posterior=posterior, sample_stats=xr.Dataset(), data=frame(x), exog=None, settings=settings
    )


def run(start, errors):
    """The rows that follow ``start``, for ``(..., time, 2)`` errors."""
    rows = [np.broadcast_to(row, errors[..., 0, :].shape) for row in start[-2:]]
    for error in np.moveaxis(errors, -2, 0):
        rows.append(rows[-1] @ PHI[0].T + rows[-2] @ PHI[1].T + error)
    return np.stack(rows[2:], -2)


def errors_of(x):
    return x[..., 2:, :] - x[..., 1:-1, :] @ PHI[0].T - x[..., :-2, :] @ PHI[1].T


def volatilities(last, steps, count, rng):
    path = [np.broadcast_to(last, (count, 2))]
    for _ in range(steps):
        path.append(H_MEAN + H_PHI * (path[-1] - H_MEAN) + SHOCK_SD * rng.normal(size=(count, 2)))
    return np.stack(path[1:], 1)


H = volatilities(H_MEAN, ROWS + 10, 1, RNG(0))[0]
X = run(np.zeros((2, 2)), np.exp(H / 2) * RNG(1).normal(size=H.shape) @ ROOT)
STUDENT = stats.multivariate_t(shape=SIGMA * (DF - 2) / DF, df=DF)


def log_scores(fit, rows, horizon=1):
    scores = fit.score(frame(rows, len(fit.data)), horizon).query("metric == 'log_score'")
    return scores["value"].to_numpy() - np.log(UNIT)


def agree(samples, wanted, weights=None):
    """In mean and sd, within 6% of an sd: the particle filter's draws are not independent."""
    mean = np.average(wanted, 0, weights)
    sd = np.sqrt(np.average((wanted - mean) ** 2, 0, weights))
    np.testing.assert_allclose((samples.mean(0) - mean) / sd, 0, atol=0.06)
    np.testing.assert_allclose(samples.std(0), sd, rtol=0.06)


def test_student_scores_are_exact_at_one_step():
    rows = X[ROWS:] + 40 * (np.arange(10) == 4)[:, None]
    cells = stats.t(DF, scale=np.sqrt(STUDENT.shape.diagonal()))
    wanted = -cells.logpdf(errors_of(np.vstack([X[ROWS - 2 : ROWS], rows]))).mean(0)
    np.testing.assert_allclose(log_scores(fit_at(X[:ROWS]), rows), wanted, rtol=1e-9)


def test_student_forecasts_have_its_tails_and_the_variance_sigma():
    errors = plain(fit_at(X).forecast(1, samples=40_000).samples[:, 0]) - run(X, np.zeros((1, 2)))
    sizes = (errors @ np.linalg.inv(STUDENT.shape) * errors).sum(1) / 2
    assert stats.kstest(sizes, stats.f(2, DF).cdf).pvalue > 1e-3


@pytest.mark.parametrize("copies", [1, 1000], ids=["a point estimate", "many draws"])
def test_a_student_gap_is_drawn_and_integrated_out(copies):
    x = np.vstack([X[:8], [[np.nan, 4.0], [5.0, 1.0], [0.0, 2.0]]])
    grid = np.tile(x, (4001, 1, 1))
    grid[:, 8, 0] = cells = np.linspace(-40, 40, len(grid))
    weights = np.exp(STUDENT.logpdf(errors_of(grid[:, 6:])).sum(1))
    fit = fit_at(x, copies)
    agree(plain(fit.impute(draws=8000))[:, 8, 0], cells, weights)
    terms = fit.log_likelihood()[0, :, 8:].sum("time") + np.log(UNIT) @ [2, 3]
    assert np.exp(terms).mean() == pytest.approx(np.trapezoid(weights, cells), rel=0.05)


@pytest.mark.parametrize("noise", ["student_t", "volatility"])
def test_conditional_forecasts_are_those_of_brute_force(noise):
    """A condition far from the forecast moves the earlier step, and widens the later one."""
    rng, count, x = RNG(2), 600_000, X[:20]
    if noise == "student_t":
        fit, start = fit_at(x), 0.0
        errors = STUDENT.rvs((count, 3), rng)
    else:  # so short a fit is filtered from its first row
        fit, start = fit_at(x, h=H[:20]), sample_grids(x, count, rng)
        h = volatilities(start, 3, count, rng)
        errors = np.exp(h / 2) * rng.normal(size=h.shape) @ ROOT
    paths = run(x, errors)
    target = np.quantile(paths[:, 1, 0], 0.98)
    wanted = paths[abs(paths[:, 1, 0] - target) < 0.06 * paths[:, 1, 0].std()]
    found = fit.forecast(3, given={"u": [np.nan, (target + MEAN[0]) * UNIT[0]]}, samples=20_000)
    free = np.arange(6).reshape(3, 2) != 2
    agree(plain(found.samples)[:, free], wanted[:, free])
    np.testing.assert_allclose(plain(found.mean), plain(found.samples).mean(0), atol=0.05)


GRID = np.linspace(-7, 9, 321)


def grid_filter(x):
    """By series and row, the law of h on ``GRID`` before the row; and the row's log density."""
    dyn = tsv.to_var(torch.tensor(A), torch.tensor(SIGMA))
    firsts = [x[0], x[1] - dyn.predictors[1, 0].numpy() @ x[0]]
    roots = [linalg.sqrtm(s @ s.T) for s in dyn.scales.numpy()] + [ROOT] * (len(x) - 3)
    white = np.linalg.solve(roots, np.vstack([firsts, errors_of(x)])[..., None])[..., 0]
    before, after, density = [], [], -np.linalg.slogdet(roots)[1]
    for i in range(2):
        centres = H_MEAN[i] + H_PHI[i] * (GRID[:, None] - H_MEAN[i])
        move, law = stats.norm.pdf(GRID, centres, SHOCK_SD[i]), stats.norm(H_MEAN[i], H_SD[i]).pdf
        laws = [law(GRID)]
        for t, z in enumerate(white[:, i]):
            joint = laws[-1] / laws[-1].sum() * stats.norm.pdf(z, 0, np.exp(GRID / 2))
            density[t] += np.log(joint.sum())
            laws.append(joint / joint.sum() @ move)
        before.append(np.array(laws[:-1]) / np.sum(laws[:-1], 1, keepdims=True))
        after.append(joint / joint.sum())
    return np.array(before), after, density


def sample_grids(x, count, rng):
    return np.stack([rng.choice(GRID, count, p=p) for p in grid_filter(x)[1]], 1)


@pytest.mark.parametrize("copies", [1, 300], ids=["a point estimate", "many draws"])
def test_volatility_is_filtered_as_on_a_grid(copies):
    before, _, density = grid_filter(X)
    fit = fit_at(X, copies, h=H)
    found = np.log(np.exp(fit.log_likelihood()[0]).mean("draw")) + np.log(UNIT).sum()
    np.testing.assert_allclose(found, density, atol=0.15)
    assert abs(found - density).mean() < 0.03
    sds = (fit.residuals() / fit.residuals(standardize=True)).mean("sample") / UNIT
    np.testing.assert_allclose(sds[2:], np.sqrt((before @ np.exp(GRID)).T @ ROOT**2)[2:], rtol=0.07)


def test_scores_follow_the_volatility_as_rows_arrive():
    x = np.vstack([X[:ROWS], run(X[:ROWS], 3 * RNG(3).normal(size=(10, 2)) @ ROOT)])
    before = grid_filter(x)[0][:, ROWS:]
    variances = ROOT[:, 0] ** 2 * np.exp(GRID)[:, None, None] + np.outer(np.exp(GRID), ROOT[1] ** 2)
    wanted = [
        np.einsum("i,j,ijs->s", *before[:, t], stats.norm.pdf(error, 0, np.sqrt(variances)))
        for t, error in enumerate(errors_of(x)[-10:])
    ]
    found = log_scores(fit_at(x[:ROWS], 1000, h=H[:ROWS]), x[ROWS:])
    np.testing.assert_allclose(found, -np.log(wanted).mean(0), atol=0.1)


def test_forecasts_carry_the_last_volatility_forward():
    h = np.vstack([H[:-1], [2.0, -2.0]])
    later = volatilities(h[-1], 4, 100_000, RNG(4))
    wanted = run(X, np.exp(later / 2) * RNG(5).normal(size=later.shape) @ ROOT)
    forecast = fit_at(X, h=h).forecast(4, samples=20_000)
    agree(plain(forecast.samples), wanted)
    np.testing.assert_allclose(plain(forecast.mean), run(X, np.zeros((4, 2))), atol=1e-9)


def test_gaps_among_fitted_rows_are_gaussian_given_the_volatility():
    x, h = X[:9].copy(), 2 * H[:9]
    x[[3, 4, 5, 8], 0] = x[[4, 7], 1] = np.nan
    effects = run(np.zeros((2, 2)), np.eye(14).reshape(14, 7, 2)).reshape(14, 14).T
    cov = effects @ linalg.block_diag(*[ROOT * np.exp(v) @ ROOT for v in h[2:]]) @ effects.T
    mean, gap = run(x[:2], np.zeros((7, 2))).ravel(), np.isnan(x[2:].ravel())
    weights = np.linalg.solve(cov[~gap][:, ~gap], cov[~gap][:, gap]).T
    centre = mean[gap] + weights @ (x[2:].ravel() - mean)[~gap]
    factor = np.linalg.cholesky(cov[gap][:, gap] - weights @ cov[~gap][:, gap])
    drawn = plain(fit_at(x, h=h).impute(draws=10_000))[:, np.isnan(x)]
    white = np.linalg.solve(factor, (drawn - centre).T)
    np.testing.assert_allclose(white.mean(1), 0, atol=0.04)
    np.testing.assert_allclose(np.cov(white), np.eye(6), atol=0.05)


def test_the_path_of_each_volatility_and_its_chart():
    path = fit_at(X, 3, h=H).volatility(series=["v", "u"])
    wanted = np.sqrt([(ROOT * np.exp(h) @ ROOT).diagonal() for h in H]) * UNIT
    np.testing.assert_allclose(path[0], wanted[:, ::-1])
    assert path.indexes["time"].equals(frame(X).index)
    for part, shown in ((path, 1), (path.sel(series="u"), 0)):
        figure = tsv.results.plots.volatility_chart(part)
        np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), wanted[:, shown])
        plt.close(figure)
    with pytest.raises(TypeError, match=r"fit.volatility\(\)"):
        tsv.results.plots.volatility_chart(path.mean("sample"))
