"""Uneven times, states of each series' own and posterior means, held to a dense Gaussian."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg
from torch import nn

import torchstatvar as tsv
from tests.process.dense import assert_close, assert_gaussian, condition
from tests.svi_cases import quiet
from torchstatvar.inference import SeriesDataModule, VariationalModule
from torchstatvar.models import DeepStateSpace

pytestmark = pytest.mark.filterwarnings("ignore:Training stopped")
TIMES, PAST = np.array([0.5, 0.6, 2.0, 2.0, 2.001, 5.0, 5.5, 9.0, 9.25, 30.0]), 7
KINDS = {
    "shared": {"continuous": True},
    "own": {"continuous": True, "own_states": True},
    "driven": {"continuous": True, "own_states": True, "drive": True},
    "even": {"continuous": True, "own_states": True},
    "rows": {"own_states": True},
}
each_kind = pytest.mark.parametrize("kind", KINDS)


class Dense:
    """A linear model whose guide is exact; its data; and the joint law of all their cells."""

    def __init__(self, kind):
        rng, times = np.random.default_rng(0), np.arange(10) if kind in ("even", "rows") else TIMES
        self.y = pd.DataFrame(3 + 2 * rng.normal(size=(10, 3)), times, ["c", "a", "b"])
        self.known = pd.DataFrame(rng.normal(size=(10, 1)), times, ["dose"])
        self.known.iloc[3] = self.known.iloc[2]
        self.y.iloc[5] = self.y.iloc[1, 1] = self.y.iloc[8, 0] = np.nan
        self.model = model = DeepStateSpace(3, 2, hidden=(), covariate_dim=1, **KINDS[kind])
        model.double().initialize(self.y, self.known)
        model.requires_grad_(False)
        for part in filter(None, (model.latent, model.drive, kind != "shared" and model.levels)):
            nn.init.normal_(next(part.parameters()), std=0.5)
        dyn = model.dynamics()
        known = model._known(torch.tensor(self.known.to_numpy())).numpy()

        def step(gap):
            if model.continuous:
                return linalg.expm(dyn.numpy() * gap)
            return np.linalg.matrix_power(dyn.phi[0].numpy(), gap)

        lags, mean = np.subtract.outer(times, times), np.zeros((10, 2))
        cov = np.block([[step(x) if x >= 0 else step(-x).T for x in row] for row in lags])
        for t in range(1, 10 if model.drive else 0):
            target = model.drive.weight.numpy() @ known[t]
            mean[t] = target + step(times[t] - times[t - 1]) @ (mean[t - 1] - target)
        linear, units = model.decoder.linear, model.observations.units
        weight, spread = linear.weight.numpy(), np.tile(units.spread.numpy(), 10)
        cov = (loads := np.kron(np.eye(10), weight[:, :2])) @ cov @ loads.T
        if model.levels:
            unit = model.covariate_units.spread[-1].item() if model.continuous else 1
            a, steps = model.levels.log_a.exp().numpy(), model.levels.log_step.exp().numpy()
            for own, rho, sd in zip(
                model.levels.selection.T, a / np.hypot(1, a), steps, strict=True
            ):
                cov += np.kron(rho ** abs(lags / unit), own.diag()) * sd**2 / (1 - rho**2)
        self.signal = cov * np.outer(spread, spread)
        self.noise = np.diag(spread * np.tile(model.observations.log_scale.exp(), 10)) ** 2
        self.loc = (np.hstack([mean, known]) @ weight.T).ravel() * spread
        self.loc += np.tile(units.centre, 10)

    def given(self, rows):
        """The log density of the first rows, and the mean and variance of each cell's signal."""
        y = np.where(np.arange(10)[:, None] < rows, self.y, np.nan).ravel()
        density, mean, cov = condition(self.signal, np.eye(30), self.noise, y - self.loc)
        return density, mean + self.loc, cov


