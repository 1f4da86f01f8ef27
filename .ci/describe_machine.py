"""Print the versions of the package's requirements, and fail unless the named device works."""

import platform
import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import torch

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
versions = []
for requirement in [*project["dependencies"], "pytest"]:
    name = re.split(r"[^\w-]", requirement)[0]
    try:
        versions.append(f"{name} {metadata.version(name)}")
    except metadata.PackageNotFoundError:
        print(f"{requirement} is not installed, so the tests that need it will fail.")
print(f"Python {platform.python_version()} on {platform.platform()}: {', '.join(versions)}")

device = torch.device(sys.argv[1])
if device.type == "cuda":
    if not torch.cuda.is_available():
        sys.exit("torch finds no CUDA device. Set PYTHON to an interpreter whose torch has CUDA.")
    print(torch.cuda.get_device_properties(device))
print(f"Testing on {torch.ones(1, device=device).device}.")
