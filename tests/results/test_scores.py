import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import torchstatvar as tsv
from tests.reference import stans_posterior
from tests.results import fixed
from tests.results.fixed import CASES, ROWS, UNITS, case, condition, fit_at, parameters, table
from torchstatvar.results.predictive import _held_out


def predictions(draw, whole, horizon, exog=None):
    """Dense Gaussian forecasts of each test row: errors, and variances."""
    errors, covs = [], []
    for origin in range(ROWS, len(whole) - horizon + 1):
        values = np.vstack([whole[:origin], np.full((horizon, whole.shape[1]), np.nan)])
        mean, cov = condition(draw, values, exog)
        errors.append(whole.to_numpy()[len(values) - 1] - mean[-1])
        covs.append(cov[-1, :, -1])
    return np.array(errors), np.array(covs)


def values(scores, horizon, metric):
    return scores.query("horizon == @horizon and metric == @metric")["value"].to_numpy()


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_one_draw_has_the_scores_of_its_gaussian(name, gaps):
    draw, fit, whole, exog = case(name, 4)
    if gaps:
        whole.iloc[ROWS + 1, 0] = whole.iloc[-1, 1] = np.nan
    scores = fit.score(whole[ROWS:], (1, 3), exog=exog)
    for horizon in (1, 3):
        error, cov = predictions(draw, whole, horizon, exog)
        sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
        z = error / sd
        crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        wanted = {"crps": crps, "log_score": -stats.norm.logpdf(error, 0, sd), "msfe": error**2}
        for metric, x in wanted.items():
            np.testing.assert_allclose(values(scores, horizon, metric), np.nanmean(x, 0), rtol=1e-7)


@pytest.mark.parametrize("ensemble", [2**24, 1])
def test_several_draws_have_the_scores_of_their_mixture(ensemble, monkeypatch):
    monkeypatch.setattr("torchstatvar.results.predictive._scores._ENSEMBLE_DOUBLES", ensemble)
    monkeypatch.setattr("torchstatvar.results.predictive._scores._MIN_SAMPLES", 100_000)
    draws, whole = [parameters(s, units=[1.0]) for s in range(2)], table(ROWS + 3, units=[1.0])
    fit = fit_at(draws, whole[:ROWS])
    scores = fit.score(whole[ROWS:], 2, ["s2", "s0"])
    assert list(scores["series"]) == ["s2", "s0"] * 3 + ["joint"]
    error, cov = map(np.array, zip(*(predictions(x, whole, 2) for x in draws), strict=True))
    error, cov = error[..., [2, 0]], cov[..., [2, 0], :][..., [2, 0]]
    sd = np.sqrt(np.diagonal(cov, axis1=2, axis2=3))
    log_score = np.log(2) - special.logsumexp(stats.norm.logpdf(error, 0, sd), 0)
    np.testing.assert_allclose(values(scores, 2, "log_score"), log_score.mean(0), rtol=1e-8)
    posterior = fit.msfe(whole[ROWS:], 2, ["s2", "s0"])
    np.testing.assert_allclose(posterior[:, 0], (error**2).mean(1), rtol=1e-8)
    np.testing.assert_allclose(values(scores, 2, "msfe"), posterior.mean("sample")[0])

    # Integrals and a large sample; 0.02 is five standard errors of 100,000 members.
    x = (np.arange(-20_000, 20_000) + 0.5)[:, None, None, None] / 400
    cdf = stats.norm.cdf(x, -error, sd).mean(1)
    crps = integrate.trapezoid((cdf - (x[:, 0] > 0)) ** 2, dx=1 / 400, axis=0)
    np.testing.assert_allclose(values(scores, 2, "crps"), crps.mean(0), atol=0.02)
    rng = np.random.default_rng(0)
    noise = np.linalg.cholesky(cov) @ rng.normal(size=(100_000, *error.shape, 1))
    members = rng.permutation((noise[..., 0] - error).reshape(-1, *error.shape[1:]))
    spread = np.linalg.norm(members[1:] - members[:-1], axis=-1).mean()
    energy = np.linalg.norm(members, axis=-1).mean() - spread / 2
    assert values(scores, 2, "energy")[0] == pytest.approx(energy, abs=0.02)


