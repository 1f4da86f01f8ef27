"""Seconds of a training step on each device: ``python -m experiments.large.devices``."""

import argparse
import itertools
import time
import warnings
from typing import Any

import lightning
import numpy as np
import torch

import torchstatvar as tsv

from ._common import report

ROWS, WARM_STEPS, STEPS = 200, 10, 20


class Clock(lightning.Callback):
    """The time on the wall before and after the counted steps, with the device's queue empty."""

    def __init__(self) -> None:
        self.times: list[float] = []

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        if trainer.global_step in (WARM_STEPS, WARM_STEPS + STEPS):
            if module.device.type == "cuda":
                torch.cuda.synchronize()
            self.times.append(time.perf_counter())


def measure(dim: int, root: str, device: str) -> float:
    """Of a VAR(4) under the default prior, on white noise."""
    data, clock = np.random.default_rng(0).normal(size=(ROWS, dim)), Clock()
    options: dict[str, Any] = {"max_steps": WARM_STEPS + STEPS, "callbacks": [clock], "draws": 1}
    tsv.fit(data, lags=4, method="svi", root=root, device=device, progress=False, **options)
    return (clock.times[1] - clock.times[0]) / STEPS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[20, 50, 100, 200, 500])
    present = ["cpu", *["cuda"] * torch.cuda.is_available()]
    parser.add_argument("--devices", nargs="+", default=present)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tsv.ConvergenceWarning)
    for dim, root in itertools.product(options.dims, ("symmetric", "cholesky")):
        seconds = {device: measure(dim, root, device) for device in options.devices}
        report("devices", {"m": dim, "root": root, "threads": torch.get_num_threads()} | seconds)


if __name__ == "__main__":
    main()
