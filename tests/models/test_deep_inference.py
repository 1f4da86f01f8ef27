"""Periods, driving covariates, likelihoods, scores and updates, held to a dense Gaussian."""

import itertools

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import scoringrules
import torch
from pyro import poutine
from scipy import linalg, special, stats
from torch import nn

import torchstatvar as tsv
from tests.process.dense import assert_close, assert_gaussian, condition, var_cov
from torchstatvar.models import DeepStateSpace

ROWS, PAST = 12, 8
KINDS = {
    "plain": {},
    "periods": {"periods": (4, 6)},
    "drive": {"drive": True},
    "both": {"periods": 3, "drive": True},
}
each_kind = pytest.mark.parametrize("kind", KINDS)


class Dense:
    """A linear model whose guide is exact; its data; and the joint law of all their cells."""

    def __init__(self, kind):
        dates, rng = pd.period_range("2000-01", periods=ROWS, freq="M"), np.random.default_rng(0)
        self.y = pd.DataFrame(3 + 2 * rng.normal(size=(ROWS, 3)), dates, ["c", "a", "b"])
        self.known = pd.DataFrame(rng.normal(size=(ROWS, 2)), dates, ["v", "u"])
        self.y.iloc[3] = self.y.iloc[9, 1] = np.nan
        self.model = DeepStateSpace(3, 2, 2, hidden=(), covariate_dim=2, **KINDS[kind]).double()
        self.model.initialize(self.y, self.known)
        self.model.requires_grad_(False)
        for part in filter(None, (self.model.latent, self.model.drive)):
            nn.init.normal_(next(part.parameters()))
        self._work_out()

    def _work_out(self):
        model, dyn = self.model, self.model.dynamics()
        known = model.covariate_units(torch.tensor(self.known.to_numpy())).numpy()
        cov, mean = var_cov(dyn, ROWS), np.zeros((2 + ROWS, 2))
        for t in range(ROWS if model.drive else 0):
            push = np.linalg.cholesky(dyn.sigma.numpy()) @ model.drive.weight.numpy() @ known[t]
            mean[t + 2] = dyn.phi[0].numpy() @ mean[t + 1] + dyn.phi[1].numpy() @ mean[t] + push
        if model.modes:
            lags = np.subtract.outer(range(ROWS), range(ROWS))
            cov += np.block([[self._of_modes(lag) for lag in row] for row in lags])
            mixing = model.modes.mixing.numpy()
            cov, mean = (each := np.kron(np.eye(ROWS), mixing)) @ cov @ each.T, mean @ mixing.T
        weight, units = model.decoder.linear.weight.numpy(), model.observations.units
        loc = np.hstack([mean[2:], known]) @ weight.T * units.spread.numpy() + units.centre.numpy()
        loads = np.kron(np.eye(ROWS), units.spread.numpy()[:, None] * weight[:, :2])
        noise = (units.spread * model.observations.log_scale.exp()).square().repeat(ROWS).diag()
        self.loc, self.cov = loc.ravel(), loads @ cov @ loads.T + noise.numpy()

    def _of_modes(self, lag):
        scales, loadings = self.model.modes.scales, self.model.modes.loadings.numpy()
        blocks = [0.5 ** (abs(lag) / h) for h in scales.half_lives.tolist()]
        for period, h in zip(
            scales.periods.tolist(), scales.period_half_lives.tolist(), strict=True
        ):
            cos, sin = np.cos(2 * np.pi * lag / period), np.sin(2 * np.pi * lag / period)
            blocks.append(0.5 ** (abs(lag) / h) * np.array([[cos, -sin], [sin, cos]]))
        return loadings @ linalg.block_diag(*blocks) @ loadings.T

    def given(self, rows):
        """The log density of the first rows, and then the mean and variance of every cell."""
        y = np.where(np.arange(ROWS)[:, None] < rows, self.y, np.nan).ravel()
        density, mean, cov = condition(self.cov, np.eye(len(y)), 0 * self.cov, y - self.loc)
        return density, mean + self.loc, cov

    def check(self, forecast, rows):
        _, mean, cov = self.given(rows)
        assert forecast.index.equals(self.y.index[rows:])
        draws, rest = torch.tensor(forecast.samples.values), slice(3 * rows, None)
        assert_gaussian(draws, mean[rest], cov[rest, rest])


