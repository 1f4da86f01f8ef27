"""The deep model's benchmarks, at small size."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml

import torchstatvar as tsv
from experiments.deep import ett, jsb
from tests.svi_cases import simulated

ROOT = Path(__file__).parents[2]


def config(name):
    return yaml.safe_load((ROOT / "configs" / f"{name}.yaml").read_text())


def test_a_chorale_is_never_shown_its_own_row():
    roll = jsb.piano_roll([[21, 60], [], [108]])
    assert np.argwhere(roll).tolist() == [[0, 0], [0, 39], [2, 87]]
    assert np.argwhere(jsb.rows_before(roll)).tolist() == [[1, 0], [1, 39]]


def test_the_chorales_are_trained_once_and_then_only_scored(tmp_path, monkeypatch):
    chorales = np.random.default_rng(0).integers(50, 70, (3, 2, 6, 4)).tolist()
    (tmp_path / "data").mkdir()
    splits = dict(zip(("train", "valid", "test"), chorales, strict=True))
    (tmp_path / "data" / "jsb_chorales.json").write_text(json.dumps(splits))
    monkeypatch.setenv("TORCHSTATVAR_SHARED", str(tmp_path))
    options = config("deep_jsb") | {"seeds": [0], "fit": {"steps": 2}, "out": str(tmp_path)}
    first = jsb.jsb(**options | {"split": "valid"}, samples=20).loc[0]
    monkeypatch.setattr(tsv.models.DeepStateSpace, "fit", None)
    second = jsb.jsb(**options, samples=20).loc[0]
    assert second["CPU seconds"] == first["CPU seconds"] and second["bound"] != first["bound"]
    assert second["importance sampled"] < second["bound"]


def test_the_hourly_error_is_that_of_the_models_own_score():
    table, model = simulated(40), tsv.models.DeepStateSpace(2, 2, periods=4, hidden=())
    model.initialize(table[:30])
    own = model.score(table[:30], table[30:], 1).query("metric == 'msfe'")["value"].mean()
    assert ett.scores(model, table, 30, 1, 8)["mse"] == pytest.approx(own, rel=1e-5)


@pytest.mark.slow
def test_the_hourly_config_runs(shared, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHSTATVAR_SHARED", str(shared))
    brief = {"split": "validation", "horizon": 2, "seeds": [0], "fit": {"steps": 2}}
    assert ett.ett(**config("deep_ett") | brief, out=str(tmp_path)).loc[0, "mse"] < 0.4
