"""The script behind ``make test-gpu``, tried on the CPU."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
OPTIONAL = ("arviz", "hypothesis", "nutpie", "statsmodels", "xdist")


def run_target(folder, **settings):
    environment = os.environ | {"OUT": str(folder / "out"), "DEVICE": "cpu"} | settings
    result = subprocess.run(["make", "test-gpu"], cwd=ROOT, env=environment, capture_output=True)
    return result.returncode, (folder / "out/summary.txt").read_text().splitlines()


@pytest.mark.slow
def test_it_passes_without_any_optional_package(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        f"import sys; sys.modules.update(dict.fromkeys({OPTIONAL}))"
    )
    status, summary = run_target(tmp_path, PYTHON=sys.executable, PYTHONPATH=str(tmp_path))
    assert status == 0 and len(summary) == 5, summary


@pytest.mark.slow
def test_a_stage_that_hangs_is_stopped_and_the_next_one_runs(tmp_path):
    python = tmp_path / "python"
    python.write_text(
        '#!/bin/sh\ncase "$*" in *test_operators*) trap "" INT; echo begun; exec sleep 999;; esac\n'
    )
    python.chmod(0o755)
    status, summary = run_target(tmp_path, PYTHON=str(python), LIMIT="80")
    assert status != 0 and summary[1].startswith("operators: ran out of time")
    assert ["passed" in line for line in summary] == [True, False, True, True, True]
    assert "begun" in (tmp_path / "out/operators.log").read_text()
