"""The CPU time of ``read_table`` on long files, as a ratio to ``pandas.read_csv``."""

import tempfile
import time
import timeit
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchstatvar import read_table

ROWS, REPEATS = 200_000, 20


def main() -> None:
    """Print one line for each kind of file. pandas is told its layout, and leaves dates as text."""
    values = np.random.default_rng(0).normal(size=(ROWS, 5)).round(4)
    table = pd.DataFrame(values, columns=list("abcde"))
    dated = table.set_axis(pd.date_range("2000", periods=ROWS, freq="h", name="date"))
    german = {"sep": ";", "decimal": ","}
    files: dict[str, tuple[str, dict[str, Any]]] = {
        "hourly dates": (dated.to_csv(), {}),
        "no index": (table.to_csv(index=False), {}),
        "row numbers": (table.to_csv(), {}),
        "American dates": (dated.to_csv(date_format="%m/%d/%Y %H:%M"), {}),
        "dates with AM and PM": (dated.to_csv(date_format="%m/%d/%Y %I:%M %p"), {}),
        "offsets from UTC": (dated.tz_localize("UTC").to_csv(), {}),
        "offsets that change": (dated.tz_localize("UTC").tz_convert("CET").to_csv(), {}),
        "a title": ("Hourly readings\n\n" + dated.to_csv(), {"skiprows": 2}),
        "decimal commas": (dated.to_csv(**german), german),
        "decimal commas, no index": (table.to_csv(index=False, **german), german),
        "decimal commas, German dates": (
            dated.to_csv(date_format="%d.%m.%Y %H:%M", **german),
            german,
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, (text, layout) in files.items():
            path.write_text(text)
            np.testing.assert_array_equal(read_table(path), values)
            readers = partial(read_table, path), partial(pd.read_csv, path, **layout)
            # The two take turns, so that a busy moment slows both.
            times = [
                [timeit.timeit(read, timer=time.process_time, number=1) for read in readers]
                for _ in range(REPEATS)
            ]
            ours, peer = np.min(times, axis=0)
            print(f"{name}: {ours:.3f} s against {peer:.3f} s, a ratio of {ours / peer:.1f}")


if __name__ == "__main__":
    main()
