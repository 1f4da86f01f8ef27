"""Effective draws a CPU second on posteriordb: ``sample`` at its defaults, and NumPyro at its best.

A run is four chains of 1,000 draws, one after another, and its ESS is the smallest bulk ESS of any
parameter. NumPyro starts at the prior's median. It tries each of its warm-ups on a few chains, and
takes the fastest. Warm-up is timed on both sides, and so is our search for the highest mode. "warm"
leaves out tracing and compiling on both sides. "cold" counts them on both, and for ours the whole
call, with no cache of the model's machine code. Each figure is the median over the seeds.
"""

import argparse
import json
import os
import time
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from unittest import mock

# Before any numerical library loads.
os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import numpy as np
import torch

import torchstatvar as tsv
from torchstatvar.compiler import _machine
from torchstatvar.inference.nuts import _engine

from . import in_numpyro
from .models import MODELS, PYRO
from .posteriors import LIMIT, Posterior, load

CHAINS, DRAWS = 4, 1000
_TRIAL_SECONDS = 5  # after which a warm-up of NumPyro's is tried on no further chain
_TRIAL_SEED = 1000


def _ours(posterior: Posterior, seed: int) -> dict[str, float]:
    _machine.load.cache_clear()
    with (
        mock.patch.object(_machine.native, "read_code", lambda _: None),
        mock.patch.object(_engine, "time", SimpleNamespace(monotonic=time.process_time)),
        warnings.catch_warnings(action="ignore"),
    ):
        began, model = time.process_time(), posterior.model(PYRO)
        run = tsv.sample(model, seed=seed, cores=1, progress=False, log_likelihood=False)
    whole, (ess, miss) = time.process_time() - began, posterior.judge(run.posterior)
    return {"warm": ess / run.attrs["sampling_time"], "cold": ess / whole, "miss": miss}


def _theirs(
    posterior: Posterior, chain: Callable, compiling: float, seed: int, patience: float = np.inf
) -> dict[str, float]:
    runs, seconds = [], 0.0
    while len(runs) < CHAINS and seconds < patience:
        runs.append(chain(CHAINS * seed + len(runs)))
        seconds += runs[-1].seconds
    draws = {site: np.stack([run.values[site] for run in runs]) for site in posterior.reference}
    ess, miss = posterior.judge(draws)
    return {"warm": ess / seconds, "cold": ess / (seconds + compiling), "miss": miss}


def _compare(posterior: Posterior, seeds: int, warmups: list[str]) -> dict:
    tries = {name: in_numpyro.compiled(posterior, name, DRAWS) for name in warmups}
    trials = {k: _theirs(posterior, *x, _TRIAL_SEED, _TRIAL_SECONDS) for k, x in tries.items()}
    best = max(trials, key=lambda name: trials[name]["warm"])
    pairs = [(_ours(posterior, i), _theirs(posterior, *tries[best], i)) for i in range(seeds)]
    row = {"posterior": posterior.name, "NumPyro's best": best}
    row["its trials"] = {name: round(x["warm"]) for name, x in trials.items()}
    for side, runs in zip(("ours", "NumPyro"), zip(*pairs, strict=True), strict=True):
        row |= {f"{side}, {key}": np.median([x[key] for x in runs]) for key in ("warm", "cold")}
        row[f"{side}, seeds that match"] = sum(x["miss"] < LIMIT for x in runs)
    return row | {key: row[f"ours, {key}"] / row[f"NumPyro, {key}"] for key in ("warm", "cold")}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.posteriordb", description=__doc__)
    parser.add_argument("--posteriors", nargs="+", choices=MODELS, default=list(MODELS))
    warmups = list(in_numpyro.WARMUPS)
    parser.add_argument("--warmups", nargs="+", choices=warmups, default=warmups)
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    # So that no posterior pays for what a process loads once.
    _compare(load("blr"), 1, warmups[:1])
    rows = []
    for name in args.posteriors:
        rows.append(row := _compare(load(name), args.seeds, args.warmups))
        rounded = {key: round(x, 2) if isinstance(x, float) else x for key, x in row.items()}
        print(json.dumps(rounded), flush=True)
    for key in ("warm", "cold"):
        ratios = [row[key] for row in rows]
        print(f"Ours over NumPyro, {key}: median {np.median(ratios):.1f}, least {min(ratios):.2f}")


if __name__ == "__main__":
    main()
