"""The script behind ``make test-gpu``, tried on the CPU."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from experiments.large import devices

ROOT = Path(__file__).parents[1]
OPTIONAL = ("arviz", "hypothesis", "numpyro", "nutpie", "statsmodels", "xdist")


def run_target(folder, **settings):
    environment = os.environ | {"OUT": str(folder / "out"), "DEVICE": "cpu"} | settings
    result = subprocess.run(["make", "test-gpu"], cwd=ROOT, env=environment, capture_output=True)
    return result.returncode, (folder / "out/summary.txt").read_text().splitlines()


def test_the_table_judges_each_target_or_says_that_it_cannot():
    times = {"Step, 20 series": {"device": 3, "numpyro": 6}, "Step, 187 series": {"device": 8}}
    *_, small, large = devices.table(times).splitlines()
    assert small.endswith("| 2.00 | 2 ms: missed; 2 times: met |")
    assert large.endswith("| 8 ms: met; 2 times: unmeasured |")


@pytest.mark.slow
def test_it_passes_without_any_optional_package(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        f"import sys; sys.modules.update(dict.fromkeys({OPTIONAL}))"
    )
    small = {"TIMING": "--dims 3 --batch 2 --seconds 0.1", "LIMIT": "3000"}
    status, summary = run_target(tmp_path, PYTHON=sys.executable, PYTHONPATH=str(tmp_path), **small)
    assert status == 0 and len(summary) == 7, summary
    assert "NumPyro is skipped" in (tmp_path / "out/numpyro.log").read_text()
    times = json.loads((tmp_path / "out/times.json").read_text())
    assert [len(sides) for sides in times.values()] == [3, 3, 2]


@pytest.mark.slow
def test_a_stage_that_hangs_is_stopped_and_the_next_one_runs(tmp_path):
    python = tmp_path / "python"
    python.write_text(
        '#!/bin/sh\ncase "$*" in *test_operators*) trap "" INT; echo begun; exec sleep 999;; esac\n'
    )
    python.chmod(0o755)
    status, summary = run_target(tmp_path, PYTHON=str(python), LIMIT="150")
    assert status != 0 and summary[1].startswith("operators: ran out of time")
    assert ["passed" in line for line in summary] == [True, False, *[True] * 5]
    assert "begun" in (tmp_path / "out/operators.log").read_text()
