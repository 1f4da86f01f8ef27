"""The NUTS engine: chains in parallel, and what is kept when they do not all finish."""

import contextlib
import importlib.util
import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._checks import check_count
from ..._errors import ConvergenceWarning
from ..._limits import check_counts
from ..._settings import compiled_enabled
from ...parts import Draws, Model, Run
from ..density import CapturedDensity, UserModel, make_density
from ._chain import ChainJob, Draw, Event, Restart
from ._metric import load_kernels
from ._progress import Progress
from ._sampler import Sampler, Tuning, run_nuts
from ._starts import highest_point, is_far_below
from ._trajectory import Stats
from ._workers import Failure, available_cores, run_jobs

DEFAULT_WARMUP = 250  # transitions; the metric comes from the curvature, so few are needed
_ACCEPT = 0.8  # the usual target
_CAUTIOUS_ACCEPT = 0.97  # after a divergence: about half the step size
_JUDGED = 8  # a chain's first draws: one that escapes only later has still drawn in the wrong place
_DRAW_OVERHEAD = 60  # doubles, for the Python objects that hold a draw and its statistics
_QUICKER = "SVI approximates the posterior far sooner: pass method='svi' (--method svi). "


@dataclass(eq=False)
class Chain:
    """What a chain has sent so far.

    Attributes:
        job: what it runs.
        transitions: how many it has made since it last began again.
        draws: those among them.
        set_aside: those from before it diverged and tuned again.
        stuck: whether it began again from a better place.
    """

    job: ChainJob
    transitions: int = 0
    draws: list[Draw] = field(default_factory=list)
    set_aside: list[Draw] = field(default_factory=list)
    stuck: bool = False

    def add(self, event: Event) -> None:
        """Take in one event."""
        if isinstance(event, Restart):
            self.set_aside, self.draws = [] if event.stuck else self.draws, []
            self.stuck |= event.stuck
            self.transitions = 0
            return
        if isinstance(event, Draw):
            self.draws.append(event)
        self.transitions += 1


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
    fallback = None
    if target_accept is None:
        target_accept = _CAUTIOUS_ACCEPT if model.needs_small_steps else _ACCEPT
        fallback = None if model.needs_small_steps or run.warmup == 0 else _CAUTIOUS_ACCEPT
    check_count("cores", 1 if cores is None else cores)
    tuning, run_sampler = Tuning(target_accept, max_tree_depth), _find_sampler(sampler, run.warmup)
    _warn_of_device(model)
    cores = (cores or available_cores()) if model.device.type == "cpu" else 1
    warmup = DEFAULT_WARMUP if run.warmup is None else run.warmup
    held = (_DRAW_OVERHEAD + model.size) * (int(run.chains) * run.draws + warmup)
    check_counts(held, chains=run.chains, draws=run.draws, warmup=warmup)
    density, wide = make_density(model), isinstance(model, UserModel)
    load_kernels(len(density.start))
    began = time.monotonic()
    starts, rival = _given_starts(density) or [None] * run.chains, None
    if wide and starts[0] is None:
        rival = highest_point(density, np.random.default_rng(run.seed))
    seeds = np.random.SeedSequence(run.seed).spawn(run.chains)
    jobs = [
        ChainJob(density, warmup, run.draws, tuning, run_sampler, seed, fallback, z, wide, rival)
        for seed, z in zip(seeds, starts, strict=True)
    ]
    chains, faults = _gather(jobs, cores, progress=run.progress)
    retuned = [i for i, chain in enumerate(chains) if chain.set_aside]
    stuck = [i for i, chain in enumerate(chains) if chain.stuck]
    diverged = [bool(draw.stats.diverging) for chain in chains for draw in chain.set_aside]
    info = {
        "sampler": sampler,
        "warmup": warmup,
        "target_accept": target_accept,
        "retuned_chains": retuned,
        "restarted_chains": stuck,
        "divergences_before_retuning": sum(diverged),
        "max_tree_depth": max_tree_depth,
        "fused": isinstance(density, CapturedDensity),
        "sampling_time": time.monotonic() - began,
    }
    problems = [stuck_message(f"{len(stuck)} of {run.chains} chains")] if stuck else []
    if retuned:
        problems.append(
            f"{sum(diverged)} of {len(diverged)} first transitions diverged, so {len(retuned)} of "
            f"{run.chains} chains set them aside and tuned again, for an acceptance rate of "
            f"{fallback}. The posterior may have a narrow region that is still missed. Compare a "
            "fit with target_accept=0.99, or use a tighter prior."
        )
    kept, length, rest = _largest_rectangle([chain.draws for chain in chains])
    positions, stats = zip(*kept, strict=True)
    problems += density.problems(list(positions))

    def constrain(zs: Any, length: int) -> dict[str, np.ndarray]:
        values = density.constrain(np.array(zs)) if zs else {}
        return {k: x.reshape(len(zs) // length, length, *x.shape[1:]) for k, x in values.items()}

    columns = zip(Stats._fields, zip(*stats, strict=True), strict=True)
    return Draws(
        constrain(positions, length),
        {name: np.reshape(column, (-1, length)) for name, column in columns},
        info,
        problems,
        incomplete="; ".join(fault.message for fault in faults) or None,
        interrupted=any(isinstance(fault.error, KeyboardInterrupt) for fault in faults),
        leftover=constrain([z for z, _ in rest], len(rest)),
    )


def _given_starts(density: Any) -> list[Any]:
    """Where the user wants each chain to start, if anywhere."""
    plain = getattr(density, "plain", density)
    return [plain.start_under(x, "init") for x in getattr(plain.model, "given_starts", ())]


def stuck_message(who: str) -> str:
    """What the user is told when the chains that ``who`` names have started again."""
    return (
        f"{who} got stuck where the density is far lower than elsewhere, and started again from "
        "the highest place found. The posterior may have several modes: compare another seed."
    )


def _largest_rectangle(chains: list[list[Draw]]) -> tuple[list[Draw], int, list[Draw]]:
    """The most draws that make chains of one length, that length, and all the other draws."""
    lengths, kept, rest = list(map(len, chains)), [], []
    length = max(lengths, key=lambda n: n * sum(other >= n for other in lengths))
    for draws in chains:
        cut = length if len(draws) >= length else 0
        kept += draws[:cut]
        rest += draws[cut:]
    return kept, length, rest


def _warn_of_device(model: Model) -> None:
    if model.device.type != "cpu" and model.has_kernels and compiled_enabled():
        warnings.warn(
            f"NUTS on {model.device} is likely to be far slower than on the CPU, where this model "
            "runs in compiled kernels and its chains run in parallel. Pass device='cpu'; a GPU "
            "suits method='svi'.",
            stacklevel=4,
        )


def _find_sampler(name: str, warmup: int | None = None) -> Sampler:
    if name == "pyro":
        return run_nuts
    if name != "nutpie":
        raise ValueError(f"sampler must be 'pyro' or 'nutpie', not {name!r}.")
    if importlib.util.find_spec("nutpie") is None:
        raise ImportError("sampler='nutpie' needs the nutpie extra: pip install nutpie")
    if warmup == 0:
        raise ValueError("sampler='nutpie' cannot run without tuning: warmup must be at least 1.")
    from ._nutpie import run_nutpie

    return run_nutpie


def _gather(
    jobs: list[ChainJob], cores: int, *, progress: bool
) -> tuple[list[Chain], list[Failure]]:
    """Run the chains, and again any that draws far below another. No fault loses their draws."""
    chains, first = [Chain(job) for job in jobs], jobs[0]
    advice = "" if first.wide else _QUICKER
    bars = Progress(len(jobs), first.warmup + first.draws, advice, shown=progress)
    faults: list[Failure] = []

    def run(some: list[Chain]) -> None:
        with contextlib.closing(run_jobs([chain.job for chain in some], cores)) as updates:
            for i, update in updates:
                chain = some[i]
                if isinstance(update, Failure):
                    message = f"chain {chains.index(chain)} stopped, as {update.message}"
                    faults.append(Failure(message, update.error))
                    warnings.warn(f"Sampling of {message}.", ConvergenceWarning, stacklevel=5)
                    continue
                for event in update:
                    chain.add(event)
                stage = "smaller steps" if chain.set_aside else "warm-up"
                stage = "sampling" if chain.draws else stage
                bars.show(chains.index(chain), chain.transitions, stage)

    try:
        run(chains)
        may_move = first.warmup and first.start is None  # a start that was given is kept
        if may_move and not faults and (again := _second_tries(chains)):
            run(again)
    except KeyboardInterrupt as interrupt:
        faults.insert(0, Failure("sampling was interrupted", interrupt))
    finally:
        bars.close()
        for chain in chains:
            # One that was stopped before it caught up with its first attempt keeps that.
            chain.draws = max(chain.draws, chain.set_aside, key=len)
    if not any(chain.draws for chain in chains):
        messages, errors = zip(*faults, strict=True)
        raise next(
            filter(None, errors), RuntimeError(f"No chain gave a draw: {'; '.join(messages)}.")
        )
    return chains, faults


def _second_tries(chains: list[Chain]) -> list[Chain]:
    """The chains that drew far below the highest, now set to start where that one ended."""
    best = max((chain.draws[-1] for chain in chains), key=lambda draw: draw.stats.lp).position
    again = []
    for chain in chains:
        points = [z for z, _ in chain.draws[:_JUDGED]]
        if is_far_below(chain.job.density, points, best, is_mode=False):
            chain.job = chain.job._replace(start=best, rival=None)
            chain.add(Restart(stuck=True))
            again.append(chain)
    return again
