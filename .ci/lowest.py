"""Print pip constraints that hold each dependency to the lowest release series that we declare."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in [*project["dependencies"], *project["optional-dependencies"]["nutpie"]]:
    name, floor = re.match(r"([\w.-]+)[^>]*>=([\d.]+)", requirement).groups()
    print(f"{name}=={floor if '.' in floor else floor + '.0'}.*")