@each_kind
def test_the_bound_and_the_likelihood_are_exact(kind, both_paths):
    case = Dense(kind)
    for estimate in (case.model.elbo, case.model.log_likelihood):
        assert estimate(case.y, case.known, samples=3) == pytest.approx(case.given(ROWS)[0])


@each_kind
@pytest.mark.filterwarnings("ignore:.*skips 1 period")
def test_forecasts_have_the_exact_law_whether_rows_come_at_once_or_one_by_one(kind):
    case = Dense(kind)
    model, y, known = case.model, case.y, case.known[["u", "v"]]
    case.check(model.forecast(y[:PAST], ROWS - PAST, known, samples=4000), PAST)
    state = first = model.filter(y[:1], known)
    for t in (1, 2, 5, 6, 7):  # the fourth row is empty, and comes with the fifth as a skipped date
        rows, covariates = (y[4:6], known) if t == 5 else (y.iloc[t, ::-1], known.iloc[t])
        state = state.update(rows, covariates)
    case.check(state.forecast(ROWS - PAST, known, samples=4000), PAST)
    at_once = model.filter(y[:PAST], known)
    assert_close(*(x.forecast(2, known, samples=5).samples.values for x in (state, at_once)))
    assert first.forecast(1, known, samples=2).index[0] == y.index[1]


def test_the_model_generates_what_it_scores():
    case = Dense("both")
    y, known = (torch.tensor(x.to_numpy()) for x in (case.y, case.known))
    law = poutine.trace(case.model.model).get_trace(y, known).nodes["x"]["fn"]
    cells = case.model._decode(law.hidden.read(law.sample((4000,))), known[None])
    assert_gaussian(case.model.observations(cells).sample(), case.loc, case.cov)


def exact_scores(case, horizon):
    found = []
    for origin in range(PAST, ROWS - horizon + 1):
        _, mean, cov = case.given(origin)
        at = slice(3 * (origin + horizon - 1), 3 * (origin + horizon))
        y, mean, sd = case.y.to_numpy().ravel()[at], mean[at], np.diag(cov)[at] ** 0.5
        crps = scoringrules.crps_normal(y, mean, sd)
        found.append([crps, -stats.norm(mean, sd).logpdf(y), (y - mean) ** 2])
    return dict(zip(("crps", "log_score", "msfe"), np.nanmean(found, 0), strict=True))


@each_kind
def test_scores_are_those_of_the_exact_forecasts(kind, monkeypatch):
    monkeypatch.setattr("torchstatvar.models._drawing._HELD", 3 * 4**2)  # in several strides
    case = Dense(kind)
    y = case.y
    found = case.model.score(y[:PAST], y[PAST:], (1, 3), covariates=case.known, samples=40_000)
    for horizon in (1, 3):
        for metric, expected in exact_scores(case, horizon).items():
            rows = found[(found["horizon"] == horizon) & (found["metric"] == metric)]
            assert list(rows["series"]) == list(y)
            np.testing.assert_allclose(rows["value"], expected, 1e-7 if metric == "msfe" else 0.06)


class Peeking(nn.Module):
    """An encoder that gives each row the factor of the next."""

    def __init__(self, encoder):
        super().__init__()
        self.encoder = encoder

    def forward(self, rows):
        return self.encoder(rows.roll(-1, 1))


def test_an_encoder_that_looks_ahead_is_never_shown_the_future():
    case = Dense("plain")
    model, y, known = case.model, case.y, case.known
    model.encoder = Peeking(model.encoder)
    options = {"horizons": 1, "covariates": known, "samples": 4000}
    found = model.score(y[:PAST], y[PAST : PAST + 1], **options).query("metric == 'msfe'")
    forecast = model.forecast(y[:PAST], 1, known, samples=4000)
    error, sd = forecast.mean.iloc[0] - y.iloc[PAST], forecast.samples.std("sample").values[0]
    assert (abs(found["value"].to_numpy() ** 0.5 - error.abs()) < 5 * sd * (2 / 4000) ** 0.5).all()
    state = model.filter(y[: PAST - 1], known).update(y.iloc[PAST - 1], known)
    assert state.forecast(1, known, samples=4000).samples.equals(forecast.samples)


def test_a_log_score_from_too_few_samples_is_warned_of():
    model, y = DeepStateSpace(2, 2), torch.randn(60, 2)
    model.initialize(y)
    nn.init.constant_(model.observations.log_scale, -4.0)
    with pytest.warns(tsv.ConvergenceWarning, match="log_score is too high"):
        model.score(y[:30], y[30:], 1, samples=20)