@each_kind
def test_the_likelihood_and_the_posterior_mean_are_exact(kind, both_paths):
    case = Dense(kind)
    density, mean, cov = case.given(10)
    for estimate in (case.model.elbo, case.model.log_likelihood):
        assert estimate(case.y, case.known, samples=3) == pytest.approx(density)
    found = case.model.reconstruct(case.y[["a", "b", "c"]], case.known, samples=2000)
    assert found.index.equals(case.y.index) and list(found) == list(case.y)
    margin = 5 * (np.diag(cov) / 2000) ** 0.5 if kind == "shared" else 1e-8
    assert (abs(found.to_numpy().ravel() - mean) < margin).all()


@each_kind
def test_forecasts_at_any_times_have_the_exact_law(kind):
    case = Dense(kind)
    model, y, known, rest = case.model, case.y, case.known, slice(3 * PAST, None)
    steps, (_, mean, cov) = y.index[PAST:] if model.continuous else 3, case.given(PAST)
    state = model.filter(y.iloc[:2], known.iloc[:2]).update(y.iloc[2], known.iloc[2:3])
    state = state.update(y.iloc[3:PAST], known.iloc[3:PAST])
    for forecast in (
        model.forecast(y.iloc[:PAST], steps, known, samples=4000),
        state.forecast(steps, known.iloc[PAST:], samples=4000),
    ):
        assert forecast.index.equals(y.index[PAST:])
        draws = torch.tensor(forecast.samples.values)
        assert_gaussian(draws, mean[rest], (cov + case.noise)[rest, rest])


@pytest.mark.parametrize("kind", ["shared", "driven"])
def test_scores_are_those_of_the_exact_forecasts(kind):
    case = Dense(kind)
    y, options = case.y, {"covariates": case.known, "samples": 4000}
    found = case.model.score(y.iloc[:PAST], y.iloc[PAST:], (1, 2), **options)
    for horizon, rows in found.query("metric == 'msfe'").groupby("horizon"):
        errors = [
            (y - case.given(origin)[1].reshape(10, 3)).iloc[origin + horizon - 1]
            for origin in range(PAST, 11 - horizon)
        ]
        np.testing.assert_allclose(rows["value"], np.nanmean(np.square(errors), 0), 1e-7)


def test_a_drawn_path_gives_the_likelihood_that_is_otherwise_integrated():
    case = Dense("driven")
    model = DeepStateSpace(3, 2, covariate_dim=1, **KINDS["driven"]).double()
    model.initialize(case.y, case.known)  # its perceptrons start at zero
    case.model.initialize(case.y, case.known)
    nn.init.zeros_(case.model.drive.weight)
    assert case.model.encoder is None and model.encoder is not None
    assert model.elbo(case.y, case.known, samples=2) == pytest.approx(
        case.model.elbo(case.y, case.known)
    )


def visits(rng, count, drift=((-0.1, 0.5), (-0.5, -0.1)), rows=30):
    """Members that read a damped rotation through noise, at their own times."""
    loads, members = np.array([[1.0, 0.0], [0.5, 1.0], [-1.0, 0.5]]), []
    for _ in range(count):
        gaps, x = rng.exponential(1.0, rng.integers(rows // 2, rows)), [rng.normal(size=2)]
        for phi in linalg.expm(np.multiply.outer(gaps[1:], drift)):
            x.append(rng.multivariate_normal(phi @ x[-1], np.eye(2) - phi @ phi.T))
        y = x @ loads.T + 0.3 * rng.normal(size=(len(x), 3))
        members.append(pd.DataFrame(np.where(rng.random(y.shape) < 0.3, np.nan, y), gaps.cumsum()))
    return members


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"own_states": True, "hidden": ()}])
def test_the_drift_is_learned_and_forecasts_cover(options):
    members = visits(np.random.default_rng(0), 500)
    model = DeepStateSpace(3, 2, continuous=True, **options)
    model.fit(members[:200], batch_size=32)
    roots = np.linalg.eigvals(model.dynamics().numpy())
    assert roots[roots.imag.argmax()] == pytest.approx(-0.1 + 0.5j, abs=0.04)
    past, later = ([x.iloc[rows] for x in members[200:]] for rows in (slice(10), slice(10, 14)))
    forecasts = model.forecast(past, [x.index for x in later], samples=400)
    draws, truth = np.hstack([x.samples for x in forecasts]), np.vstack(later)
    for paths, outcomes in (draws, truth), (draws.sum(-1), truth.sum(-1)):
        low, high = np.quantile(paths, [0.05, 0.95], axis=0)
        covered = ((low < outcomes) & (outcomes < high))[outcomes == outcomes]
        assert covered.mean() == pytest.approx(0.9, abs=0.04)