def test_far_tails_and_explosive_draws_stay_finite():
    whole = table(ROWS + 8)
    whole.iloc[-1] = 1e5 * UNITS
    draws = [fixed.comparator(parameters(0), factor) for factor in (1, 40)]
    scores = fit_at(draws, whole[:ROWS]).score(whole[ROWS:])
    assert np.isfinite(scores["value"]).all()
    assert values(scores, 1, "log_score").min() > 1e7


def test_a_seed_repeats_the_scores():
    _, fit, whole, _ = case("var", 4)
    first, again, other = (fit.score(whole[ROWS:], 1, seed=seed) for seed in (0, 0, 1))
    assert first.equals(again) and not first.equals(other)
    assert first.equals(fit.score(whole[ROWS:].to_numpy(), [1]))


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (slice(ROWS - 1, None), {}, "must follow the fitted rows, which end at 2007Q2"),
        (slice(ROWS, None), {"horizons": (1, 5)}, "from 1 to 4, the number of held-out rows"),
        (slice(ROWS, None), {"horizons": (0,)}, "horizons must be a whole number"),
        (slice(ROWS, None), {"horizons": ()}, "from 1 to 4"),
        (slice(ROWS, None), {"horizons": 1, "series": ["s0", "s0"]}, "none twice"),
    ],
)
def test_bad_requests_name_their_cause(rows, options, message):
    _, fit, whole, _ = case("var", 4)
    with pytest.raises(ValueError, match=message):
        fit.score(whole[rows], **options)


@pytest.mark.slow
@pytest.mark.parametrize("m", [3, 10])
def test_the_papers_scores_match_stans(shared, m):
    data = tsv.read_table(shared / "data" / "macro20.csv").iloc[:, :m]
    data = (data - data[:154].mean()) / data[:154].std()
    options = {"mean": False, "standardize": False, "progress": False, "cores": 1}
    fit = tsv.fit(data[:154], 4, prior=tsv.priors.Exchangeable(), **options)
    scores = fit.score(data[154:], series=list(data)[:3])
    reference = stans_posterior(m)["scores"]
    for horizon, metrics in reference.items():
        for metric, wanted in metrics.items():
            # The reference gives its own Monte Carlo error as up to 0.01, for scores near one.
            found = values(scores, int(horizon), metric)
            np.testing.assert_allclose(found, wanted, rtol=0.02, atol=0.01)


@pytest.mark.parametrize("name", ["var-ragged", "varma-ragged"])
def test_samples_carry_the_uncertainty_of_the_state(name):
    draw, fit, whole, exog = case(name, 2)
    task = _held_out.Task.of(fit, whole[ROWS:], (1, 2), None, exog)
    (part,) = task.predictions(20_000, torch.Generator().manual_seed(0))
    samples = part.samples.numpy() - task.outcomes()
    for horizon in (1, 2):
        error, cov = predictions(draw, whole, horizon, exog)
        fixed.assert_sampled_from(samples[:, 0, horizon - 1, :1], -error[:1], cov[0])


def test_few_samples_of_many_forecasts_give_the_same_averages(monkeypatch):
    whole = table(ROWS + 400, units=[1.0])
    fit = fit_at([parameters(0, units=[1.0])] * 2, whole[:ROWS])
    full = fit.score(whole[ROWS:], 2)
    monkeypatch.setattr("torchstatvar.results.predictive._scores._CHEAP_DOUBLES", 1)
    np.testing.assert_allclose(fit.score(whole[ROWS:], 2)["value"], full["value"], rtol=0.04)
    exact = values(fit.score(whole[ROWS:], 2, draws=1), 2, "crps")
    np.testing.assert_allclose(values(full, 2, "crps"), exact, rtol=0.01)


def test_origins_inside_a_long_gap_are_not_forecast(monkeypatch):
    whole, asked = table(ROWS + 60, units=[1.0]), []
    whole.iloc[ROWS:-4] = whole.iloc[-4:, 0] = np.nan
    draw, predictions_of = parameters(0, units=[1.0]), _held_out.Task.predictions

    def record(task, *args):
        asked.append(task.targets.origins)
        return predictions_of(task, *args)

    monkeypatch.setattr(_held_out.Task, "predictions", record)
    scores = fit_at([draw], whole[:ROWS]).score(whole[ROWS:], 2)
    assert asked == [range(ROWS + 55, ROWS + 59)]
    errors = predictions(draw, whole, 2)[0][-4:]
    np.testing.assert_allclose(values(scores, 2, "msfe"), (errors**2).mean(0))
    assert np.isnan(values(scores, 2, "energy")).all()
