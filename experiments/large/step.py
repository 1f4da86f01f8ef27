"""A step of SVI beside that of another checkout: ``python -m experiments.large.step OTHER``.

Each side fits the first Stock and Watson series in a process of its own. They take turns of ten
steps, so that both meet the same load, and each turn includes one move of the guide's frame.

A third process runs ours at its dearest: with a prior that is not anchored, and so the whole
Kronecker guide, and with the map in float64, where collinear series then put it.
"""

import argparse
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import lightning
import numpy as np

from ._common import report, stock_watson

TURN = 10


class Turns(lightning.Callback):
    """Prints each turn's CPU seconds, and waits for a line before the next."""

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        if trainer.global_step % TURN == 0:
            input()
            self.began = time.process_time()

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if trainer.global_step % TURN == 0:
            print(time.process_time() - self.began, flush=True)

    def on_train_end(self, *_: Any) -> None:
        input()  # what follows would run beside the others' last turns


def work(checkout: str, dims: list[int], prior: str, turns: int, *, exact: bool) -> None:
    """Fit with the package in ``checkout``."""
    sys.path.insert(0, checkout)
    import torchstatvar as tsv

    law = getattr(tsv.priors, prior)()
    if exact:
        tsv.maps._steps.MAX_ROUGH_CONDITION = 1.0  # which no matrix is below
        if prior == "Adaptive":
            law = tsv.priors.Adaptive(sigma=tsv.priors.HierarchicalSigma(anchor=False))
    warnings.simplefilter("ignore")
    data, options = stock_watson(), {"prior": law, "max_steps": TURN * turns, "draws": 1}
    for dim in dims:
        tsv.fit(data.iloc[:, :dim], 4, method="svi", progress=False, callbacks=[Turns()], **options)


def take_turn(worker: subprocess.Popen) -> float:
    """The CPU seconds of a step."""
    print(file=worker.stdin, flush=True)
    return float(worker.stdout.readline()) / TURN


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", help="the folder of another checkout")
    parser.add_argument("--dims", type=int, nargs="+", default=[140, 187])
    parser.add_argument("--prior", default="Adaptive")
    parser.add_argument("--turns", type=int, default=4, help="of which the first is not counted")
    parser.add_argument("--work", help=argparse.SUPPRESS)
    parser.add_argument("--exact", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        return work(options.work, options.dims, options.prior, options.turns, exact=options.exact)
    command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--work"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    here = str(Path(__file__).parents[2])
    sides = {"other": [options.other], "ours": [here], "ours_float64": [here, "--exact"]}
    workers = [subprocess.Popen([*command, *words], **pipes) for words in sides.values()]
    for dim in options.dims:
        seconds = np.array([list(map(take_turn, workers)) for _ in range(options.turns)])[1:]
        row = dict(zip(sides, np.median(seconds, 0).round(4), strict=True))
        ratios = (seconds[:, :1] / seconds[:, 1:]).round(2).T.tolist()
        report("step", {"m": dim} | row | {"ratios": ratios})
        for worker in workers:
            print(file=worker.stdin, flush=True)
    for worker in workers:
        worker.wait()


if __name__ == "__main__":
    main()
