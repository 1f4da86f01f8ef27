"""What the tests of SVI, Lightning and saved files share."""

import multiprocessing

import lightning
import numpy as np
import pandas as pd
import pytest

import torchstatvar as tsv
from torchstatvar.inference.guides._tuning import Tuning

quiet = pytest.mark.filterwarnings(
    "ignore::torchstatvar.ConvergenceWarning", "ignore:::lightning", "ignore:.*LeafSpec"
)

# Every constant of the guides, as a later release might have it.
RETUNED = Tuning(0.5, 0.1, 1, 2, 9, 1, 1, 3, 4)


def simulated(rows=60, dim=2, seed=0):
    """A quarterly VAR(1) with phi = I / 2, away from zero and from unit scale."""
    noise = np.random.default_rng(seed).normal(size=(rows, dim))
    for t in range(1, rows):
        noise[t] += noise[t - 1] / 2
    index = pd.period_range("2000Q1", periods=rows, freq="Q")
    return pd.DataFrame(5 + 3 * noise, index, [f"s{i}" for i in range(dim)])


def short_fit(data=None, **options):
    defaults = {"lags": 1, "prior": tsv.priors.Exchangeable(), "max_steps": 3, "draws": 6}
    data = simulated() if data is None else data
    return tsv.fit(data, method="svi", progress=False, **defaults | options)


def trainer(**options):
    off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return lightning.Trainer(**dict.fromkeys(off, False) | {"accelerator": "cpu"} | options)


class AtStep(lightning.Callback):
    """Calls ``action(module)`` after a given step."""

    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_train_batch_end(self, trainer, module, *_):
        if module.steps == self.step:
            self.action(module)


def exit_code_of(function):
    """Run ``function`` in a forked process, which may kill itself or lower its own limits."""
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    child.join()
    return child.exitcode
