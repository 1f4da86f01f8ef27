"""The NUTS engine: chains in parallel, and what is kept when they do not all finish."""

import contextlib
import importlib.util
import sys
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from ..._checks import check_count
from ..._errors import ConvergenceWarning
from ..._limits import check_counts
from ..._settings import compiled_enabled
from ...models import Model
from .. import Draws, Run
from ..density import CapturedDensity, make_density
from ._chain import ChainJob, Draw, Restarted
from ._factors import load_kernels
from ._sampler import Sampler, Tuning, run_nuts
from ._trajectory import Stats
from ._workers import Failure, available_cores, run_jobs

DEFAULT_WARMUP = 250  # transitions; the metric comes from the curvature, so few are needed
_ACCEPT = 0.8  # the usual target
_CAUTIOUS_ACCEPT = 0.97  # after a divergence: about half the step size
_DRAW_OVERHEAD = 60  # doubles, for the Python objects that hold a draw and its statistics


class Gathered(NamedTuple):
    """Each chain's draws; by chain, those that a restart set aside; and what went wrong."""

    chains: list[list[Draw]]
    set_aside: dict[int, list[Draw]]
    faults: list[str]
    interrupted: bool


def fit_nuts(
    model: Model,
    run: Run,
    *,
    sampler: str = "pyro",
    cores: int | None = None,
    target_accept: float | None = None,
    max_tree_depth: int = 10,
) -> Draws:
    """Sample with the No-U-Turn sampler. A seed gives the same draws on any number of cores."""
    if target_accept is None and model.needs_small_steps:
        target_accept = _CAUTIOUS_ACCEPT
    fallback = _CAUTIOUS_ACCEPT if target_accept is None and run.warmup != 0 else None
    target_accept = _ACCEPT if target_accept is None else target_accept
    check_options(cores, target_accept, max_tree_depth)
    run_sampler = _find_sampler(sampler)
    _warn_of_device(model)
    cores = (cores or available_cores()) if model.device.type == "cpu" else 1
    warmup = DEFAULT_WARMUP if run.warmup is None else run.warmup
    held = (_DRAW_OVERHEAD + model.size) * (int(run.chains) * run.draws + warmup)
    check_counts(held, chains=run.chains, draws=run.draws, warmup=warmup)
    density = make_density(model)
    load_kernels(len(density.start))
    tuning = Tuning(target_accept, max_tree_depth)
    seeds = np.random.SeedSequence(run.seed).spawn(run.chains)
    jobs = [ChainJob(density, warmup, run.draws, tuning, run_sampler, x, fallback) for x in seeds]
    began = time.monotonic()
    chains, set_aside, faults, interrupted = _gather(jobs, cores, progress=run.progress)
    earlier = [draw for chain in set_aside.values() for draw in chain]
    info = {
        "sampler": sampler,
        "warmup": warmup,
        "target_accept": target_accept,
        "retuned_chains": sorted(set_aside),
        "divergences_before_retuning": sum(bool(draw.stats.diverging) for draw in earlier),
        "max_tree_depth": max_tree_depth,
        "fused": isinstance(density, CapturedDensity),
        "sampling_time": time.monotonic() - began,
    }
    problems = []
    if set_aside:
        problems.append(
            f"{info['divergences_before_retuning']} of {len(earlier)} first transitions diverged, "
            f"so {len(set_aside)} of {len(chains)} chains set them aside and tuned again, for an "
            f"acceptance rate of {fallback}. The posterior may have a narrow region that is still "
            "missed. Compare a fit with target_accept=0.99, or use a tighter prior."
        )

    kept, length, rest = _largest_rectangle(chains)
    if isinstance(density, CapturedDensity):
        problems += density.problems([draw.position for draw in kept])

    def constrain(draws: list[Draw], length: int) -> dict[str, np.ndarray]:
        values = density.constrain(np.array([z for z, _ in draws])) if draws else {}
        return {k: x.reshape(len(draws) // length, length, *x.shape[1:]) for k, x in values.items()}

    columns = zip(Stats._fields, zip(*(stats for _, stats in kept), strict=True), strict=True)
    stats = {name: np.reshape(column, (-1, length)) for name, column in columns}
    leftover = constrain(rest, len(rest))
    return Draws(
        constrain(kept, length),
        stats,
        info,
        problems,
        incomplete="; ".join(faults) or None,
        interrupted=interrupted,
        leftover=leftover,
    )


def _largest_rectangle(chains: list[list[Draw]]) -> tuple[list[Draw], int, list[Draw]]:
    """The most draws that make chains of one length, that length, and all the other draws."""
    lengths = [len(chain) for chain in chains]
    length = max(lengths, key=lambda n: n * sum(other >= n for other in lengths))
    kept = [draw for chain in chains if len(chain) >= length for draw in chain[:length]]
    rest = [draw for chain in chains for draw in (chain if len(chain) < length else chain[length:])]
    return kept, length, rest


def _warn_of_device(model: Model) -> None:
    if model.device.type != "cpu" and model.has_kernels and compiled_enabled():
        warnings.warn(
            f"NUTS on {model.device} is likely to be far slower than on the CPU, where this model "
            "runs in compiled kernels and its chains run in parallel. Pass device='cpu'; a GPU "
            "suits method='svi'.",
            stacklevel=4,
        )


def _find_sampler(name: str) -> Sampler:
    if name == "pyro":
        return run_nuts
    if name != "nutpie":
        raise ValueError(f"sampler must be 'pyro' or 'nutpie', not {name!r}.")
    if importlib.util.find_spec("nutpie") is None:
        raise ImportError("sampler='nutpie' needs the nutpie extra: pip install nutpie")
    from ._nutpie import run_nutpie

    return run_nutpie


def check_options(cores: int | None, target_accept: float, depth: int) -> None:
    if cores is not None:
        check_count("cores", cores)
    check_count("max_tree_depth", depth)
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie in (0, 1), not {target_accept!r}.")


def _gather(jobs: list[ChainJob], cores: int, *, progress: bool) -> Gathered:
    """Run the chains, and keep what they have drawn whatever happens."""
    chains: list[list[Draw]] = [[] for _ in jobs]
    set_aside: dict[int, list[Draw]] = {}
    faults: list[str] = []
    cause: BaseException | None = None
    with contextlib.ExitStack() as stack:
        bars = [stack.enter_context(_bar(i, job, progress)) for i, job in enumerate(jobs)]
        try:
            for i, update in stack.enter_context(contextlib.closing(run_jobs(jobs, cores))):
                if isinstance(update, Failure):
                    cause = cause or update.error
                    faults.append(f"chain {i} stopped, as {update.message}")
                    warnings.warn(f"Sampling of {faults[-1]}.", ConvergenceWarning, stacklevel=4)
                    continue
                for event in update:
                    if isinstance(event, Restarted):
                        set_aside[i], chains[i] = chains[i], []
                        bars[i].reset()
                        continue
                    if isinstance(event, Draw):
                        chains[i].append(event)
                    bars[i].update()
                stage = "smaller steps" if i in set_aside else "warm-up"
                bars[i].set_postfix_str("sampling" if chains[i] else stage, refresh=False)
        except KeyboardInterrupt as interrupt:
            cause = interrupt
            faults.append("sampling was interrupted")
    # A chain stopped before it caught up with its first attempt keeps that one.
    chains = [max(chain, set_aside.get(i, []), key=len) for i, chain in enumerate(chains)]
    if not any(chains):
        raise cause or RuntimeError(f"No chain gave a draw: {'; '.join(faults)}.")
    return Gathered(chains, set_aside, faults, isinstance(cause, KeyboardInterrupt))


def _bar(number: int, job: ChainJob, progress: bool) -> Any:
    return tqdm(
        desc=f"chain {number}",
        total=job.warmup + job.draws,
        position=number,
        disable=not progress,
        mininterval=0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 15,
        maxinterval=60,
        bar_format="{desc} {bar} {n_fmt}/{total_fmt} [{elapsed}{postfix}]",
    )