def test_members_are_scored_by_key_and_random_dynamics_are_filtered():
    model = DeepStateSpace(2, 1, context_dim=1, embedding_dim=1, prior=tsv.priors.Exchangeable())
    y, context = {"ann": torch.randn(9, 2), "bo": 5 + torch.randn(9, 2)}, {"bo": [1], "ann": [0]}
    model.initialize(y, context=context)
    history, test = {k: y[k][:6] for k in y}, {k: y[k][6:] for k in ("bo", "ann")}
    found = model.score(history, test, 1, context=context)
    assert found["ann"].equals(model.score(history["ann"], test["ann"], 1, context=[[0]]))
    states = model.filter(history, context=context)
    drawn = states["bo"].update(test["bo"]).forecast(1, samples=4000).samples.values
    expected = model.forecast(y["bo"], 1, context=[[1]], samples=4000).samples.values
    assert_close(drawn.mean(0), expected.mean(0), 5 * expected.std() * (2 / 4000) ** 0.5)
    with pytest.raises(ValueError, match=r"test must have one entry for each.* lacks 'bo'"):
        model.score(history, {"ann": test["ann"], "cy": test["bo"]}, 1, context=context)


def test_a_law_of_whole_rows_has_no_log_score():
    model = DeepStateSpace(2, 1, observations=lambda x: dist.MultivariateNormal(x, torch.eye(2)))
    model.initialize(y := torch.randn(9, 2))
    found = model.score(y[:6], y[6:], 1, samples=10)
    assert set(found["metric"]) == {"crps", "msfe", "energy"} and np.isfinite(found["value"]).all()


def test_a_state_keeps_its_weights_and_takes_a_row_equal_to_its_last():
    model, y = DeepStateSpace(2, 1, observations="bernoulli"), torch.eye(2)
    model.initialize(y)
    state = model.filter(y[:1]).update(y[0])
    before = state.forecast(2, samples=20).samples
    nn.init.constant_(model.decoder.linear.bias, 9.0)
    assert state.forecast(2, samples=20).samples.equals(before) and list(before.time) == [2, 3]
    with pytest.raises(ValueError, match="only 0 and 1"):
        state.update([0.5, 1])


CHOICES = {"bernoulli": {}, "categorical": {"categories": 3}}


