"""Under the default root, no training step waits or has an operator that a graph cannot replay."""

import numpy as np
import pandas as pd
import pytest

import torchstatvar as tsv
from tests.operations import ThirdStep
from tests.priors.cases import PRIORS
from tests.svi_cases import quiet, short_fit
from torchstatvar.models import _training

pytestmark = quiet
ROWS = 24
NOISE = np.random.default_rng(0).normal(size=(200, 70))
COUNTS = np.random.default_rng(0).poisson(3.0, size=(ROWS, 2)).astype(float)
COUNTS[3] = COUNTS[6, 0] = np.nan


def with_gaps(dim):
    y = NOISE[:ROWS, :dim].copy()
    y[3] = y[6, 0] = np.nan
    return y


def mixed_frequencies():
    table = tsv.data.example_table()[:ROWS].reset_index(drop=True).set_axis(list("abc"), axis=1)
    return table.assign(a=table["a"].where(table.index % 3 == 2))


PANEL = np.split(with_gaps(2), [12, 19])
UNEVEN = pd.DataFrame(with_gaps(3), np.exp(NOISE[:ROWS, 5]).cumsum())
OTHER_PRIORS = "Exchangeable", "Diagonal", "Horseshoe", "SpikeSlab", "UnknownOrder", "Vague"
FITS = {
    "complete": {"data": NOISE[:ROWS, :4]},
    "wide": {"data": NOISE[:ROWS], "lags": 1},
    "coupled guide, with particles": {"data": NOISE[:ROWS, :9], "particles": 3},
    "low-rank guide": {"guide": "low_rank", "rank": 2},
    "gaps": {},
    "regressors": {"exog": NOISE[:ROWS, -1:]},
    "factors": {"data": with_gaps(6), "factors": 2},
    "periods": {"periods": 4},
    "periods alone": {"periods": 4, "lags": 0},
    "student_t": {"noise": "student_t"},
    "volatility": {"noise": "stochastic_volatility"},
    "measurement_error": {"measurement_error": True},
    "moving averages": {"ma_lags": 1, "lags": 1},
    "aggregates": {"data": mixed_frequencies(), "aggregate": {"a": "growth"}},
    "poisson": {"data": COUNTS, "observations": "poisson"},
    "negative_binomial": {"data": COUNTS, "observations": "negative_binomial"},
    "inputs": {"inputs": pd.DataFrame({"dose": NOISE[:ROWS, -1]})},
    "panel": {"data": PANEL},
    "complete panel": {"data": np.split(NOISE[:ROWS, :2], [12, 19])},
    "panel with volatility": {"data": PANEL, "noise": "stochastic_volatility"},
    "factors with student_t": {"data": with_gaps(4), "factors": 2, "noise": "student_t"},
    **{name: {"prior": PRIORS[name], "data": NOISE[:ROWS, :3]} for name in OTHER_PRIORS},
}
DEEP = {
    "deep": (with_gaps(3), {}, {}),
    "deep with a prior": (with_gaps(3), {"prior": tsv.priors.Adaptive(), "lags": 2}, {}),
    "deep with levels": (NOISE[:, :3].cumsum(0), {"observations": "student_t"}, {}),
    "deep with periods": (COUNTS, {"observations": "poisson", "periods": 4}, {"window": 8}),
    "deep with uneven times": (UNEVEN, {"continuous": True}, {}),
    "deep with own states": (UNEVEN, {"continuous": True, "own_states": True, "hidden": ()}, {}),
    "deep with members": (PANEL, {"embedding_dim": 1}, {"batch_size": 2}),
}


@pytest.mark.parametrize("case", [*FITS, *DEEP])
def test_a_step_neither_waits_nor_stops_a_graph(device, case, monkeypatch):
    if device == "cpu":
        pytest.skip("the CPU takes eigh")
    step, train = ThirdStep(), _training.train
    if case in FITS:
        options = {"data": with_gaps(2), "lags": 2, "prior": None} | FITS[case]
        fit = short_fit(**options, max_steps=4, draws=2, device=device, callbacks=[step])
        assert not fit.settings["info"]["skipped"]
        assert all(np.isfinite(x).all() for x in fit.posterior.values())
    else:
        data, options, training = DEEP[case]
        monkeypatch.setattr(_training, "train", lambda *x, **k: train(*x[:2], [*x[2], step], **k))
        model = tsv.models.DeepStateSpace(np.shape(data[:1])[-1], 2, **options).to(device)
        assert model.fit(data, steps=4, **training).isfinite().all()
    assert step.counted.names and not step.counted.waits and not step.counted.unfit
