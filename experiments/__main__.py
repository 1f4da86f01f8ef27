"""List the experiments, each with its command and the first line of its description."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]


def commands() -> dict[str, str]:
    """By the name of each module that can be run, what it measures."""
    found = {}
    for path in sorted(ROOT.glob("experiments/**/*.py")):
        source, module = path.read_text(), path.relative_to(ROOT).with_suffix("")
        name = ".".join(module.parts).removesuffix(".__main__")
        if "." in name and (path.stem == "__main__" or '__name__ == "__main__"' in source):
            found[name] = (ast.get_docstring(ast.parse(source)) or "").splitlines()[0]
    return found


if __name__ == "__main__":
    for name, summary in commands().items():
        print(f"python -m {name}\n    {summary}")
