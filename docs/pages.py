"""Run the code in a page of the manual.

``python -m docs.pages [PAGE ...]`` runs the worked pages, and rewrites their output and pictures.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pyro

from torchstatvar import cli

ROOT = Path(__file__).parents[1]
WORKED = [ROOT / "docs/getting-started.md", *sorted(ROOT.glob("docs/worked/*.md"))]
# Code, and the output that may follow it. Only a shell block with output is run.
_BLOCK = re.compile(
    r"^```(?P<kind>python|sh)\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n```text\n(?P<output>(?:(?!```).*\n)*)```\n)?",
    re.MULTILINE,
)


def blocks(page: Path) -> list[re.Match[str]]:
    """The blocks that are run."""
    found = _BLOCK.finditer(page.read_text())
    return [x for x in found if x["kind"] == "python" or x["output"] is not None]


def pictures(page: Path) -> list[str]:
    """The files that a page shows. A worked page writes each under the same name."""
    return re.findall(r"!\[[^]]*\]\(([^)]+)\)", page.read_text())


def downloads(page: Path) -> list[str]:
    """The tables that a page asks its reader to fetch."""
    return re.findall(r"save\s+it\s+as\s+`([^`]+)`", page.read_text())


def run(page: Path) -> list[str]:
    """Run the blocks in order, in the working folder, and give what each printed."""
    namespace, outputs = {"__name__": "manual"}, []
    with pyro.get_param_store().scope():
        for number, block in enumerate(blocks(page), 1):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                if block["kind"] == "python":
                    exec(compile(block["code"], f"{page.name}, block {number}", "exec"), namespace)
                else:
                    _run_commands(block["code"])
            outputs.append(re.sub(r" +\n", "\n", printed.getvalue()))
    plt.close("all")
    return outputs


def _run_commands(script: str) -> None:
    for line in script.replace("\\\n", " ").splitlines():
        program, *words = shlex.split(line, comments=True)
        if program != "torchstatvar" or cli.main(words):
            raise RuntimeError(f"This command failed: {line}")


def refresh(page: Path, data: Path) -> None:
    """Replace a page's output and pictures by those of a new run."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in downloads(page):
            shutil.copy(data / name, name)
        outputs = run(page)
        for name in pictures(page):
            shutil.copy(next(Path().rglob(name)), page.with_name(name))
    text = page.read_text()
    for block, output in reversed(list(zip(blocks(page), outputs, strict=True))):
        if block["output"] is not None:
            text = text[: block.start("output")] + output + text[block.end("output") :]
    page.write_text(text)


if __name__ == "__main__":
    shared = Path(os.environ.get("TORCHSTATVAR_SHARED", ROOT.parent / "shared")).resolve()
    for path in [Path(name).resolve() for name in sys.argv[1:]] or WORKED:
        refresh(path, shared / "data")
