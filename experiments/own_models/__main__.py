"""Effective draws a CPU second on several models, and whether the posteriors agree.

Each chain's figures are printed as it ends. ESS is the smallest bulk ESS of any parameter. Warm-up
is timed and compilation is not. "largest z" compares every posterior mean with that of our default
sampler's first chain, in units of their Monte Carlo error.
"""

import argparse
import dataclasses
import json
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

# Before any numerical library loads.
os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import numpy as np
import pyro
import torch
from arviz_stats.base import array_stats

import torchstatvar as tsv
from experiments.sources import data_file
from torchstatvar.parts import Run

from ..speed.ours import timed_chain
from ..speed.problem import Sampled
from . import in_pyro
from .tasks import Task, load

MODELS = ("seasonal", "plankton", "counts", "counts=0.5", "counts=2", "counts=10")
SAMPLERS = (
    "sample",
    "sample, nutpie",
    "NUTS",
    "NumPyro",
    "NumPyro, dense",
    "NumPyro, innovations",
    "Pyro",
)
_DENSE_WARMUPS = 4  # a dense metric that is learnt from draws needs more of them
_MOST_DENSE = 200  # parameters; and many more draws than there are of these


def _under_mcmc(kernel: Callable, name: str, task: Task, run: Run) -> Sampled:
    """A script's whole ``MCMC.run``, so with the time to capture."""
    pyro.set_rng_seed(run.seed)
    mcmc = pyro.infer.MCMC(
        kernel(in_pyro.model_of(name, task)), run.draws, run.warmup, disable_progbar=True
    )
    began = time.process_time()
    mcmc.run(torch.tensor(task.y), torch.tensor(task.x))
    seconds, values = time.process_time() - began, mcmc.get_samples()
    divergences = len(mcmc.diagnostics()["divergences"]["chain 0"])
    return Sampled(
        {site: values[site].numpy() for site in task.sites}, seconds, divergences, np.nan
    )


def _sampler(kind: str, name: str, task: Task, run: Run) -> Callable[[int], Sampled]:
    if kind.startswith("NumPyro"):
        from . import in_numpyro

        dense = kind == "NumPyro, dense"
        warmup = run.warmup * (_DENSE_WARMUPS if dense else 1)
        model = in_numpyro.model_of(name, task, innovations=kind.endswith("innovations"))
        return in_numpyro.sampler(model, task, warmup, run.draws, dense=dense)
    if kind in ("NUTS", "Pyro"):
        own = partial(pyro.infer.NUTS, init_strategy=pyro.infer.autoguide.init_to_median)
        kernel = tsv.inference.NUTS if kind == "NUTS" else own
        return lambda seed: _under_mcmc(kernel, name, task, dataclasses.replace(run, seed=seed))
    model, data = in_pyro.model_of(name, task), map(torch.tensor, (task.y, task.x))
    sampler = "nutpie" if kind == "sample, nutpie" else "pyro"
    sample = partial(tsv.sample, model, *data, sampler=sampler, progress=False)
    return lambda seed: timed_chain(
        sample, task.sites, warmup=run.warmup, draws=run.draws, seed=seed
    )


def _summary(run: Sampled) -> tuple[np.ndarray, np.ndarray, float]:
    """The means, their squared Monte Carlo errors, and the smallest ESS."""
    x = np.hstack([x.reshape(len(x), -1) for x in run.values.values()])
    x = x[None, :, x.std(0) > 1e-9]  # a Cholesky factor has fixed entries
    errors = x[0].var(0) / array_stats.ess(x, 0, 1, method="mean")
    return x[0].mean(0), errors, float(array_stats.ess(x, 0, 1).min())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.own_models", description=__doc__)
    parser.add_argument("--data", type=Path, default=data_file(""))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=SAMPLERS[:-1])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--warmup", type=int, default=250)
    parser.add_argument("--draws", type=int, default=1000)
    args = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    for name in args.models:
        task, first = load(name, args.data), None
        for kind in args.samplers:
            if kind == "NumPyro, dense" and "path" in task.sites and task.y.size > _MOST_DENSE:
                continue
            if kind.endswith("innovations") and task.lags > 1:
                continue
            sample = _sampler(kind, name, task, Run(1, args.draws, args.warmup, 0, False))
            for seed in range(args.seeds):
                means, errors, ess = summary = _summary(run := sample(seed))
                first = first or summary
                z = (means - first[0]) / np.sqrt(errors + first[1])
                figures = {"ESS/s": ess / run.seconds, "ESS": ess, "seconds": run.seconds}
                figures |= {"ESS/s, whole call": ess / run.whole_call}
                figures |= {"gradients": run.gradients_per_draw, "divergences": run.divergences}
                figures |= {"largest z": abs(z).max(), "rms z": (z**2).mean() ** 0.5, "of": len(z)}
                rounded = {key: round(float(x), 2) for key, x in figures.items()}
                print(
                    json.dumps({"model": name, "sampler": kind, "seed": seed} | rounded), flush=True
                )


if __name__ == "__main__":
    main()
