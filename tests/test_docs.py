"""Every Python block of the manual runs, page by page, and every link leads somewhere."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pytest

import torchstatvar as tsv

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore::torchstatvar.ConvergenceWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    with pyro.get_param_store().scope():
        for number, block in enumerate(blocks(page), 1):
            exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
    plt.close("all")
    assert len(namespace) > 2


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
