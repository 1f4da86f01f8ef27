import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.api import VAR

from tests.results import fixed
from tests.results.fixed import (
    CASES,
    ROWS,
    UNITS,
    case,
    condition,
    dense,
    fit_at,
    parameters,
    table,
)


@pytest.mark.parametrize("name", CASES)
def test_errors_and_densities_are_those_of_the_dense_gaussian(name):
    draw, fit, _, exog = case(name)
    mean, cov = dense(draw, ROWS, exog)
    scale = np.tile(UNITS, ROWS)
    x, cov = (fit.data.to_numpy() - mean).ravel() / scale, cov / np.outer(scale, scale)
    seen, row = np.flatnonzero(~np.isnan(x)), np.arange(len(x)) // 3
    errors, sds, densities = np.full(len(x), np.nan), np.ones(len(x)), []
    for t in np.unique(row[seen]):
        past, now = seen[row[seen] < t], seen[row[seen] == t]
        gain = np.linalg.solve(cov[np.ix_(past, past)], cov[np.ix_(past, now)]).T
        spread = cov[np.ix_(now, now)] - gain @ cov[np.ix_(past, now)]
        errors[now], sds[now] = x[now] - gain @ x[past], np.sqrt(np.diag(spread))
        density = stats.multivariate_normal.logpdf(errors[now], cov=spread)
        densities.append(density - np.log(scale[now]).sum())
    np.testing.assert_allclose(fit.residuals().values.ravel() / scale, errors, atol=1e-8)
    np.testing.assert_allclose(
        fit.residuals(standardize=True).values.ravel(), errors / sds, atol=1e-8
    )
    np.testing.assert_allclose(fit.log_likelihood()[0, 0], densities, rtol=1e-8)


def test_an_unconstrained_fit_matches_statsmodels():
    data = table(units=[1.0]).reset_index(drop=True)
    theirs = VAR(data).fit(2)
    fit = fit_at(
        {"phi": theirs.coefs, "sigma": theirs.sigma_u_mle.to_numpy(), "mean": theirs.mean()}, data
    )
    np.testing.assert_allclose(fit.residuals()[0], theirs.resid, atol=1e-10)
    assert fit.log_likelihood().sum() == pytest.approx(theirs.llf)
    assert list(fit.log_likelihood()["time"]) == list(range(2, ROWS))

    parts, responses = fit.historical_decomposition()[0], theirs.ma_rep(ROWS)
    factor = np.linalg.cholesky(theirs.sigma_u_mle)
    shocks = np.linalg.solve(factor, theirs.resid.T).T
    for t in (2, 3, ROWS - 1):
        wanted = sum(responses[t - s] @ factor * shocks[s - 2] for s in range(2, t + 1))
        np.testing.assert_allclose(parts[t, :, :3], wanted, atol=1e-10)
    np.testing.assert_allclose(
        parts[2:, :, 3], theirs.forecast(data[:2].to_numpy(), ROWS - 2), atol=1e-10
    )


@pytest.mark.parametrize("name", CASES)
def test_shocks_and_baseline_sum_to_the_data(name):
    draw, fit, _, exog = case(name)
    parts, seen = fit.historical_decomposition()[0], fit.data.notna().to_numpy()
    total = parts.sum("shock").values
    np.testing.assert_allclose(
        (total / UNITS)[seen], (fit.data / UNITS).to_numpy()[seen], atol=1e-9
    )
    # The start has faded by the end, so the shocks must account for all but the mean.
    baseline = parts.sel(shock="(baseline)")[-1] / UNITS
    np.testing.assert_allclose(baseline, dense(draw, ROWS, exog)[0][-1] / UNITS, atol=0.05)


@pytest.mark.parametrize("name", ["var-ragged", "varma-ragged"])
def test_imputed_cells_have_the_smoothers_moments(name):
    draw, fit, _, exog = case(name)
    filled = fit.impute(draws=2000)
    fixed.assert_sampled_from(filled.values, *condition(draw, fit.data, exog))
    assert filled.indexes["time"].equals(fit.data.index)
    assert fit.impute().equals(fit.impute()) and not fit.impute().equals(fit.impute(seed=1))


@pytest.mark.filterwarnings("ignore")
def test_arviz_takes_the_pointwise_log_likelihood():
    arviz = pytest.importorskip("arviz")
    draws = [parameters(0) | {"mean": UNITS * x} for x in np.linspace(0.9, 1.1, 40)]
    fit = fit_at([fixed.comparator(x) for x in draws], table(), chains=2)
    tree = fit.to_datatree(log_likelihood=True)
    assert tree["log_likelihood"]["y"].shape == (2, 20, ROWS - 2)
    old = arviz.__version__.startswith("0.")
    result = arviz.loo(arviz.from_datatree(tree) if old else tree, reff=1.0)
    total = fit.log_likelihood().sum("time")
    assert total.min() - 5 < (result.elpd_loo if old else result.elpd) < total.max()
