"""Counts: their predictive distribution against importance sampling, and bad cells."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special

import torchstatvar as tsv
from tests.parts import dense
from torchstatvar.parts import Rows, Targets
from torchstatvar.parts._counts import count_log_density

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchstatvar.ConvergenceWarning", "ignore::torchstatvar.data.DataWarning"
)
QUICK = {"method": "svi", "max_steps": 2, "draws": 200, "progress": False}
COUNTS = np.array([[4, np.nan], [0, 2], [np.nan, np.nan], [7, 1.0]])
CASES = {
    "poisson": {"lags": 2},
    "negative_binomial": {"lags": 1, "factors": 1},
    "modes alone": {"lags": 0, "periods": (4,)},
    "student_t": {"lags": 1, "noise": "student_t"},
}


def simulated(mean, rows=200, seed=0):
    rng = np.random.default_rng(seed)
    dyn = tsv.to_var(torch.tensor([[[1.0, 0.3], [0.0, 0.7]]]), gamma0=0.25 * torch.eye(2))
    logs = tsv.process.simulate(dyn, torch.tensor(rng.normal(size=(rows, 2)))).numpy()
    index = pd.period_range("2000-01", periods=rows, freq="M")
    return pd.DataFrame(rng.poisson(mean * np.exp(logs - 0.125)), index, ["a", "b"], float), logs


@pytest.mark.parametrize(
    "case", ["poisson", *(pytest.param(x, marks=pytest.mark.slow) for x in list(CASES)[1:])]
)
def test_the_filter_agrees_with_importance_sampling_from_the_prior(case):
    rng, observations = np.random.default_rng(1), case if "binomial" in case else "poisson"
    law, draw, exog = dense.law_at_random(CASES[case] | {"observations": observations}, rng, dim=2)
    rowless = {k: x for k, x in law.arrays.items() if k not in ("log_rate", "log_scale")}
    law, rows = law.with_draws(rowless).take(np.full(1500, 1)), Rows(COUNTS, exog[:4])
    scales = np.exp(dense.law_of_log_scales(draw, 4)[1](400, rng)) if "df" in draw else None
    roots = np.linalg.cholesky(dense.variance(draw, 4, scales))
    logs = (roots @ rng.normal(size=(500, 400, 8, 1))).reshape(-1, 4, 2)
    logs += dense.location(draw, exog[:4], np.arange(4))
    cells = np.nan_to_num(dense.count_law(draw, logs).logpmf(COUNTS))

    def given(count):
        return special.softmax(cells[:, :count].sum((1, 2)))

    found = law.errors(rows).log_density.sum(1).logsumexp(0) - np.log(1500)
    assert found == pytest.approx(special.logsumexp(cells.sum((1, 2)), b=1 / len(logs)), abs=0.05)
    generator = torch.Generator().manual_seed(0)
    ahead = law.take(np.arange(100)).predict(
        rows, Targets(range(2, 4), [1, 2], [0, 1]), 400, generator
    )
    for horizon, origin in ((1, 0), (0, 1)):  # both of the last row
        weights = given(2 + origin)
        probability = ahead.log_density[:, horizon, origin].exp().mean(0)
        np.testing.assert_allclose(probability, weights @ np.exp(cells[:, 3]), rtol=0.08)
        below = (ahead.samples[:, :, horizon, origin] <= 2).double().mean((0, 1))
        np.testing.assert_allclose(
            below, weights @ dense.count_law(draw, logs[:, 3]).cdf(2), atol=0.035
        )
        if "df" not in draw:  # under which a rate has no mean
            mean = ahead.mean[:, horizon, origin].mean(0)
            np.testing.assert_allclose(mean, weights @ np.exp(logs[:, 3]), rtol=0.05)
    drawn = law.sampler(rows, 2, 1, generator)(2).samples
    assert (drawn[:, :, [0, 2]] == torch.tensor(COUNTS[[1, 3]])).all()
    below = (drawn[:, :, 1] <= 2).double().mean((0, 1))
    np.testing.assert_allclose(
        below, given(4) @ dense.count_law(draw, logs[:, 2]).cdf(2), atol=0.035
    )


@pytest.mark.parametrize("spread", [0.5, 1.1e-3, 0.9e-3, 1e-8])
def test_the_negative_binomial_keeps_its_digits_near_the_poisson(spread):
    """The slope is that of a sum with no gamma function. The compiled density is held to it."""
    found, exact = (torch.tensor(spread, dtype=torch.float64, requires_grad=True) for _ in range(2))
    count, log_rate = found.new_tensor(7.0), found.new_tensor(1.5)
    ours = count_log_density(count, log_rate, found)
    theirs = (torch.arange(7) * exact).log1p().sum() + count * log_rate - (count + 1).lgamma()
    theirs = theirs - (count + 1 / exact) * (exact * log_rate.exp()).log1p()
    (ours + theirs).backward()
    assert ours.item() == pytest.approx(theirs.item(), abs=1e-10)
    assert found.grad.item() == pytest.approx(exact.grad.item(), abs=1e-6)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """One that has been saved and opened again."""
    path = tmp_path_factory.mktemp("counts") / "fit.nc"
    tsv.fit(simulated(200, 40)[0], 1, observations="poisson", **QUICK).save(path)
    return tsv.load(path)


def test_forecasts_are_counts_that_follow_new_and_revised_rows(fit):
    plain = fit.forecast(1)
    assert (plain.samples % 1 == 0).all()
    newer = pd.DataFrame(3000.0, fit.data.index[-1:] + 1, ["a", "b"])
    for new in (newer, newer.set_axis(fit.data.index[-1:])):
        assert (fit.forecast(1, new=new).mean.values > 1.5 * plain.mean.values).all()
    np.testing.assert_allclose(fit.factors().mean, np.log(fit.data), atol=0.15)


@pytest.mark.parametrize("value", [-1, 2.5])
def test_a_cell_that_is_no_count_is_named(fit, value):
    bad = simulated(3, 42)[0]
    bad.loc["2003-05", "b"] = value
    for call in (
        lambda: tsv.fit(bad, 1, observations="poisson", **QUICK),
        lambda: fit.forecast(1, new=bad[40:]),
        lambda: fit.forecast(1, given={"b": value}),
        lambda: fit.score(bad[40:], 1),
    ):
        with pytest.raises(ValueError, match=f"'b' is {value} at 2003-05, which is no count"):
            call()
    with pytest.raises(ValueError, match="'b' of member 'y' is"):
        tsv.fit({"x": fit.data, "y": bad}, 1, observations="poisson", **QUICK)


def test_what_counts_cannot_be_is_refused(fit):
    quarterly = fit.data.assign(b=fit.data["b"].where(fit.data.index.month % 3 == 0))
    with pytest.raises(ValueError, match="no weighted sum of log rates"):
        tsv.fit(quarterly, 1, observations="poisson", aggregate={"b": "sum"})
    with pytest.raises(ValueError, match="no count above zero: 'b'"):
        tsv.fit(fit.data.assign(b=0), 1, observations="poisson")
    with pytest.raises(ValueError, match="observations must be one of"):
        tsv.fit(fit.data, 1, observations="binomial")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "svi"])
@pytest.mark.parametrize("mean", [0.05, 0.5, 10])
def test_the_true_rates_are_covered(mean, method):
    table, logs = simulated(mean, 300)
    result = tsv.fit(table, 1, observations="poisson", method=method, progress=False)
    low, high = result.posterior["log_rate"].quantile([0.05, 0.95], ("chain", "draw")).values
    truth = logs + np.log(mean) - 0.125
    assert 0.75 < ((low < truth) & (truth < high)).mean() <= 0.99
    np.testing.assert_allclose(result.forecast(30).mean.iloc[-1], table.mean(), rtol=0.25)
