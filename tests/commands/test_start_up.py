"""A command imports only what it needs, and its stored help is that of its parser."""

import os
import re
import subprocess
import sys
from importlib.metadata import version

import pytest

from docs.command_help import from_parser
from docs.pages import ROOT
from torchstatvar.cli import main
from torchstatvar.commands import COMMANDS

PINS = (ROOT / "constraints.txt").read_text().split()
IS_PINNED = sys.version_info[:2] == (3, 11) and all(
    f"{name}=={version(name)}" in PINS for name in ("jsonargparse", "lightning")
)


def flags(text):
    return set(re.findall(r"--(?!trainer\.)[a-z_.]+", text))


def words(text):
    """Without the lists of subclasses, which grow as other tests are imported."""
    return re.sub(r", known subclasses: [^)]*", "", " ".join(text.split()))


def imported_by(*argv):
    command = [sys.executable, "-m", "torchstatvar", *map(str, argv)]
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=environment)
    return set(re.findall(r"\| +(\S+)$", done.stderr, re.MULTILINE))


@pytest.mark.parametrize("command", COMMANDS)
def test_the_stored_help_is_current(command, capsys):
    """If it is not, run ``make command-help``. Other versions lay it out in other ways."""
    assert main([command, "--help"]) == 0
    stored, current = capsys.readouterr().out, from_parser(command)
    assert "--overwrite" in flags(stored) == flags(current)
    assert words(stored) == words(current) or not IS_PINNED


def test_help_does_not_wait_for_torch():
    found = imported_by("train", "--help")
    assert "torchstatvar.cli" in found and not {"torch", "numpy", "jsonargparse"} & found


def test_a_forecast_imports_nothing_that_only_fits_or_scores(tmp_path):
    options = ["--prior", "Minnesota", "--lags", "1", "--draws", "10", "--steps", "0"]
    assert main(["fit", "--out", str(tmp_path), *options]) == 0
    unused = {"scoringrules", "arviz_stats", "scipy.stats._stats_py", "clevercsv", "lightning"}
    found = imported_by("forecast", tmp_path)
    assert "torch" in found and not unused & found
