"""The deep model on data that its start must read with care: rare, wild and persistent series."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchstatvar as tsv
from tests.process.dense import assert_gaussian, condition
from torchstatvar.models import DeepStateSpace, _start

pytestmark = pytest.mark.filterwarnings("ignore:Training stopped")
RATES = np.repeat([0.002, 0.01, 0.2, 0.5], 5)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def autoregressions(rng, rho, *shape):
    """Independent series of unit variance, whose time is the last axis but one."""
    x = rng.normal(size=shape)
    for t in range(1, shape[-2]):
        x[..., t, :] = rho * x[..., t - 1, :] + (1 - rho**2) ** 0.5 * x[..., t, :]
    return x


def walks(rng, *shape):
    return rng.normal(size=shape).cumsum(-2)


def events(rng, family):
    """Sixty sequences of twenty series with the ``RATES``, which two slow factors move."""
    loadings = 0.4 * rng.normal(size=(2, len(RATES)))
    log_change = autoregressions(rng, 0.95, 60, 50, 2) @ loadings - (loadings**2).sum(0) / 2
    mean = RATES * np.exp(log_change)
    if family in ("bernoulli", "categorical"):
        return 1.0 * (rng.random(mean.shape) < mean)
    return 1.0 * rng.poisson(mean * (1 if family == "poisson" else rng.gamma(2, 0.5, mean.shape)))


def started(y, dim, **options):
    model = DeepStateSpace(y.shape[-1], dim, **options)
    model.initialize(y)
    return model


def moduli(model):
    return torch.linalg.eigvals(model.dynamics().phi[0]).abs().numpy()


@pytest.mark.parametrize("steps", [0, pytest.param(500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "bernoulli", "categorical"])
def test_rare_events_are_forecast_at_their_own_rate(rng, family, steps):
    y, categories = events(rng, family), 2 if family == "categorical" else None
    model = started(y, 2, observations=family, categories=categories)
    if steps:
        model.fit(y, steps=steps)
    ahead = model.forecast(np.full((1, len(RATES)), np.nan), 50).mean.to_numpy().mean(0)
    ratios = ahead.reshape(4, 5).mean(1) / y.mean((0, 1)).reshape(4, 5).mean(1)
    assert ratios == pytest.approx(np.ones(4), abs=0.3)
    # The events' own autocorrelation is at most about 0.2. The start takes the noise of the cells
    # to be independent, and so sees through only part of that of the categories of one series.
    if steps or family != "categorical":
        assert moduli(model).max() > 0.8


def test_a_count_that_never_occurred_stays_rare(rng):
    y = rng.poisson([0.0, 3.0], (200, 2)).astype(float)
    assert started(y, 1, observations="poisson").forecast(y, 20).mean.iloc[:, 0].mean() < 0.01


def test_a_stored_model_of_counts_without_units_for_its_log_mean_takes_those_of_its_cells(rng):
    model = started(events(rng, "poisson")[:5], 2, observations="poisson")
    del model.observations.log_mean_units
    loaded = DeepStateSpace(len(RATES), 2, observations="poisson")
    loaded.load_state_dict(model.state_dict())
    output, units = torch.randn(len(RATES)), model.observations.units
    for again in (loaded, pickle.loads(pickle.dumps(model))):
        expected = (units.centre + units.spread * output).double().exp()
        assert_close(again.observations(output).mean, expected)


def test_an_outlier_does_not_set_the_scale_of_student_t_noise(rng):
    y = autoregressions(rng, 0.9, 500, 1) + 0.3 * rng.normal(size=(500, 4))
    y[100, 0] = 1e4
    model = started(y, 1, observations="student_t")
    assert model.forecast(y[:50], 1).samples.std("sample").max() < 1.5
    assert moduli(model) == pytest.approx([0.9], abs=0.05)


@pytest.mark.parametrize(
    "values",
    [
        np.ones((1, 3)),
        np.ones((40, 3)),
        np.sin(np.arange(400)[:, None] / 50 + np.arange(3)),
        np.random.default_rng(0).normal(size=(99, 1)).cumsum(0).repeat(3, 1),
        np.where(np.arange(99)[:, None] % 3, np.nan, np.random.default_rng(0).normal(size=(99, 3))),
    ],
    ids=["one row", "constant", "without noise", "copies of a walk", "every third row"],
)
def test_degenerate_data_give_a_finite_start(values):
    assert np.isfinite(started(values, 3).elbo(values, samples=2))


def test_only_persistent_series_that_the_shared_ones_miss_get_levels(rng):
    assert started(autoregressions(rng, 0.5, 600, 4), 2).levels is None
    common = walks(rng, 600, 1) + rng.normal(size=(600, 4))
    assert (levels := started(common, 1).levels).count == 0 and levels.wanders.all()
    mixed = np.hstack([rng.normal(size=(600, 2)), walks(rng, 600, 3)])
    assert started(mixed, 1).levels.selection.sum(1).tolist() == [0, 0, 1, 1, 1]


def test_a_model_with_levels_is_the_gaussian_that_it_describes(rng, both_paths):
    model = DeepStateSpace(3, 1, hidden=()).double()
    model.initialize(y := walks(rng, 200, 3))
    model.requires_grad_(False)
    y, levels, units = y[:10], model.levels, model.observations.units
    y[2, 1] = y[4] = y[7:] = np.nan
    lags, a = abs(np.subtract.outer(range(10), range(10))), levels.log_a.exp().numpy()
    weight, phi = model.decoder.linear.weight.numpy(), model.dynamics().phi.item()
    cov = np.kron(phi**lags, weight @ weight.T)
    for own, rho, step in zip(np.eye(3), a / np.hypot(1, a), levels.log_step.exp(), strict=True):
        cov += np.kron(rho**lags, np.diag(own)) * step.item() ** 2 / (1 - rho**2)
    cov += np.diag(model.observations.log_scale.exp().square().repeat(10))
    spread, centre = units.spread.repeat(10).numpy(), units.centre.repeat(10).numpy()
    cov *= np.outer(spread, spread)
    density, mean, cov = condition(cov, np.eye(30), 0 * cov, y.ravel() - centre)
    assert levels.count == 3 and model.elbo(y, samples=2) == pytest.approx(density)
    for forecast in (
        model.forecast(y[:7], 3, samples=4000),
        model.filter(y[:3]).update(y[3:7]).forecast(3, samples=4000),
    ):
        assert_gaussian(torch.tensor(forecast.samples.values), (mean + centre)[21:], cov[21:, 21:])


@pytest.mark.parametrize("options", [{}, {"periods": 4, "embedding_dim": 1, "lags": 2}])
def test_levels_are_trained_saved_and_kept_out_of_the_hidden_series(rng, options, tmp_path):
    y = walks(rng, 100, 3)
    model, fresh = started(y, 1, **options), DeepStateSpace(3, 1, **options)
    before = model.levels.log_step.detach().clone()
    model.fit(y, steps=2)
    assert (model.levels.log_step != before).any()
    assert model.states(y, samples=2).shape == model.guide(torch.tensor(y)).expand(2, -1, -1).shape
    assert np.isfinite(model.score(y[:95], y[95:], 1, samples=4000)["value"]).all()
    model.save(tmp_path / "model.nc")
    empty = copy.deepcopy(fresh.state_dict())
    fresh.load_state_dict(model.state_dict())
    for again in (fresh, tsv.load(tmp_path / "model.nc")):
        assert again.elbo(y, samples=2) == model.elbo(y, samples=2)
    with torch.autocast("cpu"):
        rounded = model.forecast(y, 1, samples=9).samples.values
    assert_close(rounded, model.forecast(y, 1, samples=9).samples.values, rtol=0, atol=0.01)
    fresh.load_state_dict(empty)
    assert fresh.levels is None


PERSISTENT = {
    "independent walks": lambda rng: walks(rng, 3000, 6),
    "walks with a common shock": lambda rng: walks(rng, 3000, 6) + 1.3 * walks(rng, 3000, 1),
    "walks under noise": lambda rng: walks(rng, 3000, 6) + 5 * rng.normal(size=(3000, 6)),
    "slow autoregressions": lambda rng: autoregressions(rng, 0.98, 3000, 6),
    "counts": lambda rng: 1.0 * rng.poisson(np.exp(6 + 0.03 * walks(rng, 3000, 6))),
}


@pytest.mark.parametrize(
    ("kind", "steps"),
    [("independent walks", 0), *(pytest.param(x, 300, marks=pytest.mark.slow) for x in PERSISTENT)],
)
def test_persistent_series_are_forecast_from_where_they_stand(rng, kind, steps):
    y = PERSISTENT[kind](rng)
    model = started(y[:2400], 3, observations="poisson" if kind == "counts" else "gaussian")
    if steps:
        model.fit(y[:2400], window=256, batch_size=8, steps=steps)
    origins = np.arange(2400, 3000, 3 if steps else 15)
    forecasts = model.forecast(np.stack([y[t - 64 : t] for t in origins]), 1, samples=400)
    draws, truth = np.stack([x.samples.values[:, 0] for x in forecasts], 1), y[origins]
    errors = [((guess - truth) ** 2).mean() ** 0.5 for guess in (draws.mean(0), y[origins - 1])]
    assert errors[0] < 1.1 * errors[1]
    for weights in (np.eye(6), np.ones((6, 1)), np.diff(np.eye(6))):  # series, sum, differences
        low, high = np.quantile(draws @ weights, [0.05, 0.95], axis=0)
        covered = (low <= truth @ weights) & (truth @ weights <= high)
        assert 0.82 < covered.mean() < (0.96 if steps else 1.01)


def test_a_steady_trend_is_refused_unless_time_is_a_covariate(rng):
    time = np.arange(300.0)[:, None]
    y = walks(rng, 300, 2) + time * [0, 0.8]
    model = DeepStateSpace(2, 1)
    with pytest.raises(ValueError, match=r"columns \[1\] trend steadily.*Difference"):
        model.fit(y)
    assert not model.initialized
    (model := DeepStateSpace(2, 1, covariate_dim=1)).initialize(y[:280], time[:280])
    assert model.forecast(y[:280], 20, time).mean.iloc[-1, 1] - y[279, 1] == pytest.approx(
        16, abs=4
    )


def test_series_that_need_a_level_and_cannot_have_one_are_named(rng, monkeypatch):
    y = walks(rng, 300, 3)
    with pytest.warns(UserWarning, match=r"columns \[0, 1, 2\] are very persistent"):
        started(y, 1, decoder=nn.Linear(1, 3))
    monkeypatch.setattr(_start, "_MOST_LEVELS", 2)
    with pytest.raises(ValueError, match=r"3 series wander apart.*Difference"):
        started(y, 1)


def test_a_run_that_stops_while_improving_says_so(rng):
    y = autoregressions(rng, 0.5, 200, 1) + 0.5 * rng.normal(size=(200, 3))
    with pytest.warns(tsv.ConvergenceWarning, match="after 12 steps, while the ELBO was still"):
        DeepStateSpace(3, 1, decoder=nn.Linear(1, 3)).fit(y, steps=12)
    with warnings.catch_warnings():
        warnings.simplefilter("error", tsv.ConvergenceWarning)
        DeepStateSpace(3, 1, hidden=()).fit(y, steps=80)
