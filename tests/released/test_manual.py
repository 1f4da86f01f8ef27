"""The examples of the released manual run. ``manual/`` holds its blocks as of commit 3c8dacc.

Those files never change. A page whose Python is the same today is left to ``tests/test_docs.py``.
"""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchstatvar as tsv
from docs.pages import ROOT, downloads, run
from tests.svi_cases import quiet, simulated
from torchstatvar.cli import main

pytestmark = quiet
MANUAL = Path(__file__).with_name("manual")
PAGES = sorted(path.relative_to(MANUAL) for path in MANUAL.rglob("*.md"))


def code(page, kind):
    text = page.read_text() if page.exists() else ""
    return re.findall(rf"^```(?:{kind})\n(.*?)^```$", text, flags=re.MULTILINE | re.DOTALL)


def commands(page):
    script = "".join(code(MANUAL / page, "sh|bash")).replace("\\\n", " ")
    return [shlex.split(line, comments=True) for line in script.splitlines()]


def with_commands(program):
    return [page for page in PAGES if any(words[0] == program for words in commands(page))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [x for x in PAGES if code(MANUAL / x, "python") != code(ROOT / x, "python")], ids=str
)
def test_its_python_runs(page, tmp_path, monkeypatch, request):
    for name in downloads(MANUAL / page):
        (tmp_path / name).symlink_to(request.getfixturevalue("shared").resolve() / "data" / name)
    monkeypatch.chdir(tmp_path)
    assert len(run(MANUAL / page)) == len(code(MANUAL / page, "python"))


@pytest.fixture
def tables(tmp_path, monkeypatch):
    """A working folder with the files that the manual leaves to its reader."""
    monkeypatch.chdir(tmp_path)
    Path("configs").symlink_to(ROOT / "configs")
    growth = simulated(124, 3).set_axis(["gdp", "prices", "rate"], axis=1)
    levels = np.exp((growth - 5).cumsum() / 100).rename_axis("quarter")
    levels[:120].to_csv("macro.csv")
    levels[["gdp", "prices"]].to_csv("macro_updated.csv")
    simulated(60, 6).to_csv("wide.csv")
    people = {key: simulated(45, seed=key).reset_index(drop=True) for key in (7, 17, 23)}
    pd.concat(people, names=["id", "beep"]).to_csv("mood.csv")
    simulated(5).to_csv("first_rows.csv", index=False)


@pytest.mark.slow
@pytest.mark.usefixtures("tables")
@pytest.mark.parametrize("page", with_commands("torchstatvar"), ids=str)
def test_its_commands_run(page):
    if page.name == "commands.md":
        assert main(["fit", "--prior", "Minnesota"]) == 0  # the `results` that it reads
    for program, *words in commands(page):
        if "--signs" in words:  # which names a series that the page's own `macro` leaves out
            refit = "fit macro.csv --log --diff --prior Minnesota --out macro --overwrite"
            assert main(refit.split()) == 0
        assert program != "torchstatvar" or main(words) == 0, words
    for config in code(MANUAL / page, "yaml"):
        Path("config.yaml").write_text(config)
        assert main(["fit", "--config", "config.yaml", "--overwrite"]) == 0
        assert tsv.load("macro").settings["prior"].startswith("Exchangeable")


def test_the_targets_that_it_names_are_there():
    """They take up to hours, or install the package, so they are not run."""
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), flags=re.MULTILINE)
    for program, first, *_ in (words for page in PAGES for words in commands(page)):
        if program == "make":
            assert first in targets
