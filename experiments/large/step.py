"""A step of ``fit(method="svi")`` in gradients of NUTS.

Both have the default prior and four lags, on 200 simulated rows. A step's time is the mean over a
window of a real fit, after its trace, with all that the fit does between steps. The gradient is
timed between those windows, as Python calls it. Times are of the CPU, and the medians of windows.
"""

import argparse
import time
import warnings
from typing import Any
from unittest import mock

import numpy as np
import torch

import torchstatvar as tsv
from torchstatvar.inference import Plateau
from torchstatvar.inference.density import make_density
from torchstatvar.parts import SeriesModel, Spec, isolated

from ._common import report

ROWS, LAGS, WINDOW, STEPS = 200, 4, 100, 2000


def series(dim: int) -> np.ndarray:
    """Series that follow their own lags and share a shock."""
    rng = np.random.default_rng(0)
    y = 0.7 * rng.standard_normal((ROWS, dim)) + 0.4 * rng.standard_normal((ROWS, 1))
    for t in range(1, ROWS):
        y[t] += 0.6 * y[t - 1]
    return y


def measure(dim: int) -> dict[str, float]:
    y, steps, gradients, ended = series(dim), [], [], time.process_time()
    with isolated(0, torch.device("cpu")):
        spec = Spec(tsv.priors.Adaptive(), LAGS)
        density = make_density(SeriesModel(torch.tensor(y), torch.ones(ROWS, 1), spec))
    observe = Plateau._observe

    def take_turns(plateau: Plateau, trainer: Any, module: Any, loss: Any) -> None:
        nonlocal ended
        observe(plateau, trainer, module, loss)
        trainer.should_stop = False
        if module.steps % WINDOW == 0:
            steps.append((began := time.process_time()) - ended)
            for _ in range(WINDOW):
                density(density.start)
            gradients.append((ended := time.process_time()) - began)

    with mock.patch.object(Plateau, "_observe", take_turns):
        tsv.fit(y, LAGS, method="svi", max_steps=STEPS, draws=1, progress=False)
    step, gradient = (1e6 * np.median(x[3:]) / WINDOW for x in (steps, gradients))
    row = {"m": dim, "step_us": step, "gradient_us": gradient, "ratio": step / gradient}
    return row | {"seconds_to_step_300": sum(steps[:3])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[3, 10, 20, 40])
    warnings.simplefilter("ignore", tsv.ConvergenceWarning)
    for dim in parser.parse_args().dims:
        report("step", {name: round(x, 1) for name, x in measure(dim).items()})


if __name__ == "__main__":
    main()
