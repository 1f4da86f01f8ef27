"""Steps a CPU second of ``tsv.inference.SVI``, beside NumPyro's jitted update and Pyro's step.

All three fit the same model with ``AutoNormal`` and Adam, in float64, from the same start. Each is
called once a step from Python, and gives its loss as a float. Ours and NumPyro take turns at blocks
of steps, and our time includes the checks against Pyro's step. "ELBO" is the mean over the last
block, with its standard error. "Compiles" is the CPU time of the first twenty steps, after a
run of Pyro's own has loaded the kernels.
"""

import argparse
import os
import time
from collections.abc import Callable
from typing import Any

# Before any numerical library loads.
os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import jax
import numpy as np
import numpyro
import pyro
import torch
from numpyro.infer import autoguide

import torchstatvar as tsv

from . import in_numpyro, in_pyro

_ROWS, _GROUPS, _RATE, _BLOCKS = 200, 50, 0.01, 5


def _hierarchical(library: Any, y: Any, x: Any, group: Any) -> None:
    """A regression with an intercept for each group, in Pyro or in NumPyro."""
    dist, sample = library.distributions, library.sample
    mean, spread = sample("mean", dist.Normal(0.0, 1.0)), sample("spread", dist.HalfNormal(1.0))
    beta = sample("beta", dist.Normal(0.0, 1.0).expand([x.shape[1]]).to_event(1))
    sd = sample("sd", dist.HalfNormal(1.0))
    with library.plate("groups", _GROUPS):
        level = sample("level", dist.Normal(mean, spread))
    with library.plate("rows", len(y)):
        sample("y", dist.Normal(level[group] + x @ beta, sd), obs=y)


def _series(m: int, gaps: float = 0.0) -> list[np.ndarray]:
    """Series that follow their own lags and share a shock, and a constant regressor."""
    rng = np.random.default_rng(0)
    y = 0.7 * rng.standard_normal((_ROWS, m)) + 0.4 * rng.standard_normal((_ROWS, 1))
    for t in range(1, _ROWS):
        y[t] += 0.6 * y[t - 1]
    return [np.where(rng.random(y.shape) < gaps, np.nan, y), np.ones((_ROWS, 1))]


def _grouped(rows: int = 1000) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    x, group = rng.standard_normal((rows, 5)), rng.integers(_GROUPS, size=rows)
    mean = rng.standard_normal(_GROUPS)[group] + x @ rng.standard_normal(5)
    return [mean + rng.standard_normal(rows), x, group]


TASKS = {  # the two models, their data, and the steps in a block
    "var5": (in_pyro.seasonal, in_numpyro.seasonal, _series(5), 2000),
    "var40": (in_pyro.seasonal, in_numpyro.seasonal, _series(40), 400),
    "latent": (in_pyro.plankton, in_numpyro.plankton, _series(4, gaps=0.2), 2000),
    "regression": (
        lambda *data: _hierarchical(pyro, *data),
        lambda *data: _hierarchical(numpyro, *data),
        _grouped(),
        10_000,
    ),
}


def _in_pyro(kind: type, model: Callable, data: list[np.ndarray]) -> Callable[[], float]:
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    guides, args = pyro.infer.autoguide, list(map(torch.tensor, data))
    guide = guides.AutoNormal(model, init_loc_fn=guides.init_to_feasible)
    svi = kind(model, guide, pyro.optim.Adam({"lr": _RATE}), pyro.infer.Trace_ELBO())
    return lambda: svi.step(*args)


def _in_numpyro(model: Callable, data: list[np.ndarray]) -> Callable[[], float]:
    guide = autoguide.AutoNormal(model, init_loc_fn=numpyro.infer.init_to_feasible)
    svi = numpyro.infer.SVI(model, guide, numpyro.optim.Adam(_RATE), numpyro.infer.Trace_ELBO())
    state = svi.init(jax.random.PRNGKey(0), *data)
    update = jax.jit(lambda state: svi.update(state, *data))  # the data are its constants

    def step() -> float:
        nonlocal state
        state, loss = update(state)
        return float(loss)

    return step


def _timed(step: Callable[[], float], count: int) -> tuple[float, np.ndarray]:
    began = time.process_time()
    losses = [step() for _ in range(count)]
    return time.process_time() - began, np.array(losses)


def compare(name: str) -> str:
    """One row of the table."""
    ours, theirs, data, count = TASKS[name]
    plain = _in_pyro(pyro.infer.SVI, ours, data)
    plain()
    cells = [name, f"{50 / _timed(plain, 50)[0]:,.0f}"]
    steps = _in_numpyro(theirs, data), _in_pyro(tsv.inference.SVI, ours, data)
    compiles = [_timed(step, 20)[0] for step in steps]
    blocks = [[_timed(step, count) for step in steps] for _ in range(_BLOCKS)]
    rates = _BLOCKS * count / np.sum([[seconds for seconds, _ in x] for x in blocks], 0)
    cells += [*(f"{x:,.0f}" for x in rates), f"{rates[1] / rates[0]:.1f}"]
    cells += [f"{-x.mean():.1f} ± {x.std() / count**0.5:.2f}" for _, x in blocks[-1]]
    return "| " + " | ".join([*cells, *(f"{x:.1f} s" for x in compiles)]) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    names = parser.parse_args().tasks
    torch.set_default_dtype(torch.float64)
    print("| Model | Pyro | NumPyro | Ours | Ratio | ELBO: NumPyro | Ours | Compiles | Ours |")
    print("| --- " * 9 + "|")
    for name in names:
        print(compare(name), flush=True)


if __name__ == "__main__":
    main()