@pytest.mark.slow
def test_own_states_forecast_one_long_table_as_its_true_model_does():
    rng, rhos = np.random.default_rng(0), np.array([0.8] + [0.99] * 4 + [0.5] * 4)
    x = rng.normal(size=(2000, 9))
    for t in range(1, len(x)):
        x[t] = rhos * x[t - 1] + (1 - rhos**2) ** 0.5 * x[t]
    loads = np.hstack([np.ones((4, 1)), np.eye(4), 0.7 * np.eye(4)])
    y = x @ loads.T + 0.3 * rng.normal(size=(2000, 4))
    (model := DeepStateSpace(4, 1, own_states=True, hidden=())).fit(y[:1500], steps=200)
    dyn = tsv.to_var(torch.tensor(rhos / (1 - rhos**2) ** 0.5).diag()[None], gamma0=torch.eye(9))
    truth = tsv.distributions.LatentVAR(dyn, torch.tensor(loads), 0.09, 500)
    assert (truth.log_prob(torch.tensor(y[1500:])) - model.elbo(y[1500:])) / 2000 < 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"own_states": True, "hidden": ()},
        {"own_states": True, "observations": "poisson", "embedding_dim": 1},
        {"observations": "student_t", "context_dim": 1},
    ],
)
def test_members_at_their_own_times_are_trained_answered_and_saved(options, tmp_path):
    members = dict(zip("abc", visits(np.random.default_rng(0), 3, rows=12), strict=True))
    data = {key: x.abs().round() for key, x in members.items()}
    extra = {"context": {"c": [0], "b": [1], "a": [3]}} if "context_dim" in options else {}
    model = DeepStateSpace(3, 2, continuous=True, **options)
    model.initialize(data, **extra)
    before = {name: x.detach().clone() for name, x in model.named_parameters()}
    model.fit(data, **extra, steps=3)
    unmoved = {name for name, x in model.named_parameters() if torch.equal(x, before[name])}
    assert unmoved <= {"encoder.directions"}  # in place of which a series with levels has loadings
    model.save(tmp_path / "deep.nc")
    again, times = tsv.load(tmp_path / "deep.nc"), {"c": [50.0], "a": [60, 70.5], "b": [80]}
    found, expected = (x.forecast(data, times, **extra, samples=5)["a"] for x in (again, model))
    assert found.samples.equals(expected.samples) and list(found.index) == times["a"]
    assert model.impute(data, **extra, samples=2)["b"].get_index("time").equals(data["b"].index)
    assert model.reconstruct(data, **extra, samples=2)["c"].notna().all(axis=None)


@pytest.mark.parametrize("start", [pd.Timestamp("2020-03-28", tz="Europe/Paris"), pd.Timedelta(0)])
def test_dates_and_durations_count_in_seconds(start):
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(10, 2)), 36_000 * TIMES)
    dated, models = y.set_axis(start + pd.to_timedelta(y.index, "s")), []
    for table in y, dated:
        models.append(DeepStateSpace(2, 1, continuous=True, own_states=True, hidden=()))
        models[-1].initialize(table)
    assert_close(models[1].dynamics(), models[0].dynamics())
    assert models[1].elbo(dated) == pytest.approx(models[0].elbo(y))
    assert models[1].forecast(dated[:8], dated.index[8:], samples=2).index.equals(dated.index[8:])
    with pytest.raises(ValueError, match="lacks 'seconds since the row before'"):
        models[1].elbo(y)


