"""CPU time and memory of a step of SVI, by size."""

import argparse
import multiprocessing
import time
from typing import Any

import lightning
import numpy as np

import torchstatvar as tsv

from ._common import peak_gb, report

ROWS, WARM_STEPS = 200, 2


class Clock(lightning.Callback):
    """The CPU time at the end of each step."""

    def __init__(self) -> None:
        self.times: list[float] = []

    def on_train_batch_end(self, *_: Any) -> None:
        self.times.append(time.process_time())


def run(dim: int, steps: int) -> list[float]:
    """The CPU seconds of each step after the first few, on white noise."""
    data, clock = np.random.default_rng(0).normal(size=(ROWS, dim)), Clock()
    options: dict[str, Any] = {"max_steps": WARM_STEPS + steps, "callbacks": [clock], "draws": 1}
    tsv.fit(data, lags=4, prior=tsv.priors.Exchangeable(), method="svi", progress=False, **options)
    return np.diff(clock.times)[WARM_STEPS - 1 :].tolist()


def measure(dim: int, base: float) -> None:
    seconds = np.median(run(dim, 20 if dim <= 100 else 3))
    report("scaling", {"m": dim, "step_seconds": seconds, "extra_gb": peak_gb() - base})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[20, 50, 100, 200, 350, 500])
    dims = parser.parse_args().dims
    run(3, 1)  # imports and compiled code belong to no size
    for dim in dims:
        # A process each, since the peak of memory never falls.
        child = multiprocessing.get_context("fork").Process(target=_child, args=(dim,))
        child.start()
        child.join()


def _child(dim: int) -> None:
    run(3, 1)
    measure(dim, peak_gb())


if __name__ == "__main__":
    main()
