"""The manual's code runs, page by page, and every link leads somewhere."""

import re

import pytest

import torchstatvar as tsv
from docs import benchmarks
from docs.pages import ROOT, WORKED, blocks, downloads, pictures, run
from experiments.__main__ import commands

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
LONG = ("layer", "many-series", "own-model", "switching")  # pages that train to convergence


def words(output):
    """What is printed, without the figures, which differ between machines."""
    return re.sub(r"[-+]?\d[\d.,e+-]*\*?", "#", output or "").split()


@pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p) and p not in WORKED], ids=lambda page: page.name
)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(run(page)) >= page.read_text().count("```python\n") > 0


@pytest.mark.parametrize(
    "page",
    [pytest.param(x, marks=[pytest.mark.slow] * (x.stem in LONG), id=x.name) for x in WORKED],
)
def test_a_worked_page_prints_and_draws_what_it_shows(page, tmp_path, monkeypatch, request):
    for name in downloads(page):
        (tmp_path / name).symlink_to(request.getfixturevalue("shared").resolve() / "data" / name)
    monkeypatch.chdir(tmp_path)
    for block, output in zip(blocks(page), run(page), strict=True):
        assert words(output) == words(block["output"])
    assert pictures(page)
    assert all(list(tmp_path.rglob(name)) for name in pictures(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "package",
    [
        "",
        "maps",
        "process",
        "nn",
        "distributions",
        "priors",
        "models",
        "inference",
        "data",
        "results",
    ],
)
def test_the_api_page_lists_every_public_name(package):
    text = (ROOT / "docs" / "api.md").read_text()
    module = getattr(tsv, package) if package else tsv
    assert [name for name in module.__all__ if not re.search(rf"`[\w.]*\b{name}\b", text)] == []
    assert all(hasattr(module, name) for name in module.__all__)


def test_the_benchmarks_are_those_of_the_file_of_results():
    assert benchmarks.PAGE.read_text() == benchmarks.page()


def test_every_figure_has_a_command_and_every_experiment_a_figure():
    text = " ".join(page.read_text() for page in PAGES)
    cited = set(re.findall(r"-m (experiments\.[\w.]*\w)", text))
    assert cited == set(commands())
