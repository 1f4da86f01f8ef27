"""The NUTS engine: chains in parallel, and what is kept when they do not all finish."""

import contextlib
import importlib.util
import sys
import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..._checks import check_count
from ..._errors import ConvergenceWarning
from ..._limits import check_counts
from ..._settings import compiled_enabled
from ...parts import Draws, Model, Run
from ..density import CapturedDensity, UserModel, make_density
from ._chain import ChainJob, Draw, Event, Restarted, Stuck
from ._factors import load_kernels
from ._sampler import Sampler, Tuning, run_nuts
from ._starts import highest_point, is_far_below
from ._trajectory import Stats
from ._workers import Failure, available_cores, run_jobs

DEFAULT_WARMUP = 250  # transitions; the metric comes from the curvature, so few are needed
_ACCEPT = 0.8  # the usual target
_CAUTIOUS_ACCEPT = 0.97  # after a divergence: about half the step size
_JUDGED = 8  # a chain's first draws: one that escapes only later has still drawn in the wrong place
_DRAW_OVERHEAD = 60  # doubles, for the Python objects that hold a draw and its statistics


@dataclass
class Gathered:
    """What the chains have sent so far.

    Attributes:
        chains: the draws of each.
        set_aside: by chain, the draws from before it diverged and tuned again.
        stuck: the chains that began again from a better place.
        faults: what ended any chain early, in words.
        cause: the first error among those, or Ctrl-C.
    """

    chains: list[list[Draw]]
    set_aside: dict[int, list[Draw]] = field(default_factory=dict)
    stuck: set[int] = field(default_factory=set)
    faults: list[str] = field(default_factory=list)
    cause: BaseException | None = None

    def add(self, i: int, event: Event) -> None:
        """Take in an event of chain ``i``."""
        if isinstance(event, Draw):
            self.chains[i].append(event)
        elif isinstance(event, Restarted):
            self.set_aside[i], self.chains[i] = self.chains[i], []
        elif isinstance(event, Stuck):
            self.stuck.add(i)
            self.set_aside.pop(i, None)
            self.chains[i] = []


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
    if sampler == "nutpie" and run.warmup == 0:
        raise ValueError("sampler='nutpie' cannot run without tuning: warmup must be at least 1.")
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
    if isinstance(model, UserModel):
        rival = highest_point(density, np.random.default_rng(run.seed))
        jobs = [job._replace(wide=True, rival=rival) for job in jobs]
    found = _gather(jobs, cores, progress=run.progress)
    chains, set_aside = found.chains, found.set_aside
    earlier = [draw for chain in set_aside.values() for draw in chain]
    info = {
        "sampler": sampler,
        "warmup": warmup,
        "target_accept": target_accept,
        "retuned_chains": sorted(set_aside),
        "restarted_chains": sorted(found.stuck),
        "divergences_before_retuning": sum(bool(draw.stats.diverging) for draw in earlier),
        "max_tree_depth": max_tree_depth,
        "fused": isinstance(density, CapturedDensity),
        "sampling_time": time.monotonic() - began,
    }
    problems = [stuck_message(f"{len(found.stuck)} of {len(chains)} chains")] if found.stuck else []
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
        incomplete="; ".join(found.faults) or None,
        interrupted=isinstance(found.cause, KeyboardInterrupt),
        leftover=leftover,
    )


def stuck_message(who: str) -> str:
    """What the user is told when the chains that ``who`` names have started again."""
    return (
        f"{who} got stuck where the density is far lower than elsewhere, and started again from "
        "the highest place found. The posterior may have several modes: compare another seed."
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
    """Run the chains, and again any that draws far below another. No fault loses their draws."""
    found = Gathered([[] for _ in jobs])
    with contextlib.ExitStack() as stack:
        bars = [stack.enter_context(_bar(i, job, progress)) for i, job in enumerate(jobs)]
        try:
            _receive(found, dict(enumerate(jobs)), cores, bars)
            if not found.faults and (again := _second_tries(jobs, found.chains)):
                for i in again:
                    found.add(i, Stuck())
                    bars[i].reset()
                _receive(found, again, cores, bars)
        except KeyboardInterrupt as interrupt:
            found.cause = interrupt
            found.faults.append("sampling was interrupted")
    # A chain stopped before it caught up with its first attempt keeps that one.
    found.chains = [max(x, found.set_aside.get(i, []), key=len) for i, x in enumerate(found.chains)]
    if not any(found.chains):
        raise found.cause or RuntimeError(f"No chain gave a draw: {'; '.join(found.faults)}.")
    return found


def _second_tries(jobs: list[ChainJob], chains: list[list[Draw]]) -> dict[int, ChainJob]:
    """By number, the chains that drew far below the highest, set to start where that one ended."""
    best = max((chain[-1] for chain in chains), key=lambda draw: draw.stats.lp).position
    return {
        i: job._replace(start=best, rival=None)
        for i, job in enumerate(jobs)
        if job.warmup
        and is_far_below(job.density, [z for z, _ in chains[i][:_JUDGED]], best, is_mode=False)
    }


def _receive(found: Gathered, jobs: dict[int, ChainJob], cores: int, bars: list[Any]) -> None:
    """Run ``jobs``, which are keyed by the numbers of their chains, and add what they send."""
    numbers = list(jobs)
    with contextlib.closing(run_jobs(list(jobs.values()), cores)) as updates:
        for place, update in updates:
            i = numbers[place]
            if isinstance(update, Failure):
                found.cause = found.cause or update.error
                found.faults.append(f"chain {i} stopped, as {update.message}")
                warnings.warn(f"Sampling of {found.faults[-1]}.", ConvergenceWarning, stacklevel=5)
                continue
            for event in update:
                found.add(i, event)
                if isinstance(event, Restarted | Stuck):
                    bars[i].reset()
                else:
                    bars[i].update()
            stage = "smaller steps" if i in found.set_aside else "warm-up"
            bars[i].set_postfix_str("sampling" if found.chains[i] else stage, refresh=False)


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