@pytest.mark.parametrize("family", CHOICES)
def test_importance_sampling_finds_the_likelihood_that_quadrature_does(family):
    model = DeepStateSpace(2, 1, observations=family, **CHOICES[family]).double()
    model.initialize(torch.randint(2, (30, 2)))
    nn.init.normal_(model.decoder.linear.weight, std=2.0)
    nn.init.constant_(model.latent.a, 0.75)  # phi = 0.6
    y = torch.tensor([[1, 0], [torch.nan, 1]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    x = torch.tensor([[[a], [0.6 * a + 0.8 * b]] for a, b in itertools.product(nodes, nodes)])
    output, share = model.decoder(x).detach(), (1 + model.observations.units.centre) / 2
    if family == "bernoulli":
        chances = (output + share.logit()).sigmoid()
        chances = torch.stack([1 - chances, chances], -1)
    else:
        chances = (output + share.log()).unflatten(-1, (2, 3)).softmax(-1)
    each = (chances[:, 0, 0, 1] * chances[:, 0, 1, 0] * chances[:, 1, 1, 1]).log()
    exact = special.logsumexp(each, b=np.outer(weights, weights).ravel() / (2 * np.pi))
    assert model.elbo(y, samples=2000) < exact - 0.2
    assert model.log_likelihood(y, samples=100_000) == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize("family", CHOICES)
@pytest.mark.slow
def test_choices_that_persist_are_learned(family):
    count = CHOICES[family].get("categories", 2)
    y = torch.randint(count, (8, 4, 1)).repeat_interleave(10, 1).expand(-1, -1, 3).float()
    model = DeepStateSpace(3, 2, observations=family, **CHOICES[family])
    model.fit(y[1:], steps=60)
    found = model.score(y[0, :5], y[0, 5:], 1, samples=200)
    assert found.query("metric == 'log_score'")["value"].mean() < 0.7 * np.log(count)
    assert ("crps" in set(found["metric"])) == (family == "bernoulli")
    assert set(np.unique(model.forecast(y[0], 30, samples=50).samples)) == set(range(count))


def test_a_season_is_forecast_from_any_phase():
    times = torch.arange(150.0)[:, None]
    season = 3 * (2 * torch.pi * times / 6 + torch.tensor([0.0, 2.0])).sin()
    y, model = season + 0.3 * torch.randn(150, 2), DeepStateSpace(2, 2, periods=6)
    model.fit(y[:100], steps=30)
    assert_close(model.forecast(y[103:138], 12).mean.to_numpy().copy(), season[138:], 0.6)


@pytest.mark.slow
def test_a_covariate_that_drives_the_state_acts_after_it_has_gone():
    pulses, y = torch.randn(300, 1), torch.zeros(300, 1)
    for t in range(300):
        y[t] = 0.8 * y[t - 1] + pulses[t] + 0.1 * torch.randn(())
    model = DeepStateSpace(1, 1, covariate_dim=1, drive=True, hidden=())
    model.fit(y, pulses, steps=80, lr=0.3)
    one = torch.zeros(24, 1).index_fill(0, torch.tensor(20), 1.0)
    with_pulse, without = (model.forecast(y[:20], 4, x).mean for x in (one, 0 * one))
    assert_close((with_pulse - without).to_numpy()[:, 0].copy(), 0.8 ** np.arange(4), 0.1)


@pytest.mark.parametrize(
    ("options", "value", "message"),
    [
        ({"observations": "bernoulli"}, 2, "at 3 must hold only 0 and 1.* is 2"),
        ({"observations": "bernoulli"}, 1 - 1e-9, "only 0 and 1.* is 0.999999999"),
        ({"observations": "bernoulli"}, -1, "only 0 and 1.* is -1"),
        ({"observations": "categorical", "categories": 3}, 3, "from 0 to 2.* is 3"),
        ({"observations": "categorical"}, 0, "Give categories"),
        ({"categories": 3}, 0, "Give categories"),
        ({"periods": (24, 1)}, 0, "periods must be finite numbers above 1, not 1"),
        ({"drive": True}, 0, "drive has no input"),
    ],
)
def test_bad_input_is_named(options, value, message):
    y = np.eye(5, 2)
    y[3, 1] = value
    with pytest.raises(ValueError, match=message):
        DeepStateSpace(2, 1, **options).fit(y, steps=1)


def test_a_bad_value_is_told_by_its_labels_wherever_it_comes_in():
    dates = pd.period_range("2000-01", periods=6, freq="M")
    good = pd.DataFrame(np.eye(6, 2, dtype=bool), dates, ["rain", "wind"])
    (model := DeepStateSpace(2, 1, observations="bernoulli")).initialize(good)
    bad = good[["wind", "rain"]].astype(float)
    bad.loc["2000-05", "wind"] = 0.5
    for call in (
        lambda: model.fit(good, validation=bad),
        lambda: model.forecast(bad, 1),
        lambda: model.score(good[:3], bad[3:], 1),
        lambda: model.filter(bad),
        lambda: model.filter(good[:3]).update(bad[3:]),
    ):
        with pytest.raises(ValueError, match=r"'wind' at 2000-05 must hold only 0 and 1.* 0\.5"):
            call()
    with pytest.raises(ValueError, match=r"In data\['bo'\], the series 'wind'"):
        model.log_likelihood({"ann": good, "bo": bad})
    with pytest.raises(ValueError, match=r"its entry \(0, 4, 0\) is 0\.5"):
        model.guide(torch.tensor(bad.to_numpy()))


def test_cycles_are_learned_and_levels_are_not():
    model, y = DeepStateSpace(2, 2, periods=4), torch.randn(40, 2).cumsum(0)
    model.initialize(y)
    scales = model.modes.scales
    levels, cycles = scales.half_lives.detach(), scales.period_half_lives.detach()
    loadings = model.modes.loadings.detach().clone()
    model.fit(y, steps=2)
    assert torch.equal(scales.half_lives, levels) and (scales.period_half_lives != cycles).all()
    assert (model.modes.loadings != loadings).any(0).tolist()[:5] == [False] * 4 + [True]


def test_a_forecast_with_periods_follows_a_shift_that_has_lasted():
    y, model = torch.randn(400, 1), DeepStateSpace(1, 1, periods=4)
    model.fit(y, steps=2)
    assert model.forecast(y + 3, 12).mean.to_numpy().mean() == pytest.approx(3, abs=0.5)
