"""The examples and studies of the latent and deep models, at small size."""

import math

import pytest

from experiments.deep import counts, elbo_gap, fred, fred_study, seatbelts
from experiments.latent import benchmark, layer, nuts


@pytest.fixture
def data(shared, monkeypatch):
    monkeypatch.setenv("TORCHSTATVAR_SHARED", str(shared))


def test_the_layer_recovers_phi():
    assert layer.main(steps=200) < 0.08  # four standard errors


@pytest.mark.parametrize(("direct", "site"), [(False, "x_innovations"), (True, "x")])
def test_nuts_samples_the_path_in_either_form(direct, site):
    assert nuts.main(direct, steps=8, draws=6, depth=2)[site].shape == (1, 6, 8, 2)


def test_fred_is_forecast_by_date(data):
    forecast = fred.main(steps=3, samples=5)
    assert str(forecast.index[0]) == "2023Q4" and forecast.mean.notna().all(axis=None)


@pytest.mark.slow
def test_the_seat_belt_example_runs_briefly(data):
    change = seatbelts.main(steps=60, samples=200)
    assert change.loc["front", 0.95] < 0 < change.loc["rear", 0.95]


@pytest.mark.slow
def test_the_seat_belt_law_helped_in_the_front_only(data):
    change = seatbelts.main()
    assert change.loc["front", 0.95] < 0
    assert change.loc["rear", 0.05] < 0 < change.loc["rear", 0.95], change


@pytest.mark.slow
def test_the_elbo_is_within_one_per_cent_and_beats_mean_field():
    found = elbo_gap.main(sequences=4, duration=50, steps=120)
    assert found["structured"] == pytest.approx(found["exact"], rel=0.01)
    assert found["structured"] > max(found["mean field"], found["mean field, refitted"])


def test_the_peers_agree_on_the_likelihood():
    assert (benchmark.peers(steps=6, rounds=1, with_jax=False) >= 0).all(axis=None)


def test_the_count_study_runs():
    assert 0 < counts.run("negative_binomial", 0, steps=3, held_out=2)["coverage"] <= 1


@pytest.mark.slow
def test_the_fred_study_scores_every_model(data):
    table = fred_study.main(["score", "--steps", "2", "--seeds", "1", "--samples", "4"])
    assert len(table) >= 4 and all(math.isfinite(x) for x in table["h=40", "mean"])


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_give_back_their_eigenvalues_and_calibrated_intervals(family):
    found = counts.run(family, 0)
    assert found["largest error"] < 0.06  # three standard errors of the fastest mode
    assert 0.85 <= found["coverage"] <= 0.95 and 0.85 <= found["coverage, ties broken"] <= 0.95
