"""Write the page of benchmarks from ``experiments/results.toml``: ``python -m docs.benchmarks``."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
RESULTS, PAGE = ROOT / "experiments/results.toml", ROOT / "docs/benchmarks.md"


def table(rows: list[list[object]]) -> str:
    """A Markdown table, whose first row is its header."""
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def page() -> str:
    """The whole page."""
    found = tomllib.loads(RESULTS.read_text())
    parts = ["<!-- Written by `python -m docs.benchmarks`. -->\n# Benchmarks", found["about"]]
    for group in dict.fromkeys(result["group"] for result in found["result"]):
        parts.append(f"## {group}")
        for result in (x for x in found["result"] if x["group"] == group):
            hardware = found["hardware"][result["hardware"]]
            parts += [f"### {result['title']}", result["method"], table(result["figures"])]
            parts.append(f"`{result['command']}`, at commit {result['commit']}, on {hardware}.")
    return "\n\n".join(part.strip() for part in parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
