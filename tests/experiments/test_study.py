from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchstatvar as tsv
from experiments.study.__main__ import main

CONFIGS = Path(__file__).parents[2] / "configs"


def quick(data, out, *more):
    return main(
        ["--config", str(CONFIGS / "study_quick.yaml"), f"--data={data}", f"--out={out}", *more]
    )


@pytest.mark.parametrize(
    ("models", "only"),
    [(2, ["--only=[MLE, White noise]"]), pytest.param(8, [], marks=pytest.mark.slow)],
)
def test_the_quick_study_runs_and_resumes(models, only, tmp_path, monkeypatch):
    data, out = tmp_path / "data.csv", tmp_path / "out"
    tsv.data.example_table().to_csv(data)
    assert quick(data, out, *only) == 0
    scores = pd.read_csv(out / "scores.csv")
    assert len(scores) == models * 4 * 10 and np.isfinite(scores[["value", "mcse"]]).all(axis=None)
    assert (out / "figure1.png").read_bytes().startswith(b"\x89PNG")
    assert len((out / "table.md").read_text().splitlines()) == 2 + models

    fits, fit = [], tsv.fit
    monkeypatch.setattr(tsv, "fit", lambda *a, **k: fits.append(k) or fit(*a, **k), raising=False)
    next((out / "cells").glob("m3-mle-*")).unlink()
    assert quick(data, out, *only) == 0
    assert [x["method"] for x in fits] == ["mle"]
    pd.testing.assert_frame_equal(pd.read_csv(out / "scores.csv"), scores)
    assert quick(data, out, "--only=[MLE]", "--test_rows=20") == 0  # no stale cell is reused
    assert len(fits) == 2


@pytest.mark.slow
def test_white_noise_has_the_published_energy_scores(shared, tmp_path):
    assert quick(shared / "data" / "macro20.csv", tmp_path, "--only=[White noise]") == 0
    energy = pd.read_csv(tmp_path / "scores.csv").query("metric == 'energy'")["value"]
    assert list(energy) == pytest.approx([0.879, 0.882, 0.904, 0.937], abs=0.01)


def test_a_missing_table_is_one_line(tmp_path, capsys):
    assert quick(tmp_path / "absent.csv", tmp_path) == 1
    assert len(capsys.readouterr().err.splitlines()) == 1
