"""Where the experiments find the data sets, which the project does not ship."""

import os
from pathlib import Path


def data_file(name: str, folder: str = "data") -> Path:
    """A file under ``TORCHSTATVAR_SHARED``, or else under ``../shared``."""
    path = Path(os.environ.get("TORCHSTATVAR_SHARED", "../shared"), folder, name)
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing. docs/experiments.md says where to get it.")
    return path
