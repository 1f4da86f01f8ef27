"""Value and gradient of a latent VAR(1)'s likelihood, beside Pyro's GaussianHMM and dynamax.

    python -m experiments.latent.benchmark peers     # 8 states, 8 series, full noise, 1,000 steps
    python -m experiments.latent.benchmark scaling   # in steps and in series, for both engines

Everything is float64 on one thread. A time is the least CPU time of rounds in which the contenders
take turns. Ours includes ``to_var`` and the checks of the arguments; the peers get their matrices
ready made. Memory is the growth of the peak resident size of a new process (Linux).
"""

import argparse
import multiprocessing
import os
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor

import torchstatvar as tsv
from torchstatvar.distributions import LatentVAR

STATES = 8
SIZES = (1000, 8, 0.0), (100_000, 8, 0.0), (100_000, 8, 0.1), (1000, 128, 0.1), (1000, 1024, 0.1)
Run = Callable[[], float]


class Problem:
    """Series from a random model; with ``own``, each series has its own dynamics."""

    def __init__(
        self,
        steps: int,
        batch: int,
        *,
        series: int = 8,
        own: bool = False,
        full: bool = True,
        gaps: float = 0.0,
    ) -> None:
        torch.manual_seed(0)
        self.own, eye = own, torch.eye(STATES, dtype=torch.float64)
        self.a = 0.3 * torch.randn((batch,) * own + (1, STATES, STATES), dtype=torch.float64)
        self.sigma, self.loads = eye, torch.randn(series, STATES, dtype=torch.float64)
        self.noise = eye[:series, :series] + 0.2 if full else torch.ones(series).double()
        law = LatentVAR(tsv.to_var(self.a, eye), self.loads, self.noise, steps)
        self.y = law.sample(() if own else (batch,))
        self.y[torch.rand(self.y.shape) < gaps] = torch.nan

    def matrices(self) -> list[Tensor]:
        dyn = tsv.to_var(self.a, self.sigma)
        return [dyn.phi[..., 0, :, :], dyn.sigma, dyn.gamma0, self.loads, self.noise]


def differentiated(density: Callable[..., Tensor], inputs: list[Tensor]) -> Run:
    leaves = [x.clone().requires_grad_() for x in inputs]

    def run() -> float:
        total = density(*leaves).sum()
        torch.autograd.grad(total, leaves)
        return total.item()

    return run


def ours(problem: Problem, compiled: bool = True) -> Run:
    def density(a: Tensor, sigma: Tensor, loads: Tensor, noise: Tensor) -> Tensor:
        with tsv.use_compiled(compiled):
            law = LatentVAR(tsv.to_var(a, sigma), loads, noise, problem.y.shape[-2])
            return law.log_prob(problem.y)

    return differentiated(density, [problem.a, problem.sigma, problem.loads, problem.noise])


def gaussian_hmm(problem: Problem) -> Run:
    def density(phi: Tensor, sigma: Tensor, gamma0: Tensor, loads: Tensor, noise: Tensor) -> Tensor:
        start, step, error = (
            dist.MultivariateNormal(x.new_zeros(x.shape[-1]), x, validate_args=False)
            for x in (gamma0, sigma[..., None, :, :], noise)
        )
        hmm = dist.GaussianHMM(start, phi.mT[..., None, :, :], step, loads.T, error, False, steps)
        return hmm.log_prob(problem.y)

    steps = problem.y.shape[-2]
    return differentiated(density, problem.matrices())


def dynamax(problem: Problem) -> Run:
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false")
    import jax
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    jax.config.update("jax_enable_x64", True)

    def one(phi, sigma, gamma0, loads, noise, y):  # noqa: ANN001, ANN202
        params = make_lgssm_params(jax.numpy.zeros(STATES), gamma0, phi, sigma, loads, noise)
        return lgssm_filter(params, y).marginal_loglik

    def density(matrices, y):  # noqa: ANN001, ANN202
        if len(y) == 1 and not problem.own:
            return one(*matrices, y[0])
        return jax.vmap(one, [0 if problem.own else None] * 3 + [None, None, 0])(*matrices, y).sum()

    *matrices, y = (jax.numpy.asarray(x.numpy()) for x in (*problem.matrices(), problem.y))
    both = jax.jit(jax.value_and_grad(density))
    return lambda: float(jax.block_until_ready(both(matrices, y))[0])


def race(runs: dict[str, Run], rounds: int) -> dict[str, float]:
    """Milliseconds for each, once they have warmed up and agreed on the value."""
    values = torch.tensor([run() for run in runs.values()], dtype=torch.float64)
    torch.testing.assert_close(values, values[:1].expand_as(values), rtol=1e-7, atol=0)
    best = dict.fromkeys(runs, torch.inf)
    for _ in range(rounds):
        for name, run in runs.items():
            start = time.process_time()
            run()
            best[name] = min(best[name], 1e3 * (time.process_time() - start))
    return best


def peers(steps: int = 1000, rounds: int = 5, with_jax: bool = True) -> pd.DataFrame:
    rows = {}
    for batch, own in (1, False), (32, False), (32, True):
        problem = Problem(steps, batch, own=own)
        runs = {"compiled": ours(problem), "scan": ours(problem, False)}
        runs["GaussianHMM"] = gaussian_hmm(problem)
        if with_jax:
            runs["dynamax"] = dynamax(problem)
        rows[batch, "own" if own else "shared"] = race(runs, rounds)
    table = pd.DataFrame(rows).T.rename_axis(["batch", "dynamics"])
    return table.join(table.iloc[:, 2:].div(table["compiled"], axis=0).add_suffix(" / compiled"))


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _measure(compiled: bool, steps: int, series: int, gaps: float) -> dict[str, float]:
    torch.set_num_threads(1)
    ours(Problem(20, 1, series=series, full=False), compiled)()
    run = ours(Problem(steps, 1, series=series, full=False, gaps=gaps), compiled)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _megabytes("VmRSS")
    run()
    return {"MB": _megabytes("VmHWM") - before, "ms": race({"ms": run}, 2)["ms"]}


def scaling() -> pd.DataFrame:
    # Freed memory goes back at once, so that the resident size is what is in use.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"
    rows, context = {}, multiprocessing.get_context("spawn")
    for engine in "compiled", "scan":
        with ProcessPoolExecutor(1, context) as pool:
            for size in SIZES:
                rows[engine, *size] = pool.submit(_measure, engine == "compiled", *size).result()
    return pd.DataFrame(rows).T.rename_axis(["engine", "steps", "series", "gaps"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["peers", "scaling"])
    torch.set_num_threads(1)
    print({"peers": peers, "scaling": scaling}[parser.parse_args().table]().round(1).to_string())
