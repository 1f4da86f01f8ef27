"""The data, the clock and the output of these experiments."""

import json
import resource
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.sources import data_file


def stock_watson() -> pd.DataFrame:
    """All 187 series, without the first row, which holds placeholders."""
    return pd.read_csv(data_file("stock_watson.csv")).iloc[1:]


def peak_gb() -> float:
    """The most memory that this process has held (Linux reports kilobytes)."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def report(name: str, row: dict[str, Any]) -> None:
    """Print a result, and add it to ``runs/large/NAME.jsonl``."""
    line = json.dumps(row, default=float)
    print(line, flush=True)
    folder = Path("runs/large")
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / f"{name}.jsonl").open("a") as file:
        print(line, file=file)