@quiet
def test_a_trainer_takes_the_gaps_as_a_last_covariate():
    from tests.models.test_deep_tables import trainer

    y = np.random.default_rng(0).normal(size=(10, 2))
    model, gaps = DeepStateSpace(2, 1, continuous=True), np.diff(TIMES, prepend=TIMES[0])[:, None]
    trainer(max_steps=2).fit(VariationalModule(model), SeriesDataModule(y, gaps))
    assert model.elbo(pd.DataFrame(y, TIMES), samples=2) == model.elbo(y, gaps, samples=2)
    with pytest.raises(ValueError, match=r"time since the row before.*needs covariates"):
        model.guide(torch.tensor(y))
    with pytest.raises(ValueError, match="time since the row before, but it holds -20"):
        model.guide(torch.tensor(y), -torch.tensor(gaps))


@pytest.mark.parametrize(
    ("times", "steps", "message"),
    [
        ([0, 2.5, 1], [9], r"must not fall, but 1\.0 follows 2\.5"),
        ([0, 1, np.nan], [9], r"must be finite.* nan follows 1\.0"),
        ([0, 1, 2], [np.inf], "must be finite.* inf follows 2"),
        ([0, 1, 2], [1.5], r"1\.5 follows 2"),
        ([0, 1, 2], 3, "steps must list the times"),
        ([0, 1, 2], pd.to_datetime(["2020-01-01"]), "must all be numbers"),
        (["x", "y", "z"], ["w"], "must all be numbers"),
    ],
)
def test_bad_times_are_named(times, steps, message):
    (model := DeepStateSpace(3, 1, continuous=True)).initialize(np.eye(3))
    with pytest.raises(ValueError, match=message):
        model.forecast(pd.DataFrame(np.eye(3), times), steps)


def test_a_time_that_the_covariates_lack_is_named():
    case = Dense("shared")
    with pytest.raises(ValueError, match=r"covariates has no row for the time 31\.0"):
        case.model.forecast(case.y, [31.0], case.known)
    with pytest.raises(ValueError, match=r"covariates must have shape \(1, 10, 2\)"):
        DeepStateSpace(3, 1, continuous=True, covariate_dim=1).fit(case.y, np.ones((10, 2)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"continuous": True, "lags": 2}, "takes no lags"),
        ({"continuous": True, "periods": 4}, "sine and cosine"),
        ({"own_states": True, "observations": "bernoulli"}, "real values or counts"),
        ({"own_states": True, "decoder": nn.Linear(1, 2)}, "default decoder"),
    ],
)
def test_what_does_not_combine_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        DeepStateSpace(2, 1, **options)


def test_the_rates_of_counts_are_nearer_the_truth_than_the_counts_are():
    rng, times = np.random.default_rng(0), np.arange(60)[:, None]
    rates = np.exp(np.sin(times / 5 + rng.uniform(0, 7, (8, 1, 1))) * rng.normal(size=12))
    counts = np.where(rng.random(rates.shape) < 0.2, np.nan, rng.poisson(rates))
    (model := DeepStateSpace(12, 1, observations="poisson")).fit(counts, steps=30)
    found = model.reconstruct(counts)
    assert found.dims == ("sequence", "time", "series")
    assert np.square(found - rates).mean() < 0.25 * np.nanmean(np.square(counts - rates))
    with pytest.raises(ValueError, match="Categories have no mean"):
        DeepStateSpace(2, 1, observations="categorical", categories=2).reconstruct(np.eye(2))
