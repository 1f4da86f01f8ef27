"""The CPU time of ``read_table`` on long, clean files, as a ratio to ``pandas.read_csv``."""

import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from torchstatvar import read_table

ROWS, REPEATS = 200_000, 5


def main() -> None:
    """Print one line for each kind of index."""
    values = np.random.default_rng(0).normal(size=(ROWS, 5)).round(4)
    table = pd.DataFrame(values, columns=list("abcde"))
    hours = pd.date_range("2000", periods=ROWS, freq="h", name="date")
    texts = {
        "hourly dates": table.set_axis(hours).to_csv(),
        "no index": table.to_csv(index=False),
        "row numbers": table.to_csv(),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, text in texts.items():
            path.write_text(text)
            np.testing.assert_array_equal(read_table(path), values)
            ours, peer = (
                min(
                    timeit.repeat(
                        partial(read, path), timer=time.process_time, repeat=REPEATS, number=1
                    )
                )
                for read in (read_table, pd.read_csv)
            )
            print(f"{name}: {ours:.3f} s against {peer:.3f} s, a ratio of {ours / peer:.1f}")


if __name__ == "__main__":
    main()
